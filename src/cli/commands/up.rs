//! `vofs up`: runs the peer in the foreground until it is told to stop.

use std::{ffi::OsString, io::IsTerminal, path::PathBuf, time::Duration};

use clap::Parser;
use tracing_subscriber::{EnvFilter, field::MakeExt};
use voms::{UserName, VoPath};

use crate::{
    cli::{
        args::{Args, Command},
        input, output,
    },
    clock::Clock,
    error::{Error, Kind, Result},
    mounting::shell_quote,
    peer::{
        FirstRun, Home, InitialPassword, Peer, StartOptions,
        home::{LogFormat, Overrides, Settings, spares},
    },
    platform,
    server::RunningPeer,
};

/// How long a stop waits for disk work whose request has already ended.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);
/// More threads would only wait for the same disks, and each needs its own stack.
const DISK_THREADS: usize = 64;

#[derive(clap::Args)]
pub struct UpArgs {
    /// Expose a file or folder at once; may be repeated
    #[arg(long, value_name = "LOCAL=VOPATH", value_parser = parse_exposure)]
    expose: Vec<(PathBuf, VoPath)>,
    /// First run: the name of the new VO's admin [default: your login name]
    #[arg(long, value_name = "NAME")]
    user: Option<UserName>,
    /// First run: join with a code from `vofs invite`
    #[arg(long, value_name = "CODE", conflicts_with = "user")]
    join: Option<String>,
    /// First run: a file with your password [default: generate one and show it once]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    #[command(flatten)]
    overrides: Overrides,
}

fn parse_exposure(text: &str) -> Result<(PathBuf, VoPath), String> {
    // Either side may hold an equals sign, but a VO path starts with / or @.
    let at = text
        .find("=/")
        .or_else(|| text.find("=@"))
        .ok_or("write LOCAL=VOPATH, such as ./docs=/vo/docs")?;
    // A shell leaves the tilde alone in `--expose=~/docs=/docs`.
    let local = text[..at]
        .strip_prefix("~/")
        .zip(dirs::home_dir())
        .map_or_else(|| text[..at].into(), |(rest, home)| home.join(rest));
    Ok((local, text[at + 1..].parse().map_err(|cause: voms::Error| cause.message)?))
}

impl UpArgs {
    fn into_options(self, home: &Home, clock: Clock) -> Result<StartOptions> {
        // A service may keep the command line of its first run after the password file is deleted.
        let is_first_run = !home.file(Home::IDENTITY).exists();
        let password_file = if is_first_run { self.password_file } else { None };
        Ok(StartOptions {
            clock,
            invitation: self.join.as_deref().map(str::parse).transpose()?,
            password: input::password(password_file.as_deref())?,
            overrides: self.overrides,
            user: self.user,
            expose: self.expose,
        })
    }
}

/// A peer that runs on the caller's runtime, which is how tests run several in one process. It
/// starts and stops as `vofs up` does, but prints nothing, and leaves logging and signals alone.
#[doc(hidden)]
pub struct EmbeddedPeer(RunningPeer);

impl EmbeddedPeer {
    /// Returns once the peer is ready. `command_line` is a whole `vofs --home DIR up ...`.
    pub async fn start(command_line: Vec<OsString>, clock: Clock) -> Result<Self> {
        let args =
            Args::try_parse_from(command_line).map_err(|cause| Kind::Invalid.because(cause))?;
        let Command::Up(up) = args.command else {
            return Err(Kind::Invalid.because("only `vofs up` starts a peer"));
        };
        let home = Home::at(args.home)?;
        let options = up.into_options(&home, clock)?;
        RunningPeer::start(home, options, &mut None).await.map(Self)
    }

    /// The peer's port and files are free once the caller has also dropped the runtime.
    pub async fn stop(self) -> Result<()> {
        self.0.stop().await
    }
}

pub fn run(home: Home, args: UpArgs) -> Result<()> {
    let options = args.into_options(&home, Clock::system())?;
    spares::check(&home)?;
    let (_, settings) = Settings::resolve(&home.file(Home::SETTINGS), &options.overrides)?;
    start_log(&settings);
    platform::keep_buffers_mapped();
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.enable_all().max_blocking_threads(DISK_THREADS).build();
    let runtime = runtime.map_err(|cause| Error::of_own_io(&cause, "cannot start the runtime"))?;
    let served = runtime.block_on(serve(home, options, settings.log_format));
    runtime.shutdown_timeout(SHUTDOWN_TIMEOUT);
    served
}

