//! The writes that wait for their owners. Each is a JSON file that says all about it, with its
//! contents in a second file. The first is written last and deleted first.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    fs,
    ops::Bound,
    path::PathBuf,
    sync::Arc,
};

use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use voms::{KeysBelow, PeerId, Serial, UserName, VoPath, file};

use super::{
    blobs::{self, Blobs, Room},
    disk_error, owner,
    spool::Spool,
};
use crate::{
    backend::{ETag, Entry, Place, Step},
    clock::Clock,
    error::{Kind, Result},
    namespace::ExposureId,
    pep::{Limit, Permit},
};

/// Each waiting write is also in memory.
const MAX_WRITES: usize = 100_000;
/// Ends the key of a write to a path's properties or lock, which has no bearing on what is below it.
const ITSELF: &str = "/\0";

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Queued {
    pub id: Serial,
    /// Later than that of every write queued before it, so this is also their order.
    pub made: Timestamp,
    pub user: UserName,
    /// That of the token with which it was made, which binds its replay too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub limit: Option<Limit>,
    pub owner: PeerId,
    /// If the exposure is a pool, the write goes to whichever peer keeps that by then.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pool: Option<Serial>,
    #[serde(flatten)]
    pub place: Place,
    pub step: Step,
    /// The target of a move.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<VoPath>,
    /// For a deleted folder, all that its user saw in it, each folder after its contents.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub inside: Vec<(VoPath, Option<ETag>)>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tokens: Vec<String>,
    /// As in [`Replay`](crate::backend::Replay).
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_conditional: bool,
    /// How a new file or folder shows until its owner has it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shows: Option<Entry>,
    /// Why the owner will not take it. It then no longer shows, and holds nothing up.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refused: Option<String>,
}

impl file::Document for Queued {
    const FORMAT: u32 = 1;
}

#[derive(Debug, Serialize, Deserialize)]
pub struct QueuedInfo {
    pub id: Serial,
    pub made: Timestamp,
    pub user: UserName,
    pub action: String,
    pub path: VoPath,
    pub to: Option<VoPath>,
    pub refused: bool,
    /// Why it is still here.
    pub reason: String,
    /// The file on this peer's disk that holds what was written.
    pub contents: Option<PathBuf>,
}

struct Slot {
    write: Arc<Queued>,
    reason: Option<String>,
    _room: Room,
}

#[derive(Default)]
struct State {
    slots: BTreeMap<Timestamp, Slot>,
    /// The writes that are not refused, under the keys of each of their paths.
    by_path: BTreeMap<String, BTreeSet<Timestamp>>,
    /// Those of them that change a name, under the key of the folder that it is in.
    by_folder: BTreeMap<String, BTreeSet<Timestamp>>,
    last: Timestamp,
}

pub struct Queue {
    folder: PathBuf,
    clock: Clock,
    state: Mutex<State>,
    /// Held from checking a write against the view until it is queued.
    pub turn: tokio::sync::Mutex<()>,
}

/// Keys of one exposure's paths nest as the paths do.
pub fn key(owner: PeerId, exposure: &ExposureId, path: &str) -> String {
    format!("{owner}{}\0{}", exposure.key(), path.trim_end_matches('/'))
}

fn key_of(permit: &Permit, path: &str) -> String {
    key(owner(permit), &permit.layer().exposure.id(), path)
}

impl Queued {
    pub fn paths(&self) -> impl Iterator<Item = &VoPath> {
        [&self.place.path].into_iter().chain(&self.to)
    }

    pub fn keys(&self) -> impl Iterator<Item = String> {
        let end = match self.step {
            Step::Patch { .. } | Step::Unlock { .. } => ITSELF,
            _ => "",
        };
        self.paths().map(move |path| key(self.owner, &self.place.exposure, path.key()) + end)
    }

    /// The keys of the folders that get a new ETag from this write.
    fn folder_keys(&self) -> impl Iterator<Item = String> {
        let changes_a_name = !matches!(self.step, Step::Patch { .. } | Step::Unlock { .. });
        let folders = self.paths().filter_map(VoPath::parent).filter(move |_| changes_a_name);
        folders.map(|folder| key(self.owner, &self.place.exposure, folder.key()))
    }

    fn size(&self) -> u64 {
        if let Step::Write { size, .. } = self.step { size } else { 0 }
    }
}

impl State {
    fn insert(&mut self, slot: Slot) {
        let write = slot.write.clone();
        if write.refused.is_none() {
            for key in write.keys() {
                self.by_path.entry(key).or_default().insert(write.made);
            }
            for key in write.folder_keys() {
                self.by_folder.entry(key).or_default().insert(write.made);
            }
        }
        self.last = self.last.max(write.made);
        self.slots.insert(write.made, slot);
    }

