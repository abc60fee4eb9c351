//! Builds the copy of a file or a tree under a temporary name, so that it can take the target's
//! name in one step once all of it is on the disk.

use std::{
    collections::BTreeMap,
    ffi::OsStr,
    fs::File,
    io::{self, Write},
    sync::Arc,
};

use futures_util::TryStreamExt;
use voms::VoPath;

use super::{
    At, Disk, attributes,
    resolve::{DiskEntry, OpenFolder},
    staging::{self, Draft, Temporary},
};
use crate::{
    backend::{Attributes, Entry, Meta, TreeItem, malformed_copy, precise_time},
    error::{Kind, Result, blocking},
    owner::{CopyOrigin, Durability, Found, Location, Node, PathKey, subtree},
    platform::{self, FileSystem},
    store::Batch,
    streams::{TryStream, into_blocking_sink},
};

/// The limit on a tree's properties, which are buffered in memory until the tree is in place.
const MAX_PROPERTY_BYTES: usize = 64 << 20;
const MAX_ENTRIES_TO_RECORD: usize = 100_000;

pub struct StagedCopy {
    pub top: StagedTop,
    /// The metadata of the source's root.
    pub meta: Meta,
    pub durability: Durability,
    pub property_rows: Batch,
    /// The source's metadata for each entry below the root, on a disk that cannot store every time
    /// and mode.
    pub entries_to_record: BTreeMap<PathKey, Meta>,
    /// The number of files and folders in the copy, including its root.
    entries: usize,
}

pub enum StagedTop {
    File(Draft),
    Folder(Temporary),
}

/// A folder or file that has been entered and is not complete yet.
struct Unfinished<T> {
    handle: T,
    path: VoPath,
    key: PathKey,
    meta: Meta,
    nanoseconds: u32,
}

struct Builder {
    disk: Arc<Disk>,
    origin: CopyOrigin,
    /// The folder that the copy is made in.
    destination: Arc<OpenFolder>,
    folders: Vec<Unfinished<Arc<OpenFolder>>>,
    file: Option<Unfinished<File>>,
    property_bytes: usize,
    /// This field is last so that it is dropped, and deleted, after the handles into it are closed.
    copy: StagedCopy,
}

pub async fn stage(
    disk: Arc<Disk>,
    at: Location,
    origin: CopyOrigin,
    mut items: TryStream<TreeItem>,
) -> Result<StagedCopy> {
    let Some(TreeItem::Enter { entry, attributes, .. }) = items.try_next().await? else {
        return Err(malformed_copy());
    };
    let builder = blocking(move || Builder::begin(disk, at, origin, &entry, &attributes)).await?;
    let cost = |item: &TreeItem| match item {
        TreeItem::Data(bytes) => bytes.len(),
        // Each entry costs a sync, so a batch of them should be short.
        TreeItem::Enter { entry, .. } => entry.approximate_size() + (8 << 10),
        TreeItem::Leave => 0,
    };
    let (mut builder, rest) = into_blocking_sink(builder, items, cost, Builder::add).await?;
    blocking(move || {
        builder.add(rest)?;
        builder.close_file()?;
        Ok(builder.copy)
    })
    .await
}

impl Builder {
    fn begin(
        disk: Arc<Disk>,
        at: Location,
        origin: CopyOrigin,
        entry: &Entry,
        attributes: &Attributes,
    ) -> Result<Self> {
        let guard = disk.guards.hold(vec![disk.resolver.key(&at)?]);
        let target = disk.resolver.resolve(&at)?;
        let Node { path, key, .. } = target.clone();
        let meta = entry.meta;
        let nanoseconds = attributes.nanoseconds;
        let destination = target.handle.folder.clone();
        let mut folders = Vec::new();
        let mut file = None;
        let top = if meta.is_folder() {
            let temporary = disk.journal.temporary(&target.handle.folder, None).at(&path)?;
            let handle =
                make_folder(&target.handle.folder, &temporary.name, &path, attributes, &origin)?;
            folders.push(Unfinished { handle, path, key, meta, nanoseconds });
            StagedTop::Folder(temporary)
        } else {
            let draft = disk.journal.draft(&destination).at(&path)?;
            keep_attributes(&destination, &draft.file, false, &path, attributes, &origin)?;
            if let Some(old) = target.handle.metadata.as_ref().filter(|_| target.is_file()) {
                attributes::restrict_like(&target, &draft.file, old).at(&path)?;
            }
            file = Some(Unfinished {
                handle: draft.file.try_clone().at(&path)?,
                path,
                key,
                meta,
                nanoseconds,
            });
            StagedTop::File(draft)
        };
        drop(guard);
        // A move always syncs: its source is deleted once this peer reports success, and the
        // source's owner has not opted out of syncs.
        let durability = if origin.is_move { Durability::Strict } else { disk.durability };
        let copy = StagedCopy {
            top,
            meta,
            durability,
            property_rows: Batch::default(),
            entries_to_record: BTreeMap::new(),
            entries: 1,
        };
        let mut builder =
            Self { disk, origin, destination, folders, file, property_bytes: 0, copy };
        builder.add_properties(&target.key, entry)?;
        Ok(builder)
    }

