//! The command line: parse, call the peer of the home, print. Results go to standard output and
//! everything else to standard error.

mod acl;
mod args;
mod catalog;
mod client;
mod input;
mod members;
mod offline;
mod output;
mod policy;
mod up;

use std::process::ExitCode;

use args::{Args, Command};
use clap::Parser;
use client::Client;

use crate::{
    error::{Kind, Result},
    peer::{Home, backup},
    store::Repaired,
    web::types::{Expose, Notes},
};

const BAD_USAGE: u8 = 2;

pub fn main() -> ExitCode {
    let Args { home, json, command } =
        match Args::try_parse_from(acl::double_dashes(std::env::args_os())) {
            Ok(args) => args,
            Err(error) if error.kind() == clap::error::ErrorKind::ValueValidation => {
                return bad_usage(
                    error
                        .to_string()
                        .lines()
                        .next()
                        .unwrap_or_default()
                        .trim_start_matches("error: "),
                );
            }
            Err(error) => error.exit(),
        };
    let home = Home::at(home);
    let done = match command {
        Command::Up(args) => home.and_then(|home| up::run(home, args)),
        Command::Policy(args::Policy::Eval { policy, request }) => policy::eval(&policy, &request),
        Command::Restore { file } => home.and_then(|home| restore(home, &file)),
        Command::Repair => home.and_then(repair),
        Command::Setacl(args) => match args.request() {
            Ok(request) => connect(home, json)
                .and_then(|client| client.change(voms::Change::SetAcl(request)).map(drop)),
            Err(error) => return bad_usage(&error.message),
        },
        command => connect(home, json).and_then(|client| run(&client, command)),
    };
    match done {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::note(&error.message);
            ExitCode::FAILURE
        }
    }
}

fn bad_usage(message: &str) -> ExitCode {
    output::note(message);
    ExitCode::from(BAD_USAGE)
}

fn connect(home: Result<Home>, json: bool) -> Result<Client> {
    Client::of(home?, json)
}

fn run(client: &Client, command: Command) -> Result<()> {
    match command {
        Command::Expose { local, path, read_only } => {
            let local = std::path::absolute(&local)
                .map_err(|cause| Kind::Invalid.because(cause).about(local.display()))?;
            client.post::<Notes>("exposures", &Expose { local, path, read_only }).map(output::notes)
        }
        Command::Unexpose { path } => {
            client.delete("exposures", &[("path", path.to_string())]).map(output::notes)
        }
        Command::Listacl { path } => acl::list(client, &path),
        Command::Why { path, user, at } => acl::why(client, &path, user, at),
        Command::Claim(command) => acl::claim(client, command),
        Command::Invite { user, roles } => members::invite(client, user, roles),
        Command::User(command) => members::user(client, command),
        Command::Role(command) => members::role(client, command),
        Command::Password(command) => members::password(client, command),
        Command::Token(args) => members::token(client, args),
        Command::Policy(command) => policy::run(client, command),
        Command::Peer(command) => catalog::peer(client, command),
        Command::Neighbour(command) => catalog::neighbour(client, command),
        Command::Status => catalog::status(client),
        Command::Tree => catalog::tree(client),
        Command::Pin { path } => offline::pin(client, path),
        Command::Unpin { path } => {
            client.delete("pins", &[("path", path.to_string())]).map(output::notes)
        }
        Command::Offline => client.post("offline", &()).map(output::notes),
        Command::Online => client.delete("offline", &[]).map(output::notes),
        Command::Sync => offline::sync(client),
        Command::Conflicts { command } => offline::conflicts(client, command),
        Command::Cache(command) => offline::cache(client, command),
        Command::Backup { file } => save_backup(client, &file),
        Command::Up(_) | Command::Restore { .. } | Command::Repair | Command::Setacl(_) => {
            unreachable!("`main` runs these")
        }
    }
}

fn save_backup(client: &Client, file: &std::path::Path) -> Result<()> {
    let is_spare = |bytes: Vec<u8>| bytes.is_empty() || backup::is_backup(&bytes);
    if file.exists() && !(file.is_file() && input::read(file, u64::MAX).is_ok_and(is_spare)) {
        return Err(Kind::Conflict.because(format_args!(
            "{} exists and is not a VOFS backup: choose another name",
            file.display()
        )));
    }
    voms::file::write(file, &client.bytes("backup")?)?;
    output::note(&format!(
        "{} holds this peer's keys, and none of the exposed files: keep it private",
        file.display()
    ));
    Ok(())
}

fn restore(home: Home, file: &std::path::Path) -> Result<()> {
    backup::restore(home, &input::read(file, u64::MAX)?)
        .map_err(|error| error.about(format_args!("cannot restore {}", file.display())))?;
    output::note(
        "restored: never start the old home again; run `vofs up`, with --listen or --advertise if the address is new",
    );
    Ok(())
}

fn repair(home: Home) -> Result<()> {
    let Repaired { as_of, set_aside } = backup::repair(home)?;
    let aside = set_aside.map(|path| format!(" (the damaged one is now {})", path.display()));
    output::note(&format!(
        "the database is as it was at {as_of:.0}{}: run `vofs up`, and make new tokens. What changed \
         since is learned back from other peers; if there are none, repeat it, removals and ACLs too",
        aside.unwrap_or_default()
    ));
    Ok(())
}
