//! The inodes that the kernel knows. This module does no IO.
//!
//! An inode's number is a hash of its folder's number and its first name. So it stays the same
//! through renames, after the kernel has forgotten it, and unless it was renamed, in the next mount.

use std::{
    collections::VecDeque,
    hash::BuildHasher,
    time::{Duration, Instant},
};

use compact_str::CompactString;
use foldhash::{HashMap, quality::FixedState};
use fuser::FileType;
use smallvec::SmallVec;
use voms::VoPath;

use crate::backend::ETag;

pub type Ino = u64;

const MAX_MISSING_NAMES: usize = 32;
const MAX_REMEMBERED_NUMBERS: usize = 100_000;
/// A folder is being filled for as long as its files follow each other within this time.
const FILLING_PAUSE: Duration = Duration::from_secs(1);

pub struct Inode {
    pub parent: Ino,
    pub name: CompactString,
    pub kind: FileType,
    /// How many references the kernel has.
    lookups: u64,
    /// The mode that the kernel was last given.
    pub mode: u16,
    /// The size that the kernel was last given.
    pub size: u64,
    /// The version of which the kernel may have pages.
    pub cached_version: Option<ETag>,
    /// The last save through this mount, by the ETag that it was given here.
    pub last_save: Option<ETag>,
    /// A program on this mount has deleted or replaced it, so the kernel knows that it has no name.
    pub is_removed_here: bool,
}

#[derive(Default)]
pub struct Folder {
    pub children: HashMap<CompactString, Ino>,
    /// The names that the kernel was last told do not exist.
    pub missing: VecDeque<CompactString>,
    /// A program has locked a file here. The kernel then caches nothing about the folder's names,
    /// since a lock holder must see the journals and lock files of the last one.
    pub has_locks: bool,
    /// This mount made the folder, and has been adding to it without a pause until this time.
    filling_since_made: Option<Instant>,
}

pub struct Inodes {
    by_number: HashMap<Ino, Inode>,
    folders: HashMap<Ino, Folder>,
    /// The numbers of forgotten inodes, under the usual number for their name, where those differ.
    remembered: quick_cache::unsync::Cache<Ino, Ino>,
}

impl Default for Inodes {
    fn default() -> Self {
        let by_number = [(Self::TOP, Inode::new(Self::TOP, "", FileType::Directory))];
        Self {
            by_number: by_number.into_iter().collect(),
            folders: HashMap::default(),
            remembered: quick_cache::unsync::Cache::new(MAX_REMEMBERED_NUMBERS),
        }
    }
}

impl Inode {
    fn new(parent: Ino, name: &str, kind: FileType) -> Self {
        Self {
            parent,
            name: name.into(),
            kind,
            lookups: 0,
            mode: 0o755,
            size: 0,
            cached_version: None,
            last_save: None,
            is_removed_here: false,
        }
    }
}

fn usual_number(parent: Ino, name: &str) -> Ino {
    // Some programs keep the number in a signed integer.
    (FixedState::with_seed(parent).hash_one(name) >> 2) + 2
}

impl Inodes {
    pub const TOP: Ino = 1;

    pub fn len(&self) -> usize {
        self.by_number.len()
    }

    pub fn get(&self, ino: Ino) -> Option<&Inode> {
        self.by_number.get(&ino)
    }

    pub fn get_mut(&mut self, ino: Ino) -> Option<&mut Inode> {
        self.by_number.get_mut(&ino)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Ino, &Inode)> {
        self.by_number.iter().map(|(ino, inode)| (*ino, inode))
    }

    pub fn folder(&mut self, ino: Ino) -> &mut Folder {
        self.folders.entry(ino).or_default()
    }

    pub fn has_locks(&self, folder: Ino) -> bool {
        self.folders.get(&folder).is_some_and(|folder| folder.has_locks)
    }

    pub fn child(&self, folder: Ino, name: &str) -> Option<Ino> {
        self.folders.get(&folder)?.children.get(name).copied()
    }

    /// Whether the inode still has its name.
    pub fn is_linked(&self, ino: Ino) -> bool {
        ino == Self::TOP
            || self.get(ino).is_some_and(|one| self.child(one.parent, &one.name) == Some(ino))
    }

