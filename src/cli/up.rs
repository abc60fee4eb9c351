//! `vofs up`: runs the peer in the foreground until it is told to stop.

use std::{io::IsTerminal, path::PathBuf, time::Duration};

use tracing_subscriber::EnvFilter;
use voms::{UserName, VoPath};

use super::{input, output};
use crate::{
    error::{Kind, Result},
    peer::{self, Home, Login, Options, Overrides, Peer, Welcome},
    platform,
};

/// How long a stop waits for disk work that no request waits for any more.
const LAST_WRITES: Duration = Duration::from_secs(2);
/// More would only wait for the same disks, each with a stack of its own.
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
    /// First run: a file with your password [default: make one and show it once]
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

pub fn run(home: Home, args: UpArgs) -> Result<()> {
    // A service keeps its first command line, but need not keep the password file.
    let password_file = args.password_file.filter(|_| !home.file(Home::IDENTITY).exists());
    let options = Options {
        invitation: args.join.as_deref().map(str::parse).transpose()?,
        password: input::password(password_file.as_deref())?,
        overrides: args.overrides,
        user: args.user,
        expose: args.expose,
    };
    let filter = EnvFilter::try_from_env("VOFS_LOG").unwrap_or_else(|_| EnvFilter::new("warn"));
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .init();
    platform::raise_descriptor_limit();
    platform::keep_buffers_mapped();
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.enable_all().max_blocking_threads(DISK_THREADS).build();
    let runtime = runtime.map_err(|cause| Kind::Internal.because(cause))?;
    let served = runtime.block_on(serve(home, options));
    runtime.shutdown_timeout(LAST_WRITES);
    served
}

async fn serve(home: Home, options: Options) -> Result<()> {
    let mut stop =
        std::pin::pin!(platform::stop_signal().map_err(|cause| Kind::Internal.because(cause))?);
    let mut welcome = None;
    let started = tokio::select! {
        started = peer::start(home, options, &mut welcome) => started.map(Some),
        () = &mut stop => Ok(None),
    };
    let login = welcome.iter().flat_map(|Welcome { user, login, .. }| {
        let password = if let Login::Made(password) = login {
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
    let peer = &running.peer;
    let known = welcome.is_none().then(|| format!("user: {}", peer.auth.own.user));
    output::lines(
        [format!("ready: {}", peer.presence.location.url())].into_iter().chain(login).chain(known),
    );
    let _ = std::io::Write::write_all(
        &mut std::io::stderr(),
        advice(peer, welcome.as_ref()).as_bytes(),
    );
    stop.await;
    running.stop().await
}

fn advice(peer: &Peer, welcome: Option<&Welcome>) -> String {
    let first = match welcome {
        Some(Welcome { founded: true, .. }) => "You have founded a new VO, and are its admin. ",
        Some(_) => "You have joined the VO. ",
        None => "",
    };
    let password = match welcome.map(|welcome| &welcome.login) {
        Some(Login::Made(_)) => "The password is shown only this once;",
        Some(Login::Given) => "Sign in with the password from your file;",
        Some(Login::Kept) | None => "Sign in with your password;",
    };
    let (url, location) = (peer.presence.location.url(), peer.presence.location.local());
    let (ca, davfs) = (peer.home.file(Home::CA), peer.home.file(Home::DAVFS));
    let (ca, davfs, host, port) = (ca.display(), davfs.display(), location.ip(), location.port());
    let folder = Home::davfs_folder(&peer.presence.identity().ca);
    format!(
        "\n{first}{password} `vofs user passwd` sets a new one.\n\n\
         To mount the shared tree:\n  \
         Linux    sudo install -D -m 644 -t {folder} \"{ca}\" \"{davfs}\"\n           \
         sudo mount -t davfs -o conf={folder}/davfs2.conf,uid=$(id -u) {url} DIR\n  \
         macOS    trust {ca} in Keychain Access; in Finder, Go > Connect to Server: {url}\n  \
         Windows  certutil -user -addstore Root \"{ca}\", then: net use V: \\\\{host}@SSL@{port}\\DavWWWRoot\n\
         The macOS and Windows steps make the whole system trust this VO's CA, which lets a member pose as\n\
         any website to it. To avoid that, start with --tls-cert and --tls-key from a public CA.\n\n"
    )
}
