//! The target's side of a move or copy: the pieces are built up out of sight, and take the
//! target's name only when all of them are on the disk.
//!
//! The pieces may come from another peer, so nothing about their order or names is trusted.

use std::{
    fs::File,
    io::{self, Write},
    sync::Arc,
};

use futures_util::TryStreamExt;
use voms::Right;

use super::{
    At, Disk, Durability,
    spot::{Folder, Found, Spot, system_time},
    staging::{self, Draft, Temporary},
    walk::{Step, Walk},
    write::inherit,
};
use crate::{
    backend::{Done, Entry, Meta, Piece, Transfer},
    error::{Error, Kind, Result, blocking},
    owner::Key,
    pep::Permit,
    platform,
    store::Batch,
    streams::{TryStream, into_blocking_sink},
};

/// The properties of a whole tree wait in memory until it is in place.
const MAX_PROPERTY_BYTES: usize = 64 << 20;

enum Staged {
    File(Draft),
    Tree(Temporary),
}

/// A folder or file that has been entered and is not complete yet.
struct Open<T> {
    handle: T,
    permit: Permit,
    key: Key,
    meta: Meta,
}

struct Import {
    disk: Arc<Disk>,
    permit: Permit,
    request: Transfer,
    folders: Vec<Open<Arc<Folder>>>,
    /// The file that is arriving, and how many of its bytes are still to come.
    file: Option<(Open<File>, u64)>,
    properties: Batch,
    property_bytes: usize,
    /// How many entries there are below the top.
    entered: usize,
    durability: Durability,
    complete: bool,
    /// Last, so that it is cleared away after the handles into it are closed.
    staged: Staged,
}

fn malformed() -> Error {
    Kind::Invalid.because("the copy arrived incomplete or out of order, and was discarded")
}

pub async fn import(
    disk: Arc<Disk>,
    permit: Permit,
    request: Transfer,
    mut pieces: TryStream<Piece>,
) -> Result<Done> {
    permit.require(Right::Insert)?;
    let Some(Piece::Enter { entry: top, mode }) = pieces.try_next().await? else {
        return Err(malformed());
    };
    let import = blocking(move || Import::begin(disk, permit, request, &top, mode)).await?;
    let weight = |piece: &Piece| match piece {
        Piece::Data(bytes) => bytes.len(),
        // Each costs a sync, so a batch of them should be short.
        Piece::Enter { entry, .. } => entry.weight() + (8 << 10),
        Piece::Leave | Piece::End { .. } => 0,
    };
    let (mut import, rest) = into_blocking_sink(import, pieces, weight, Import::take).await?;
    blocking(move || import.take(rest).and_then(|()| import.finish())).await
}

impl Import {
    fn begin(
        disk: Arc<Disk>,
        permit: Permit,
        request: Transfer,
        top: &Entry,
        mode: Option<u32>,
    ) -> Result<Self> {
        let (path, meta) = (permit.path(), top.meta);
        let guard = disk.guards.hold([disk.key(&permit)?]);
        let spot = disk.target(&permit, &request, meta.is_folder())?;
        let (mut folders, mut file) = (Vec::new(), None);
        let staged = if meta.is_folder() {
            let temporary = disk.journal.temporary(&spot.folder, None).at(path)?;
            let handle = make_folder(&spot.folder, &temporary.name, mode).at(path)?;
            folders.push(Open { handle, permit: permit.clone(), key: spot.key.clone(), meta });
            Staged::Tree(temporary)
        } else {
            let draft = disk.draft_for(&spot)?;
            let handle = platform::restrict(&draft.file, mode)
                .and_then(|()| draft.file.try_clone())
                .at(path)?;
            file = Some((
                Open { handle, permit: permit.clone(), key: spot.key.clone(), meta },
                meta.size,
            ));
            Staged::File(draft)
        };
        drop(guard);
        // The source of a move is deleted on our word, and its owner has not opted out of anything.
        let durability = if request.moving { Durability::Strict } else { disk.durability };
        let mut properties = Batch::default();
        if !top.properties.is_empty() {
            properties = disk.set_properties(&spot.key, &permit, &top.properties)?;
        }
        Ok(Self {
            disk,
            permit,
            request,
            folders,
            file,
            properties,
            property_bytes: 0,
            entered: 0,
            durability,
            complete: false,
            staged,
        })
    }

    fn take(&mut self, pieces: Vec<Piece>) -> Result<()> {
        for piece in pieces {
            if !matches!(piece, Piece::Data(_)) {
                self.close_file()?;
            }
            match piece {
                Piece::Enter { entry, mode } => self.enter(&entry, mode)?,
                Piece::Data(bytes) => {
                    let (file, left) = self.file.as_mut().ok_or_else(malformed)?;
                    *left = left.checked_sub(bytes.len() as u64).ok_or_else(malformed)?;
                    file.handle.write_all(&bytes).at(file.permit.path())?;
                }
                Piece::Leave => {
                    let folder = self.folders.pop().ok_or_else(malformed)?;
                    let file = platform::as_file(&folder.handle.dir).at(folder.permit.path())?;
                    file.iter()
                        .try_for_each(|file| self.seal(file, &folder.meta))
                        .at(folder.permit.path())?;
                }
                Piece::End { .. } if self.folders.is_empty() => self.complete = true,
                Piece::End { .. } => return Err(malformed()),
            }
        }
        Ok(())
    }

