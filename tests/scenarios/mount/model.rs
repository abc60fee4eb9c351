//! Runs random operations on two mounts and on a local folder, which must answer alike. Meanwhile
//! peers are killed, and cut off from each other.
//!
//! Each mount works in a folder of its own, and now and then they swap. `VOFS_MOUNT_HISTORIES` sets
//! the number of seeds.

use std::{
    collections::BTreeMap,
    fs::{self, File, Permissions},
    io::{self, Write},
    os::unix::fs::{FileExt, PermissionsExt, symlink},
    path::{Path, PathBuf},
};

use fastrand::Rng;
use rustix::io::Errno;

use super::{Mount, errno, names_in};
use crate::harness::{Peer, TestBed, eventually};

const STEPS: usize = 400;
const FOLDERS: [&str; 2] = ["left", "right"];

#[derive(Debug)]
enum Operation {
    Replace {
        length: usize,
        byte: u8,
    },
    WriteAt {
        offset: u64,
        length: usize,
        byte: u8,
        syncs: bool,
    },
    Append {
        byte: u8,
    },
    /// Each write is followed by the close of another descriptor of the same open file.
    Script {
        offsets: [u64; 3],
        length: usize,
        byte: u8,
    },
    Truncate {
        size: u64,
    },
    SaveByRename {
        byte: u8,
    },
    SetMode {
        mode: u32,
    },
    Link,
    MakeFolder,
    Unlink,
    RemoveFolder,
    Rename {
        to: PathBuf,
    },
    Read,
    List,
}

fn random_path(random: &mut Rng) -> PathBuf {
    let depth = random.choice([1, 1, 1, 2, 2, 3]).unwrap();
    (0..depth).map(|_| random.choice(["a", "b", "c"]).unwrap()).collect()
}

impl Operation {
    fn random(random: &mut Rng) -> Self {
        // Large files are cached and sent in parts.
        let mut size =
            || if random.u8(..8) == 0 { random.usize(..3 << 20) } else { random.usize(..5000) };
        let length = size();
        let offsets @ [offset, ..] = [(); 3].map(|()| size() as u64);
        let byte = random.u8(1..);
        match random.u8(..24) {
            0..3 => Self::Replace { length, byte },
            3..6 => Self::WriteAt { offset, length, byte, syncs: random.u8(..4) == 0 },
            6 => Self::Append { byte },
            7 => Self::Truncate { size: offset },
            8 => Self::SaveByRename { byte },
            9 => Self::SetMode { mode: random.choice([0o700, 0o755, 0o750]).unwrap() },
            10 => Self::Link,
            11..14 => Self::MakeFolder,
            14..16 => Self::Unlink,
            16 => Self::RemoveFolder,
            17..20 => Self::Rename { to: random_path(random) },
            20 => Self::Read,
            21..23 => Self::Script { offsets, length, byte },
            _ => Self::List,
        }
    }

    /// Returns what was read, if anything.
    fn run(&self, top: &Path, path: &Path) -> Result<String, Errno> {
        let path = top.join(path);
        let open = || File::options().write(true).open(&path);
        let changed = match self {
            Self::Replace { length, byte } => fs::write(&path, vec![*byte; *length]),
            Self::WriteAt { offset, length, byte, syncs } => open().and_then(|file| {
                file.write_all_at(&vec![*byte; *length], *offset)?;
                if *syncs { file.sync_all() } else { Ok(()) }
            }),
            Self::Append { byte } => File::options()
                .append(true)
                .open(&path)
                .and_then(|mut file| file.write_all(&[*byte])),
            Self::Script { offsets, length, byte } => open().and_then(|file| {
                for (number, offset) in (0..).zip(offsets) {
                    let bytes = vec![byte.wrapping_add(number); *length];
                    file.try_clone()?.write_all_at(&bytes, file.metadata()?.len())?;
                    if offset % 4 == 0 {
                        file.try_clone()?.set_len(*offset)?;
                    } else {
                        file.try_clone()?.write_all_at(&bytes, *offset)?;
                    }
                }
                Ok(())
            }),
            Self::Truncate { size } => open().and_then(|file| file.set_len(*size)),
            Self::SaveByRename { byte } => {
                let draft = path.with_extension("draft");
                fs::write(&draft, [*byte]).and_then(|()| {
                    fs::rename(&draft, &path).inspect_err(|_| fs::remove_file(&draft).unwrap())
                })
            }
            Self::SetMode { mode } => fs::set_permissions(&path, Permissions::from_mode(*mode)),
            Self::Link => symlink("missing/target", &path),
            Self::MakeFolder => fs::create_dir(&path),
            Self::Unlink => fs::remove_file(&path),
            Self::RemoveFolder => fs::remove_dir(&path),
            Self::Rename { to } => fs::rename(&path, top.join(to)),
            Self::Read => return errno(hash_of(&path)),
            Self::List => return names_in(&path).map(|names| names.join(" ")),
        };
        errno(changed).map(|()| String::new())
    }
}

