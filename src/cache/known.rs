//! What is known of other peers' folders: one record for each folder, in memory and in a file.

use std::{
    collections::{BTreeMap, HashMap, HashSet, VecDeque},
    fs,
    path::PathBuf,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;
use voms::{PeerId, VoPath, file};

use super::{disk_error, owner};
use crate::{
    backend::{ETag, Entry, Meta, Place},
    error::Result,
    owner::Authorship,
    pep::Permit,
};

/// How long a listing answers for its folder, unless the owner says that it has changed.
const FRESH: Duration = Duration::from_secs(2);
const IN_MEMORY_WEIGHT: usize = 32 << 20;
/// On disk the listings may take this part of the cache's limit, beside it.
const SHARE: u64 = 20;
const MAX_VANISHED: usize = 64;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Item {
    pub entry: Entry,
    /// The version whose contents last passed through this peer. It may be older than `entry`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub held: Option<Meta>,
    /// The version that a client last read or wrote here. A pin may have fetched later ones since,
    /// which nobody has looked at.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seen: Option<ETag>,
    /// The last version that was written through this peer by a user who may only add files.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub upload: Option<Box<UploadedVersion>>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct UploadedVersion {
    pub etag: ETag,
    pub author: Authorship,
}

impl Item {
    /// `entry`, with what is remembered of its earlier versions.
    pub fn after(old: Option<Self>, entry: Entry) -> Self {
        match old.filter(|_| !entry.meta.is_folder()) {
            Some(old) => Self { entry, ..old },
            None => Self { entry, held: None, seen: None, upload: None },
        }
    }
}

pub enum Knowledge<T> {
    Present(T),
    Absent,
    Unknown,
}

#[derive(Serialize, Deserialize)]
struct Folder {
    path: VoPath,
    /// A name that is not here was not there.
    complete: bool,
    /// By name in normal form.
    items: BTreeMap<String, Item>,
    /// What was seen at the names that went last. An editor's save frees a name for a moment.
    #[serde(default, skip_serializing_if = "VecDeque::is_empty")]
    vanished: VecDeque<(String, ETag)>,
    #[serde(skip)]
    fresh_until: Option<Instant>,
    /// When it last changed or was said to have, by [`State::clock`].
    #[serde(skip)]
    disturbed: u64,
    #[serde(skip)]
    used: u64,
}

impl file::Document for Folder {
    const FORMAT: u32 = 1;
}

impl Folder {
    fn note_vanished(&mut self, name: &str, item: &Item) {
        self.vanished.extend(item.seen.map(|seen| (name.to_owned(), seen)));
        if self.vanished.len() > MAX_VANISHED {
            self.vanished.pop_front();
        }
    }

    fn take_vanished(&mut self, name: &str) -> Option<ETag> {
        let at = self.vanished.iter().position(|(other, _)| other == name)?;
        self.vanished.remove(at).map(|(_, seen)| seen)
    }

    fn insert(&mut self, name: String, item: Item) {
        let seen = item.seen.or(self.take_vanished(&name));
        self.items.insert(name, Item { seen, ..item });
    }
}

type Id = u128;

#[derive(Default)]
struct State {
    loaded: HashMap<Id, Folder>,
    on_disk: HashSet<Id>,
    dirty: HashSet<Id>,
    clock: u64,
    /// When everything was last expired, or a folder that is not loaded was.
    all_disturbed: u64,
}

pub struct MetadataCache {
    folder: PathBuf,
    state: Mutex<State>,
    flushing: Mutex<()>,
}

fn id(peer: PeerId, place: &Place, inside: bool) -> Id {
    let text = format!("{peer}\0{}\0{}\0{inside}", place.exposure.key(), place.path.key());
    let mut half = [0; 16];
    half.copy_from_slice(&blake3::hash(text.as_bytes()).as_bytes()[..16]);
    Id::from_le_bytes(half)
}

/// The record of the folder at the permit's path.
fn inside(permit: &Permit) -> Id {
    id(owner(permit), &Place::of(permit), true)
}

/// The record that has the permit's own entry, and its name there. An exposure's root has one to itself.
fn around(permit: &Permit) -> (Id, String) {
    match permit.parent() {
        Some(parent) => (inside(&parent), name_key(permit.path().name().unwrap_or_default())),
        None => (id(owner(permit), &Place::of(permit), false), String::new()),
    }
}

pub fn name_key(name: &str) -> String {
    if name.is_ascii() { name.into() } else { name.nfc().collect() }
}

impl MetadataCache {
    pub fn open(folder: PathBuf) -> Result<Self> {
        file::create_dir(&folder)?;
        let mut state = State::default();
        for entry in folder.read_dir().map_err(|cause| disk_error(&folder, &cause))?.flatten() {
            match Id::from_str_radix(&entry.file_name().to_string_lossy(), 16) {
                Ok(id) => _ = state.on_disk.insert(id),
                Err(_) => _ = fs::remove_file(entry.path()),
            }
        }
        Ok(Self { folder, state: state.into(), flushing: Mutex::new(()) })
    }

    fn file(&self, id: Id) -> PathBuf {
        self.folder.join(format!("{id:032x}"))
    }

    /// Runs `look` on a record, if there is one. A file that cannot be read is as good as none.
    fn with<T>(&self, id: Id, look: impl FnOnce(&mut Folder, u64) -> T) -> Option<T> {
        let mut state = self.state.lock();
        if !state.loaded.contains_key(&id) && state.on_disk.contains(&id) {
            let bytes = fs::read(self.file(id)).ok()?;
            state.loaded.insert(id, file::decode_large(&bytes, "a listing").ok()?);
        }
        state.clock += 1;
        let (now, all_disturbed) = (state.clock, state.all_disturbed);
        let folder = state.loaded.get_mut(&id)?;
        folder.used = now;
        Some(look(folder, all_disturbed))
    }

    /// Runs `change` on a record, which is made if need be. `change` says whether it changed anything.
    fn change(&self, id: Id, path: &VoPath, change: impl FnOnce(&mut Folder, u64) -> bool) {
        self.with(id, |_, _| ());
        let state = &mut *self.state.lock();
        let blank = || Folder {
            path: path.clone(),
            complete: false,
            items: [].into(),
            vanished: [].into(),
            fresh_until: None,
            disturbed: 0,
            used: state.clock,
        };
        if change(state.loaded.entry(id).or_insert_with(blank), state.all_disturbed) {
            state.dirty.insert(id);
        }
    }

    /// A moment to give to [`MetadataCache::store`] or [`MetadataCache::learn`], taken before the owner is asked.
    pub fn moment(&self) -> u64 {
        let mut state = self.state.lock();
        state.clock += 1;
        state.clock
    }

    pub fn get(&self, permit: &Permit) -> Knowledge<Item> {
        let (id, name) = around(permit);
        match self.with(id, |folder, _| (folder.items.get(&name).cloned(), folder.complete)) {
            Some((Some(item), _)) => Knowledge::Present(item),
            Some((None, true)) => Knowledge::Absent,
            _ => match permit.parent().map(|parent| self.get(&parent)) {
                Some(Knowledge::Absent) => Knowledge::Absent,
                Some(Knowledge::Present(item)) if !item.entry.meta.is_folder() => Knowledge::Absent,
                _ => Knowledge::Unknown,
            },
        }
    }

    /// All that was in the folder, if that is known.
    pub fn items(&self, permit: &Permit) -> Option<Vec<Item>> {
        self.with(inside(permit), |folder, _| {
            folder.complete.then(|| folder.items.values().cloned().collect())
        })
        .flatten()
    }

    /// The folders in which the contents of some file are held, and the exposed files that are.
    pub fn holders(&self) -> HashSet<VoPath> {
        let state = self.state.lock();
        let ids: HashSet<_> = state.on_disk.iter().chain(state.loaded.keys()).copied().collect();
        drop(state);
        let holder = |folder: &mut Folder, _| {
            folder.items.values().any(|item| item.held.is_some()).then(|| folder.path.clone())
        };
        ids.into_iter().filter_map(|id| self.with(id, holder).flatten()).collect()
    }

    /// The names in the folder that anything is known of.
    pub fn names(&self, permit: &Permit) -> Vec<String> {
        self.with(inside(permit), |folder, _| folder.items.keys().cloned().collect())
            .unwrap_or_default()
    }

    pub fn is_complete(&self, permit: &Permit) -> bool {
        self.with(inside(permit), |folder, _| folder.complete).unwrap_or(false)
    }

    pub fn is_fresh(&self, permit: &Permit) -> bool {
        let fresh =
            |folder: &mut Folder, _| folder.fresh_until.is_some_and(|until| Instant::now() < until);
        self.with(inside(permit), fresh).unwrap_or(false)
    }

    /// Takes a whole listing that was asked for at `asked`. One that a change has overtaken is not
    /// fresh, and is taken only if there is no other.
    pub fn store(&self, permit: &Permit, entries: &[Entry], asked: u64) {
        let mut gone = Vec::new();
        self.change(inside(permit), permit.path(), |folder, all_disturbed| {
            if folder.complete && folder.disturbed > asked {
                return false;
            }
            folder.fresh_until =
                (folder.disturbed.max(all_disturbed) < asked).then(|| Instant::now() + FRESH);
            let (mut old, mut changed) = (std::mem::take(&mut folder.items), !folder.complete);
            for entry in entries {
                let (name, is_folder) = (name_key(&entry.name), entry.meta.is_folder());
                let before = old.remove(&name);
                changed |= before.as_ref().is_none_or(|before| before.entry != *entry);
                gone.extend(
                    before
                        .as_ref()
                        .filter(|before| before.entry.meta.is_folder() && !is_folder)
                        .map(|_| entry.name.clone()),
                );
                folder.insert(name, Item::after(before, entry.clone()));
            }
            // Two files whose names differ only in form share an item, so it cannot answer for them.
            folder.fresh_until.take_if(|_| folder.items.len() < entries.len());
            folder.complete = true;
            changed |= !old.is_empty();
            old.iter().for_each(|(name, item)| folder.note_vanished(name, item));
            gone.extend(
                old.into_values()
                    .filter(|item| item.entry.meta.is_folder())
                    .map(|item| item.entry.name),
            );
            changed
        });
        gone.iter()
            .flat_map(|name| permit.child(name))
            .for_each(|folder| self.move_tree(&folder, None));
    }

    /// Takes one answer about one path, asked for at `asked`, unless a change has overtaken it.
    pub fn learn(
        &self,
        permit: &Permit,
        asked: u64,
        update: impl FnOnce(Option<Item>) -> Option<Item>,
    ) {
        if self.with(around(permit).0, |folder, _| folder.disturbed < asked).unwrap_or(true) {
            self.update(permit, false, update);
        }
    }

    /// Records a change that this peer made or caused.
    pub fn set(&self, permit: &Permit, update: impl FnOnce(Option<Item>) -> Option<Item>) {
        self.update(permit, true, update);
        self.expire(around(permit).0);
    }

    fn update(
        &self,
        permit: &Permit,
        own: bool,
        update: impl FnOnce(Option<Item>) -> Option<Item>,
    ) {
        let ((id, name), parent) = (around(permit), permit.parent());
        let mut ended = false;
        let mut is_folder_changed = false;
        self.change(id, parent.as_ref().unwrap_or(permit).path(), |folder, _| {
            let old = folder.items.remove(&name);
            let new = update(old.clone());
            let is_folder =
                |item: &Option<Item>| item.as_ref().is_some_and(|item| item.entry.meta.is_folder());
            ended = is_folder(&old) && !is_folder(&new);
            let changed = old != new;
            let version = |item: &Option<Item>| {
                item.as_ref()
                    .map(|item| item.entry.meta)
                    .map(|meta| meta.etag.filter(|_| !meta.is_folder()))
            };
            is_folder_changed = (own || folder.complete) && version(&old) != version(&new);
            if own {
                folder.take_vanished(&name);
            }
            match (old, new) {
                (_, Some(new)) => folder.insert(name, new),
                (Some(old), None) if !own => folder.note_vanished(&name, &old),
                _ => {}
            }
            changed
        });
        if ended {
            self.move_tree(permit, None);
        }
        if let Some(parent) = parent.filter(|_| is_folder_changed) {
            self.forget_etag(&parent);
        }
    }

    /// A name in the folder has changed, so the folder has an ETag that only its owner knows.
    fn forget_etag(&self, folder: &Permit) {
        if matches!(self.get(folder), Knowledge::Present(item) if item.entry.meta.etag.is_some()) {
            self.set(folder, |item| {
                let mut item = item?;
                item.entry.meta.etag = None;
                Some(item)
            });
        }
    }

    /// What was known below `from` is now below `to`, or nowhere.
    pub fn move_tree(&self, from: &Permit, to: Option<&Permit>) {
        let Some((complete, items)) = self
            .with(inside(from), |folder, _| (folder.complete, std::mem::take(&mut folder.items)))
        else {
            return;
        };
        self.change(inside(from), from.path(), |folder, _| {
            std::mem::take(&mut folder.complete) || !items.is_empty()
        });
        self.expire(inside(from));
        for item in items.values().filter(|item| item.entry.meta.is_folder()) {
            if let Ok(child) = from.child(&item.entry.name) {
                self.move_tree(&child, to.and_then(|to| to.child(&item.entry.name).ok()).as_ref());
            }
        }
        if let Some(to) = to {
            self.change(inside(to), to.path(), |folder, _| {
                (folder.complete, folder.items) = (complete, items);
                true
            });
            self.expire(inside(to));
        }
    }

    fn expire(&self, id: Id) {
        let state = &mut *self.state.lock();
        state.clock += 1;
        match state.loaded.get_mut(&id) {
            Some(folder) => (folder.fresh_until, folder.disturbed) = (None, state.clock),
            None => state.all_disturbed = state.clock,
        }
    }

    /// The owner says that the folder has changed. What is known of it is still the best there is.
    pub fn expire_place(&self, peer: PeerId, place: &Place) {
        let state = &mut *self.state.lock();
        state.clock += 1;
        state.all_disturbed = state.clock;
        state.loaded.entry(id(peer, place, true)).and_modify(|folder| folder.fresh_until = None);
    }

    pub fn expire_all(&self) {
        let state = &mut *self.state.lock();
        state.clock += 1;
        state.all_disturbed = state.clock;
        state.loaded.values_mut().for_each(|folder| folder.fresh_until = None);
    }

    /// Writes what has changed, and lets go of the memory of what has not been used for longest.
    pub fn flush(&self) -> Result<()> {
        let _flushing = self.flushing.lock();
        let dirty: Vec<_> = self.state.lock().dirty.iter().copied().collect();
        for id in dirty {
            let mut state = self.state.lock();
            state.dirty.remove(&id);
            let bytes = state
                .loaded
                .get(&id)
                .filter(|folder| folder.complete || !folder.items.is_empty())
                .map(file::encode);
            drop(state);
            match bytes.map(|bytes| file::write(&self.file(id), &bytes)) {
                Some(Ok(())) => _ = self.state.lock().on_disk.insert(id),
                Some(Err(error)) => {
                    self.state.lock().dirty.insert(id);
                    return Err(error.into());
                }
                None if self.state.lock().on_disk.remove(&id) => _ = fs::remove_file(self.file(id)),
                None => {}
            }
        }
        let state = &mut *self.state.lock();
        // Counting every entry's own weight would cost a pass over all of them each time.
        let weight = |folder: &Folder| 400 * (1 + folder.items.len());
        let mut excess =
            state.loaded.values().map(weight).sum::<usize>().saturating_sub(IN_MEMORY_WEIGHT);
        let clean = state.loaded.iter().filter(|(id, _)| excess > 0 && !state.dirty.contains(id));
        let by_age: BTreeMap<_, _> =
            clean.map(|(id, folder)| ((folder.used, *id), weight(folder))).collect();
        for ((_, id), weight) in by_age {
            if excess > 0 {
                state.loaded.remove(&id);
                excess = excess.saturating_sub(weight);
            }
        }
        Ok(())
    }

    /// Deletes the oldest records that are not `needed`, until the rest fit their share of `limit`.
    pub fn trim(&self, limit: u64, needed: impl Fn(&VoPath) -> bool) -> Result<()> {
        self.flush()?;
        let _flushing = self.flushing.lock();
        let ids: Vec<_> = self.state.lock().on_disk.iter().copied().collect();
        let described = |id| {
            self.file(id)
                .metadata()
                .ok()
                .map(|found| (found.modified().ok(), found.len().max(4096), id))
        };
        let mut files: Vec<_> = ids.into_iter().filter_map(described).collect();
        files.sort();
        let room = if limit == 0 { 0 } else { (limit / SHARE).max(16 << 20) };
        let mut excess = files.iter().map(|(_, size, _)| size).sum::<u64>().saturating_sub(room);
        for (_, size, id) in files {
            if excess > 0
                && !self.with(id, |folder, _| folder.path.clone()).is_some_and(|path| needed(&path))
            {
                let mut state = self.state.lock();
                (_, _, _) =
                    (state.loaded.remove(&id), state.dirty.remove(&id), state.on_disk.remove(&id));
                let _ = fs::remove_file(self.file(id));
                excess = excess.saturating_sub(size);
            }
        }
        Ok(())
    }
}
