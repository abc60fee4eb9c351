//! Keeps track of the files and folders that links name, so that a link ends with what it names.
//!
//! A file's identity alone cannot decide that, because an editor's save makes a new file too. So the
//! owner follows the events at each tracked name: those of its own commits, and on a disk those that
//! the system reports. A new identity that no event explains ends the [`Lineage`].

mod track;

use std::{collections::BTreeMap, sync::Arc};

use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
pub use track::NameEvent;
use track::{NameTrack, Sighting, Standing};
use voms::{KeysBelow, Serial, UserName, VoPath};

use super::{FileWrite, Found, Location, Mutation, PathKey, Placement, StoredTree};
use crate::{
    backend::{Lineage, Track, Tracked},
    clock::Clock,
    error::{Cause, Kind, Result},
    namespace::Exposure,
    pep::Permit,
    store::{Batch, Store, Table},
};

const MAX_PER_USER: usize = 4096;
/// This is longer than any link lives.
const MAX_LIFETIME: SignedDuration = SignedDuration::from_hours(400 * 24);

#[derive(Serialize, Deserialize)]
struct Row {
    lineage: Lineage,
    is_folder: bool,
    #[serde(default)]
    is_ambiguous: bool,
    exposure: Arc<Exposure>,
    path: VoPath,
    /// The name counts against this user's quota.
    user: UserName,
    until: Timestamp,
}

struct TrackedName {
    row: Row,
    track: NameTrack,
    /// This counts the events, so that a look can tell whether one has overtaken it.
    events: u64,
    /// Each commit that is changing the name holds a clone of this.
    commits: Arc<()>,
}

impl TrackedName {
    fn new(row: Row) -> Self {
        Self {
            track: NameTrack::new(row.lineage, row.is_folder, row.is_ambiguous),
            row,
            events: 0,
            commits: Arc::default(),
        }
    }

    fn location(&self) -> Location {
        Location { exposure: self.row.exposure.clone(), path: self.row.path.clone() }
    }
}

/// By the text of their [`PathKey`].
type Names = BTreeMap<String, TrackedName>;

pub struct Tracker {
    names: Mutex<Names>,
    /// The names whose file has been moved away since they were last looked at.
    moved: Mutex<Vec<String>>,
    unsettled: Notify,
    store: Arc<Store>,
    clock: Clock,
}

/// The events that a commit is about to cause.
#[derive(Default)]
pub struct PlannedEvents {
    events: Vec<(PathKey, NameEvent)>,
    /// The tracked names among them.
    pub locations: Vec<Location>,
    _commits: Vec<Arc<()>>,
}

fn events_of<H>(mutation: &Mutation<H>) -> Vec<(PathKey, NameEvent)> {
    match mutation {
        Mutation::Write(FileWrite { placement: Placement::Beside(at), .. })
        | Mutation::Write(FileWrite { at, .. })
        | Mutation::Import { at, .. }
        | Mutation::MakeFolder { at, .. } => vec![(at.key.clone(), NameEvent::Taken)],
        Mutation::Rename { from, to, .. } => vec![
            (from.key.clone(), NameEvent::MovedAway(Some(to.key.clone()))),
            (to.key.clone(), NameEvent::Taken),
        ],
        Mutation::Remove { at, .. } => vec![(at.key.clone(), NameEvent::Removed)],
        Mutation::Patch { at, .. } => vec![(at.key.clone(), NameEvent::Edited)],
        Mutation::Receipt(_) => Vec::new(),
    }
}

/// The methods block. Changes reach the database with its next sync.
impl Tracker {
    pub fn load(store: Arc<Store>, clock: Clock) -> Result<Arc<Self>> {
        let rows = store.load::<Row>(Table::Tracks)?.into_iter();
        let names = Mutex::new(rows.map(|(key, row)| (key, TrackedName::new(row))).collect());
        Ok(Arc::new(Self {
            names,
            moved: Mutex::default(),
            unsettled: Notify::new(),
            store,
            clock,
        }))
    }

    fn store_row(&self, key: &str, row: &Row) {
        let mut rows = Batch::default();
        rows.put(Table::Tracks, key, row);
        self.store.defer(rows);
    }

    /// Stores what a look has found. An ambiguous identity needs another look.
    fn store_track(&self, key: &str, TrackedName { row, track, .. }: &mut TrackedName) {
        if (row.lineage, row.is_ambiguous) != (track.lineage, track.is_ambiguous) {
            row.lineage = track.lineage;
            row.is_ambiguous = track.is_ambiguous;
            self.store_row(key, row);
        }
        if track.is_ambiguous {
            self.unsettled.notify_one();
        }
    }

