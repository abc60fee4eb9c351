//! The `local` table: where on this machine each of the peer's exposures is.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use voms::VoPath;

use super::home::HomeFolder;
use crate::{
    error::{Kind, Result},
    namespace::{ExposureId, NodeKind},
    owner::PathKey,
    platform,
    store::{Store, Table},
};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root {
    /// An absolute path with no symlinks in it.
    pub path: PathBuf,
    pub kind: NodeKind,
    /// The path was a mount point. If it no longer is, the disk counts as unmounted, not as empty.
    pub mounted: bool,
}

impl Root {
    /// Checks that `given` can be exposed at `at` by the peer whose home is `home`.
    pub fn inspect(given: &Path, at: &VoPath, home: &Path) -> Result<Self> {
        let refuse = |why: &dyn std::fmt::Display| {
            Kind::Invalid.because(format_args!("cannot expose {}: {why}", given.display()))
        };
        let path = given.canonicalize().map_err(|cause| match cause.kind() {
            std::io::ErrorKind::NotFound => {
                refuse(&"it does not exist; check the path, or make the folder first")
            }
            _ => refuse(&cause),
        })?;
        if path.to_str().is_none() {
            return Err(refuse(&"its path is not UTF-8; expose a folder above it"));
        }
        if HomeFolder::open(home).map_err(|cause| refuse(&cause))?.contains(&PathKey::of(&path)) {
            return Err(refuse(
                &"it is in the peer's home, which holds its keys; choose another folder",
            ));
        }
        // Anyone who could open it would get the whole tree, with the rights of the user who mounted it.
        let overlaps = |mount: &PathBuf| mount.starts_with(&path) || path.starts_with(mount);
        if let Some(mount) = platform::fuse_mounts().into_iter().find(overlaps) {
            return Err(Kind::Conflict.because(format_args!(
                "cannot expose {}: the shared tree itself is mounted at {}; choose another folder",
                given.display(),
                mount.display()
            )));
        }
        let (kind, readable) = match path.metadata().map_err(|cause| refuse(&cause))? {
            found if found.is_dir() => (NodeKind::Folder, path.read_dir().map(drop)),
            _ if at.is_root() => {
                return Err(refuse(
                    &"the root must be a folder; give the file a path such as /name",
                ));
            }
            found if found.is_file() => (NodeKind::File, std::fs::File::open(&path).map(drop)),
            _ => return Err(refuse(&"it is neither a file nor a folder")),
        };
        readable.map_err(|cause| refuse(&cause))?;
        Ok(Self { mounted: platform::is_mount_point(&path), path, kind })
    }
}

/// The table's in-memory copy. Its rows are written in one batch with the log entries that announce
/// them.
pub struct Roots(RwLock<HashMap<ExposureId, Arc<Root>>>);

impl Roots {
    pub fn load(store: &Store) -> Result<Self> {
        let mount_points = platform::mount_points();
        let row = |(key, root): (String, Root)| {
            let damaged = || {
                Kind::Internal
                    .because(format_args!("the row {key:?} of the table Local is damaged"))
            };
            // The first release did not recognize a bind mount.
            let mounted = root.mounted || mount_points.contains(&root.path);
            Ok((
                ExposureId::from_key(&key).ok_or_else(damaged)?,
                Arc::new(Root { mounted, ..root }),
            ))
        };
        store
            .load(Table::Local)?
            .into_iter()
            .map(row)
            .collect::<Result<_>>()
            .map(|rows| Self(RwLock::new(rows)))
    }

    pub fn get(&self, id: &ExposureId) -> Option<Arc<Root>> {
        self.0.read().get(id).cloned()
    }

    pub fn ids(&self) -> Vec<ExposureId> {
        self.0.read().keys().cloned().collect()
    }

    /// The paths of `keys` in each exposure that holds them both.
    pub fn paths_of(&self, keys: [&PathKey; 2]) -> Vec<(ExposureId, [VoPath; 2])> {
        let in_root = |(id, root): (&ExposureId, &Arc<Root>)| {
            let top = PathKey::of(&root.path);
            let path_of = |key: &PathKey| {
                let rest =
                    key.as_str().strip_prefix(top.as_str()).filter(|_| key.is_within(&top))?;
                let mut names = rest.split('/').filter(|name| !name.is_empty());
                names.try_fold(id.path.clone(), |path, name| path.join(name).ok())
            };
            Some((id.clone(), [path_of(keys[0])?, path_of(keys[1])?]))
        };
        self.0.read().iter().filter_map(in_root).collect()
    }

    pub fn insert(&self, id: ExposureId, root: Root) {
        self.0.write().insert(id, root.into());
    }

    pub fn remove(&self, id: &ExposureId) {
        self.0.write().remove(id);
    }
}
