//! The cache's small durable facts: the offline switch, pins, conflicts, locks, and what became of
//! the ETags that it gave out.

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    path::{Path, PathBuf},
};

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use voms::{PeerId, VoPath, file};

use super::owner;
use crate::{
    backend::{Conditions, Conflict, ETag, IfItem, Lock, Tags},
    error::Result,
    owner::{HeldLock, LockChange, LockTable, PathKey},
    pep::Permit,
};

const MAX_CONFLICTS: usize = 10_000;
const MAX_ALIASES: usize = 100_000;

/// A lock that was granted through this peer.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Held {
    pub owner: PeerId,
    pub lock: Lock,
    pub expires: Timestamp,
    /// The owner granted it.
    pub at_owner: bool,
    /// It was granted or prolonged while the owner was away, so this peer answers for it.
    pub local: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct State {
    pub offline: bool,
    pub pins: BTreeSet<VoPath>,
    pub conflicts: VecDeque<Conflict>,
    pub locks: Vec<Held>,
}

impl file::Document for State {
    const FORMAT: u32 = 1;
}

/// A queued write gets an ETag at once, and another from its owner later. Clients go on using the first.
#[derive(Default, Serialize, Deserialize)]
struct Aliases {
    oldest_first: VecDeque<(ETag, ETag)>,
    #[serde(skip)]
    by_old: HashMap<ETag, ETag>,
}

impl file::Document for Aliases {
    const FORMAT: u32 = 1;
}

/// A value, and whether its file is behind.
struct Saved<T> {
    path: PathBuf,
    value: Mutex<(T, bool)>,
    flushing: Mutex<()>,
}

impl<T: Default + file::Document> Saved<T> {
    fn open(path: PathBuf) -> Result<Self> {
        Ok(Self {
            value: Mutex::new((file::load(&path)?.unwrap_or_default(), false)),
            path,
            flushing: Mutex::new(()),
        })
    }

    fn change<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let (value, changed) = &mut *self.value.lock();
        *changed = true;
        change(value)
    }

    fn flush(&self) -> Result<()> {
        let (_flushing, mut value) = (self.flushing.lock(), self.value.lock());
        let bytes = std::mem::take(&mut value.1).then(|| file::encode(&value.0));
        drop(value);
        Ok(bytes
            .map_or(Ok(()), |bytes| file::write(&self.path, &bytes))
            .inspect_err(|_| self.value.lock().1 = true)?)
    }
}

pub struct CacheState {
    state: Saved<State>,
    aliases: Saved<Aliases>,
}

impl CacheState {
    pub fn open(folder: &Path) -> Result<Self> {
        let mut aliases = Saved::<Aliases>::open(folder.join("etags.json"))?;
        let (loaded, _) = aliases.value.get_mut();
        loaded.by_old = loaded.oldest_first.iter().copied().collect();
        Ok(Self { state: Saved::open(folder.join("state.json"))?, aliases })
    }

    pub fn read<R>(&self, look: impl FnOnce(&State) -> R) -> R {
        look(&self.state.value.lock().0)
    }