    fn end(&self, names: &mut Names, keys: impl IntoIterator<Item = String>) {
        let mut rows = Batch::default();
        for key in keys {
            names.remove(&key);
            rows.delete(Table::Tracks, key);
        }
        if !rows.is_empty() {
            self.store.defer(rows);
        }
    }

    /// Makes the changes durable. On a full disk they stay in memory, and a restart may end links.
    pub fn sync(&self) -> Result<()> {
        self.store
            .sync()
            .or_else(|error| if error.kind == Kind::Full { Ok(()) } else { Err(error) })
    }

    pub fn report(&self, key: &PathKey, event: &NameEvent) {
        let names = &mut *self.names.lock();
        if names.is_empty() {
            return;
        }
        let now = self.clock.now();
        let mut ended = Vec::new();
        if !matches!(event, NameEvent::Edited) {
            let below = names.range::<str, _>(KeysBelow::new(key.as_str()));
            ended.extend(below.map(|(below, _)| below.clone()));
        }
        let mut moved = self.moved.lock();
        if let Some(name) = names.get_mut(key.as_str()) {
            if !name.track.apply(key, event, now) {
                ended.push(key.as_str().into());
            } else if !name.track.is_settled() {
                name.events += 1;
                self.unsettled.notify_one();
            }
            if matches!(event, NameEvent::MovedAway(_))
                && !moved.iter().any(|one| one == key.as_str())
            {
                moved.push(key.as_str().into());
            }
        }
        if let NameEvent::MovedAway(Some(to)) = event
            && let Some(name) = names.get_mut(to.as_str())
        {
            name.track.note_removal(key, now);
        }
        if matches!(event, NameEvent::Removed) {
            moved.retain(|other| {
                let Some(other) = names.get_mut(other) else { return false };
                other.track.note_removal(key, now);
                !other.track.is_settled()
            });
        }
        self.end(names, ended);
    }

    /// The system has dropped events, so any name on a disk may have changed.
    pub fn report_missed_events(&self) {
        for name in self.names.lock().values_mut().filter(|name| name.row.exposure.pool.is_none()) {
            name.track.miss_events();
            name.events += 1;
        }
        self.unsettled.notify_one();
    }

    /// Looks at the tracked names that `mutations` will change, so that the commit does not explain
    /// a change that was made before it.
    pub fn plan<H>(
        &self,
        tree: &dyn StoredTree<H>,
        paths: &[Location],
        mutations: &[Mutation<H>],
    ) -> Result<PlannedEvents> {
        if self.names.lock().is_empty() {
            return Ok(PlannedEvents::default());
        }
        let events = mutations.iter().flat_map(events_of).collect();
        let mut planned = PlannedEvents { events, ..PlannedEvents::default() };
        for node in mutations.iter().flat_map(Mutation::nodes) {
            let is_tracked = self.names.lock().contains_key(node.key.as_str());
            if is_tracked && let Some(at) = paths.iter().find(|at| at.path == node.path) {
                self.look(tree, at, None)?;
                let names = self.names.lock();
                planned
                    ._commits
                    .extend(names.get(node.key.as_str()).map(|name| name.commits.clone()));
                planned.locations.push(at.clone());
            }
        }
        Ok(planned)
    }

    /// Returns the tracked names that the commit has changed, which need a [`Tracker::settle`].
    pub fn commit(&self, planned: PlannedEvents) -> Vec<Location> {
        for (key, event) in &planned.events {
            self.report(key, event);
        }
        planned.locations
    }

    /// Stores the identity that a save has left at `at`, so that a restart recognizes it.
    pub fn settle<H>(&self, tree: &dyn StoredTree<H>, at: &Location) -> Result<()> {
        self.look(tree, at, None).map(drop)
    }

    /// Answers a peer's request. The caller must [`Tracker::sync`] if the lineage is new to that peer.
    pub fn track<H>(
        &self,
        tree: &dyn StoredTree<H>,
        permit: &Permit,
        request: Track,
    ) -> Result<Tracked> {
        self.look(tree, &Location::of(permit), Some((permit.user(), request)))
    }