    fn remove(&mut self, made: Timestamp) -> Option<Slot> {
        let slot = self.slots.remove(&made)?;
        let unindex = |index: &mut BTreeMap<String, BTreeSet<Timestamp>>, key: String| {
            if index.get_mut(&key).is_some_and(|writes| writes.remove(&made) && writes.is_empty()) {
                index.remove(&key);
            }
        };
        for key in slot.write.keys() {
            unindex(&mut self.by_path, key);
        }
        for key in slot.write.folder_keys() {
            unindex(&mut self.by_folder, key);
        }
        Some(slot)
    }
}

impl Queue {
    pub fn open(folder: PathBuf, blobs: &Arc<Blobs>, clock: Clock) -> Result<Self> {
        file::create_dir(&folder)?;
        let files: Vec<_> = folder
            .read_dir()
            .map_err(|cause| disk_error(&folder, &cause))?
            .flatten()
            .map(|entry| entry.path())
            .collect();
        let (described, others): (Vec<_>, Vec<_>) =
            files.into_iter().partition(|path| path.extension().is_some_and(|e| e == "json"));
        let (mut state, mut wanted) = (State::default(), HashSet::new());
        for path in described {
            let loaded = file::load::<Queued>(&path).map_err(|cause| {
                Kind::Internal.because(format_args!("{cause}; it is a queued write: to start without it, move it and its .data file away"))
            });
            if let Some(write) = loaded? {
                let room = blobs.room(blobs::weight(write.size()));
                state.insert(Slot { write: write.into(), reason: None, _room: room });
                wanted.insert(path.with_extension("data"));
            }
        }
        // The rest was never acknowledged, or has been applied.
        others
            .iter()
            .filter(|path| !wanted.contains(*path))
            .for_each(|path| _ = fs::remove_file(path));
        Ok(Self { folder, clock, state: state.into(), turn: Default::default() })
    }

    pub fn data_file(&self, id: Serial) -> PathBuf {
        self.folder.join(format!("{id}.data"))
    }

    fn json_file(&self, id: Serial) -> PathBuf {
        self.folder.join(format!("{id}.json"))
    }

    /// The hybrid logical clock: the time, but after every queued write and after `seen`.
    pub fn next_time(&self, seen: Option<Timestamp>) -> Timestamp {
        // A file dated far ahead must not drag every later write there.
        let now = self.clock.now();
        let mut state = self.state.lock();
        let seen = seen.filter(|seen| seen.duration_since(now) < SignedDuration::from_hours(24));
        state.last =
            now.max(state.last.max(seen.unwrap_or_default()) + SignedDuration::from_micros(1));
        state.last
    }

    /// Durable when it returns. The contents, if any, are synced already. This blocks.
    pub fn push(&self, write: Queued, mut spool: Spool, blobs: &Arc<Blobs>) -> Result<()> {
        spool.check()?;
        if self.state.lock().slots.len() >= MAX_WRITES {
            return Err(Kind::Full.because(format_args!(
                "{MAX_WRITES} writes are waiting already: see `vofs status`"
            )));
        }
        // This also syncs the folder, and so the name of the contents.
        file::save(&self.json_file(write.id), &write)?;
        spool.queued = true;
        let room = std::mem::replace(&mut spool.room, blobs.room(0));
        self.state.lock().insert(Slot { write: write.into(), reason: None, _room: room });
        Ok(())
    }

    /// In order. Refused writes come only if asked for.
    pub fn writes(&self, refused_too: bool) -> Vec<Arc<Queued>> {
        self.state
            .lock()
            .slots
            .values()
            .map(|slot| slot.write.clone())
            .filter(|write| refused_too || write.refused.is_none())
            .collect()
    }

    pub fn any_path(&self, wanted: impl Fn(&VoPath) -> bool) -> bool {
        self.state.lock().slots.values().any(|slot| slot.write.paths().any(&wanted))
    }

    /// The latest write before `before` at `path` or above it.
    pub fn latest(&self, permit: &Permit, path: &VoPath, before: Timestamp) -> Option<Arc<Queued>> {
        let state = self.state.lock();
        state.by_path.first_key_value()?;
        let made = path
            .ancestor_keys()
            .map(|key| key_of(permit, key))
            .chain([key_of(permit, path.key()) + ITSELF])
            .filter_map(|key| state.by_path.get(&key)?.range(..before).next_back())
            .max()?;
        Some(state.slots.get(made)?.write.clone())
    }

    /// The latest write that changes a name directly in `folder`.
    pub fn latest_in(&self, permit: &Permit, folder: &VoPath) -> Option<Arc<Queued>> {
        let state = self.state.lock();
        state.by_folder.first_key_value()?;
        let made = state.by_folder.get(&key_of(permit, folder.key()))?.last()?;
        Some(state.slots.get(made)?.write.clone())
    }

