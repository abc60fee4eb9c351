//! Gives the [`Tracker`] the identities of files on a disk, and the events at their names.

use std::{
    collections::HashSet,
    fs::File,
    path::{Path, PathBuf},
    sync::{Arc, mpsc},
    time::Duration,
};

use cap_fs_ext::MetadataExt;
use cap_std::fs::Metadata;
use notify::{
    Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher,
    event::{ModifyKind, RenameMode},
};
use parking_lot::Mutex;

use super::{
    At,
    resolve::{DiskEntry, DiskNode},
    versions::{birth_time, modified_time},
};
use crate::{
    backend::{ETag, FileIdentity},
    error::{Error, Result},
    owner::{NameEvent, PathKey, Tracker},
    platform::FileSystem,
};

/// The system limits watches per user, and the user's other programs need some.
const MAX_FOLDERS: usize = 8192;
const EVENT_TIMEOUT: Duration = Duration::from_secs(4);

/// File systems reuse inode numbers at once, so only a birth time makes an identity unique. Without
/// one, the modified time and a file's size are used instead.
pub fn identity(node: &DiskNode) -> Result<FileIdentity> {
    let DiskEntry { folder, metadata: Some(metadata), .. } = &node.handle else {
        return Err(Error::not_found(&node.path));
    };
    let has_inodes = folder.traits.file_system == FileSystem::Native;
    let hash = |metadata: &Metadata, stand_in: [i128; 2]| {
        let inode = if has_inodes { metadata.ino() } else { 0 };
        let [time, size] = birth_time(metadata).map_or(stand_in, |born| [born, 0]);
        ETag::hashed([inode.into(), time, size].map(i128::to_le_bytes).as_flattened()).0
    };
    let size = if metadata.is_dir() { 0 } else { metadata.len() };
    Ok(FileIdentity {
        own: hash(metadata, [modified_time(metadata), size.into()]),
        // Each save changes the time of the parent, so that cannot be part of its identity.
        folder: hash(&folder.dir.dir_metadata().at(&node.path)?, [0, 0]),
        is_unique: has_inodes && birth_time(metadata).is_some(),
    })
}

pub fn rests_on_modified_time(metadata: &Metadata) -> bool {
    birth_time(metadata).is_none()
}

/// Watches the folders that hold tracked names.
pub struct NameWatcher {
    tracker: Arc<Tracker>,
    /// A file in the home. The system reports events in order, so once it has reported a change to
    /// this file, it has reported all earlier ones.
    barrier: PathBuf,
    /// Started with the first watch.
    running: Mutex<Option<RunningWatcher>>,
}

struct RunningWatcher {
    system: RecommendedWatcher,
    folders: HashSet<PathBuf>,
    barrier: File,
    barrier_events: mpsc::Receiver<()>,
    /// How many times in a row the barrier was not reported in time.
    timeouts: u32,
}

impl RunningWatcher {
    fn watch(&mut self, folder: &Path) {
        // Add the watch even if the path has one, because the folder may have been replaced.
        if (self.folders.len() < MAX_FOLDERS || self.folders.contains(folder))
            && self.system.watch(folder, RecursiveMode::NonRecursive).is_ok()
        {
            self.folders.insert(folder.into());
        }
    }

    /// Touches the barrier file and waits for its event. The wait is halved after each timeout, so
    /// that a disk which reports no events costs no time.
    fn pass_barrier(&mut self) {
        if self.barrier_events.try_recv().is_ok() {
            self.timeouts = 0;
        }
        let timeout = EVENT_TIMEOUT / 2u32.saturating_pow(self.timeouts);
        let length = self.barrier.metadata().map_or(0, |metadata| metadata.len());
        let is_reported = self.barrier.set_len(u64::from(length == 0)).is_ok()
            && self.barrier_events.recv_timeout(timeout).is_ok();
        self.timeouts = if is_reported { 0 } else { self.timeouts.saturating_add(1) };
    }
}

/// These methods block.
impl NameWatcher {
    pub fn new(tracker: Arc<Tracker>, barrier: PathBuf) -> Self {
        Self { tracker, barrier, running: Mutex::new(None) }
    }

    /// Watches the node's folder, and waits until all earlier events have been reported. In a
    /// folder that cannot be watched, a file saved directly on the disk looks like a different
    /// file.
    pub fn await_events(&self, node: &DiskNode) {
        let folder = &node.handle.folder;
        // Wait for any rename in progress: it locks its folder until its event is queued, and
        // reading the folder waits for that lock.
        let _ = folder.dir.entries().map(|mut entries| entries.next());
        let mut running = self.running.lock();
        if running.is_none() {
            *running = self.start().ok();
        }
        if let Some(running) = &mut *running {
            running.watch(&folder.path);
            running.pass_barrier();
        }
    }

    fn start(&self) -> notify::Result<RunningWatcher> {
        let barrier =
            crate::platform::private_file().write(true).create(true).open(&self.barrier)?;
        let (sender, barrier_events) = mpsc::sync_channel(1);
        // The watcher's thread ends a moment after the peer, and must not keep its database open.
        let tracker = Arc::downgrade(&self.tracker);
        let barrier_path = self.barrier.clone();
        let handle = move |event: notify::Result<Event>| {
            let Some(tracker) = tracker.upgrade() else { return };
            match event {
                Ok(event) if event.paths.contains(&barrier_path) => _ = sender.try_send(()),
                Ok(event) if !event.need_rescan() => report(&tracker, &event),
                _ => tracker.report_missed_events(),
            }
        };
        let config = notify::Config::default().with_event_kinds(EventKindMask::CORE);
        let mut system = RecommendedWatcher::new(handle, config)?;
        system.watch(&self.barrier, RecursiveMode::NonRecursive)?;
        Ok(RunningWatcher { system, folders: HashSet::new(), barrier, barrier_events, timeouts: 0 })
    }

    pub fn drop_unused(&self) {
        let Some(RunningWatcher { system, folders, .. }) = &mut *self.running.lock() else {
            return;
        };
        for path in folders.extract_if(|path| !self.tracker.has_names_in(&PathKey::of(path))) {
            let _ = system.unwatch(&path);
        }
    }
}

fn report(tracker: &Tracker, event: &Event) {
    let Some(path) = event.paths.first() else { return };
    let name_event = match event.kind {
        EventKind::Remove(_) if event.info() == Some("unmount") => {
            return tracker.report_missed_events();
        }
        EventKind::Remove(_) => NameEvent::Removed,
        EventKind::Create(_) => NameEvent::Taken,
        EventKind::Modify(ModifyKind::Name(mode)) => match mode {
            RenameMode::From => NameEvent::MovedAway(None),
            RenameMode::To => NameEvent::Taken,
            RenameMode::Both => NameEvent::MovedAway(event.paths.get(1).map(|to| PathKey::of(to))),
            // Some systems do not say which end of a rename a path is.
            _ if path.symlink_metadata().is_ok() => NameEvent::Taken,
            _ => NameEvent::MovedAway(None),
        },
        EventKind::Modify(_) => NameEvent::Edited,
        _ => return,
    };
    tracker.report(&PathKey::of(path), &name_event);
}