    fn look<H>(
        &self,
        tree: &dyn StoredTree<H>,
        at: &Location,
        request: Option<(&UserName, Track)>,
    ) -> Result<Tracked> {
        // Events are waited for before the look, so that old ones do not seem to have overtaken it,
        // and after it, so that those which explain what it found have arrived.
        let first = tree.resolve(at)?;
        tree.await_events(&first);
        let key = first.key.as_str();
        let state_of = |name: &TrackedName| (name.row.lineage.id, name.events);
        let before = self.names.lock().get(key).map(state_of);
        let node = tree.resolve(at)?;
        let sighting = match node.found {
            Found::Present(meta) if !meta.is_link => Sighting::Found {
                identity: tree.identity(&node)?,
                is_folder: meta.is_folder(),
                is_ambiguous: tree.is_identity_ambiguous(&node),
            },
            Found::NoParent => Sighting::NoParent,
            _ => Sighting::Free,
        };
        tree.await_events(&node);

        let names = &mut *self.names.lock();
        let standing = match names.get_mut(key) {
            Some(name)
                if before != Some(state_of(name)) || Arc::strong_count(&name.commits) > 1 =>
            {
                if name.track.is_in_place() { Standing::Present } else { Standing::Absent }
            }
            Some(name) => name.track.look(sighting, self.clock.now()),
            // What was found may have been deleted since.
            None if before.is_some() => return Ok(Tracked::Absent),
            None => Standing::Ended,
        };
        if standing == Standing::Ended && names.contains_key(key) {
            self.end(names, [key.into()]);
        }
        if let Some(name) = names.get_mut(key) {
            self.store_track(key, name);
        }
        let Some((user, request)) = request else { return Ok(Tracked::Absent) };
        let is_known =
            |name: &TrackedName| request.known.is_some_and(|known| known.id == name.row.lineage.id);
        let is_tracked_as_known = names.get(key).is_some_and(is_known);
        let (Sighting::Found { identity, is_folder, .. }, Some(meta)) = (sighting, node.meta())
        else {
            return Ok(if is_tracked_as_known { Tracked::Absent } else { Tracked::Gone });
        };
        if is_tracked_as_known && standing == Standing::Absent {
            return Ok(Tracked::Absent);
        }
        // The very same file is recognized without a track, as a pool's new keeper has to.
        let is_same =
            request.known.is_none_or(|known| known.identity == identity && identity.is_unique);
        if !is_tracked_as_known && !is_same {
            return Ok(Tracked::Gone);
        }
        let until = request.until.min(self.clock.now() + MAX_LIFETIME);
        let lineage = match names.get_mut(key).filter(|_| standing == Standing::Present) {
            Some(name) => {
                if name.row.until < until || name.row.exposure != at.exposure {
                    name.row.until = name.row.until.max(until);
                    (name.row.exposure, name.row.path) = (at.exposure.clone(), at.path.clone());
                    self.store_row(key, &name.row);
                }
                name.row.lineage
            }
            None => {
                let lineage = Lineage { id: Serial::random(), identity };
                let exposure = at.exposure.clone();
                let path = at.path.clone();
                let user = user.clone();
                let row =
                    Row { lineage, is_folder, is_ambiguous: false, exposure, path, user, until };
                self.begin(names, key, row, sighting)?;
                lineage
            }
        };
        Ok(Tracked::Present(lineage, meta))
    }

    fn begin(&self, names: &mut Names, key: &str, row: Row, sighting: Sighting) -> Result<()> {
        if names.values().filter(|name| name.row.user == row.user).count() >= MAX_PER_USER {
            return Err(Cause::OverQuota.because(format_args!(
                "{} has made links to {MAX_PER_USER} paths of this owner: wait for some to expire",
                row.user
            )));
        }
        self.store_row(key, &row);
        let mut name = TrackedName::new(row);
        name.track.look(sighting, self.clock.now());
        self.store_track(key, &mut name);
        names.insert(key.into(), name);
        Ok(())
    }

    /// Forgets the names that no link needs any more. Returns those on disks that need a
    /// [`Tracker::settle`].
    pub fn unsettled(&self) -> Vec<Location> {
        let names = &mut *self.names.lock();
        let now = self.clock.now();
        let expired = names.iter().filter(|(_, name)| name.row.until <= now);
        let expired: Vec<_> = expired.map(|(key, _)| key.clone()).collect();
        self.end(names, expired);
        self.moved.lock().retain(|key| names.get(key).is_some_and(|name| !name.track.is_settled()));
        names
            .values()
            .filter(|name| name.row.exposure.pool.is_none())
            .filter(|name| !name.track.is_settled() || name.track.is_ambiguous)
            .map(TrackedName::location)
            .collect()
    }

    /// The folders whose identity changes with what is in them, and with no event at their name.
    pub fn changeable_folders(&self) -> Vec<Location> {
        let is_changeable =
            |name: &&TrackedName| name.row.is_folder && !name.row.lineage.identity.is_unique;
        self.names.lock().values().filter(is_changeable).map(TrackedName::location).collect()
    }

    /// Whether a restart now would end a link, although a later look could prevent that.
    pub fn has_ambiguous(&self) -> bool {
        self.names.lock().values().any(|name| name.track.is_ambiguous)
    }

    /// Waits until an event has unsettled a name.
    pub async fn changed(&self) {
        self.unsettled.notified().await;
    }

    /// Whether any name in the folder at `key`, or below it, is tracked.
    pub fn has_names_in(&self, key: &PathKey) -> bool {
        self.names.lock().range::<str, _>(KeysBelow::new(key.as_str())).next().is_some()
    }
}
