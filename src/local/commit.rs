//! Applies mutations to a disk: each whole or not at all, and durable before it is acknowledged.
//!
//! A disk cannot roll back, so each mutation first does everything that can fail without changing
//! anything. The names change next, then their folders are synced, and the database comes last.

use std::{io, sync::Arc};

use cap_fs_ext::MetadataExt;
use cap_std::fs::Metadata;
use jiff::Timestamp;
use voms::{UserName, VoPath};

use super::{
    At, Disk,
    guards::Guard,
    import::StagedTop,
    records::Records,
    resolve::{self, DiskEntry, DiskNode, OpenFolder},
    stage::{Staged, draft_for, inherit},
    versions::set_modified,
};
use crate::{
    backend::{Meta, Patch},
    error::Result,
    owner::{
        Authorship, Durability, FileWrite, Mutation, PathKey, Placement, StoredTree, nothing_staged,
    },
    platform,
    store::Batch,
    streams::write_chunks,
};

type DiskMutation = Mutation<DiskEntry>;

/// Runs `plan` under a guard on `keys`. A plan can touch other names too, such as a conflict copy
/// or a missing folder above: it is then made again under a guard on those as well.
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

/// Returns what the last mutation left at its path.
pub fn apply(
    disk: &Disk,
    mutations: Vec<DiskMutation>,
    staged: Option<Staged>,
) -> Result<Option<Meta>> {
    let mut commit = Commit {
        disk,
        staged,
        durability: disk.durability,
        changed_folders: Vec::new(),
        rows: Batch::default(),
        obsolete_rows: Batch::default(),
        result: None,
    };
    let applied = mutations.into_iter().try_for_each(|mutation| commit.apply(mutation));
    // What was changed before a failure still has to become durable, with its rows.
    let synced = commit.make_durable();
    applied.and(synced)
}

struct Commit<'a> {
    disk: &'a Disk,
    staged: Option<Staged>,
    durability: Durability,
    /// Each with a path for an error to name.
    changed_folders: Vec<(Arc<OpenFolder>, VoPath)>,
    rows: Batch,
    /// Rows that do no harm if they stay.
    obsolete_rows: Batch,
    result: Option<Meta>,
}

