//! The state of one mount, and the way from an inode to its path in the shared tree.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
};

use fuser::{Errno, INodeNo, Notifier};
use parking_lot::Mutex;
use voms::{Right, VoPath};

use super::{
    inodes::{Ino, Inodes},
    listing::OpenFolders,
    open_file::OpenFile,
    reservations::Reservations,
};
use crate::{
    cache::Cache,
    error::{Error, Result},
    files::Files,
    fuse::MountSpec,
    peer::Peer,
    pep::{Permit, Subject},
    platform,
};

pub type Answer<T> = Result<T, Errno>;

impl From<Error> for Errno {
    fn from(error: Error) -> Self {
        tracing::debug!("on a mount: {error}");
        Self::from_i32(error.errno().raw_os_error())
    }
}

pub struct Tree {
    pub peer: Arc<Peer>,
    pub subject: Arc<Subject>,
    pub spec: MountSpec,
    /// See [`MountSpec::anchors`].
    anchors: Vec<(Vec<String>, VoPath)>,
    pub inodes: Mutex<Inodes>,
    /// Never lock this while `inodes` is locked.
    pub open_files: Mutex<HashMap<Ino, Arc<OpenFile>>>,
    pub open_folders: OpenFolders,
    pub reservations: Reservations,
    /// A rename holds this for writing, so that no file is published at a path that it has left.
    /// Take it before the state of any open file.
    pub renames: tokio::sync::RwLock<()>,
    /// Goes up with each change that is made through the mount.
    pub changes: AtomicU64,
    pub notifier: OnceLock<Notifier>,
    pub has_ended: AtomicBool,
    pub uid: u32,
    pub gid: u32,
}

/// What an inode, or a name in a folder, shows.
pub struct Target {
    /// `None` for a folder that only leads to mapped paths.
    pub path: Option<VoPath>,
    /// The names in it that lead to mapped paths.
    pub mapped_names: BTreeSet<String>,
    /// It is the mount's top, a mapped path or on the way to one, and so cannot be moved.
    pub is_fixed: bool,
}

impl Tree {
    pub fn new(peer: Arc<Peer>, spec: MountSpec) -> Self {
        Self {
            subject: Arc::new(peer.auth.own_subject.for_mount()),
            peer,
            anchors: spec.anchors(),
            spec,
            inodes: Mutex::default(),
            open_files: Mutex::default(),
            open_folders: OpenFolders::default(),
            reservations: Reservations::default(),
            renames: tokio::sync::RwLock::default(),
            changes: AtomicU64::new(0),
            notifier: OnceLock::new(),
            has_ended: false.into(),
            uid: platform::user_id(),
            gid: rustix::process::getegid().as_raw(),
        }
    }

    pub fn files(&self) -> &Files {
        &self.peer.files
    }

    pub fn cache(&self) -> &Cache {
        &self.peer.stores.cache
    }

    pub fn note_change(&self) {
        self.changes.fetch_add(1, SeqCst);
    }

    /// What `ino` shows or, with a `name`, that name in it. An unlinked inode keeps its last path.
    pub fn target(&self, ino: Ino, name: Option<&str>) -> Answer<Target> {
        let inodes = self.inodes.lock();
        let mut names = inodes.names_of(ino).ok_or(Errno::ESTALE)?;
        names.extend(name);
        let mut deepest: Option<&(Vec<String>, VoPath)> = None;
        let mut mapped_names = BTreeSet::new();
        let mut is_fixed = names.is_empty();
        for anchor @ (at, _) in &self.anchors {
            if at.iter().zip(&names).all(|(one, other)| one == other) {
                is_fixed |= at.len() >= names.len();
                mapped_names.extend(at.get(names.len()).cloned());
                if at.len() <= names.len() && deepest.is_none_or(|(old, _)| old.len() < at.len()) {
                    deepest = Some(anchor);
                }
            }
        }
        let path = deepest.map(|(at, top)| {
            let below = names[at.len()..].iter().copied();
            VoPath::from_segments(top.segments().chain(below)).map_err(|_| match name {
                Some(VoPath::RESERVED) => Errno::ENOENT,
                _ => Errno::ENAMETOOLONG,
            })
        });
        Ok(Target { path: path.transpose()?, mapped_names, is_fixed })
    }

