//! The FUSE mount. These stories need `/dev/fuse`, and `fusermount3` unless they run as root.

mod absence;
mod guards;
mod lifecycle;
mod model;
mod posix;
mod sharing;

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    process::Command,
};

use rustix::io::Errno;

use crate::harness::{Peer, TestBed};

/// A mount point, which is cleared when this is dropped.
pub struct Mount(PathBuf);

impl Mount {
    /// Mounts `/d`.
    fn new(bed: &TestBed, peer: &Peer) -> Self {
        let name = format!("{}-mount", peer.home.file_name().unwrap().display());
        Self::with(bed, peer, &name, "--path /d")
    }

    fn with(bed: &TestBed, peer: &Peer, name: &str, flags: &str) -> Self {
        peer.ok(&format!("mount {name} {flags}"));
        Self(bed.path(name))
    }

    fn at(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.join(name)
    }

    #[track_caller]
    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.at(name), contents).unwrap();
    }

    fn read(&self, name: &str) -> Result<String, Errno> {
        errno(fs::read_to_string(self.at(name)))
    }

    /// Opens a file to read and write it, and makes it if it is missing.
    #[track_caller]
    fn edit(&self, name: &str) -> File {
        let mut options = File::options();
        options.read(true).write(true).create(true).open(self.at(name)).unwrap()
    }

    fn names(&self, folder: &str) -> Result<Vec<String>, Errno> {
        names_in(&self.at(folder))
    }

    fn is_mounted(&self) -> bool {
        let entry = format!(" {} fuse.vofs ", self.0.display());
        fs::read_to_string("/proc/self/mounts").unwrap().contains(&entry)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if self.is_mounted() {
            let unmount = |program, flag| Command::new(program).arg(flag).arg(&self.0).output();
            let _ = unmount("fusermount3", "-uz").or_else(|_| unmount("umount", "-l"));
        }
    }
}

fn errno<T>(result: io::Result<T>) -> Result<T, Errno> {
    result.map_err(|cause| Errno::from_io_error(&cause).unwrap())
}

fn names_in(folder: &Path) -> Result<Vec<String>, Errno> {
    let name = |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().into_string().unwrap());
    let mut names: Vec<_> = errno(fs::read_dir(folder).and_then(|all| all.map(name).collect()))?;
    names.sort();
    Ok(names)
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Place {
    Disk,
    Pool,
    /// ada's disk, with bob's peer in offline mode until the story asks the owner.
    Offline,
    /// ada's disk, mounted at her own peer.
    Own,
}

/// `/d`, as a teacher has mounted it.
struct Story {
    mount: Mount,
    /// `None` if the mount is ada's own.
    bob: Option<Peer>,
    ada: Peer,
    bed: TestBed,
}

impl Story {
    fn at(place: Place) -> Self {
        let bed = TestBed::spawned();
        let (ada, bob) = match place {
            Place::Pool => bed.ada_and_bob_with_a_pool(),
            _ => bed.ada_and_bob(),
        };
        if place == Place::Offline {
            bob.ok("pin /d");
            bob.ok("offline");
        }
        let bob = Some(bob).filter(|_| place != Place::Own);
        Self { mount: Mount::new(&bed, bob.as_ref().unwrap_or(&ada)), bob, ada, bed }
    }

    /// A new mount at the owner, once that has every change.
    fn at_owner(&self) -> Mount {
        let peer = self.bob.as_ref().unwrap_or(&self.ada);
        peer.ok("online");
        peer.ok("sync");
        assert_eq!(peer.ok("conflicts --json"), "[]");
        Mount::with(&self.bed, &self.ada, "at-owner", "--path /d")
    }
}

fn everywhere(story: impl Fn(&Story)) {
    for place in [Place::Disk, Place::Pool, Place::Offline, Place::Own] {
        println!("{place:?}");
        story(&Story::at(place));
    }
}
