//! The progress of maintenance: what `vofs pool status` shows of it, and what survives a crash.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc};

use jiff::Timestamp;
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use voms::file;

use crate::{
    error::{Result, blocking},
    pool::directory::NodeId,
    shard::{BlobStore, BranchNo, ShardLocation},
};

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TaskKind {
    Audit,
    Repair,
    Migration,
}

/// How far a running audit, repair or migration has come.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct TaskProgress {
    pub kind: TaskKind,
    pub files: usize,
    pub files_total: usize,
    pub bytes: u64,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct SavedProgress {
    /// The file and the stripe to check next, while an audit is in progress.
    #[serde(rename = "cursor")]
    pub audit_cursor: Option<(NodeId, u64)>,
    #[serde(rename = "ended")]
    pub last_audit_finished: Option<Timestamp>,
    /// When this file was started. The first audit is due one audit period later.
    #[serde(rename = "since")]
    pub created: Option<Timestamp>,
    /// The blob store tracks these while the peer runs, and they are copied here for saving.
    #[serde(rename = "damage")]
    damaged_shards: Vec<ShardLocation>,
    #[serde(rename = "silent_since")]
    pub down_since: BTreeMap<BranchNo, Timestamp>,
}

impl file::Document for SavedProgress {
    const FORMAT: u32 = 1;
}

/// Keeps a [`SavedProgress`] in memory, and in a file in the home.
pub struct ProgressFile {
    path: PathBuf,
    blobs: Arc<BlobStore>,
    current: Mutex<SavedProgress>,
    on_disk: Mutex<SavedProgress>,
}

impl ProgressFile {
    /// Losing the progress costs only time, so a file that cannot be read is started afresh. This
    /// blocks.
    pub fn load(path: PathBuf, blobs: Arc<BlobStore>, now: Timestamp) -> Arc<Self> {
        let on_disk: SavedProgress = file::load(&path).ok().flatten().unwrap_or_default();
        for shard in &on_disk.damaged_shards {
            blobs.damaged.insert(*shard);
        }
        let mut current = on_disk.clone();
        current.created.get_or_insert(now);
        Arc::new(Self { path, blobs, current: current.into(), on_disk: on_disk.into() })
    }

    pub fn lock(&self) -> MutexGuard<'_, SavedProgress> {
        self.current.lock()
    }

    /// Writes the file if the progress has changed.
    pub async fn save(self: &Arc<Self>) -> Result<()> {
        let this = self.clone();
        blocking(move || {
            let mut on_disk = this.on_disk.lock();
            // The cursor is read first, so that all damage found before it is saved with it.
            let mut progress = this.lock().clone();
            progress.damaged_shards = this.blobs.damaged.all();
            if *on_disk != progress {
                file::save(&this.path, &progress)?;
                *on_disk = progress;
            }
            Ok(())
        })
        .await
    }
}