fn hash_of(file: &Path) -> io::Result<String> {
    let bytes = fs::read(file)?;
    Ok(format!("{} bytes, {:.8}", bytes.len(), blake3::hash(&bytes).to_hex()))
}

fn snapshot(top: &Path) -> io::Result<BTreeMap<PathBuf, String>> {
    let mut found = BTreeMap::new();
    let mut folders = vec![top.to_owned()];
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder)? {
            let path = entry?.path();
            let metadata = path.symlink_metadata()?;
            let contents = if metadata.is_symlink() {
                path.read_link()?.display().to_string()
            } else if metadata.is_dir() {
                folders.push(path.clone());
                String::new()
            } else {
                hash_of(&path)?
            };
            let mode = metadata.permissions().mode();
            found.insert(path.strip_prefix(top).unwrap().into(), format!("{mode:o} {contents}"));
        }
    }
    Ok(found)
}

struct History {
    mounts: [Mount; 2],
    peers: [Peer; 2],
    ada: Peer,
    is_owner_down: bool,
    is_cut_off: [bool; 2],
    /// The folder in which each mount works.
    folders: [&'static str; 2],
    bed: TestBed,
}

impl History {
    fn new(is_pool: bool) -> Self {
        let bed = TestBed::spawned();
        let (ada, bob) = if is_pool { bed.ada_and_bob_with_a_pool() } else { bed.ada_and_bob() };
        let peers = [bob, bed.join(&ada, "cy", "teacher")];
        peers[1].sync_with(&ada);
        let mounts = peers.each_ref().map(|peer| Mount::new(&bed, peer));
        for (mount, folder) in mounts.iter().zip(FOLDERS) {
            fs::create_dir(mount.at(folder)).unwrap();
            bed.mkdir(&format!("model/{folder}"));
        }
        Self {
            mounts,
            peers,
            ada,
            is_owner_down: false,
            is_cut_off: [false; 2],
            folders: FOLDERS,
            bed,
        }
    }

    fn operate(&self, who: usize, random: &mut Rng) {
        let (operation, path) = (Operation::random(random), random_path(random));
        let folder = self.folders[who];
        let answer = operation.run(&self.mounts[who].at(folder), &path);
        println!("{who} in {folder}: {path:?} {operation:?}: {answer:?}");
        if answer != Err(Errno::HOSTDOWN) || !(self.is_owner_down || self.is_cut_off[who]) {
            assert_eq!(answer, operation.run(&self.bed.path("model").join(folder), &path));
        }
    }

    fn disturb(&mut self, who: usize, random: &mut Rng) {
        match random.u8(..6) {
            0 | 1 => {
                println!("{who} is killed");
                self.peers[who].crash_and_restart();
            }
            2 => {
                println!("the owner is killed");
                self.ada.kill();
                self.is_owner_down = true;
            }
            3 => {
                println!("{who} is cut off");
                self.peers[who].ok("offline");
                self.is_cut_off[who] = true;
            }
            _ => {
                self.heal();
                self.folders.reverse();
            }
        }
    }

    /// Brings every peer back, and waits until both mounts show the model.
    fn heal(&mut self) {
        println!("all are back");
        if std::mem::take(&mut self.is_owner_down) {
            self.ada.up("");
        }
        self.is_cut_off = [false; 2];
        for peer in &self.peers {
            peer.ok("online");
            eventually("the owner answers", || peer.run("sync").status.success());
            assert_eq!(peer.ok("conflicts --json"), "[]");
        }
        let expected = snapshot(&self.bed.path("model")).unwrap();
        let at_owner = Mount::new(&self.bed, &self.ada);
        eventually("the owner serves the folder", || at_owner.names("").is_ok());
        let unmount = format!("unmount {}", at_owner.0.display());
        assert_eq!(snapshot(&at_owner.0).unwrap(), expected);
        eventually("the owner's mount is removed", || self.ada.run(&unmount).status.success());
        for (mount, peer) in self.mounts.iter().zip(&mut self.peers) {
            eventually("a mount shows the model", || {
                snapshot(&mount.0).is_ok_and(|found| found == expected)
            });
            // A crash may drop what was cached in the last half second, and with the owner away the
            // mount would then show the folder as it was before the swap.
            peer.stop();
            peer.up("");
        }
    }
}

#[test]
fn two_mounts_answer_as_a_local_folder_does_through_crashes_and_partitions() {
    let count = std::env::var("VOFS_MOUNT_HISTORIES").map_or(2, |count| count.parse().unwrap());
    for seed in 0..count {
        println!("seed {seed}");
        let mut random = Rng::with_seed(seed);
        let mut history = History::new(seed % 2 == 1);
        for _ in 0..STEPS {
            let who = random.usize(..2);
            match random.u8(..30) {
                0 => history.disturb(who, &mut random),
                _ => history.operate(who, &mut random),
            }
        }
        history.heal();
    }
}