    pub fn path(&self, ino: Ino) -> Answer<VoPath> {
        self.target(ino, None)?.path.ok_or(Errno::EACCES)
    }

    /// The path of a name that is to be made, moved or removed.
    pub fn changeable_path(&self, folder: Ino, name: &str) -> Answer<VoPath> {
        let target = self.target(folder, Some(name))?;
        if name.len() > 255 {
            return Err(Errno::ENAMETOOLONG);
        }
        if target.is_fixed {
            return Err(Errno::EBUSY);
        }
        let mode = self.inodes.lock().get(folder).map_or(0, |folder| folder.mode);
        self.check_mode(mode, 0o300)?;
        target.path.ok_or(Errno::EACCES)
    }

    /// Every file is shown as the user's own, so only the owner's bits count.
    pub fn check_mode(&self, mode: u16, needed: u16) -> Answer<()> {
        if self.uid == 0 || mode & needed == needed { Ok(()) } else { Err(Errno::EACCES) }
    }

    /// The inodes that show `path`.
    pub fn inodes_at(&self, path: &VoPath) -> Vec<Ino> {
        let inodes = self.inodes.lock();
        let anchors = self.anchors.iter().filter(|(_, top)| path.starts_with(top));
        let find = |(at, top): &(Vec<String>, VoPath)| {
            let mut names = at.iter().map(String::as_str).chain(path.segments().skip(top.depth()));
            names.try_fold(Inodes::TOP, |folder, name| inodes.child(folder, name))
        };
        anchors.filter_map(find).collect()
    }

    /// Runs `work` with the path of `ino`, and again if a rename has changed that meanwhile.
    pub async fn at_path<T, F: Future<Output = Result<T>>>(
        &self,
        ino: Ino,
        work: impl Fn(VoPath) -> F,
    ) -> Answer<T> {
        loop {
            let path = self.path(ino)?;
            let answer = work(path.clone()).await;
            if answer.is_ok() || self.path(ino)? == path {
                return Ok(answer?);
            }
        }
    }

    /// Fails unless the user has one of `rights` at `path`.
    pub async fn permit(&self, path: &VoPath, rights: &[Right]) -> Result<Permit> {
        self.files().layer_for(&self.subject, path, rights).await
    }

    pub fn open_file(&self, ino: Ino) -> Option<Arc<OpenFile>> {
        self.open_files.lock().get(&ino).cloned()
    }

    pub fn all_open_files(&self) -> Vec<Arc<OpenFile>> {
        self.open_files.lock().values().cloned().collect()
    }

    /// Makes the kernel ask for the attributes again. This never waits.
    pub fn expire_attributes(&self, ino: Ino) {
        if let Some(notifier) = self.notifier.get() {
            let _ = notifier.inval_inode(INodeNo(ino), -1, 0);
        }
    }

    /// Drops the kernel's copy of a file. The kernel may wait for reads and writes of it, so the
    /// caller must not hold the file's state.
    pub async fn drop_kernel_pages(self: &Arc<Self>, ino: Ino) {
        self.notify(move |notifier| _ = notifier.inval_inode(INodeNo(ino), 0, 0)).await;
    }

    /// Runs `send` on a blocking thread, because the kernel may have to wait for other requests.
    pub async fn notify(self: &Arc<Self>, send: impl FnOnce(&Notifier) + Send + 'static) {
        let tree = self.clone();
        let _ = tokio::task::spawn_blocking(move || tree.notifier.get().map(send)).await;
    }
}
