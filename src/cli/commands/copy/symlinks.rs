//! Copies the symbolic links in a folder as links. None is followed.

use std::{collections::HashMap, io, path::Path};

use cap_std::fs::Dir;

use super::{
    endpoint::{CopyEndpoint, local_error},
    plan::CopyTask,
    report::CopyReport,
};
use crate::{
    api::types::{FolderSymlinks, NewSymlink, Symlink},
    cli::client::FileClient,
    error::{Cause, Kind, Result},
    platform,
};

/// The links in `folder`, and a line for each other thing that its listing does not show.
pub async fn list(client: &FileClient, folder: &CopyEndpoint) -> Result<FolderSymlinks> {
    match folder {
        CopyEndpoint::Shared(path) => client.symlinks(path).await,
        CopyEndpoint::Local(path) => {
            let links = list_local(path).map_err(local_error(path))?;
            Ok(FolderSymlinks { links, left_out: Vec::new() })
        }
    }
}

fn list_local(folder: &Path) -> io::Result<Vec<Symlink>> {
    let mut links = Vec::new();
    for entry in folder.read_dir()? {
        let entry = entry?;
        if entry.file_type()?.is_symlink() {
            links.push(Symlink {
                name: platform::shown_name(&entry.file_name()),
                target: platform::shown_name(entry.path().read_link()?.as_os_str()),
            });
        }
    }
    Ok(links)
}

/// Call this once the folder's files have been copied, so that none is written through a link.
pub async fn copy(client: &FileClient, folder: &CopyTask, links: &[Symlink], report: &CopyReport) {
    if links.is_empty() {
        return;
    }
    let there = list(client, &folder.to).await.unwrap_or_default().links;
    let there: HashMap<_, _> = there.into_iter().map(|link| (link.name, link.target)).collect();
    for link in links {
        report.add_file(0);
        let old = there.get(&link.name);
        if old == Some(&link.target) {
            report.count(|totals| totals.skipped += 1);
            continue;
        }
        match make(client, &folder.to, link, old.is_some()).await {
            Ok(()) => report.count(|totals| totals.copied += 1),
            // A peer of the first release has no route for links.
            Err(error) if error.is(Cause::Unsupported) || error.kind == Kind::NotFound => {
                report.leave_out(&format!("{}/{} is left out: {error}", folder.from, link.name));
            }
            Err(error) => report.fail(error),
        }
    }
}

async fn make(
    client: &FileClient,
    folder: &CopyEndpoint,
    link: &Symlink,
    replaces_a_link: bool,
) -> Result<()> {
    match folder.join(&link.name)? {
        CopyEndpoint::Shared(path) => {
            client.make_symlink(&NewSymlink { path, target: link.target.clone() }).await
        }
        CopyEndpoint::Local(path) => {
            let target = platform::target_bytes(&link.target);
            make_local(&path, &target, replaces_a_link).map_err(local_error(&path))
        }
    }
}

fn make_local(path: &Path, target: &[u8], replaces_a_link: bool) -> io::Result<()> {
    let (folder, name) = path.parent().zip(path.file_name()).ok_or(io::ErrorKind::InvalidInput)?;
    let folder = Dir::open_ambient_dir(folder, cap_std::ambient_authority())?;
    if replaces_a_link {
        folder.remove_file(name)?;
    }
    platform::make_link(&folder, name, target)?;
    platform::sync_dir(&folder)
}
