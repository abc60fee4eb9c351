//! The file commands. `ls`, `rm`, `mkdir` and `mv` behave like the Unix commands of the same names.

use std::{collections::HashSet, io::IsTerminal};

use voms::VoPath;

use super::{copy, find};
use crate::{
    api::types::FileInfo,
    cli::{
        client::{FileClient, LoginArgs},
        output,
    },
    error::{Cause, Error, Kind, Result},
    namespace::NodeKind,
    peer::Home,
    units,
};

#[derive(clap::Subcommand)]
pub enum FileCommand {
    /// List a folder in the shared tree
    Ls {
        #[arg(value_name = "VOPATH", default_value = "/")]
        path: VoPath,
        /// Also show sizes, times, and what is cached, pinned or waiting. This is the default on a
        /// terminal
        #[arg(short, long)]
        long: bool,
        #[command(flatten)]
        login: LoginArgs,
    },
    /// Copy to, from or within the shared tree. Verifies each file, and skips those already there
    Cp(copy::CopyArgs),
    /// Delete from the shared tree, and so from the owner's disk
    Rm {
        #[arg(value_name = "VOPATH", required = true)]
        paths: Vec<VoPath>,
        /// Delete folders and their contents
        #[arg(short, short_alias = 'R', long)]
        recursive: bool,
        /// Ignore paths that do not exist
        #[arg(short, long)]
        force: bool,
        #[command(flatten)]
        login: LoginArgs,
    },
    /// Make folders in the shared tree
    Mkdir {
        #[arg(value_name = "VOPATH", required = true)]
        paths: Vec<VoPath>,
        /// Also make missing parent folders, and ignore folders that already exist
        #[arg(short, long)]
        parents: bool,
        #[command(flatten)]
        login: LoginArgs,
    },
    /// Search the shared tree by name, size, time and tags
    Find(find::FindArgs),
    /// Set tags that `find` can search for. Tags are stored as WebDAV properties
    Tag {
        #[arg(value_name = "VOPATH")]
        path: VoPath,
        /// NAME, or NAME=VALUE
        #[arg(value_name = "TAG", required = true, value_parser = find::parse_tag)]
        tags: Vec<crate::backend::Tag>,
        /// Remove the tags instead
        #[arg(long)]
        remove: bool,
        #[command(flatten)]
        login: LoginArgs,
    },
    /// Rename within the shared tree, or move into a folder there
    Mv {
        #[arg(value_name = "VOPATH", required = true)]
        sources: Vec<VoPath>,
        #[arg(value_name = "TARGET", value_parser = parse_target)]
        target: (VoPath, bool),
        #[command(flatten)]
        login: LoginArgs,
    },
}

/// Also returns whether the target ends in a slash, in which case it must be a folder.
fn parse_target(text: &str) -> Result<(VoPath, bool), voms::Error> {
    Ok((text.parse()?, text.ends_with('/')))
}

pub fn run(home: Result<Home>, json: bool, command: FileCommand) -> Result<()> {
    use FileCommand::{Cp, Find, Ls, Mkdir, Mv, Rm, Tag};
    let (Ls { login, .. }
    | Rm { login, .. }
    | Mkdir { login, .. }
    | Mv { login, .. }
    | Tag { login, .. }
    | Find(find::FindArgs { login, .. })
    | Cp(copy::CopyArgs { login, .. })) = &command;
    let client = &FileClient { http: login.connect(home)? };
    crate::cli::client::runtime()?.block_on(async {
        match command {
            Ls { path, long, .. } => list(client, &path, long, json).await,
            Find(args) => find::run(client, args, json).await,
            Tag { path, tags, remove, .. } => client.tag(&path, &tags, remove).await,
            Cp(args) => copy::run(client, args, json).await,
            Rm { paths, recursive, force, .. } => {
                for_each_path(&paths, async |path| remove(client, path, recursive, force).await)
                    .await
            }
            Mkdir { paths, parents, .. } => {
                for_each_path(&paths, async |path| make_folder(client, path, parents).await).await
            }
            Mv { sources, target: (target, is_folder), .. } => {
                let into = client
                    .existing(&target)
                    .await?
                    .is_some_and(|found| found.kind == NodeKind::Folder);
                if !into
                    && (sources.len() > 1
                        || is_folder && client.stat(&sources[0]).await?.kind == NodeKind::File)
                {
                    return Err(not_a_folder(&target));
                }
                let mut names = HashSet::new();
                // Of two sources with one name, the second would replace the first.
                if let Some(duplicate) =
                    sources.iter().find(|path| !names.insert(path.key_segments().next_back()))
                {
                    return Err(Kind::Conflict
                        .because(format_args!("{duplicate} has the same name as another source")));
                }
                for_each_path(&sources, async |from| move_one(client, from, &target, into).await)
                    .await
            }
        }
    })
}

