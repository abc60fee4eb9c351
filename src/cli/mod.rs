//! The command line: parse, call the peer of the home, print. Results go to standard output and
//! everything else to standard error.

mod acl;
mod args;
mod catalog;
mod client;
mod copy;
mod files;
mod find;
mod help;
mod input;
mod login;
mod members;
mod mount;
mod offer;
mod offline;
mod output;
mod policy;
mod pool;
mod pool_status;
mod server;
mod tree;
mod up;
mod upkeep;

use std::process::ExitCode;

use args::{Args, Command};
use clap::FromArgMatches;
use client::Client;
pub use up::EmbeddedPeer;

use crate::{
    error::Result,
    peer::Home,
    web::types::{Expose, Notes, Ticket},
};

const BAD_USAGE: u8 = 2;

fn parse() -> Result<Args, ExitCode> {
    let found = help::command().try_get_matches_from(acl::double_dashes(std::env::args_os()));
    found.and_then(|found| Args::from_arg_matches(&found)).map_err(|error| {
        let text = error.to_string();
        match error.kind() {
            _ if !error.use_stderr() => error.exit(),
            clap::error::ErrorKind::ValueValidation => bad_usage(
                text.split("\n\nFor more").next().unwrap_or_default().trim_start_matches("error: "),
            ),
            // It repeats what was typed, which may have been pasted from a listing.
            _ => {
                output::remarks(text.lines());
                ExitCode::from(BAD_USAGE)
            }
        }
    })
}

pub fn main() -> ExitCode {
    let Args { home, json, command } = match parse() {
        Ok(args) => args,
        Err(status) => return status,
    };
    if let Command::File(files::FileCommand::Cp(args)) = &command
        && let Err(error) = args.check()
    {
        return bad_usage(&error.message);
    }
    let home = Home::at(home);
    let done = match command {
        Command::Up(args) => home.and_then(|home| up::run(home, args)),
        Command::File(command) => files::run(home, json, command),
        Command::Mount(args) => mount::mount(home, json, args),
        Command::Unmount { dir } => mount::unmount(&dir),
        Command::Policy(args::Policy::Eval { policy, request }) => policy::eval(&policy, &request),
        Command::Restore { file } => home.and_then(|home| upkeep::restore(home, &file)),
        Command::Repair => home.and_then(upkeep::repair),
        Command::Doctor => home.and_then(|home| upkeep::doctor(&home, json)),
        Command::Service => home.and_then(|home| upkeep::service(&home)),
        Command::Completions { shell } => {
            help::completions(shell);
            Ok(())
        }
        Command::Man { dir } => help::man(dir.as_deref()),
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
    Client::of(&home?, json)
}

fn run(client: &Client, command: Command) -> Result<()> {
    match command {
        Command::Expose { local, path, read_only } => {
            let local = input::absolute(&local)?;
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
        Command::Tree => catalog::exposures(client, "tree"),
        Command::Pin { path } => offline::pin(client, path),
        Command::Unpin { path } => {
            client.delete("pins", &[("path", path.to_string())]).map(output::notes)
        }
        Command::Offline => client.post("offline", &()).map(output::notes),
        Command::Online => client.delete("offline", &[]).map(output::notes),
        Command::Sync => offline::sync(client),
        Command::Conflicts { command } => offline::conflicts(client, command),
        Command::Cache(command) => offline::cache(client, command),
        Command::Backup { file } => upkeep::save_backup(client, &file),
        Command::Offer(args) => offer::run(client, args),
        Command::Pool(command) => pool::run(client, command),
        Command::Link(args) => members::link(client, args),
        Command::Web => client.post("tickets", &()).map(|ticket: Ticket| {
            output::lines([ticket.url.reveal()]);
            output::note("open it in a browser within ten minutes: it signs you in, once");
        }),
        _ => unreachable!("`main` runs the rest"),
    }
}
