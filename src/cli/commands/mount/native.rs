//! Asks the home's own peer to make or remove a FUSE mount.

use std::path::{Path, PathBuf};

use voms::VoPath;

use crate::{
    api::types::Notes,
    cli::{client::ApiClient, output},
    error::{Cause, Error, Kind, Result},
    fuse::{self, Mapping, MountInfo, MountSpec},
    peer::Home,
    platform,
};

#[derive(clap::Args)]
pub struct NativeArgs {
    /// Mount this folder of the shared tree instead of its root
    #[arg(long, value_name = "VOPATH")]
    path: Option<VoPath>,
    /// Show VOPATH at SUBDIR of the mount; repeat it for more
    #[arg(long, value_name = "SUBDIR=VOPATH")]
    map: Vec<Mapping>,
    /// A file with one SUBDIR=VOPATH on each line
    #[arg(long, value_name = "FILE")]
    map_file: Option<PathBuf>,
    /// Make each close wait until the owner has the file
    #[arg(long)]
    sync: bool,
    /// Refuse every change
    #[arg(long)]
    read_only: bool,
}

impl NativeArgs {
    pub fn has_options(&self) -> bool {
        let Self { path, map, map_file, sync, read_only } = self;
        path.is_some() || !map.is_empty() || map_file.is_some() || *sync || *read_only
    }
}

pub fn is_unsupported(error: &Error) -> bool {
    error.cause == Some(Cause::Unsupported)
}

/// Returns the mount point.
pub fn mount(client: &ApiClient, dir: &Path, args: &NativeArgs) -> Result<PathBuf> {
    let mut maps = args.map.clone();
    if let Some(file) = &args.map_file {
        let bytes = std::fs::read(file).map_err(|cause| Error::of_io(&cause, file.display()))?;
        maps.extend(parse_mount_list(&bytes).map_err(|error| error.about(file.display()))?);
    }
    let spec = MountSpec {
        dir: std::path::absolute(dir).map_err(|cause| Error::of_io(&cause, dir.display()))?,
        path: args.path.clone(),
        maps,
        sync: args.sync,
        read_only: args.read_only,
    };
    if spec.dir.to_str().is_none() {
        return Err(Kind::Invalid.because("the mount point's path must be UTF-8"));
    }
    Ok(client.post::<MountInfo>("mounts", &spec)?.spec.dir)
}

fn parse_mount_list(bytes: &[u8]) -> Result<Vec<Mapping>> {
    let text = str::from_utf8(bytes).map_err(|_| Kind::Invalid.because("save it as UTF-8"))?;
    let lines = text.trim_start_matches('\u{feff}').lines().map(str::trim).zip(1..);
    let parse = |(line, number): (&str, usize)| {
        // Parrot's mount lists separate the two paths with white space.
        let line = match line.split_once(char::is_whitespace) {
            Some((at, path)) if !line.contains('=') => format!("{at}={path}"),
            _ => line.into(),
        };
        line.parse().map_err(|error: Error| error.about(format_args!("line {number}")))
    };
    let is_entry = |(line, _): &(&str, usize)| !line.is_empty() && !line.starts_with('#');
    let maps = lines.filter(is_entry).map(parse).collect::<Result<Vec<_>>>()?;
    if maps.is_empty() {
        return Err(Kind::Invalid.because("it has no line of the form SUBDIR=VOPATH"));
    }
    Ok(maps)
}

pub fn unmount(home: Result<Home>, dir: &Path) -> Result<()> {
    let query = [("dir", dir.to_string_lossy().into_owned())];
    let home = home?;
    match ApiClient::of(&home, false).and_then(|client| client.delete("mounts", &query)) {
        Ok(Notes { notes }) => notes.iter().for_each(|note| output::note(note)),
        Err(error) if error.cause == Some(Cause::Busy) => return Err(error),
        // The peer is not running, or it is not the one that made the mount.
        Err(_) => {
            let was_dead = platform::clear_dead_mount(dir);
            if platform::fuse_mounts().iter().any(|at| at == dir) {
                return Err(Kind::Conflict.because(format_args!(
                    "another peer has mounted {}: give its --home",
                    dir.display()
                )));
            }
            if !fuse::forget_mount(&home, dir)? && !was_dead {
                return Err(Kind::NotFound
                    .because(format_args!("no shared tree is mounted at {}", dir.display())));
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_list_may_have_comments_a_byte_order_mark_and_either_separator() {
        let list = "\u{feff}# mine\r\n\r\nmy data = /vo/a b\r\n/usr/lib\t/vo/lib\n";
        let maps = parse_mount_list(list.as_bytes()).unwrap();
        let pairs: Vec<_> = maps.iter().map(|map| format!("{}>{}", map.at, map.path)).collect();
        assert_eq!(pairs, ["/my data>/vo/a b", "/usr/lib>/vo/lib"]);
        assert!(parse_mount_list(b"a=/b\nc\n").unwrap_err().message.contains("line 2"));
        assert!(parse_mount_list(b"# nothing\n").is_err());
    }
}
