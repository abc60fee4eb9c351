//! Applies mutations to a disk. Each is durable before it is acknowledged, and each is atomic
//! except the removal of a tree, which is checked whole before it begins.
//!
//! A disk cannot roll back, so everything that can fail without changing anything comes first. The
//! names change next, then their folders are synced, and the database comes last.

use std::{collections::VecDeque, io, sync::Arc};

use cap_fs_ext::MetadataExt;
use cap_std::fs::Metadata;
use voms::{UserName, VoPath};

use super::{
    At, Disk,
    guards::Guard,
    import::StagedTop,
    patch,
    receipts::Expected,
    records::Records,
    rename,
    resolve::{DiskEntry, DiskNode, OpenFolder},
    stage::{Staged, prepare_draft},
    versions::{Record, Stat},
};
use crate::{
    backend::{Meta, Patch},
    error::{Cause, Kind, Result},
    owner::{
        Authorship, Durability, FileWrite, Found, Location, Mutation, PathKey, Placement, Receipt,
        StoredTree, nothing_staged, subtree,
    },
    platform::{self, FileSystem},
    store::Batch,
};

type DiskMutation = Mutation<DiskEntry>;

/// Runs `plan` under a guard on `keys`. If the plan touches other paths, such as a conflict copy or
/// a missing parent folder, it is run again under a guard that covers those too.
fn plan_under_guard<P>(
    disk: &Disk,
    mut keys: Vec<PathKey>,
    plan: impl Fn(&dyn StoredTree<DiskEntry>) -> Result<(Vec<DiskMutation>, P)>,
) -> Result<(Guard<'_>, Vec<DiskMutation>, P)> {
    loop {
        let guard = disk.guards.hold(keys);
        let (mutations, planned) = plan(disk)?;
        let touched = mutations.iter().flat_map(Mutation::nodes).map(|node| &node.key);
        keys = touched.filter(|key| !guard.covers(key)).cloned().collect();
        if keys.is_empty() {
            return Ok((guard, mutations, planned));
        }
        keys.extend_from_slice(guard.keys());
    }
}

/// See [`Storage::commit`](crate::owner::Storage::commit).
pub fn commit<P, T>(
    disk: &Disk,
    paths: &[Location],
    staged: Option<Staged>,
    plan: impl Fn(&dyn StoredTree<DiskEntry>) -> Result<(Vec<DiskMutation>, P)>,
    applied: impl FnOnce(P, Option<Meta>) -> Result<T>,
) -> Result<T> {
    let keys = paths.iter().map(|at| disk.resolver.key(at)).collect::<Result<_>>()?;
    let (_guard, mutations, planned) = plan_under_guard(disk, keys, plan)?;
    let mut commit = DiskCommit::prepare(disk, mutations, staged, disk.durability)?;
    let result = commit.change_names();
    let result = commit.conclude(result);
    if commit.needs_sync {
        disk.sync_records(false)?;
    }
    applied(planned, result?)
}

pub struct DiskCommit<'a> {
    disk: &'a Disk,
    mutations: VecDeque<DiskMutation>,
    receipt: Option<Receipt>,
    staged: Option<Staged>,
    durability: Durability,
    has_intent: bool,
    /// A receipt or a version record is waiting for the database's next sync.
    needs_sync: bool,
    /// The folders to sync, each with a path for error messages.
    changed_folders: Vec<(Arc<OpenFolder>, VoPath)>,
    rows: Batch,
    /// Deletions of rows that are harmless if they remain.
    obsolete_rows: Batch,
}

