//! The cache's small durable facts: the offline switch, pins, conflicts, locks, and what became of
//! the ETags that it gave out.

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    path::{Path, PathBuf},
};

use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use voms::{PeerId, VoPath, file};

use super::owner;
use crate::{
    backend::{Conditions, Conflict, ETag, IfItem, Lock, Tags},
    error::Result,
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

/// A queued write gets an ETag at once, and another from its owner later. Clients go on using the first.
#[derive(Default, Serialize, Deserialize)]
struct Aliases {
    oldest_first: VecDeque<(ETag, ETag)>,
    #[serde(skip)]
    by_old: HashMap<ETag, ETag>,
}

/// A value, and whether its file is behind.
struct Saved<T> {
    path: PathBuf,
    value: Mutex<(T, bool)>,
    flushing: Mutex<()>,
}

impl<T: Default + Serialize + DeserializeOwned> Saved<T> {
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
            if let Some(etag) =
                u64::from_str_radix(tag, 16).ok().map(ETag).filter(|etag| etag.to_string() == *tag)
            {
                *tag = self.resolve(etag).to_string();
            }
        };
        for tags in [&mut conditions.matches, &mut conditions.none_match] {
            if let Some(Tags::These(tags)) = tags {
                tags.iter_mut().for_each(rename);
            }
        }
        let local: Vec<_> = self
            .locks(permit, false)
            .into_iter()
            .filter(|held| held.local)
            .map(|held| held.lock.token)
            .collect();
        for list in &mut conditions.lists {
            list.retain_mut(|test| match &mut test.item {
                IfItem::Token(token) => test.not || !local.contains(token),
                IfItem::Tag(tag) => {
                    rename(tag);
                    true
                }
            });
        }
        conditions
    }

    /// The live locks that cover the permit's path, and with `below`, those below it.
    pub fn locks(&self, permit: &Permit, below: bool) -> Vec<Held> {
        let (path, now) = (permit.path(), Timestamp::now());
        let applies = |held: &&Held| {
            let Lock { root, deep, .. } = &held.lock;
            held.owner == owner(permit)
                && now < held.expires
                && (root == path
                    || (*deep && path.starts_with(root))
                    || (below && root.starts_with(path)))
        };
        let current = |held: &Held| {
            let seconds = held.expires.duration_since(now).as_secs_f64().ceil() as u32;
            Held { lock: Lock { seconds, ..held.lock.clone() }, ..held.clone() }
        };
        self.read(|state| state.locks.iter().filter(applies).map(current).collect())
    }

    /// Records a lock, in place of any with its token.
    pub fn hold(&self, permit: &Permit, lock: Lock, at_owner: bool, local: bool) {
        let now = Timestamp::now();
        let expires = now
            + SignedDuration::from_secs(lock.seconds.min(crate::owner::locks::MAX_SECONDS).into());
        self.change(|state| {
            state.locks.retain(|old| now < old.expires && old.lock.token != lock.token);
            state.locks.push(Held { owner: owner(permit), lock, expires, at_owner, local });
        });
    }

    pub fn release(&self, gone: impl Fn(&Held) -> bool) {
        if self.read(|state| state.locks.iter().any(&gone)) {
            self.change(|state| state.locks.retain(|held| !gone(held)));
        }
    }
}
