//! `locks`, which lists and lifts the locks that editors have taken.

use voms::VoPath;

use crate::{
    api::types::{LockInfo, LockList},
    cli::{client::ApiClient, output},
    error::Result,
};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct LocksArgs {
    /// List the locks on this path and below it
    #[arg(value_name = "VOPATH", default_value = "/")]
    path: VoPath,
    #[command(subcommand)]
    command: Option<LocksCommand>,
}

#[derive(clap::Subcommand)]
enum LocksCommand {
    /// End the locks on a file or folder, whoever holds them
    Lift {
        #[arg(value_name = "VOPATH")]
        path: VoPath,
    },
}

pub fn run(client: &ApiClient, LocksArgs { path, command }: LocksArgs) -> Result<()> {
    match command {
        Some(LocksCommand::Lift { path }) => lift(client, &path),
        None => list(client, &path),
    }
}

fn list(client: &ApiClient, path: &VoPath) -> Result<()> {
    let LockList { locks, gaps } = client.get_at("locks", path)?;
    let row = |lock: LockInfo| {
        let kind = if lock.shared { "shared" } else { "exclusive" };
        let [path, holder] = [lock.path.to_string(), lock.holder.to_string()];
        [path, holder, kind.into(), output::time(lock.expires), lock.client]
    };
    if client.json {
        output::json(&locks);
    } else {
        output::table(["PATH", "HOLDER", "KIND", "EXPIRES", "CLIENT"], locks.into_iter().map(row));
    }
    output::gaps(gaps, "the list is not complete")
}

fn lift(client: &ApiClient, path: &VoPath) -> Result<()> {
    let lifted: Vec<LockInfo> = client.delete("locks", &[("path", path.to_string())])?;
    if client.json {
        output::json(&lifted);
    }
    for LockInfo { path, holder, .. } in lifted {
        output::note(&format!("{holder}'s lock on {path} is lifted"));
    }
    Ok(())
}