impl Commit<'_> {
    fn apply(&mut self, mutation: DiskMutation) -> Result<()> {
        self.result = match mutation {
            Mutation::Write(write) => Some(self.write(write)?),
            Mutation::Import { at, author } => self.import(&at, &author)?,
            Mutation::MakeFolder { at, .. } => self.make_folder(at)?,
            Mutation::Rename { from, to, keep_old_as } => {
                self.rename(&from, to, keep_old_as.as_ref())?
            }
            Mutation::Remove { at, recursive } => {
                self.remove(&at, recursive)?;
                None
            }
            Mutation::Patch { at, patch, by } => Some(self.patch(&at, &patch, &by)?),
            Mutation::Receipt(receipt) => {
                let answer = receipt.complete(self.result);
                Records::note_receipt(&receipt.key, &answer, self.disk.clock.now(), &mut self.rows);
                self.result
            }
        };
        Ok(())
    }

    fn make_durable(self) -> Result<Option<Meta>> {
        let Self { disk, durability, .. } = self;
        if durability == Durability::Strict {
            for (folder, path) in &self.changed_folders {
                let found = folder.dir.dir_metadata().at(path)?;
                disk.syncs
                    .share((found.dev(), found.ino()), || platform::sync_dir(&folder.dir))
                    .at(path)?;
            }
        }
        let mut rows = self.obsolete_rows;
        if self.rows.is_empty() {
            durability.commit_removals(&disk.store, rows)?;
        } else {
            rows.append(self.rows);
            durability.commit(&disk.store, rows)?;
        }
        Ok(self.result)
    }

    /// Runs `change`, which changes the name of `at`, if the database has room for its `rows`.
    fn change_name(
        &mut self,
        at: &DiskNode,
        rows: Batch,
        change: impl FnOnce() -> io::Result<()>,
    ) -> Result<()> {
        self.disk.store.check_room(&rows)?;
        change().at(&at.path)?;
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

    fn forget_version(&mut self, gone: &DiskNode) {
        if let Some(metadata) = gone.handle.metadata.as_ref().filter(|_| gone.exists()) {
            self.disk.resolver.versions.forget(metadata, &mut self.obsolete_rows);
        }
    }

    fn describe(&self, at: &DiskNode) -> Option<Meta> {
        Some(self.disk.resolver.versions.describe(&at.handle.stat().ok()?))
    }

    fn write(&mut self, write: FileWrite<DiskEntry>) -> Result<Meta> {
        let FileWrite { mut at, placement, is_staged, author, modified, upload } = write;
        let Self { disk, durability, .. } = *self;
        disk.resolver.open_missing(&mut at)?;
        let mut draft = match (is_staged, self.staged.take()) {
            (false, _) => draft_for(&disk.journal, &at)?,
            (true, Some(Staged::Buffered(chunks))) => {
                let draft = draft_for(&disk.journal, &at)?;
                write_chunks(&draft.file, &chunks).at(&at.path)?;
                draft
            }
            (true, Some(Staged::File(draft))) => {
                inherit(&draft, &at)?;
                draft
            }
            (true, _) => return Err(nothing_staged(&at.path)),
        };
        // The kernel's own stamp is too coarse to tell two quick writes apart.
        set_modified(&draft.file, modified).at(&at.path)?;
        durability.sync_file(&draft.file).at(&at.path)?;
        let metadata = Metadata::from_file(&draft.file).at(&at.path)?;
        let meta = disk.resolver.versions.describe(&metadata);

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
        if let Some((etag, upload)) = meta.etag.zip(upload) {
            Records::note_upload(&target.key, etag, upload, &mut rows);
        }
        self.change_name(target, rows, || {
            replace_keeping(target, keep_old_as, durability, || {
                disk.journal.install(&mut draft, target, durability)
            })
        })?;
        let mut replaced = None;
        if keep_old_as.is_none() {
            self.forget_version(target);
            replaced = target.file_etag();
        }
        if let Some(etag) = meta.etag {
            disk.records.note_author(replaced, etag, &author, disk.clock.now());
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
        if let StagedTop::File(draft) = &copy.top
            && !copy.is_move
            && at.is_file()
        {
            inherit(draft, at)?;
            platform::set_executable(&draft.file, copy.meta.executable).at(&at.path)?;
        }
        let mut rows = Batch::default();
        disk.properties.remove_tree(&at.key, &mut rows)?;
        rows.append(std::mem::take(&mut copy.property_rows));
        self.change_name(at, rows, || match &mut copy.top {
            StagedTop::File(draft) => disk.journal.install(draft, at, copy.durability),
            StagedTop::Folder(top) => disk.journal.rename(&top.folder.dir, &top.name, true, at),
        })?;
        self.forget_version(at);
        let meta = self.describe(at);
        if let Some(etag) = meta.and_then(|meta| meta.etag) {
            disk.records.note_author(at.file_etag(), etag, author, disk.clock.now());
        }
        Ok(meta)
    }

    fn make_folder(&mut self, mut at: DiskNode) -> Result<Option<Meta>> {
        self.disk.resolver.open_missing(&mut at)?;
        let mut rows = Batch::default();
        self.disk.properties.remove_tree(&at.key, &mut rows)?;
        self.change_name(&at, rows, || at.handle.folder.dir.create_dir(&at.handle.name))?;
        Ok(self.describe(&at))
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
        let source = &from.handle;
        self.change_name(&to, rows, || {
            replace_keeping(&to, keep_old_as, durability, || {
                disk.journal.rename(&source.folder.dir, &source.name, from.is_folder(), &to)
            })
        })?;
        self.note_changed(from);
        if are_two_links(from, &to) {
            // Renaming one link of a file onto another does nothing.
            source.folder.dir.remove_file(&source.name).at(&from.path)?;
        } else if keep_old_as.is_none() && to.file_etag() != from.file_etag() {
            self.forget_version(&to);
        }
        Ok(self.describe(&to))
    }

    fn remove(&mut self, at: &DiskNode, recursive: bool) -> Result<()> {
        let DiskEntry { folder, name, .. } = &at.handle;
        let removed = match (at.is_folder(), recursive) {
            (false, _) => folder.dir.remove_file(name),
            (true, false) => folder.dir.remove_dir(name),
            (true, true) => folder.dir.remove_dir_all(name),
        };
        removed.at(&at.path)?;
        self.note_changed(at);
        self.forget_version(at);
        // Rows that stay are removed when the name is next used.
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
        disk.store.check_room(&rows)?;
        let executable = patch.executable.filter(|wanted| *wanted != meta.executable);
        let modified = patch.modified.and_then(|seconds| Timestamp::from_second(seconds).ok());
        if modified.is_some() || executable.is_some() {
            disk.store.check_free(0)?;
            meta = self.set_attributes(at, modified, executable, &mut rows)?;
        }
        self.rows.append(rows);
        Ok(meta)
    }

    fn set_attributes(
        &self,
        at: &DiskNode,
        modified: Option<Timestamp>,
        executable: Option<bool>,
        rows: &mut Batch,
    ) -> Result<Meta> {
        let versions = &self.disk.resolver.versions;
        let (file, before) = resolve::open(at)?;
        let etag = versions.describe(&before).etag;
        if let Some(wanted) = executable {
            platform::set_executable(&file, wanted).at(&at.path)?;
        }
        if let Some(time) = modified {
            set_modified(&file, time).at(&at.path)?;
        }
        let after = Metadata::from_file(&file).at(&at.path)?;
        // With another size, the file was edited on the disk at the same moment.
        if let Some(etag) = etag.filter(|_| modified.is_some() && after.len() == before.len()) {
            versions.forget(&before, rows);
            versions.keep(etag, &after, self.disk.clock.now(), rows);
        }
        self.durability.sync_file(&file).at(&at.path)?;
        Ok(versions.describe(&after))
    }
}

/// Runs `replace`, which puts something new at `at`. With `keep_as`, the file that is there gets
/// that name first, and loses it again if `replace` fails.
fn replace_keeping(
    at: &DiskNode,
    keep_as: Option<&DiskNode>,
    durability: Durability,
    replace: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    let Some(kept) = keep_as.filter(|kept| !kept.exists()) else { return replace() };
    let dir = &at.handle.folder.dir;
    let [name, kept] = [at, kept].map(|node| &node.handle.name);
    let is_linked = match dir.hard_link(name, dir, kept) {
        Ok(()) => true,
        Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => return Err(cause),
        // Some file systems have no links. The name is then free for a moment.
        Err(_) => {
            dir.rename(name, dir, kept)?;
            false
        }
    };
    let replaced = durability.sync_dir(dir).and_then(|()| replace());
    if replaced.is_err() {
        let old = at.handle.metadata.as_ref().map(MetadataExt::ino);
        match at.handle.stat() {
            Ok(now) if is_linked && Some(now.ino()) == old => drop(dir.remove_file(kept)),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                drop(dir.rename(kept, dir, name))
            }
            _ => {}
        }
    }
    replaced
}

/// Where case is ignored, two names may also be one link, and that link has to stay.
fn are_two_links(one: &DiskNode, other: &DiskNode) -> bool {
    let linked_inode = |node: &DiskNode| {
        let metadata =
            node.handle.metadata.as_ref().filter(|found| node.is_file() && found.nlink() > 1)?;
        Some((metadata.dev(), metadata.ino()))
    };
    linked_inode(one).is_some()
        && linked_inode(one) == linked_inode(other)
        && one.key.as_str().to_lowercase() != other.key.as_str().to_lowercase()
}