    fn enter(&mut self, entry: &Entry, mode: Option<u32>) -> Result<()> {
        self.entered += 1;
        let parent = self.folders.last().ok_or_else(malformed)?;
        let (permit, key, meta) =
            (parent.permit.child(&entry.name)?, parent.key.join(&entry.name), entry.meta);
        permit.require(Right::Insert)?;
        let name = platform::disk_name(&entry.name).filter(|_| !staging::is_temporary(&entry.name));
        let name = name.ok_or_else(|| {
            Kind::Invalid.because(format_args!("{} cannot be stored there", permit.path()))
        })?;
        if !entry.properties.is_empty() {
            self.property_bytes += key.as_str().len() + entry.weight();
            if self.property_bytes > MAX_PROPERTY_BYTES {
                return Err(Kind::Full
                    .because("the folder has too many properties for one copy: copy it in parts"));
            }
            self.properties.append(self.disk.set_properties(&key, &permit, &entry.properties)?);
        }
        if meta.is_folder() {
            let handle = make_folder(&parent.handle, &name, mode).at(permit.path())?;
            self.folders.push(Open { handle, permit, key, meta });
        } else {
            let handle = staging::create(&parent.handle.dir, &name).at(permit.path())?;
            platform::restrict(&handle, mode).at(permit.path())?;
            self.file = Some((Open { handle, permit, key, meta }, meta.size));
        }
        Ok(())
    }

    fn close_file(&mut self) -> Result<()> {
        match self.file.take() {
            None => Ok(()),
            Some((Open { handle, permit, meta, .. }, 0)) => {
                let marked =
                    if meta.executable { platform::set_executable(&handle, true) } else { Ok(()) };
                marked.and_then(|()| self.seal(&handle, &meta)).at(permit.path())
            }
            Some(_) => Err(malformed()),
        }
    }

    /// A move keeps the time, and a copy is new.
    fn seal(&self, file: &File, meta: &Meta) -> io::Result<()> {
        file.set_modified(system_time(self.request.moving.then_some(meta.modified)))?;
        self.durability.sync_file(file)
    }

    /// The owner can delete files on the disk, even out of sight, and nothing stops that.
    fn is_intact(&self, tree: &Temporary, target: &Spot) -> Result<bool> {
        let found = Found::Served(tree.folder.dir.symlink_metadata(&tree.name).at(target.path())?);
        let (permit, key) = (self.permit.clone(), target.key.clone());
        let spot =
            Spot { permit, key, folder: tree.folder.clone(), name: tree.name.clone(), found };
        let count = |sum, step: Result<Step>| {
            step.map(|step| sum + usize::from(matches!(step, Step::Child(_))))
        };
        Ok(Walk::below(&self.disk, &spot)?.try_fold(0, count)? >= self.entered)
    }

    fn finish(mut self) -> Result<Done> {
        let (disk, path, durability) = (&self.disk, self.permit.path(), self.durability);
        let _guard = disk.guards.hold([disk.key(&self.permit)?]);
        let spot =
            disk.target(&self.permit, &self.request, matches!(self.staged, Staged::Tree(_)))?;
        if !self.complete
            || matches!(&self.staged, Staged::Tree(tree) if !self.is_intact(tree, &spot)?)
        {
            return Err(malformed());
        }
        let mut batch = disk.forget_properties(&spot.key)?;
        batch.append(std::mem::take(&mut self.properties));
        disk.store.check_room(&batch)?;
        let installed = match &mut self.staged {
            Staged::File(draft) => {
                if !self.request.moving {
                    inherit(draft, &spot)?;
                }
                disk.journal.install(draft, &spot, |file| durability.sync_file(file))
            }
            Staged::Tree(tree) => disk.journal.rename(&tree.folder.dir, &tree.name, true, &spot),
        };
        installed.and_then(|()| durability.sync_dir(&spot.folder.dir)).at(path)?;
        batch.append(disk.owner_state.locks.forget(&spot.key, false));
        durability.commit(&disk.store, batch)?;
        spot.look().iter().for_each(|meta| disk.note_writer(&spot, meta, jiff::Timestamp::now()));
        disk.owner_state.record("copy", &self.permit, None);
        Ok(Done { created: spot.metadata().is_none(), meta: spot.look(), lock: None, before: None })
    }
}

fn make_folder(
    parent: &Folder,
    name: &std::ffi::OsStr,
    mode: Option<u32>,
) -> io::Result<Arc<Folder>> {
    parent.dir.create_dir(name)?;
    let folder = parent.open(name)?;
    platform::as_file(&folder.dir)?.iter().try_for_each(|file| platform::restrict(file, mode))?;
    Ok(folder)
}
