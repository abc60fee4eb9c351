//! `doctor`, `service`, `backup`, `restore` and `repair`.

use std::path::Path;

use crate::{
    cli::{client::ApiClient, input, output},
    clock::Clock,
    error::{Cause, Error, Kind, Result},
    peer::{
        Home,
        diagnostics::{Finding, Verdict, check_files},
        home::{backup, repair},
    },
};

const UNIT: &str = include_str!("../../../packaging/vofs.service");

pub fn doctor(home: &Home, json: bool) -> Result<()> {
    let findings =
        ApiClient::of(home, json).and_then(|client| client.get::<Vec<Finding>>("doctor"));
    let findings = findings.unwrap_or_else(|error| {
        let contents = repair::find_damaged_contents(home).into_iter();
        let peer = [Verdict::Problem.on("peer", error.message)].into_iter();
        peer.chain(check_files(home))
            .chain(contents.map(|line| Verdict::Problem.on("queue", line)))
            .collect()
    });
    let row = |found: &Finding| {
        [found.check.clone(), format!("{:?}", found.verdict).to_lowercase(), found.detail.clone()]
    };
    if json {
        output::json(&findings);
    } else {
        output::table(["CHECK", "RESULT", ""], findings.iter().map(row));
    }
    let problems = findings.iter().filter(|found| found.verdict == Verdict::Problem);
    match output::joined(problems.map(|found| &found.check)) {
        none if none.is_empty() => Ok(()),
        checks => Err(Kind::Unavailable.because(format_args!("there is a problem with: {checks}"))),
    }
}

/// Prints the packaged systemd unit, adapted to this binary and this home.
pub fn service(home: &Home) -> Result<()> {
    let binary = std::env::current_exe()
        .map_err(|cause| Error::of_own_io(&cause, "cannot find the path of this program"))?;
    let text = |path: &Path| path.to_string_lossy().replace('%', "%%");
    let word =
        |path: &Path| format!("\"{}\"", text(path).replace('\\', "\\\\").replace('"', "\\\""));
    output::lines(UNIT.lines().map(|line| match line.split_once('=') {
        Some(("ExecStart", _)) => format!(
            "ExecStart={} --home {} up",
            word(&binary),
            word(home.path()).replace('$', "$$")
        ),
        Some(("ConditionPathExists", _)) => {
            format!("ConditionPathExists={}", text(&home.file(Home::IDENTITY)))
        }
        _ => line.into(),
    }));
    Ok(())
}

pub fn save_backup(client: &ApiClient, file: &Path) -> Result<()> {
    let is_replaceable = |bytes: Vec<u8>| bytes.is_empty() || backup::is_backup(&bytes);
    if file.exists() && !(file.is_file() && input::read(file, u64::MAX).is_ok_and(is_replaceable)) {
        return Err(Cause::WouldReplace.because(format_args!(
            "{} exists and is not a VOFS backup: choose another name",
            file.display()
        )));
    }
    voms::file::write(file, &client.bytes("backup")?)?;
    output::note(&format!(
        "{} holds the keys of this peer and its pools, but no files: keep it private",
        file.display()
    ));
    Ok(())
}

pub fn restore(home: Home, file: &Path) -> Result<()> {
    backup::restore(home, &input::read(file, u64::MAX)?, Clock::system().now())
        .map_err(|error| error.about(format_args!("cannot restore {}", file.display())))?;
    output::note(
        "restored: never start the old home again; run `vofs up`, with --listen or --advertise \
         if the address is new, and make new tokens and links",
    );
    Ok(())
}

pub fn repair(home: Home) -> Result<()> {
    repair::repair(home, Clock::system().now(), output::note)
}
