//! Writes a file's contents to the branches, before the directory refers to them.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

use super::{
    Pool,
    directory::Body,
    maintenance::{GarbageCollector, ReviewReason, Sweeper},
};
use crate::{
    error::{Kind, Result},
    shard::{BlobRef, Layout},
    streams::ByteStream,
};

/// Contents that are on the branches, and are not deleted while this value lives. Once it is
/// dropped, they are garbage unless a file refers to them.
pub struct StagedBlob {
    pub body: Body,
    garbage: Arc<GarbageCollector>,
    _reference: BlobRef,
}

impl Drop for StagedBlob {
    fn drop(&mut self) {
        self.garbage.add(self.body.blob.clone());
    }
}

/// On drop, requests a sweep for orphaned shards if the write has begun and has not finished.
struct UnfinishedWrite<'a> {
    sweeper: &'a Sweeper,
    may_leave_orphans: bool,
    received: &'a Mutex<blake3::Hasher>,
}

impl Drop for UnfinishedWrite<'_> {
    fn drop(&mut self) {
        if self.may_leave_orphans && self.received.lock().count() > 0 {
            self.sweeper.request();
        }
    }
}

impl Pool {
    /// Stages the contents of a file called `name`, by the rule that matches that name and their
    /// size.
    pub(super) async fn stage(
        self: &Arc<Self>,
        name: &str,
        length: Option<u64>,
        bytes: ByteStream,
    ) -> Result<StagedBlob> {
        let layout = self.config()?.layout_for(name, length.unwrap_or(0)).clone();
        self.check_space(&layout, length.unwrap_or(0)).await?;
        let staged = self.stage_with_layout(layout, length, bytes).await?;
        let blob = &staged.body.blob;
        let size = blob.size;
        let layout = self.config()?.layout_for(name, size).clone();
        if layout == blob.layout {
            return Ok(staged);
        }
        // The size was not known in advance, and has turned out to match another rule.
        let bytes = self.blobs.read(blob.clone(), self.blobs.reference(blob.id), 0..size).await?;
        self.stage_with_layout(layout, Some(size), bytes).await
    }

    /// Refuses contents that cannot fit before they are sent. The size of compressed contents is
    /// not known yet, and the write itself explains a lack of branches.
    async fn check_space(self: &Arc<Self>, layout: &Layout, length: u64) -> Result<()> {
        let free = || self.branches.free_space_at(layout.level);
        let lacks_room =
            || !layout.compress && free() < length && self.blobs.check_level(layout).is_ok();
        if lacks_room() {
            self.maintenance.monitor.add_open_offers(self, ReviewReason::BranchesNeeded).await;
            self.blobs.probe().await;
        }
        if lacks_room() {
            // The shards of a failed write may have arrived only after the last sweep.
            self.maintenance.sweeper.request();
            return Err(Kind::Full.because(format_args!(
                "the file needs {length} bytes, and {} has {} free at the level {}{}",
                self.path,
                free(),
                layout.level,
                self.blobs.describe_problems()
            )));
        }
        Ok(())
    }

    pub(super) async fn stage_with_layout(
        self: &Arc<Self>,
        layout: Layout,
        length: Option<u64>,
        bytes: ByteStream,
    ) -> Result<StagedBlob> {
        if self.blobs.check_level(&layout).is_err() {
            // A member may have made an offer a moment ago.
            self.maintenance.monitor.add_open_offers(self, ReviewReason::BranchesNeeded).await;
        }
        let hasher = Arc::new(Mutex::new(blake3::Hasher::new()));
        let mut unfinished = UnfinishedWrite {
            sweeper: &self.maintenance.sweeper,
            may_leave_orphans: true,
            received: &hasher,
        };
        let stream_hasher = hasher.clone();
        let bytes = bytes.inspect_ok(move |chunk| {
            stream_hasher.lock().update(chunk);
        });
        let (blob, reference) = self.blobs.write(layout, length, bytes.boxed()).await?;
        unfinished.may_leave_orphans = false;
        let body = Body { blob: blob.into(), blake3: hasher.lock().finalize().to_string() };
        Ok(StagedBlob { body, garbage: self.maintenance.garbage.clone(), _reference: reference })
    }
}