    /// The names from the mount's top down to `ino`.
    pub fn names_of(&self, mut ino: Ino) -> Option<SmallVec<[&str; 12]>> {
        let mut names = SmallVec::new();
        while ino != Self::TOP && names.len() <= 2 * VoPath::MAX_DEPTH {
            let inode = self.get(ino)?;
            names.push(inode.name.as_str());
            ino = inode.parent;
        }
        names.reverse();
        Some(names)
    }

    /// The inode of a name, with one more reference from the kernel. The name gets a new inode if
    /// it has become another kind of thing.
    pub fn look_up(&mut self, parent: Ino, name: &str, kind: FileType) -> Ino {
        let known = self.child(parent, name);
        let ino = match known.filter(|ino| self.get(*ino).is_some_and(|inode| inode.kind == kind)) {
            Some(ino) => ino,
            None => {
                let usual = usual_number(parent, name);
                let mut ino = self.remembered.remove(&usual).map_or(usual, |(_, ino)| ino);
                while self.by_number.contains_key(&ino) {
                    ino += 1;
                }
                self.by_number.insert(ino, Inode::new(parent, name, kind));
                self.folder(parent).children.insert(name.into(), ino);
                ino
            }
        };
        self.retain(ino);
        ino
    }

    /// Adds a reference, which [`Inodes::forget`] takes away.
    pub fn retain(&mut self, ino: Ino) {
        self.by_number.entry(ino).and_modify(|inode| inode.lookups += 1);
    }

    pub fn forget(&mut self, ino: Ino, lookups: u64) {
        let is_linked = self.is_linked(ino);
        let Some(inode) = self.by_number.get_mut(&ino).filter(|_| ino != Self::TOP) else { return };
        inode.lookups = inode.lookups.saturating_sub(lookups);
        if inode.lookups > 0 {
            return;
        }
        self.folders.remove(&ino);
        if let Some(Inode { parent, name, .. }) = self.by_number.remove(&ino).filter(|_| is_linked)
        {
            self.unlink(parent, &name);
            if usual_number(parent, &name) != ino {
                self.remembered.insert(usual_number(parent, &name), ino);
            }
        }
    }

    pub fn unlink(&mut self, parent: Ino, name: &str) -> Option<Ino> {
        let children = &mut self.folders.get_mut(&parent)?.children;
        if children.len() < children.capacity() / 8 {
            children.shrink_to_fit();
        }
        children.remove(name)
    }

    /// As [`Inodes::unlink`], at the kernel's request.
    pub fn remove(&mut self, parent: Ino, name: &str) {
        if let Some(inode) = self.unlink(parent, name).and_then(|ino| self.get_mut(ino)) {
            inode.is_removed_here = true;
        }
    }

    /// Takes its name from an inode that is still open.
    pub fn detach(&mut self, ino: Ino) {
        if let Some(Inode { parent, name, .. }) = self.get(ino).filter(|_| self.is_linked(ino)) {
            let name = name.clone();
            self.unlink(*parent, &name);
        }
    }

    pub fn rename(&mut self, from: (Ino, &str), (parent, name): (Ino, &str)) {
        self.remove(parent, name);
        if let Some(ino) = self.unlink(from.0, from.1)
            && let Some(inode) = self.by_number.get_mut(&ino)
        {
            inode.parent = parent;
            inode.name = name.into();
            self.folder(parent).children.insert(name.into(), ino);
        }
    }

    pub fn note_missing(&mut self, parent: Ino, name: &str) {
        self.unlink(parent, name);
        let missing = &mut self.folder(parent).missing;
        missing.truncate(MAX_MISSING_NAMES - 1);
        missing.push_front(name.into());
    }

    pub fn note_made(&mut self, folder: Ino) {
        self.folder(folder).filling_since_made = Some(Instant::now());
    }

    /// Notes a new name in `folder`. Returns whether this mount has been filling the folder ever
    /// since it made it, as `tar` and `git clone` do.
    pub fn note_added(&mut self, folder: Ino) -> bool {
        let now = Instant::now();
        let mut next = folder;
        let mut depth = 0;
        while let Some(last) =
            self.folders.get_mut(&next).and_then(|one| one.filling_since_made.as_mut())
            && now < *last + FILLING_PAUSE
            && depth <= VoPath::MAX_DEPTH
        {
            *last = now;
            depth += 1;
            next = self.get(next).map_or(Self::TOP, |inode| inode.parent);
        }
        depth > 0
    }
}
