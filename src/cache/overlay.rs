//! The tree as this peer's users see it: the owner's answers, or the last ones, with the waiting
//! writes laid over them.

use std::{collections::BTreeMap, sync::Arc};

use futures_util::{StreamExt, TryStreamExt};
use jiff::Timestamp;
use voms::{Right, VoPath};

use super::{
    Cache,
    blobs::Key,
    known::{Item, Knowledge, name_key},
    owner,
    queue::Queued,
};
use crate::{
    backend::{ETag, Entry, Meta, Step, needs},
    error::{Error, Kind, Result},
    owner::PathKey,
    pep::Permit,
    streams::{TryStream, in_batches, stream_of},
};

/// A listing past this weight is passed on, and not kept.
const MAX_WEIGHT: usize = 64 << 20;

pub enum Origin {
    Queued(Arc<Queued>),
    Gone,
    /// The owner has it, at this path, since a move may be waiting.
    Owner(Permit),
}

/// Where what is at a path comes from.
pub struct Trace {
    pub origin: Origin,
    /// The waiting patches, latest first.
    patches: Vec<Arc<Queued>>,
    /// Each path that it has had, latest first.
    paths: Vec<VoPath>,
}

impl Trace {
    pub fn was_moved(&self) -> bool {
        self.paths.len() > 1
    }
}

impl Cache {
    /// Goes back through the queue from the permit's path.
    pub(super) fn trace(&self, permit: &Permit) -> Trace {
        let (mut path, mut before) = (permit.path().clone(), Timestamp::MAX);
        let (mut patches, mut paths) = (Vec::new(), vec![path.clone()]);
        let origin = loop {
            let Some(write) = self.queue.latest(permit, &path, before) else {
                break Origin::Owner(permit.at(&path));
            };
            before = write.made;
            let is_here = write.place.path == path;
            match (&write.step, write.to.as_ref().filter(|to| path.starts_with(to))) {
                (Step::Patch { .. }, _) if is_here => patches.push(write),
                (Step::Patch { .. } | Step::Unlock { .. }, _) => {}
                (Step::Write { .. } | Step::Touch | Step::MakeFolder, _) if is_here => {
                    break Origin::Queued(write);
                }
                (_, Some(to)) => {
                    let Ok(earlier) = path.rebase(to, &write.place.path) else {
                        break Origin::Gone;
                    };
                    path = earlier;
                    paths.push(path.clone());
                }
                _ => break Origin::Gone,
            }
        };
        Trace { origin, patches, paths }
    }

    /// `entry`, which comes from the trace's origin, as it shows at the permit's path.
    fn dress(&self, permit: &Permit, trace: &Trace, mut entry: Entry) -> Entry {
        for write in trace.patches.iter().rev() {
            if let Step::Patch { patch, .. } = &write.step {
                patch.apply_to(&mut entry.properties);
                entry.meta.modified = patch.modified.unwrap_or(entry.meta.modified);
                entry.meta.executable =
                    patch.executable.unwrap_or(entry.meta.executable) && !entry.meta.is_folder();
            }
        }
        if trace.was_moved() {
            entry.name = permit.path().name().unwrap_or_default().into();
        }
        self.date_folder(permit, &trace.paths, &mut entry.meta);
        self.add_locks(permit, &mut entry);
        entry
    }

    /// A queued change to a name gives its folder a new ETag and time, as it will at the owner.
    /// `paths` are those that the folder has had.
    fn date_folder(&self, permit: &Permit, paths: &[VoPath], meta: &mut Meta) {
        let writes = paths.iter().filter_map(|path| self.queue.latest_in(permit, path));
        if meta.is_folder()
            && let Some(latest) = writes.max_by_key(|write| write.made)
        {
            meta.etag = Some(ETag::hashed(&latest.id.0));
            meta.modified = meta.modified.max(latest.made.as_second());
        }
    }

    /// Lays the queue over the `entries` that the owner has in the permit's folder.
    fn overlay_entries(&self, permit: &Permit, trace: &Trace, entries: &mut Vec<Entry>) {
        let changed = self.changed_in(permit, trace);
        if !changed.is_empty() {
            entries.retain(|entry| !changed.contains_key(&name_key(&entry.name)));
        }
        if self.queue.touches(permit) {
            for folder in entries.iter_mut().filter(|entry| entry.meta.is_folder()) {
                let paths: Vec<_> =
                    trace.paths.iter().flat_map(|path| path.join(&folder.name)).collect();
                self.date_folder(permit, &paths, &mut folder.meta);
            }
        }
        entries.extend(changed.into_values().flatten());
    }

