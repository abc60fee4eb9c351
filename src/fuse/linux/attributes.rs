//! Lookups, and the reading and setting of attributes.

use std::{
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use fuser::{AccessFlags, Errno, FileAttr, FileType, INodeNo};
use jiff::Timestamp;
use voms::Right;

use super::{
    inodes::{Ino, Inodes},
    tree::{Answer, Target, Tree},
};
use crate::{
    backend::{Conditions, Edit, Entry, Meta, Patch, Space, needs},
    error::{Error, Kind},
    namespace::NodeKind,
    platform,
};

/// For this long the kernel uses a name or attributes without asking again, unless they are recalled.
const KERNEL_TTL: Duration = Duration::from_secs(1);

/// Attributes, and for how long the kernel may keep them.
pub struct Attributes {
    pub attr: FileAttr,
    pub ttl: Duration,
}

#[derive(Default)]
pub struct NewAttributes {
    pub mode: Option<u16>,
    pub owner: [Option<u32>; 2],
    pub size: Option<u64>,
    pub modified: Option<Timestamp>,
}

pub fn kind_of(meta: &Meta) -> FileType {
    match meta.kind {
        NodeKind::Folder => FileType::Directory,
        NodeKind::File if meta.is_link => FileType::Symlink,
        NodeKind::File => FileType::RegularFile,
    }
}

fn system_time(seconds: i64, nanoseconds: u32) -> SystemTime {
    let time = crate::backend::precise_time(seconds, nanoseconds);
    time.and_then(|time| time.try_into().ok()).unwrap_or(UNIX_EPOCH)
}

impl Tree {
    /// The attributes for a reply to the kernel.
    pub fn describe(&self, inodes: &mut Inodes, ino: Ino, meta: &Meta) -> Attributes {
        let modified = system_time(meta.modified, meta.nanoseconds);
        let attr = FileAttr {
            ino: INodeNo(ino),
            size: meta.size.min(i64::MAX as u64),
            blocks: meta.size.div_ceil(512),
            atime: modified,
            mtime: modified,
            ctime: modified,
            crtime: system_time(meta.created, 0),
            kind: kind_of(meta),
            perm: meta.mode_or_default(),
            nlink: (ino == 0 || inodes.is_linked(ino)).into(),
            uid: self.uid,
            gid: self.gid,
            rdev: 0,
            blksize: 128 << 10,
            flags: 0,
        };
        let parent = inodes.get_mut(ino).map(|inode| {
            inode.mode = attr.perm;
            inode.size = attr.size;
            inode.parent
        });
        let has_locks = parent.is_some_and(|parent| inodes.has_locks(parent));
        Attributes { attr, ttl: if has_locks { Duration::ZERO } else { KERNEL_TTL } }
    }

    /// As [`Tree::describe`], for a reply that gives the kernel a reference to the name's inode.
    pub fn enter(&self, parent: Ino, name: &str, meta: &Meta) -> Attributes {
        let mut inodes = self.inodes.lock();
        let ino = inodes.look_up(parent, name, kind_of(meta));
        self.describe(&mut inodes, ino, meta)
    }

    /// A name that does not exist gets the inode number 0, which the kernel caches too.
    pub async fn lookup(self: &Arc<Self>, parent: Ino, name: &str) -> Answer<Attributes> {
        if name.len() > 255 {
            return Err(Errno::ENAMETOOLONG);
        }
        let known = self.inodes.lock().child(parent, name);
        if let Some(file) = known.and_then(|ino| self.open_file(ino))
            && let Some(meta) = self.revalidated_meta(&file).await
            && self.inodes.lock().is_linked(file.ino)
        {
            return Ok(self.enter(parent, name, &meta));
        }
        match self.entry_of(parent, Some(name)).await {
            Ok(entry) => Ok(self.enter(parent, name, &entry.meta)),
            Err(Errno::ENOENT) => {
                let mut inodes = self.inodes.lock();
                // A program may have created the name meanwhile, and its file must keep it.
                let is_current = inodes.child(parent, name) == known;
                if is_current {
                    inodes.note_missing(parent, name);
                }
                let absent = self.describe(&mut inodes, 0, &Meta::blank(NodeKind::File, 0));
                Ok(if inodes.has_locks(parent) || !is_current {
                    Attributes { ttl: Duration::ZERO, ..absent }
                } else {
                    absent
                })
            }
            Err(errno) => Err(errno),
        }
    }

    /// The entry in the shared tree for `ino` or, with a `name`, for that name in it.
    pub async fn entry_of(&self, ino: Ino, name: Option<&str>) -> Answer<Entry> {
        let mut is_settled = None;
        loop {
            let Target { path, mapped_names, is_fixed } = self.target(ino, name)?;
            let found = match &path {
                Some(path) => self.files().stat_or_drop_box(&self.subject, path).await,
                None => Err(Kind::NotFound.because("nothing is mapped here")),
            };
            match found {
                Err(error) if !mapped_names.is_empty() || (is_fixed && error.is_offline()) => {
                    return Ok(Entry::placeholder(&voms::VoPath::root(), NodeKind::Folder, 0));
                }
                // A rename may have moved the path just before it was asked for.
                Err(Error { kind: Kind::NotFound, .. }) if is_settled.is_none() => {
                    is_settled = Some(self.renames.read().await);
                    if self.target(ino, name)?.path == path {
                        return Err(Errno::ENOENT);
                    }
                }
                found => return Ok(found?),
            }
        }
    }

    pub async fn meta_of(self: &Arc<Self>, ino: Ino) -> Answer<Meta> {
        if let Some(file) = self.open_file(ino)
            && let Some(meta) = self.revalidated_meta(&file).await
        {
            return Ok(meta);
        }
        let meta = self.entry_of(ino, None).await?.meta;
        let inodes = self.inodes.lock();
        let is_same =
            inodes.is_linked(ino) && inodes.get(ino).map(|one| one.kind) == Some(kind_of(&meta));
        if is_same { Ok(meta) } else { Err(Errno::ESTALE) }
    }

    pub async fn getattr(self: &Arc<Self>, ino: Ino) -> Answer<Attributes> {
        let meta = self.meta_of(ino).await?;
        Ok(self.describe(&mut self.inodes.lock(), ino, &meta))
    }

    pub async fn setattr(self: &Arc<Self>, ino: Ino, new: NewAttributes) -> Answer<Attributes> {
        // Every file is the user's own. Programs that root runs set owners as a matter of course.
        let is_own = new
            .owner
            .iter()
            .zip([self.uid, self.gid])
            .all(|(id, own)| id.is_none_or(|id| id == own));
        if !is_own && self.uid != 0 {
            return Err(Errno::EPERM);
        }
        if let Some(size) = new.size {
            self.resize(ino, size, false).await?;
        }
        let mut meta = self.meta_of(ino).await?;
        let time = new.modified.filter(|_| new.size.is_none()).map(platform::split_time);
        let time = time.filter(|time| *time != (meta.modified, meta.nanoseconds));
        let mode = new.mode.map(|mode| mode & 0o777).filter(|mode| *mode != meta.mode_or_default());
        if time.is_some() || mode.is_some() {
            let patch = Patch {
                modified: time.map(|(seconds, _)| seconds),
                nanoseconds: time.map_or(0, |(_, nanoseconds)| nanoseconds),
                executable: mode.map(|mode| mode & 0o100 != 0),
                mode,
                ..Patch::default()
            };
            patch.apply_to_meta(&mut meta);
            self.patch(ino, patch).await?;
        }
        Ok(self.describe(&mut self.inodes.lock(), ino, &meta))
    }

    /// An open file that has unsaved changes takes the new time and mode along when it is saved.
    pub async fn patch(&self, ino: Ino, patch: Patch) -> Answer<()> {
        self.note_change();
        let _renames = self.renames.read().await;
        let file = self.open_file(ino);
        let mut state = match &file {
            Some(file) => Some(file.state.lock().await),
            None => None,
        };
        let is_unsaved = state.as_ref().is_some_and(|state| state.draft.is_some());
        let is_linked = self.inodes.lock().is_linked(ino);
        if is_linked && (!is_unsaved || !patch.properties.is_empty()) {
            let edit = Edit::Patch(patch.clone());
            self.files().edit(&self.subject, &self.path(ino)?, Conditions::default(), edit).await?;
        }
        if let Some((file, state)) = file.as_ref().zip(state.as_mut()) {
            file.change_meta(|meta| patch.apply_to_meta(meta));
            state.is_mode_unsaved |= is_unsaved && patch.mode.is_some();
        }
        Ok(())
    }

    pub async fn access(self: &Arc<Self>, ino: Ino, mask: AccessFlags) -> Answer<()> {
        let meta = self.meta_of(ino).await?;
        let mode = meta.mode_or_default();
        self.check_mode(mode, (mask.bits() as u16 & 0o7) << 6)?;
        let runs = mask.contains(AccessFlags::X_OK) && !meta.is_folder();
        if runs && mode & 0o111 == 0 {
            return Err(Errno::EACCES);
        }
        let Some(path) = self.target(ino, None)?.path else { return Ok(()) };
        let rights = self.files().rights(&self.subject, &path);
        let may_write = match meta.is_folder() {
            true => needs::MAKE_FOLDER.iter().chain(needs::DELETE).any(|right| rights.has(*right)),
            false => rights.has(Right::Write),
        };
        let reads = (mask.contains(AccessFlags::R_OK) && !meta.is_folder()) || runs;
        if (reads && !rights.has(Right::Read)) || (mask.contains(AccessFlags::W_OK) && !may_write) {
            return Err(Errno::EACCES);
        }
        Ok(())
    }

    /// Where no owner can tell, the space is that of the disk on which changes wait.
    pub async fn space(&self, ino: Ino) -> Space {
        let at_owner =
            async { self.files().space(&self.subject, &self.path(ino).ok()?).await.ok() };
        match at_owner.await {
            Some(space) => space,
            None => Space { used: 0, available: self.peer.home.free_bytes().await.unwrap_or(0) },
        }
    }
}