    pub fn change<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        self.state.change(change)
    }

    pub fn flush(&self) -> Result<()> {
        self.state.flush().and(self.aliases.flush())
    }

    pub fn is_offline(&self) -> bool {
        self.read(|state| state.offline)
    }

    pub fn pins(&self) -> Vec<VoPath> {
        self.read(|state| state.pins.iter().cloned().collect())
    }

    pub fn is_pinned(&self, path: &VoPath) -> bool {
        self.read(|state| {
            !state.pins.is_empty() && path.ancestor_keys().any(|key| state.pins.contains(key))
        })
    }

    pub fn note_conflict(&self, conflict: Conflict) {
        self.change(|state| {
            state.conflicts.retain(|old| *old != conflict);
            state.conflicts.push_back(conflict);
            if state.conflicts.len() > MAX_CONFLICTS {
                state.conflicts.pop_front();
            }
        });
    }

    pub fn alias(&self, old: ETag, new: ETag) {
        [old, new].into_iter().for_each(|etag| self.unalias(etag));
        self.aliases.change(|aliases| {
            if old != new && aliases.by_old.insert(old, new).is_none() {
                aliases.oldest_first.push_back((old, new));
            }
            if aliases.oldest_first.len() > MAX_ALIASES {
                aliases.oldest_first.pop_front().map(|(oldest, _)| aliases.by_old.remove(&oldest));
            }
        });
    }

    /// `etag` stands for itself again, as happens when a file's time is set back.
    pub fn unalias(&self, etag: ETag) {
        let (aliases, changed) = &mut *self.aliases.value.lock();
        if aliases.by_old.remove(&etag).is_some() {
            aliases.oldest_first.retain(|(old, _)| *old != etag);
            *changed = true;
        }
    }

    /// The owner's name for the version that `etag` stands for.
    pub fn resolve(&self, etag: ETag) -> ETag {
        let (aliases, _) = &*self.aliases.value.lock();
        std::iter::successors(Some(etag), |etag| aliases.by_old.get(etag).copied())
            .take(256)
            .last()
            .unwrap_or(etag)
    }

    /// `conditions` as the owner can understand them: with its ETags, and without the tests of locks
    /// that only this peer knows to hold.
    pub fn translate(&self, permit: &Permit, mut conditions: Conditions) -> Conditions {
        let rename = |tag: &mut String| {
            if let Some(etag) = ETag::parse(tag) {
                *tag = self.resolve(etag).to_string();
            }
        };
        for tags in [&mut conditions.matches, &mut conditions.none_match] {
            if let Some(Tags::These(tags)) = tags {
                tags.iter_mut().for_each(rename);
            }
        }
        let local =
            self.local_locks(permit).covering(&PathKey::of_shared(permit.path()), permit.now());
        for list in &mut conditions.lists {
            list.retain_mut(|test| match &mut test.item {
                IfItem::Token(token) => test.not || local.iter().all(|lock| lock.token != *token),
                IfItem::Tag(tag) => {
                    rename(tag);
                    true
                }
            });
        }
        conditions
    }

    /// The locks at `owner` that were granted through this peer and are `wanted`.
    pub fn lock_table(&self, owner: PeerId, wanted: impl Fn(&Held) -> bool) -> LockTable {
        let row = |held: &Held| HeldLock {
            key: PathKey::of_shared(&held.lock.root),
            lock: held.lock.clone(),
            expires: held.expires,
        };
        self.read(|state| {
            state.locks.iter().filter(|held| held.owner == owner && wanted(held)).map(row).collect()
        })
    }

    /// The locks that this peer answers for, and that the owner of the permit's path may not know of.
    pub fn local_locks(&self, permit: &Permit) -> LockTable {
        self.lock_table(owner(permit), |held| held.local)
    }

    /// The names directly in the permit's folder on which this peer has granted a lock of its own.
    pub fn locally_locked_names(&self, permit: &Permit) -> Vec<String> {
        let is_inside = |held: &&Held| {
            held.local
                && held.owner == owner(permit)
                && held.lock.root.parent().as_ref() == Some(permit.path())
        };
        self.read(|state| {
            state
                .locks
                .iter()
                .filter(is_inside)
                .filter_map(|held| held.lock.root.name().map(Into::into))
                .collect()
        })
    }

    /// The lock may have expired.
    pub fn lock_with(&self, token: &str) -> Option<Held> {
        self.read(|state| state.locks.iter().find(|held| held.lock.token == token).cloned())
    }

    /// Records a lock, in place of any with its token.
    pub fn hold(&self, permit: &Permit, lock: Lock, at_owner: bool, local: bool) {
        let now = permit.now();
        let expires = lock.expiry(now);
        self.change(|state| {
            state.locks.retain(|old| now < old.expires && old.lock.token != lock.token);
            state.locks.push(Held { owner: owner(permit), lock, expires, at_owner, local });
        });
    }

    /// Forgets the locks at `owner` that `change` ends, and says whether there were any.
    pub fn end_locks(&self, owner: PeerId, change: &LockChange) -> bool {
        let ends = |held: &Held| {
            held.owner == owner
                && change.ends(&PathKey::of_shared(&held.lock.root), &held.lock.token)
        };
        let any = self.read(|state| state.locks.iter().any(ends));
        if any {
            self.change(|state| state.locks.retain(|held| !ends(held)));
        }
        any
    }
}