    fn add_locks(&self, permit: &Permit, entry: &mut Entry) {
        let granted = self.ledger.lock_table(owner(permit), |_| true);
        for lock in granted.covering(&PathKey::of_shared(permit.path()), permit.now()) {
            if entry.locks.iter().all(|other| other.token != lock.token) {
                entry.locks.push(lock);
            }
        }
    }

    /// The version of `item` that can be read here, or else the latest that is known of.
    pub(super) fn readable(&self, permit: &Permit, item: &Item) -> Meta {
        let is_here =
            |meta: &Meta| Key::of(permit, meta).is_some_and(|key| self.blobs.is_whole(&key));
        item.held
            .filter(|held| !is_here(&item.entry.meta) && is_here(held))
            .unwrap_or(item.entry.meta)
    }

    /// The owner's locks may have ended long ago.
    fn remembered(&self, permit: &Permit, item: Item) -> Entry {
        Entry { meta: self.readable(permit, &item), locks: Vec::new(), ..item.entry }
    }

    /// What is known of the file at the trace's origin. The owner may have made a waiting move already.
    pub(super) fn known_at(&self, permit: &Permit, origin: &Permit) -> Knowledge<Item> {
        match (self.known.get(origin), origin.path() != permit.path()) {
            (Knowledge::Absent, true) => self.known.get(permit),
            (found, _) => found,
        }
    }

    /// What shows at the permit's path with no word from the owner.
    pub(super) fn recall(&self, permit: &Permit) -> Knowledge<Entry> {
        let trace = self.trace(permit);
        let entry = match &trace.origin {
            Origin::Gone => None,
            Origin::Queued(write) => write.shows.clone(),
            Origin::Owner(origin) => match self.known_at(permit, origin) {
                Knowledge::Present(item) => Some(self.remembered(permit, item)),
                Knowledge::Absent => None,
                Knowledge::Unknown => return Knowledge::Unknown,
            },
        };
        entry.map_or(Knowledge::Absent, |entry| {
            Knowledge::Present(self.dress(permit, &trace, entry))
        })
    }

    /// All that shows in a folder with no word from the owner, whoever may see it.
    pub(super) fn recall_inside(&self, permit: &Permit) -> Option<Vec<Entry>> {
        let trace = self.trace(permit);
        let items = match &trace.origin {
            Origin::Owner(origin) => {
                self.known.items(origin).or_else(|| self.known.items(permit))?
            }
            _ => Vec::new(),
        };
        let mut entries = items.into_iter().map(|item| self.remembered(permit, item)).collect();
        self.overlay_entries(permit, &trace, &mut entries);
        Some(entries)
    }

    /// The names in a folder that waiting writes or this peer's locks have a say in.
    fn changed_in(&self, permit: &Permit, trace: &Trace) -> BTreeMap<String, Option<Entry>> {
        let written = trace.paths.iter().flat_map(|path| self.queue.names_in(permit, path));
        let names = written.chain(self.ledger.locally_locked_names(permit));
        let shown = |name: String| match self.recall(&permit.child(&name).ok()?) {
            Knowledge::Present(entry) => Some((name_key(&name), Some(entry))),
            Knowledge::Absent => Some((name_key(&name), None)),
            Knowledge::Unknown => None,
        };
        names.filter_map(shown).collect()
    }

    /// Whether the permit's user sees in this folder just what the peer's own user does. Only such
    /// listings are kept, and only such users get them while the owner can be asked.
    fn shares_view(&self, folder: &Permit) -> bool {
        folder.has(Right::List)
            && (*folder.user() == self.own.user
                || (folder.is_uniform() && self.own_user_has(folder, Right::List)))
    }

    fn recall_or(&self, permit: &Permit, away: Error) -> Result<Entry> {
        match self.recall(permit) {
            Knowledge::Present(entry) if permit.has(Right::List) => Ok(entry),
            Knowledge::Present(_) => {
                self.ask_rules(permit, &away, |rules, _| Ok(rules.visible(permit)?.1))
            }
            Knowledge::Absent => Err(Error::not_found(permit.path())),
            Knowledge::Unknown => Err(away),
        }
    }

    /// Records an answer about one path.
    pub(super) fn learn<T>(
        &self,
        permit: &Permit,
        asked: u64,
        answer: &Result<T>,
        entry: impl FnOnce(&T, Option<&Entry>) -> Entry,
    ) {
        match answer {
            _ if !self.own_user_has(permit, Right::List) => {}
            Ok(value) => self.known.learn(permit, asked, |old| {
                let mut entry = entry(value, old.as_ref().map(|old| &old.entry));
                // An answer about one path has the caller's spelling, and a listing has the owner's.
                entry.name = old.as_ref().map_or(entry.name, |old| old.entry.name.clone());
                Some(Item::after(old, entry))
            }),
            Err(error) if error.kind == Kind::NotFound => self.known.learn(permit, asked, |_| None),
            Err(_) => {}
        }
    }