    /// Whether a write waits at the permit's path, above it or below it.
    pub fn touches(&self, permit: &Permit) -> bool {
        let below = || KeysBelow::new(&key_of(permit, permit.path().key()));
        let is_below = || self.state.lock().by_path.range::<str, _>(below()).next().is_some();
        self.latest(permit, permit.path(), Timestamp::MAX).is_some() || is_below()
    }

    /// The names directly in `folder` at which writes wait.
    pub fn names_in(&self, permit: &Permit, folder: &VoPath) -> Vec<String> {
        let (state, stem) = (self.state.lock(), key_of(permit, folder.key()));
        let below = state.by_path.range::<str, _>(KeysBelow::new(&stem)).filter(|(key, _)| {
            key[stem.len()..].trim_end_matches(ITSELF).matches('/').count() == 1
        });
        let spelled = |(key, writes): (&String, &BTreeSet<Timestamp>)| {
            let write = &state.slots.get(writes.last()?)?.write;
            write
                .paths()
                .zip(write.keys())
                .find(|(_, other)| other == key)?
                .0
                .name()
                .map(Into::into)
        };
        below.filter_map(spelled).collect()
    }

    /// Whether a later write puts a new file at the source of the move `write`.
    pub fn is_replaced_later(&self, write: &Queued) -> bool {
        let (state, source) = (self.state.lock(), write.keys().next().unwrap_or_default());
        let after = (Bound::Excluded(write.made), Bound::Unbounded);
        let creates = |later: &Queued| {
            matches!(later.step, Step::Write { .. } | Step::Touch)
                || later.to.as_ref() == Some(&write.place.path)
        };
        // Refused writes are not indexed.
        if write.refused.is_some() {
            let mut later = state.slots.range(after).map(|(_, slot)| &*slot.write);
            return later.any(|later| later.keys().any(|key| key == source) && creates(later));
        }
        let later = state.by_path.get(&source).into_iter().flat_map(|writes| writes.range(after));
        later.filter_map(|made| state.slots.get(made)).any(|slot| creates(&slot.write))
    }

    pub fn set_reason(&self, write: &Queued, reason: &str) {
        self.state
            .lock()
            .slots
            .entry(write.made)
            .and_modify(|slot| slot.reason = Some(reason.into()));
    }

    /// This blocks.
    pub fn refuse(&self, write: &Queued, reason: &str) -> Result<()> {
        let write = Queued { refused: Some(reason.into()), ..write.clone() };
        file::save(&self.json_file(write.id), &write)?;
        let mut state = self.state.lock();
        if let Some(slot) = state.remove(write.made) {
            state.insert(Slot { write: write.into(), ..slot });
        }
        Ok(())
    }

    /// The owner has it. Its files stay until [`Queue::delete_files`], and a restart before that
    /// replays it again, to no effect.
    pub fn applied(&self, write: &Queued) {
        let removed = self.state.lock().remove(write.made);
        drop(removed);
    }

    /// This blocks.
    pub fn delete_files(&self, ids: &[Serial]) -> Result<()> {
        let Some(any) = ids.first().map(|id| self.json_file(*id)) else { return Ok(()) };
        let deleted = ids
            .iter()
            .try_for_each(|id| fs::remove_file(self.json_file(*id)))
            .and_then(|()| file::sync_parent(&any));
        deleted.map_err(|cause| disk_error(&any, &cause))?;
        ids.iter().for_each(|id| _ = fs::remove_file(self.data_file(*id)));
        Ok(())
    }

    pub fn discard(&self, id: Serial) -> Result<()> {
        let write = self.writes(true).into_iter().find(|write| write.id == id);
        let write = write.ok_or_else(|| {
            Kind::NotFound.because(format_args!("no write {id} is queued: see `vofs status`"))
        })?;
        self.delete_files(&[id]).map(|()| self.applied(&write))
    }

    pub fn describe(&self) -> Vec<QueuedInfo> {
        let info = |Slot { write, reason, .. }: &Slot| QueuedInfo {
            id: write.id,
            made: write.made,
            user: write.user.clone(),
            action: match write.step {
                Step::Write { .. } | Step::Touch => "write",
                Step::MakeFolder => "make_folder",
                Step::Delete { .. } => "delete",
                Step::Move { .. } => "move",
                Step::Patch { .. } => "set_properties",
                Step::Unlock { .. } => "unlock",
            }
            .into(),
            path: write.place.path.clone(),
            to: write.to.clone(),
            refused: write.refused.is_some(),
            reason: write
                .refused
                .clone()
                .or(reason.clone())
                .unwrap_or_else(|| "it has not been tried yet".into()),
            contents: matches!(write.step, Step::Write { .. }).then(|| self.data_file(write.id)),
        };
        self.state.lock().slots.values().map(info).collect()
    }
}