fn start_log(settings: &Settings) {
    let log = tracing_subscriber::fmt()
        // fuser warns of each optional call that a mount leaves to the kernel.
        .with_env_filter(EnvFilter::new(format!("fuser=error,{}", settings.log)))
        .with_writer(std::io::stderr);
    // Messages can hold other members' file names, and so control characters.
    let escaped =
        tracing_subscriber::fmt::format::debug_fn(|out, field, value| match field.name() {
            "message" => write!(out, "{}", output::escape_controls(&format!("{value:?}"))),
            name => write!(out, "{name}={}", output::escape_controls(&format!("{value:?}"))),
        });
    match settings.log_format {
        LogFormat::Text => {
            log.fmt_fields(escaped.delimited(" ")).with_ansi(std::io::stderr().is_terminal()).init()
        }
        LogFormat::Json => log.json().flatten_event(true).with_span_list(false).init(),
    }
}

async fn serve(home: Home, options: StartOptions, format: LogFormat) -> Result<()> {
    let exposed: Vec<_> = options.expose.iter().map(|(_, path)| path.clone()).collect();
    let mut stop = std::pin::pin!(
        platform::stop_signal()
            .map_err(|cause| Error::of_own_io(&cause, "cannot catch signals"))?
    );
    let mut first_run = None;
    let started = tokio::select! {
        started = RunningPeer::start(home.clone(), options, &mut first_run) => started.map(Some),
        () = &mut stop => Ok(None),
    };
    let login = first_run.iter().flat_map(|FirstRun { user, initial_password, .. }| {
        let password = if let InitialPassword::Generated(password) = initial_password {
            Some(format!("password: {}", password.reveal()))
        } else {
            None
        };
        [format!("user: {user}")].into_iter().chain(password)
    });
    let Ok(Some(running)) = started else {
        output::lines(login);
        return started.map(drop);
    };
    let peer = running.peer();
    let known = first_run.is_none().then(|| format!("user: {}", peer.auth.own_subject.user));
    output::lines(
        [format!("ready: {}", peer.presence.location.url())].into_iter().chain(login).chain(known),
    );
    tracing::info!(url = peer.presence.location.url(), version = crate::VERSION, "ready");
    // A program that reads the log expects nothing else on standard error.
    if format == LogFormat::Text {
        for line in exposed.iter().flat_map(|path| peer.exposures.describe_audience(path)) {
            output::note(&line);
        }
        output::stderr_lines(advice(peer, &home, first_run.as_ref()).lines());
    }
    stop.await;
    running.stop().await
}

fn advice(peer: &Peer, home: &Home, first_run: Option<&FirstRun>) -> String {
    let first = match first_run {
        Some(FirstRun { founded: true, .. }) => "You have founded a new VO, and are its admin. ",
        Some(_) => "You have joined the VO. ",
        None => "",
    };
    let password = match first_run.map(|first_run| &first_run.initial_password) {
        Some(InitialPassword::Generated(_)) => "The password is shown only this once;",
        Some(InitialPassword::Given) => "Sign in with the password from your file;",
        Some(InitialPassword::Existing) | None => "Sign in with your password;",
    };
    let url = peer.presence.location.url();
    let ca = home.file(Home::CA);
    let is_usual = Home::at(None).is_ok_and(|usual| usual.path() == home.path());
    let vofs = if is_usual {
        "vofs".into()
    } else {
        format!("vofs --home {}", shell_quote(&home.path().to_string_lossy()))
    };
    format!(
        "\n{first}{password} `vofs user passwd` sets a new one.\n\
         Leave this running. Then, to reach the shared tree:\n\n  \
         In a browser    open {url} (it warns of the certificate, which {} verifies)\n  \
         On Linux        {vofs} mount ~/shared   (with FUSE, or else with mount -t davfs)\n  \
         Elsewhere       {vofs} mount --print macos, or windows\n\n",
        ca.display()
    )
}