impl<'a> DiskCommit<'a> {
    /// Does what can fail without changing anything.
    pub fn prepare(
        disk: &'a Disk,
        mut mutations: Vec<DiskMutation>,
        mut staged: Option<Staged>,
        mut durability: Durability,
    ) -> Result<Self> {
        let receipt = match mutations.pop_if(|last| matches!(last, Mutation::Receipt(_))) {
            Some(Mutation::Receipt(receipt)) => Some(receipt),
            _ => None,
        };
        for mutation in &mutations {
            match (mutation, &staged) {
                (Mutation::Write(write), _) => {
                    staged = Some(prepare_draft(disk, write, staged, durability)?)
                }
                (Mutation::Import { .. }, Some(Staged::Copy(copy))) => durability = copy.durability,
                (Mutation::Rename { from, to, .. }, _) => rename::check_same_disk(from, to)?,
                _ => {}
            }
        }
        Ok(Self {
            disk,
            mutations: mutations.into(),
            receipt,
            staged,
            durability,
            has_intent: false,
            needs_sync: false,
            changed_folders: Vec::new(),
            rows: Batch::default(),
            obsolete_rows: Batch::default(),
        })
    }

    /// Notes what the last mutation will leave, if it is the next one. The caller syncs that.
    pub fn note_intent(&mut self) -> bool {
        let (Some(receipt), 1) = (&self.receipt, self.mutations.len()) else { return false };
        let expected = Expected::after(&self.mutations[0], self.staged.as_ref());
        expected.is_some_and(|(at, expected)| self.disk.receipts.intend(receipt, at, expected))
    }

    /// Fails if a program on the owner's machine has changed one of the files since the plan saw it.
    pub fn check_still_current(&self) -> Result<()> {
        let files =
            self.mutations.iter().flat_map(Mutation::nodes).filter(|node| !node.is_folder());
        for node in files {
            let signature =
                |metadata| self.disk.resolver.versions.signature(node.handle.stat(metadata));
            let now = node.handle.current_metadata().ok();
            if node.handle.metadata.as_ref().map(signature) != now.as_ref().map(signature) {
                return Err(Cause::Overloaded.because(format_args!(
                    "{} is being changed on its owner's disk: try again",
                    node.path
                )));
            }
        }
        Ok(())
    }

    /// Applies the mutations in order, and returns the metadata of the last one's result.
    pub fn change_names(&mut self) -> Result<Option<Meta>> {
        let result = self.apply_all();
        // What was changed before a failure still has to become durable, with its rows.
        let synced = self.sync_folders();
        result.and_then(|meta| synced.and(Ok(meta)))
    }

    fn apply_all(&mut self) -> Result<Option<Meta>> {
        let mut result = None;
        while let Some(next) = self.mutations.front_mut() {
            if let Mutation::Write(FileWrite { at, .. })
            | Mutation::MakeFolder { at, .. }
            | Mutation::Rename { to: at, .. } = next
            {
                self.disk.resolver.open_missing(at)?;
            }
            if self.durability == Durability::Strict {
                self.has_intent = self.note_intent() && self.disk.store.sync_deferred().is_ok();
                if !self.has_intent {
                    self.disk.receipts.sync();
                }
            }
            if let Some(next) = self.mutations.pop_front() {
                result = self.apply(next)?;
            }
        }
        Ok(result)
    }

    pub fn has_rows(&self) -> bool {
        !self.rows.is_empty()
    }

    /// Stores the rows and the receipt, once the changes that gave `result` are durable.
    pub fn conclude(&mut self, result: Result<Option<Meta>>) -> Result<Option<Meta>> {
        self.commit_rows()?;
        if let Some(receipt) = &self.receipt {
            let answer = result.as_ref().ok().map(|meta| receipt.complete(*meta));
            self.needs_sync |= !self.has_intent;
            self.disk.receipts.conclude(receipt, answer, self.disk.clock.now());
        }
        result
    }

    fn apply(&mut self, mutation: DiskMutation) -> Result<Option<Meta>> {
        match mutation {
            Mutation::Write(write) => self.write(write).map(Some),
            Mutation::Import { at, author } => self.import(&at, &author),
            Mutation::MakeFolder { at, .. } => self.make_folder(at),
            Mutation::Rename { from, to, keep_old_as } => {
                self.rename(&from, to, keep_old_as.as_ref())
            }
            Mutation::Remove { at, recursive } => {
                self.remove(&at, recursive)?;
                self.forget_mode(&at);
                Ok(None)
            }
            Mutation::Patch { at, patch, by } => self.patch(&at, &patch, &by).map(Some),
            Mutation::Receipt(_) => {
                Err(Kind::Internal.because("a receipt must be a plan's last mutation"))
            }
        }
    }