    fn add(&mut self, items: Vec<TreeItem>) -> Result<()> {
        for item in items {
            match item {
                TreeItem::Data(bytes) => {
                    let file = self.file.as_mut().ok_or_else(malformed_copy)?;
                    file.handle.write_all(&bytes).at(&file.path)?;
                }
                TreeItem::Enter { path, entry, attributes } => {
                    self.close_file()?;
                    self.enter(path, &entry, &attributes)?;
                }
                TreeItem::Leave => {
                    self.close_file()?;
                    let folder = self.folders.pop().ok_or_else(malformed_copy)?;
                    if let Some(file) = platform::as_file(&folder.handle.dir).at(&folder.path)? {
                        self.finish_entry(&file, &folder.meta, folder.nanoseconds)
                            .at(&folder.path)?;
                    }
                }
            }
        }
        Ok(())
    }

    fn enter(&mut self, path: VoPath, entry: &Entry, attributes: &Attributes) -> Result<()> {
        let parent = self.folders.last().ok_or_else(malformed_copy)?;
        let key = parent.key.join(&entry.name);
        let parent = parent.handle.clone();
        let name = platform::disk_name(&entry.name).filter(|_| !staging::is_temporary(&entry.name));
        let name = name
            .ok_or_else(|| Kind::Invalid.because(format_args!("{path} cannot be stored there")))?;
        self.add_properties(&key, entry)?;
        self.copy.entries += 1;
        if parent.traits.file_system == FileSystem::Fat
            && self.copy.entries <= MAX_ENTRIES_TO_RECORD
        {
            self.copy.entries_to_record.insert(key.clone(), entry.meta);
        }
        let meta = entry.meta;
        let nanoseconds = attributes.nanoseconds;
        if meta.is_folder() {
            let handle = make_folder(&parent, &name, &path, attributes, &self.origin)?;
            self.folders.push(Unfinished { handle, path, key, meta, nanoseconds });
        } else {
            let handle = staging::create(&parent.dir, &name).at(&path)?;
            keep_attributes(&parent, &handle, false, &path, attributes, &self.origin)?;
            self.file = Some(Unfinished { handle, path, key, meta, nanoseconds });
        }
        Ok(())
    }

    fn add_properties(&mut self, key: &PathKey, entry: &Entry) -> Result<()> {
        if entry.properties.is_empty() {
            return Ok(());
        }
        self.property_bytes += key.as_str().len() + entry.approximate_size();
        if self.property_bytes > MAX_PROPERTY_BYTES {
            return Err(Kind::Full
                .because("the folder has too many properties for one copy: copy it in parts"));
        }
        let by = &self.origin.author.user;
        self.disk.properties.set(key, by, &entry.properties, &mut self.copy.property_rows);
        Ok(())
    }

    fn close_file(&mut self) -> Result<()> {
        let Some(Unfinished { handle, path, meta, nanoseconds, .. }) = self.file.take() else {
            return Ok(());
        };
        attributes::set_executable(&self.destination, &handle, meta.executable).at(&path)?;
        self.finish_entry(&handle, &meta, nanoseconds).at(&path)
    }

    fn finish_entry(&self, file: &File, source: &Meta, nanoseconds: u32) -> io::Result<()> {
        let time = precise_time(source.modified, nanoseconds);
        attributes::set_modified(&self.destination, file, time.unwrap_or(self.origin.author.made))?;
        self.copy.durability.sync_file(file)
    }
}

impl StagedCopy {
    /// Fails if entries are missing from the staged tree. The owner can delete files directly on
    /// the disk, even hidden ones.
    pub(super) fn check_intact(&self, disk: &Disk, target: &Node<DiskEntry>) -> Result<()> {
        let StagedTop::Folder(top) = &self.top else { return Ok(()) };
        let handle = DiskEntry::new(top.folder.clone(), top.name.clone(), None);
        let top =
            Node::new(target.path.clone(), target.key.clone(), Found::Present(self.meta), handle);
        let found = subtree(disk, &top).try_fold(0, |count, node| node.map(|_| count + 1))?;
        if found < self.entries { Err(malformed_copy()) } else { Ok(()) }
    }
}

fn make_folder(
    parent: &OpenFolder,
    name: &OsStr,
    path: &VoPath,
    attributes: &Attributes,
    origin: &CopyOrigin,
) -> Result<Arc<OpenFolder>> {
    parent.dir.create_dir(name).at(path)?;
    let folder = parent.open(name).at(path)?;
    if let Some(file) = platform::as_file(&folder.dir).at(path)? {
        keep_attributes(parent, &file, true, path, attributes, origin)?;
    }
    Ok(folder)
}

fn keep_attributes(
    folder: &OpenFolder,
    copy: &File,
    is_folder: bool,
    path: &VoPath,
    attributes: &Attributes,
    origin: &CopyOrigin,
) -> Result<()> {
    for what in attributes::apply(folder, copy, is_folder, attributes).at(path)? {
        origin.omissions.add(path, what);
    }
    Ok(())
}