pub fn not_a_folder(target: &impl std::fmt::Display) -> Error {
    Cause::NotFolder.because(format_args!("{target} is not a folder: make it first"))
}

/// Continues after a failure. Prints every error but the last, which it returns.
async fn for_each_path(paths: &[VoPath], act: impl AsyncFn(&VoPath) -> Result<()>) -> Result<()> {
    let mut last = Ok(());
    for path in paths {
        match act(path).await {
            Err(error) if error.kind == Kind::Unauthenticated => return Err(error),
            Err(error) => {
                if let Err(earlier) = std::mem::replace(&mut last, Err(error)) {
                    output::note(&earlier.message);
                }
            }
            Ok(()) => {}
        }
    }
    last
}

async fn list(client: &FileClient, path: &VoPath, long: bool, json: bool) -> Result<()> {
    let listing = client.list(path).await?;
    let mut entries =
        if listing.own.kind == NodeKind::Folder { listing.entries } else { vec![listing.own] };
    entries.sort_by(|a, b| a.name.cmp(&b.name));
    let name = |entry: &FileInfo| {
        format!("{}{}", entry.name, if entry.kind == NodeKind::Folder { "/" } else { "" })
    };
    let row = |entry: &FileInfo| {
        let marks = [
            (entry.marks.cached, "cached"),
            (entry.marks.pinned, "pinned"),
            (entry.marks.waiting, "waiting"),
        ];
        [
            name(entry),
            entry.size.map(units::bytes).unwrap_or_default(),
            entry.modified.map(output::time).unwrap_or_default(),
            output::joined(marks.iter().filter(|(is_so, _)| *is_so).map(|(_, word)| word)),
        ]
    };
    if json {
        output::json(&entries);
    } else if long || std::io::stdout().is_terminal() {
        output::table(["NAME", "SIZE", "MODIFIED", ""], entries.iter().map(row));
    } else {
        output::lines(entries.iter().map(name));
    }
    Ok(())
}

async fn remove(client: &FileClient, path: &VoPath, recursive: bool, force: bool) -> Result<()> {
    if !recursive
        && client.existing(path).await?.is_some_and(|found| found.kind == NodeKind::Folder)
    {
        return Err(Cause::IsFolder
            .because(format_args!("{path} is a folder: give -r to delete it and its contents")));
    }
    match client.delete(path, recursive).await {
        Err(error) if force && error.kind == Kind::NotFound => Ok(()),
        done => done,
    }
}

async fn make_folder(client: &FileClient, path: &VoPath, parents: bool) -> Result<()> {
    if !parents {
        return client.make_folder(path).await;
    }
    let mut missing = Vec::new();
    for folder in std::iter::successors(Some(path.clone()), VoPath::parent) {
        match client.existing(&folder).await? {
            Some(found) if found.kind == NodeKind::Folder => break,
            Some(_) => return Err(Cause::NotFolder.because(format_args!("{folder} is a file"))),
            None => missing.push(folder),
        }
    }
    for folder in missing.iter().rev() {
        client.make_folder(folder).await?;
    }
    Ok(())
}

async fn move_one(client: &FileClient, from: &VoPath, target: &VoPath, into: bool) -> Result<()> {
    let to = match from.name() {
        Some(name) if into => target.join(name)?,
        _ => target.clone(),
    };
    let old = match client.existing(&to).await? {
        Some(old)
            if *from != to
                && (old.kind == NodeKind::Folder
                    || client.stat(from).await?.kind == NodeKind::Folder) =>
        {
            return Err(Cause::WouldReplace.because(format_args!(
                "{to} exists already, and only a file replaces a file: delete it first, or \
                 choose another name"
            )));
        }
        old => old.and_then(|old| old.etag),
    };
    for line in client.transfer("MOVE", from, &to, old.as_deref()).await? {
        output::note(&line);
    }
    Ok(())
}