    fn sync_folders(&mut self) -> Result<()> {
        let disk = self.disk;
        for (folder, path) in &self.changed_folders {
            let metadata = folder.dir.dir_metadata().at(path)?;
            let stat = Stat { folder, name: ".".as_ref(), metadata: &metadata };
            if stat.is_coarse() {
                self.needs_sync |=
                    disk.resolver.versions.set(stat, disk.resolver.versions.new_record(stat));
            }
            if self.durability == Durability::Strict {
                let id = (metadata.dev(), metadata.ino());
                disk.syncs.get(id).run(|| platform::sync_dir(&folder.dir)).at(path)?;
            }
        }
        Ok(())
    }

    fn commit_rows(&mut self) -> Result<()> {
        let mut rows = std::mem::take(&mut self.obsolete_rows);
        if self.rows.is_empty() {
            return self.durability.commit_removals(&self.disk.store, rows);
        }
        rows.append(std::mem::take(&mut self.rows));
        self.durability.commit(&self.disk.store, rows)
    }

    /// Runs `change` on the directory entry of `at`, after checking that the database has room for
    /// `rows`.
    fn change_name(
        &mut self,
        at: &DiskNode,
        rows: Batch,
        change: impl FnOnce() -> io::Result<()>,
    ) -> Result<()> {
        self.disk.store.check_space(&rows)?;
        change().map_err(|cause| rename::explain_refused_name(at, cause))?;
        self.rows.append(rows);
        self.note_changed(at);
        Ok(())
    }

    fn note_changed(&mut self, at: &DiskNode) {
        let folder = &at.handle.folder;
        if self.changed_folders.iter().all(|(other, _)| other.path != folder.path) {
            self.changed_folders.push((folder.clone(), at.path.clone()));
        }
    }

    /// Removes and returns the version record of the file or folder that was at `node`.
    fn take_record(&self, node: &DiskNode) -> Option<Record> {
        let stat = node.handle.stat(node.handle.metadata.as_ref().filter(|_| node.exists())?);
        let record = self.disk.resolver.versions.record(stat);
        self.disk.resolver.versions.forget(stat);
        Some(record)
    }

    fn forget_mode(&self, node: &DiskNode) {
        if let Some(metadata) = node.handle.metadata.as_ref().filter(|_| node.exists()) {
            self.disk.resolver.versions.forget_mode(node.handle.stat(metadata));
        }
    }

