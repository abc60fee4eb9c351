//! Reads parts of large files through the block cache, and reads ahead of a sequential reader.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::TryStreamExt;

use super::download::request_range;
use crate::{
    backend::{Meta, read_range_at_owner},
    cache::{
        owners::OwnerAccess,
        recorder::Recorder,
        stores::{BLOCK_BYTES, BlockFile, Stores, blocks_of, disk_error},
    },
    error::Result,
    jobs::Jobs,
    pep::Permit,
    platform,
    streams::read_file,
};

/// A reader gets as much ahead as it has read in sequence, up to this.
const MAX_BYTES_AHEAD: u64 = 32 << 20;
const MAX_BLOCKS_PER_REQUEST: u64 = 32;

#[derive(Clone)]
pub struct BlockReader {
    pub stores: Arc<Stores>,
    pub owners: OwnerAccess,
    pub recorder: Arc<Recorder>,
    pub jobs: Jobs,
}

impl BlockReader {
    /// Reads `range` of the version `meta`, which its owner has at the permit's path.
    pub async fn read(&self, permit: &Permit, meta: Meta, range: Range<u64>) -> Result<Bytes> {
        if let Some(key) = self.stores.content_key(permit, &meta) {
            if self.stores.contents.is_complete(&key)
                && let Some(content) = self.stores.contents.open_version(&key)
            {
                return read_file(content.file, |file| file, range).await;
            }
            if let Some(version) = self.stores.blocks.open(&key, permit, meta)
                && self.fetch(&version, permit, &range).await
            {
                return read_file(version, |version| &version.file, range).await;
            }
        }
        // This either works without the cache, or says why the blocks could not be fetched.
        read_range_at_owner(self.owners.if_online()?, permit, meta, range).await
    }

    /// Returns whether the blocks of `range` are there.
    async fn fetch(&self, version: &Arc<BlockFile>, permit: &Permit, range: &Range<u64>) -> bool {
        let needed = blocks_of(range);
        let in_sequence = version.note_read(range) - (range.end - range.start);
        let ahead = in_sequence.min(MAX_BYTES_AHEAD).min(self.stores.contents.limit / 8);
        // The window moves in steps, so that each request is for a good part of it.
        let step = (ahead / 4).next_power_of_two().max(BLOCK_BYTES);
        let end = ((range.end + ahead) / step * step).clamp(range.end, version.meta.size);
        for blocks in [needed.clone(), needed.end..end.div_ceil(BLOCK_BYTES)] {
            for run in version.claim(blocks, MAX_BLOCKS_PER_REQUEST) {
                let claim = Claim { version: version.clone(), blocks: run };
                let reader = self.clone();
                let permit = permit.clone();
                self.jobs.spawn(async move { _ = reader.download(claim, &permit).await });
            }
        }
        loop {
            let changed = version.changed.notified();
            match version.has_arrived(needed.clone()) {
                Some(false) => changed.await,
                arrived => return arrived.is_some(),
            }
        }
    }

    async fn download(&self, claim: Claim, permit: &Permit) -> Result<()> {
        let version = &claim.version;
        let range = version.bytes_of(&claim.blocks);
        let mut bytes = request_range(&self.owners, permit, version.meta, &range).await?;
        let mut offset = range.start;
        let mut next_block = claim.blocks.start;
        while let Some(chunk) = bytes.try_next().await? {
            // The file is never synced here, so this only copies to memory.
            platform::write_all_at(&version.file, &chunk, offset)
                .map_err(|cause| disk_error(&version.path, &cause))?;
            offset += chunk.len() as u64;
            let end = if offset == range.end { claim.blocks.end } else { offset / BLOCK_BYTES };
            if end > next_block {
                if version.mark_arrived(next_block..end) {
                    self.stores.blocks.complete(version);
                    self.recorder.record_contents(permit, version.meta);
                }
                version.changed.notify_waiters();
                next_block = end;
            }
        }
        Ok(())
    }
}

/// Blocks that one download has promised. Dropping this releases those that it has not delivered.
struct Claim {
    version: Arc<BlockFile>,
    blocks: Range<u64>,
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.version.release(self.blocks.clone());
    }
}
