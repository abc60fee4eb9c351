//! The commands. Each one calls the peer and prints the result.

pub mod acl;
mod copy;
pub mod files;
mod find;
pub mod locks;
mod maintenance;
mod members;
pub mod mount;
pub mod offer;
mod offline;
mod policy;
pub mod pool;
mod pool_status;
mod status;
pub mod up;

use files::FileCommand;
use voms::Change;

use super::{
    args::{Args, Command, Policy},
    client::ApiClient,
    help, input, output,
};
use crate::{
    api::types::{NewExposure, Notes, Ticket},
    error::Result,
    peer::Home,
};

/// Checks the arguments that clap cannot check. A failure here is a usage error.
pub fn check_usage(command: &Command) -> Result<()> {
    match command {
        Command::File(FileCommand::Cp(args)) => args.check(),
        Command::Setacl(args) => args.request().map(drop),
        _ => Ok(()),
    }
}

pub fn run(Args { home, json, command }: Args) -> Result<()> {
    // Some commands work without a home, so an error is raised only where one is needed.
    let home = Home::at(home);
    match command {
        Command::Up(args) => up::run(home?, args),
        Command::File(command) => files::run(home, json, command),
        Command::Mount(args) => mount::mount(home, json, args),
        Command::Unmount { dir } => mount::unmount(home, &dir),
        Command::Policy(Policy::Eval { policy, request }) => policy::eval(&policy, &request),
        Command::Restore { file } => maintenance::restore(home?, &file),
        Command::Repair => maintenance::repair(home?),
        Command::Doctor => maintenance::doctor(&home?, json),
        Command::Service => maintenance::service(&home?),
        Command::Completions { shell } => {
            help::completions(shell);
            Ok(())
        }
        Command::Man { dir } => help::man(dir.as_deref()),
        command => run_at_peer(&ApiClient::of(&home?, json)?, command),
    }
}

/// Runs a command that needs the home's peer to be running.
fn run_at_peer(client: &ApiClient, command: Command) -> Result<()> {
    match command {
        Command::Expose { local, path, read_only } => {
            let local = input::absolute(&local)?;
            client
                .post::<Notes>("exposures", &NewExposure { local, path, read_only })
                .map(output::notes)
        }
        Command::Unexpose { path } => {
            client.delete("exposures", &[("path", path.to_string())]).map(output::notes)
        }
        Command::Setacl(args) => client.change(Change::SetAcl(args.request()?)).map(drop),
        Command::Listacl { path } => acl::list(client, &path),
        Command::Why { path, user, at } => acl::why(client, &path, user, at),
        Command::Locks(args) => locks::run(client, args),
        Command::Claim(command) => acl::claim(client, command),
        Command::Invite { user, roles } => members::invite(client, user, roles),
        Command::User(command) => members::user(client, command),
        Command::Role(command) => members::role(client, command),
        Command::Password(command) => members::password(client, command),
        Command::Token(args) => members::token(client, args),
        Command::Policy(command) => policy::run(client, command),
        Command::Peer(command) => status::peer(client, command),
        Command::Neighbour(command) => status::neighbour(client, command),
        Command::Status => status::status(client),
        Command::Tree => status::exposures(client, "tree"),
        Command::Pin { path } => offline::pin(client, path),
        Command::Unpin { path } => {
            client.delete("pins", &[("path", path.to_string())]).map(output::notes)
        }
        Command::Offline => client.post("offline", &()).map(output::notes),
        Command::Online => client.delete("offline", &[]).map(output::notes),
        Command::Sync => offline::sync(client),
        Command::Conflicts { command } => offline::conflicts(client, command),
        Command::Cache(command) => offline::cache(client, command),
        Command::Backup { file } => maintenance::save_backup(client, &file),
        Command::Offer(args) => offer::run(client, args),
        Command::Pool(command) => pool::run(client, command),
        Command::Link(args) => members::link(client, args),
        Command::Web => client.post("tickets", &()).map(|ticket: Ticket| {
            output::lines([ticket.url.reveal()]);
            output::note("open it in a browser within ten minutes: it signs you in, once");
        }),
        _ => unreachable!("`run` handles the other commands"),
    }
}