    /// Stores a version record for the entry at `at` with `metadata`, and returns its [`Meta`].
    fn set_record(
        &mut self,
        at: &DiskNode,
        metadata: &Metadata,
        record: impl FnOnce(Stat<'_>) -> Record,
    ) -> Meta {
        let stat = at.handle.stat(metadata);
        self.needs_sync |= self.disk.resolver.versions.set(stat, record(stat));
        self.disk.resolver.describe(&at.handle, metadata)
    }

    /// Attaches `record` to the file that was just renamed to `at`, so that it keeps its ETag.
    fn carry_record(&mut self, at: &DiskNode, record: Option<Record>) -> Option<Meta> {
        let record = record?;
        Some(self.set_record(at, &at.handle.current_metadata().ok()?, |_| record))
    }

    fn write(&mut self, write: FileWrite<DiskEntry>) -> Result<Meta> {
        let FileWrite { at, placement, author, modified, mode, upload, .. } = write;
        let Self { disk, durability, .. } = *self;
        let mut staged = self.staged.take().ok_or_else(|| nothing_staged(&at.path))?;
        let (target, keep_old_as) = match &placement {
            Placement::Replace => (&at, None),
            Placement::KeepOldAs(beside) => (&at, Some(beside)),
            Placement::Beside(beside) => (beside, None),
        };
        let mut rows = Batch::default();
        if !target.exists() {
            disk.properties.remove_tree(&target.key, &mut rows)?;
        }
        if let Some(beside) = keep_old_as {
            disk.properties.copy_tree(&at.key, &beside.key, &mut rows)?;
        }
        if upload.is_some() {
            disk.store.check_free(0)?;
        }
        self.change_name(target, rows, || {
            rename::replace_keeping(target, keep_old_as, durability, || match &mut staged {
                Staged::File(draft) => disk.journal.install(draft, target, durability),
                Staged::Link(link) => {
                    disk.journal.rename(&link.folder.dir, &link.name, false, target)
                }
                _ => Err(io::ErrorKind::InvalidInput.into()),
            })
        })?;

        let old = self.take_record(target);
        if let Some(beside) = keep_old_as {
            self.carry_record(beside, old);
        } else {
            self.forget_mode(target);
        }
        let installed = match staged {
            Staged::File(draft) => draft.metadata_once_closed(&target.handle),
            _ => target.handle.current_metadata(),
        };
        let installed = installed.at(&target.path)?;
        let old_meta = at.meta().filter(|_| installed.is_file());
        let executable = mode.map(|mode| mode & 0o100 != 0).or(old_meta.map(|old| old.executable));
        if let Some(mode) = mode.or(old_meta.and_then(|old| old.mode)) {
            self.needs_sync |=
                disk.resolver.versions.want_mode(target.handle.stat(&installed), mode);
        }
        let meta = self.set_record(target, &installed, |stat| {
            disk.resolver.versions.new_record(stat).wanting(
                stat,
                Some(platform::split_time(modified).0),
                executable,
            )
        });
        if let Some(etag) = meta.etag {
            let replaced = target.file_etag().filter(|_| keep_old_as.is_none());
            disk.records.note_author(replaced, etag, &author, disk.clock.now());
            if let Some(upload) = upload {
                Records::note_upload(&target.key, etag, upload, &mut self.rows);
            }
        }
        Ok(meta)
    }

    fn import(&mut self, at: &DiskNode, author: &Authorship) -> Result<Option<Meta>> {
        let disk = self.disk;
        let Some(Staged::Copy(mut copy)) = self.staged.take() else {
            return Err(nothing_staged(&at.path));
        };
        copy.check_intact(disk, at)?;
        let mut rows = Batch::default();
        disk.properties.remove_tree(&at.key, &mut rows)?;
        rows.append(std::mem::take(&mut copy.property_rows));
        self.change_name(at, rows, || match &mut copy.top {
            StagedTop::File(draft) => disk.journal.install(draft, at, copy.durability),
            StagedTop::Folder(top) => disk.journal.rename(&top.folder.dir, &top.name, true, at),
        })?;

        self.take_record(at);
        let installed = match copy.top {
            StagedTop::File(draft) => draft.metadata_once_closed(&at.handle),
            StagedTop::Folder(_) => at.handle.current_metadata(),
        };
        let installed = installed.at(&at.path)?;
        let new_record = |source: Meta| {
            move |stat: Stat<'_>| {
                disk.resolver.versions.new_record(stat).wanting(
                    stat,
                    Some(source.modified),
                    Some(source.executable),
                )
            }
        };
        let meta = self.set_record(at, &installed, new_record(copy.meta));
        if !copy.entries_to_record.is_empty() {
            let top = DiskNode { found: Found::Present(meta), ..at.clone() };
            for node in subtree(disk, &top).skip(1).flatten() {
                if let (Some(source), Some(metadata)) =
                    (copy.entries_to_record.get(&node.key), &node.handle.metadata)
                {
                    self.set_record(&node, metadata, new_record(*source));
                }
            }
        }
        if let Some(etag) = meta.etag {
            disk.records.note_author(at.file_etag(), etag, author, disk.clock.now());
        }
        Ok(Some(meta))
    }

