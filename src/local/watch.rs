//! Asks the system to report changes in the folders that other peers cache, so that those peers
//! also hear of edits made straight on the disk.

use std::{collections::HashSet, path::PathBuf, sync::Arc};

use notify::{EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use parking_lot::Mutex;

use super::resolve::DiskNode;
use crate::owner::{Location, PathKey, Watchers};

/// The system limits watches per user, and the user's other programs need some.
const MAX_FOLDERS: usize = 8192;

pub struct FolderWatcher {
    watchers: Arc<Watchers>,
    state: Mutex<Watches>,
}

#[derive(Default)]
struct Watches {
    /// Started with the first watch.
    system: Option<RecommendedWatcher>,
    folders: HashSet<PathBuf>,
}

/// These methods block.
impl FolderWatcher {
    pub fn new(watchers: Arc<Watchers>) -> Self {
        Self { watchers, state: Mutex::default() }
    }

    /// Starts watching the folder at `node`, and returns the watched folder's key.
    pub fn watch(&self, at: &Location, node: &DiskNode) -> Option<PathKey> {
        let folder = &node.handle.folder.path;
        // An exposed file is watched through its folder.
        let path = if at.path == at.exposure.path {
            folder.clone()
        } else {
            node.is_folder().then(|| folder.join(&node.handle.name))?
        };
        let mut state = self.state.lock();
        if state.folders.len() >= MAX_FOLDERS && !state.folders.contains(&path) {
            return None;
        }
        if state.system.is_none() {
            state.system = self.start().ok();
        }
        let key = PathKey::of(&path);
        // Add the watch even if the path has one, because the folder may have been replaced.
        if let Some(system) = &mut state.system
            && system.watch(&path, RecursiveMode::NonRecursive).is_ok()
        {
            state.folders.insert(path);
        }
        Some(key)
    }

    fn start(&self) -> notify::Result<RecommendedWatcher> {
        let watchers = self.watchers.clone();
        let report = move |event: notify::Result<notify::Event>| match event {
            Ok(event) if !event.need_rescan() => {
                for path in &event.paths {
                    watchers.changed(&PathKey::of(path));
                }
            }
            _ => watchers.all_changed(),
        };
        RecommendedWatcher::new(
            report,
            notify::Config::default().with_event_kinds(EventKindMask::CORE),
        )
    }

    pub fn drop_unused(&self) {
        let Watches { system: Some(system), folders } = &mut *self.state.lock() else { return };
        for path in folders.extract_if(|path| !self.watchers.has_subscribers(&PathKey::of(path))) {
            let _ = system.unwatch(&path);
        }
    }
}
