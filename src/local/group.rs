//! Commits many independent changes with two syncs of their file system, instead of several each.
//!
//! The order of a single commit is kept for the group as a whole. First every draft is written and
//! every intent is noted, and those are synced. Then the names change, and those are synced. Only
//! then are the receipts stored, and other changes let in.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};

use cap_fs_ext::MetadataExt;

use super::{
    At, Disk, DiskStorage,
    commit::{self, DiskCommit},
    guards::Guard,
    resolve::{DiskEntry, OpenFolder},
};
use crate::{
    backend::Meta,
    error::{Error, Result},
    owner::{Commit, Durability, Mutation, PathKey},
    platform::{self, FileSystem},
};

/// Syncing a whole file system also writes other programs' data, so fewer changes are synced one by
/// one.
const MIN_CHANGES: usize = 8;

type Request<P, T> = Commit<DiskStorage, P, T>;

/// The results are in the order of `requests`.
pub fn commit_all<P, T>(disk: &Disk, requests: Vec<Request<P, T>>) -> Vec<Result<T>> {
    let mut requests = VecDeque::from(requests);
    let mut results = Vec::new();
    while !requests.is_empty() {
        if platform::CAN_SYNC_FILE_SYSTEM
            && requests.len() >= MIN_CHANGES
            && let Some(folder) = common_folder(disk, &requests)
        {
            let mut group = Group::new(disk, folder);
            while group.add_first_of(&mut requests) {}
            results.extend(group.commit());
        }
        if let Some(Commit { paths, staged, plan, applied }) = requests.pop_front() {
            results.push(commit::commit(disk, &paths, staged, plan, applied));
        }
    }
    results
}

/// The deepest folder that holds every path of the requests.
fn common_folder<P, T>(disk: &Disk, requests: &VecDeque<Request<P, T>>) -> Option<PathKey> {
    let mut common: Option<PathKey> = None;
    for at in requests.iter().flat_map(|request| &request.paths) {
        let key = disk.resolver.key(at).ok()?;
        let mut folder = common.unwrap_or_else(|| key.clone());
        while folder == key || !key.is_within(&folder) {
            folder = folder.parent()?;
        }
        common = Some(folder);
    }
    common
}

struct Member<'a, P, T> {
    commit: DiskCommit<'a>,
    /// This is `None` until the names have changed.
    result: Option<Result<Option<Meta>>>,
    planned: P,
    applied: Box<dyn FnOnce(P, Option<Meta>) -> Result<T> + Send>,
}

struct Group<'a, P, T> {
    disk: &'a Disk,
    guard: Guard<'a>,
    members: Vec<Result<Member<'a, P, T>>>,
    /// A folder on each device that the group changes.
    devices: HashMap<u64, Arc<OpenFolder>>,
}

impl<'a, P, T> Group<'a, P, T> {
    fn new(disk: &'a Disk, folder: PathKey) -> Self {
        let guard = disk.guards.hold(vec![folder]);
        if disk.durability == Durability::Strict {
            disk.receipts.sync();
        }
        Self { disk, guard, members: Vec::new(), devices: HashMap::new() }
    }

    /// Returns `false` if there is no request, or if the first has to be committed alone.
    fn add_first_of(&mut self, requests: &mut VecDeque<Request<P, T>>) -> bool {
        let Some(request) = requests.pop_front() else { return false };
        let member = match (request.plan)(self.disk) {
            Ok((mutations, _)) if !self.admits(&mutations) => {
                requests.push_front(request);
                return false;
            }
            planned => planned.and_then(|planned| self.prepare(request, planned)),
        };
        self.members.push(member);
        true
    }

    fn admits(&self, mutations: &[Mutation<DiskEntry>]) -> bool {
        let changes = mutations.iter().filter(|one| !matches!(one, Mutation::Receipt(_)));
        let mut nodes = mutations.iter().flat_map(Mutation::nodes);
        changes.count() <= 1
            && nodes.all(|node| {
                self.guard.covers(&node.key)
                    && node.handle.folder.traits.file_system == FileSystem::Native
            })
    }

    fn prepare(
        &mut self,
        request: Request<P, T>,
        (mutations, planned): (Vec<Mutation<DiskEntry>>, P),
    ) -> Result<Member<'a, P, T>> {
        for node in mutations.iter().flat_map(Mutation::nodes) {
            let folder = &node.handle.folder;
            let device = folder.dir.dir_metadata().at(&node.path)?.dev();
            self.devices.entry(device).or_insert_with(|| folder.clone());
        }
        let makes_folder = matches!(mutations.first(), Some(Mutation::MakeFolder { .. }));
        let mut commit =
            DiskCommit::prepare(self.disk, mutations, request.staged, Durability::Relaxed)?;
        // The plans that follow need the folder. Making it a second time would do no harm.
        let result = makes_folder.then(|| commit.change_names());
        if self.disk.durability == Durability::Strict {
            commit.note_intent();
        }
        Ok(Member { commit, result, planned, applied: request.applied })
    }

    fn sync_file_systems(&self) -> Result<()> {
        if self.disk.durability == Durability::Relaxed {
            return Ok(());
        }
        let synced = self.devices.values().try_for_each(|one| platform::sync_file_system(&one.dir));
        synced.map_err(|cause| Error::of_own_io(&cause, "the owner cannot sync its disk"))
    }

    fn commit(mut self) -> Vec<Result<T>> {
        let disk = self.disk;
        let prepared = self.sync_file_systems();
        // As for a single change, a full disk under the home does not stop a deletion.
        let _ = disk.sync_records(false);
        for member in self.members.iter_mut().flatten() {
            // The sync can take seconds.
            let change = || {
                prepared.clone()?;
                member.commit.check_still_current()?;
                member.commit.change_names()
            };
            member.result = Some(member.result.take().unwrap_or_else(change));
        }
        let changed = self.sync_file_systems();
        let mut has_rows = false;
        for member in self.members.iter_mut().flatten() {
            let result = member.result.take().unwrap_or(Ok(None));
            has_rows |= member.commit.has_rows();
            member.result = Some(member.commit.conclude(changed.clone().and(result)));
        }
        let recorded = disk.sync_records(has_rows);
        let finish = |member: Result<Member<'_, P, T>>| {
            let Member { result, planned, applied, .. } = member?;
            applied(planned, recorded.clone().and(result.unwrap_or(Ok(None)))?)
        };
        std::mem::take(&mut self.members).into_iter().map(finish).collect()
    }
}
