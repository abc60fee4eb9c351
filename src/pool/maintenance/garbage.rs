//! Deletes the shards of blobs that no file refers to any more.
//!
//! The candidates are kept only in memory. A sweep finds the shards of those that a crash loses.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use super::Sweeper;
use crate::{
    error::Result,
    pool::log::ReplicatedLog,
    shard::{Blob, BlobId},
};

pub struct GarbageCollector {
    log: Arc<ReplicatedLog>,
    sweeper: Arc<Sweeper>,
    /// The blobs that may no longer be needed.
    candidates: Mutex<HashMap<BlobId, Arc<Blob>>>,
}

impl GarbageCollector {
    pub fn new(log: Arc<ReplicatedLog>, sweeper: Arc<Sweeper>) -> Arc<Self> {
        Arc::new(Self { log, sweeper, candidates: Mutex::default() })
    }

    /// Has `blob` deleted once nobody reads or writes it, unless a file refers to it then.
    pub fn add(&self, blob: Arc<Blob>) {
        self.candidates.lock().insert(blob.id, blob);
    }

    /// Deletes the candidates that are garbage, and returns whether there were any. Shards are
    /// deleted only once the branches have the change that released them.
    pub async fn collect(&self) -> Result<bool> {
        let blobs = self.log.blobs();
        // The references must be read before the directory: a writer drops its reference only after
        // its blob is in the directory.
        let referenced = blobs.referenced();
        let mut garbage: Vec<_> = self
            .candidates
            .lock()
            .extract_if(|id, _| !referenced.contains(id))
            .map(|(_, blob)| blob)
            .collect();
        let position = {
            let directory = self.log.directory()?;
            garbage.retain(|blob| directory.blob(blob.id).is_none() && blob.size > 0);
            directory.position
        };
        // A reader may have taken a reference between those two checks.
        let referenced = blobs.referenced();
        for blob in garbage.extract_if(.., |blob| referenced.contains(&blob.id)) {
            self.add(blob);
        }
        if garbage.is_empty() {
            return Ok(false);
        }
        if let Err(error) = self.log.replicate_up_to(position).await {
            self.sweeper.request();
            return Err(error);
        }
        blobs.damaged.retain(|shard| !garbage.iter().any(|blob| blob.id == shard.blob));
        let garbage: Vec<Blob> = garbage.into_iter().map(Arc::unwrap_or_clone).collect();
        blobs.delete(&garbage).await;
        Ok(true)
    }
}
