//! Applies mutations to a disk. Each is durable before it is acknowledged, and each is atomic
//! except the removal of a tree, which is checked whole before it begins.
//!
//! A disk cannot roll back, so everything that can fail without changing anything comes first. The
//! names change next, then their folders are synced, and the database comes last.

use std::{io, sync::Arc};

use cap_fs_ext::MetadataExt;
use cap_std::fs::Metadata;
use voms::{UserName, VoPath};

use super::{
    At, Disk, attributes,
    guards::Guard,
    import::StagedTop,
    receipts::Expected,
    records::Records,
    rename,
    resolve::{self, DiskEntry, DiskNode, OpenFolder},
    stage::{Staged, prepare_draft},
    versions::{Record, Stat},
};
use crate::{
    backend::{Attributes, Meta, Patch, precise_time},
    error::{Kind, Result},
    owner::{
        Authorship, Durability, FileWrite, Found, Mutation, PathKey, Placement, Receipt,
        StoredTree, nothing_staged, subtree,
    },
    platform::{self, FileSystem},
    store::Batch,
};

type DiskMutation = Mutation<DiskEntry>;

/// Runs `plan` under a guard on `keys`. If the plan touches other paths, such as a conflict copy or
/// a missing parent folder, it is run again under a guard that covers those too.
pub fn plan_under_guard<P>(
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

/// Applies `mutations` in order, and returns the metadata of the last one's result.
pub fn apply(
    disk: &Disk,
    mut mutations: Vec<DiskMutation>,
    mut staged: Option<Staged>,
) -> Result<Option<Meta>> {
    let receipt = match mutations.pop_if(|last| matches!(last, Mutation::Receipt(_))) {
        Some(Mutation::Receipt(receipt)) => Some(receipt),
        _ => None,
    };
    for mutation in &mutations {
        match mutation {
            Mutation::Write(write) => {
                staged = Some(Staged::File(prepare_draft(disk, write, staged)?))
            }
            Mutation::Rename { from, to, .. } => rename::check_same_disk(from, to)?,
            _ => {}
        }
    }
    let mut commit = Commit {
        disk,
        staged,
        durability: disk.durability,
        pending_intent: None,
        has_intent: false,
        needs_sync: false,
        changed_folders: Vec::new(),
        rows: Batch::default(),
        obsolete_rows: Batch::default(),
    };
    let mut result = Ok(None);
    let mut mutations = mutations.into_iter().peekable();
    while result.is_ok()
        && let Some(mutation) = mutations.next()
    {
        commit.pending_intent = receipt.as_ref().filter(|_| mutations.peek().is_none());
        result = commit.apply(mutation);
    }
    // What was changed before a failure still has to become durable, with its rows.
    let synced = commit.sync_folders();
    let result = result.and_then(|meta| synced.and(Ok(meta)));
    if let Some(receipt) = &receipt {
        let answer = result.as_ref().ok().map(|meta| receipt.complete(*meta));
        commit.needs_sync |= !commit.has_intent;
        commit.commit_rows()?;
        disk.receipts.conclude(receipt, answer, disk.clock.now());
    } else {
        commit.commit_rows()?;
    }
    commit.sync_records()?;
    result
}

struct Commit<'a> {
    disk: &'a Disk,
    staged: Option<Staged>,
    durability: Durability,
    /// The receipt to store an intent for. It is set only while the last mutation is applied.
    pending_intent: Option<&'a Receipt>,
    has_intent: bool,
    /// A receipt or a version record is waiting for the database's next sync.
    needs_sync: bool,
    /// The folders to sync, each with a path for error messages.
    changed_folders: Vec<(Arc<OpenFolder>, VoPath)>,
    rows: Batch,
    /// Deletions of rows that are harmless if they remain.
    obsolete_rows: Batch,
}