    async fn owners_entry(&self, permit: &Permit) -> Result<Entry> {
        let owners = self.owners()?;
        if permit
            .parent()
            .is_some_and(|folder| self.known.is_fresh(&folder) && self.shares_view(&folder))
            && permit.has(Right::List)
        {
            match self.known.get(permit) {
                Knowledge::Present(item) if item.entry.meta.etag.is_some() => return Ok(item.entry),
                Knowledge::Absent => return Err(Error::not_found(permit.path())),
                _ => {}
            }
        }
        let (asked, answer) = (self.known.moment(), owners.stat(permit).await);
        self.learn(permit, asked, &answer, |entry, _| entry.clone());
        answer
    }

    pub(super) async fn entry(&self, permit: &Permit) -> Result<Entry> {
        permit.require_any(needs::STAT)?;
        let trace = self.trace(permit);
        let Origin::Owner(origin) = &trace.origin else {
            return self.recall_or(permit, Error::not_found(permit.path()));
        };
        let mut answer = self.owners_entry(origin).await;
        if trace.was_moved() {
            permit.require(Right::List)?;
            if answer.as_ref().is_err_and(|error| error.kind == Kind::NotFound) {
                answer = self.owners_entry(permit).await;
            }
        }
        match answer {
            Err(away) if away.is_offline() => self.recall_or(permit, away),
            answer => answer.map(|entry| self.dress(permit, &trace, entry)),
        }
    }

    /// Lists at the owner, and keeps the listing if it may be kept. What does not fit is still to come.
    pub(super) async fn fetch_listing(
        &self,
        permit: &Permit,
    ) -> Result<(Entry, Vec<Entry>, TryStream<Vec<Entry>>)> {
        let (asked, answer) = (self.known.moment(), self.owners()?.list(permit).await);
        self.learn(permit, asked, &answer, |(entry, _), _| entry.clone());
        let (own, mut batches) = answer?;
        self.listen_to(owner(permit));
        let (mut entries, mut weight) = (Vec::new(), 0);
        while let Some(batch) = batches.try_next().await? {
            weight += 64 + batch.iter().map(Entry::weight).sum::<usize>();
            entries.extend(batch);
            if weight > MAX_WEIGHT {
                return Ok((own, entries, batches));
            }
        }
        if own.meta.is_folder() && self.shares_view(permit) {
            self.known.store(permit, &entries, asked);
        }
        Ok((own, entries, stream_of([])))
    }

    async fn owners_listing(
        &self,
        permit: &Permit,
    ) -> Result<(Entry, Vec<Entry>, TryStream<Vec<Entry>>)> {
        self.owners()?;
        if self.known.is_fresh(permit)
            && self.shares_view(permit)
            && let (Knowledge::Present(own), Some(items)) =
                (self.known.get(permit), self.known.items(permit))
            && own.entry.meta.etag.is_some()
        {
            return Ok((
                own.entry,
                items.into_iter().map(|item| item.entry).collect(),
                stream_of([]),
            ));
        }
        self.fetch_listing(permit).await
    }

    pub(super) async fn listing(&self, permit: &Permit) -> Result<(Entry, TryStream<Vec<Entry>>)> {
        permit.require_any(needs::STAT)?;
        let trace = self.trace(permit);
        let mut answer = match &trace.origin {
            Origin::Owner(origin) => self.owners_listing(origin).await,
            _ => Err(Kind::Unavailable.because("")),
        };
        if trace.was_moved() {
            permit.require(Right::List)?;
            if answer.as_ref().is_err_and(|error| error.kind == Kind::NotFound) {
                answer = self.owners_listing(permit).await;
            }
        }
        let (own, mut entries, rest) = match answer {
            Err(away) if away.is_offline() => {
                let own = self.recall_or(permit, away.clone())?;
                let entries = if own.meta.is_folder() {
                    self.recall_inside(permit).ok_or(away)?
                } else {
                    Vec::new()
                };
                (own, entries, stream_of([]))
            }
            answer => {
                let (own, mut entries, rest) = answer?;
                self.overlay_entries(permit, &trace, &mut entries);
                (self.dress(permit, &trace, own), entries, rest)
            }
        };
        // The policy may have changed since the listing was kept.
        if own.meta.is_folder() {
            let may_list = permit.lister()?;
            entries.retain(|entry| may_list(&entry.name));
        }
        Ok((own, in_batches(entries).chain(rest).boxed()))
    }
}
