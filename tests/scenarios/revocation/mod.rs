//! What was revoked stays revoked: through lost laptops, restored backups and forked logs.

mod copies;
mod forks;
mod links;
mod lost_laptop;

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use crate::harness::Peer;

/// Copies the contents of the folder `from` into `to`, as `cp -a` does.
pub fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    assert!(Command::new("cp").arg("-a").arg(from.join(".")).arg(to).status().unwrap().success());
}

/// Replaces the home of a stopped peer with `copy`.
pub fn put_back(copy: &Path, peer: &Peer) {
    fs::remove_dir_all(&peer.home).unwrap();
    copy_folder(copy, &peer.home);
}

/// Every file in `folder` and below it, sorted.
pub fn files_below(folder: &Path) -> Vec<PathBuf> {
    let paths = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files: Vec<_> = paths
        .flat_map(|path| if path.is_dir() { files_below(&path) } else { vec![path] })
        .collect();
    files.sort();
    files
}

/// Makes a link, and returns its path and query.
pub fn link(peer: &Peer, path: &str) -> String {
    format!("{path}?link={}", peer.ok(&format!("link {path}")).split_once("?link=").unwrap().1)
}

/// All that `doctor` prints, whether or not it finds a problem.
pub fn doctor(peer: &Peer) -> String {
    String::from_utf8(peer.run("doctor").stdout).unwrap()
}