impl Commit<'_> {
    fn apply(&mut self, mutation: DiskMutation) -> Result<Option<Meta>> {
        match mutation {
            Mutation::Write(write) => self.write(write).map(Some),
            Mutation::Import { at, author } => self.import(&at, &author),
            Mutation::MakeFolder { at, .. } => self.make_folder(at),
            Mutation::Rename { from, to, keep_old_as } => {
                self.rename(&from, to, keep_old_as.as_ref())
            }
            Mutation::Remove { at, recursive } => self.remove(&at, recursive).and(Ok(None)),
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

    /// Syncs the database. The change itself is already durable, so a full disk under the home is
    /// not reported as a failure.
    fn sync_records(&self) -> Result<()> {
        if !self.needs_sync || self.durability == Durability::Relaxed {
            return Ok(());
        }
        self.disk
            .store
            .sync()
            .or_else(|error| if error.kind == Kind::Full { Ok(()) } else { Err(error) })
    }

    /// Runs `change` on the directory entry of `at`, after checking that the database has room for
    /// `rows`. `expected` is the entry's state afterwards, for recovery from a crash.
    fn change_name(
        &mut self,
        at: &DiskNode,
        expected: Expected,
        rows: Batch,
        change: impl FnOnce() -> io::Result<()>,
    ) -> Result<()> {
        let receipts = &self.disk.receipts;
        self.disk.store.check_space(&rows)?;
        self.has_intent = self
            .pending_intent
            .is_some_and(|receipt| receipts.intend(receipt, at, expected, self.durability));
        if !self.has_intent && self.durability == Durability::Strict {
            receipts.sync();
        }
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
        let FileWrite { mut at, placement, author, modified, upload, .. } = write;
        let Self { disk, durability, .. } = *self;
        disk.resolver.open_missing(&mut at)?;
        let Some(Staged::File(mut draft)) = self.staged.take() else {
            return Err(nothing_staged(&at.path));
        };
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
        let drafted = Metadata::from_file(&draft.file).at(&at.path)?;
        self.change_name(target, Expected::exactly(&target.handle.folder, &drafted), rows, || {
            rename::replace_keeping(target, keep_old_as, durability, || {
                disk.journal.install(&mut draft, target, durability)
            })
        })?;

        let old = self.take_record(target);
        if let Some(beside) = keep_old_as {
            self.carry_record(beside, old);
        }
        let installed = draft.metadata_once_closed(&target.handle).at(&target.path)?;
        let executable = at.meta().map(|old| old.executable);
        let meta = self.set_record(target, &installed, |stat| {
            disk.resolver.versions.new_record(stat).wanting(
                stat,
                Some(modified.as_second()),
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
        self.durability = copy.durability;
        copy.check_intact(disk, at)?;
        let staged = match &copy.top {
            StagedTop::File(draft) => Metadata::from_file(&draft.file),
            StagedTop::Folder(top) => top.folder.dir.symlink_metadata(&top.name),
        };
        let expected = Expected::exactly(&at.handle.folder, &staged.at(&at.path)?);
        let mut rows = Batch::default();
        disk.properties.remove_tree(&at.key, &mut rows)?;
        rows.append(std::mem::take(&mut copy.property_rows));
        self.change_name(at, expected, rows, || match &mut copy.top {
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

    fn make_folder(&mut self, mut at: DiskNode) -> Result<Option<Meta>> {
        let disk = self.disk;
        disk.resolver.open_missing(&mut at)?;
        let mut rows = Batch::default();
        disk.properties.remove_tree(&at.key, &mut rows)?;
        self.change_name(&at, Expected::AnyFolder, rows, || {
            at.handle.folder.dir.create_dir(&at.handle.name)
        })?;
        let made = at.handle.current_metadata().ok();
        Ok(made.map(|made| {
            self.set_record(&at, &made, |stat| disk.resolver.versions.new_record(stat))
        }))
    }

    fn rename(
        &mut self,
        from: &DiskNode,
        mut to: DiskNode,
        keep_old_as: Option<&DiskNode>,
    ) -> Result<Option<Meta>> {
        let Self { disk, durability, .. } = *self;
        disk.resolver.open_missing(&mut to)?;
        let mut rows = Batch::default();
        if let Some(beside) = keep_old_as {
            disk.properties.copy_tree(&to.key, &beside.key, &mut rows)?;
        }
        disk.properties.copy_tree(&from.key, &to.key, &mut rows)?;
        disk.properties.remove_tree(&from.key, &mut rows)?;
        let source = from.handle.metadata.as_ref().ok_or_else(|| nothing_staged(&from.path))?;
        self.change_name(&to, Expected::exactly(&to.handle.folder, source), rows, || {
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
        self.change_name(at, Expected::Nothing, Batch::default(), || {
            match (at.is_folder(), recursive) {
                (false, _) => folder.dir.remove_file(name),
                (true, false) => folder.dir.remove_dir(name),
                (true, true) => folder.dir.remove_dir_all(name),
            }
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
        let executable = patch.executable.filter(|wanted| *wanted != meta.executable);
        if patch.modified.is_some() || executable.is_some() || patch.attributes.is_some() {
            meta =
                self.set_attributes(at, patch.modified, executable, patch.attributes.as_deref())?;
        }
        self.rows.append(rows);
        Ok(meta)
    }

    fn set_attributes(
        &mut self,
        at: &DiskNode,
        modified: Option<i64>,
        executable: Option<bool>,
        of_source: Option<&Attributes>,
    ) -> Result<Meta> {
        let disk = self.disk;
        let folder = &at.handle.folder;
        let (file, before) = resolve::open(at)?;
        let record = disk.resolver.versions.record(at.handle.stat(&before));
        if self.durability == Durability::Strict {
            disk.receipts.sync();
        }
        if let Some(wanted) = executable {
            attributes::set_executable(folder, &file, wanted).at(&at.path)?;
        }
        if let Some(of_source) = of_source {
            attributes::apply(folder, &file, at.is_folder(), of_source).at(&at.path)?;
        }
        let nanoseconds = of_source.map_or(0, |of_source| of_source.nanoseconds);
        if let Some(time) = modified.and_then(|seconds| precise_time(seconds, nanoseconds)) {
            attributes::set_modified(folder, &file, time).at(&at.path)?;
        }
        let after = Metadata::from_file(&file).at(&at.path)?;
        disk.resolver.versions.forget(at.handle.stat(&before));
        let meta = self.set_record(at, &after, |stat| {
            // A different size means that the file was edited on the disk at the same moment.
            let is_edited = after.len() != before.len();
            let record = if is_edited { disk.resolver.versions.new_record(stat) } else { record };
            record.wanting(stat, modified, executable)
        });
        self.durability.sync_file(&file).at(&at.path)?;
        Ok(meta)
    }
}
