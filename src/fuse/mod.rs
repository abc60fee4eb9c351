//! The FUSE mounts of a peer. A mount acts as the peer's own user, and `docs/mount.md` describes
//! what programs see on it.
//!
//! [`Mounts`] starts and stops them, and remembers them across restarts.

#[cfg_attr(target_os = "linux", path = "linux/mod.rs")]
#[cfg_attr(not(target_os = "linux"), path = "unsupported.rs")]
mod system;

mod layout;

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
};

pub use layout::{Mapping, MountSpec};
use serde::{Deserialize, Serialize};
use system::Mounted;
use tokio::sync::Mutex;
use voms::file;

use crate::{
    error::{Cause, Error, Kind, Result, blocking},
    mounting::{check_mount_point, resolve_mount_point},
    peer::{Home, Peer},
    platform,
};

#[derive(Default, Serialize, Deserialize)]
struct MountsFile {
    mounts: Vec<MountSpec>,
}

impl file::Document for MountsFile {
    const FORMAT: u32 = 1;
}

#[derive(Debug, Serialize, Deserialize)]
pub struct MountInfo {
    #[serde(flatten)]
    pub spec: MountSpec,
    /// Why the folder is not mounted now, if it is not.
    pub problem: Option<String>,
}

struct Mount {
    spec: MountSpec,
    mounted: Result<Mounted>,
}

impl Mount {
    fn problem(&self) -> Option<String> {
        match &self.mounted {
            Ok(mounted) if mounted.has_ended() => Some("another program has unmounted it".into()),
            Ok(_) => None,
            Err(error) => Some(error.message.clone()),
        }
    }
}

pub struct Mounts {
    peer: Arc<Peer>,
    file: PathBuf,
    by_dir: Mutex<BTreeMap<PathBuf, Mount>>,
}

impl Mounts {
    pub fn new(peer: Arc<Peer>) -> Arc<Self> {
        Arc::new(Self { file: peer.home.file(Home::MOUNTS), peer, by_dir: Mutex::default() })
    }

    /// Mounts again what was mounted when the peer last ran. A failure shows in [`Mounts::list`].
    pub async fn restore(&self) -> Result<()> {
        if file::is_damaged(&self.file) {
            tracing::warn!("{} is damaged: run `vofs mount` again", self.file.display());
            return Ok(());
        }
        let MountsFile { mounts } = file::load(&self.file)?.unwrap_or_default();
        let mut by_dir = self.by_dir.lock().await;
        for spec in mounts {
            let mounted = self.start(spec.clone()).await;
            if let Err(error) = &mounted {
                tracing::warn!("{error}");
            }
            by_dir.insert(spec.dir.clone(), Mount { spec, mounted });
        }
        Ok(())
    }

    /// Returns once the mount is usable. Fails with [`Cause::Unsupported`] if FUSE is not.
    pub async fn mount(&self, mut spec: MountSpec) -> Result<MountInfo> {
        spec.check()?;
        spec.dir = resolved(&spec.dir).await?;
        let subject = &self.peer.auth.own_subject;
        for path in spec.shared_paths() {
            match self.peer.files.stat_or_drop_box(subject, path).await {
                Ok(entry) if entry.meta.is_folder() || Some(path) != spec.path.as_ref() => {}
                Ok(_) => return Err(Cause::NotFolder.because(format_args!("{path} is a file"))),
                Err(error) if error.is_offline() => {}
                Err(error) => return Err(error),
            }
        }
        let mut by_dir = self.by_dir.lock().await;
        if by_dir.get(&spec.dir).is_some_and(|old| old.problem().is_some()) {
            stop(by_dir.remove(&spec.dir)).await;
        }
        let mounted = Ok(self.start(spec.clone()).await?);
        by_dir.insert(spec.dir.clone(), Mount { spec: spec.clone(), mounted });
        if let Err(error) = self.save(&by_dir).await {
            stop(by_dir.remove(&spec.dir)).await;
            return Err(error);
        }
        Ok(MountInfo { spec, problem: None })
    }

    async fn start(&self, spec: MountSpec) -> Result<Mounted> {
        let dir = spec.dir.clone();
        let exposed = self.peer.exposures.local_paths();
        blocking(move || {
            platform::clear_dead_mount(&dir);
            check_mount_point(&dir, &exposed)?;
            std::fs::create_dir_all(&dir).map_err(|cause| {
                Error::of_io(&cause, format_args!("cannot make {}", dir.display()))
            })
        })
        .await?;
        Mounted::start(self.peer.clone(), spec).await
    }

    /// Fails while a program uses the mount. Its changes stay in the queue if their owner is away.
    pub async fn unmount(&self, dir: &Path) -> Result<()> {
        let dir = resolved(dir).await?;
        let mut by_dir = self.by_dir.lock().await;
        let Some(mount) = by_dir.get(&dir) else {
            return Err(Kind::NotFound
                .because(format_args!("no shared tree is mounted at {}", dir.display())));
        };
        if mount.problem().is_none() {
            let busy = dir.clone();
            blocking(move || {
                platform::unmount_fuse(&busy, false).map_err(|cause| {
                    Cause::Busy.because(format_args!(
                        "cannot unmount {}: {cause}; close its files, and leave it in every shell",
                        busy.display()
                    ))
                })
            })
            .await?;
        }
        stop(by_dir.remove(&dir)).await;
        self.save(&by_dir).await
    }

    async fn save(&self, by_dir: &BTreeMap<PathBuf, Mount>) -> Result<()> {
        let mounts = by_dir.values().map(|mount| mount.spec.clone()).collect();
        let path = self.file.clone();
        blocking(move || Ok(file::save(&path, &MountsFile { mounts })?)).await
    }

    pub async fn list(&self) -> Vec<MountInfo> {
        let describe = |one: &Mount| MountInfo { spec: one.spec.clone(), problem: one.problem() };
        self.by_dir.lock().await.values().map(describe).collect()
    }

    /// Returns once every file that has been closed is in the queue or at its owner.
    pub async fn settle(&self) {
        for mount in self.by_dir.lock().await.values() {
            if let Ok(mounted) = &mount.mounted {
                mounted.settle().await;
            }
        }
    }

    /// Unmounts everything, until the next [`Mounts::restore`].
    pub async fn close(&self) {
        for mount in std::mem::take(&mut *self.by_dir.lock().await).into_values() {
            stop(Some(mount)).await;
        }
    }
}

/// Keeps a peer that is not running from mounting `dir` when it starts. Returns whether it would have.
pub fn forget_mount(home: &Home, dir: &Path) -> Result<bool> {
    let path = home.file(Home::MOUNTS);
    let MountsFile { mut mounts } = file::load(&path)?.unwrap_or_default();
    let was_listed = mounts.extract_if(.., |spec| spec.dir == dir).count() > 0;
    if was_listed {
        file::save(&path, &MountsFile { mounts })?;
    }
    Ok(was_listed)
}

async fn stop(mount: Option<Mount>) {
    if let Some(Mount { mounted: Ok(mounted), .. }) = mount {
        mounted.stop().await;
    }
}

async fn resolved(dir: &Path) -> Result<PathBuf> {
    if !dir.is_absolute() {
        return Err(Kind::Invalid.because(format_args!("{} is not absolute", dir.display())));
    }
    let dir = dir.to_owned();
    blocking(move || resolve_mount_point(&dir).map_err(|cause| Error::of_io(&cause, dir.display())))
        .await
}