    fn make_folder(&mut self, at: DiskNode) -> Result<Option<Meta>> {
        let disk = self.disk;
        let mut rows = Batch::default();
        disk.properties.remove_tree(&at.key, &mut rows)?;
        self.change_name(&at, rows, || at.handle.folder.dir.create_dir(&at.handle.name))?;
        let made = at.handle.current_metadata().ok();
        Ok(made.map(|made| {
            self.set_record(&at, &made, |stat| disk.resolver.versions.new_record(stat))
        }))
    }

    fn rename(
        &mut self,
        from: &DiskNode,
        to: DiskNode,
        keep_old_as: Option<&DiskNode>,
    ) -> Result<Option<Meta>> {
        let Self { disk, durability, .. } = *self;
        let mut rows = Batch::default();
        if let Some(beside) = keep_old_as {
            disk.properties.copy_tree(&to.key, &beside.key, &mut rows)?;
        }
        disk.properties.copy_tree(&from.key, &to.key, &mut rows)?;
        disk.properties.remove_tree(&from.key, &mut rows)?;
        let source = from.handle.metadata.as_ref().ok_or_else(|| nothing_staged(&from.path))?;
        self.change_name(&to, rows, || {
            rename::replace_keeping(&to, keep_old_as, durability, || {
                rename::rename(&disk.journal, from, &to)
            })
        })?;
        self.note_changed(from);

        let moved = self.take_record(from);
        let replaced = self.take_record(&to);
        if let Some(beside) = keep_old_as {
            self.carry_record(beside, replaced);
        }
        // The file may have been edited on the disk at the same moment.
        let unedited = Expected::exactly(&to.handle.folder, source);
        let Ok(now) = to.handle.current_metadata() else { return Ok(None) };
        let meta = match moved
            .filter(|_| from.is_folder() || Expected::exactly(&to.handle.folder, &now) == unedited)
        {
            Some(record) => self.set_record(&to, &now, |_| record),
            None => disk.resolver.describe(&to.handle, &now),
        };
        if from.is_folder() && to.handle.folder.traits.file_system != FileSystem::Native {
            self.follow_folder(from, DiskNode { found: Found::Present(meta), ..to });
        }
        Ok(Some(meta))
    }

    /// Keeps the ETags below a folder that was renamed, on a disk where they depend on the path.
    fn follow_folder(&mut self, from: &DiskNode, to: DiskNode) {
        let [old_top, new_top] =
            [from, &to].map(|node| node.handle.folder.path.join(&node.handle.name));
        for node in subtree(self.disk, &to).skip(1).flatten() {
            let Some(metadata) = &node.handle.metadata else { continue };
            let stat = node.handle.stat(metadata);
            if let Ok(below) = stat.local_path().strip_prefix(&new_top) {
                self.disk.resolver.versions.follow_folder(stat, old_top.join(below));
                self.needs_sync = true;
            }
        }
    }

    fn remove(&mut self, at: &DiskNode, recursive: bool) -> Result<()> {
        let DiskEntry { folder, name, .. } = &at.handle;
        let journal = &self.disk.journal;
        self.change_name(at, Batch::default(), || match (at.is_folder(), recursive) {
            (false, _) => folder.dir.remove_file(name),
            (true, false) => folder.dir.remove_dir(name),
            (true, true) => journal.remove_tree(&at.handle),
        })?;
        self.take_record(at);
        // Any rows left behind are removed when the name is next used.
        let _ = self.disk.properties.remove_tree(&at.key, &mut self.obsolete_rows);
        Ok(())
    }

    fn patch(&mut self, at: &DiskNode, patch: &Patch, by: &UserName) -> Result<Meta> {
        let disk = self.disk;
        let mut meta = at.existing()?;
        let mut rows = Batch::default();
        if !patch.properties.is_empty() {
            let mut properties = disk.properties.get(&at.key)?;
            patch.apply_to(&mut properties);
            disk.properties.set(&at.key, by, &properties, &mut rows);
        }
        disk.store.check_space(&rows)?;
        if let Some((changed, needs_sync)) =
            patch::set_attributes(disk, at, patch, self.durability)?
        {
            meta = changed;
            self.needs_sync |= needs_sync;
        }
        self.rows.append(rows);
        Ok(meta)
    }
}
