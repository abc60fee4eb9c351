//! The cached blocks of large files that are read in parts.
//!
//! Each version has one sparse file. It joins the cached contents once it has every block. Until
//! then it does not outlive the peer's run, and so costs no sync.

use std::{
    collections::HashMap,
    fs::{self, File},
    ops::Range,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::Notify;
use voms::Serial;

use super::contents::{ContentCache, ContentKey, SpaceReservation};
use crate::{backend::Meta, pep::Permit, platform};

pub const BLOCK_BYTES: u64 = 256 << 10;
/// Each version keeps a file open.
const MAX_VERSIONS: usize = 256;
const IDLE_LIFETIME: Duration = Duration::from_secs(3600);

pub struct BlockCache {
    contents: Arc<ContentCache>,
    versions: Mutex<HashMap<ContentKey, Arc<BlockFile>>>,
}

pub struct BlockFile {
    pub key: ContentKey,
    pub meta: Meta,
    pub path: PathBuf,
    pub file: File,
    /// This is notified when a block arrives, and when a download ends.
    pub changed: Notify,
    /// Where the version was first read.
    permit: Permit,
    state: Mutex<BlockState>,
}

struct BlockState {
    /// For each block that is being fetched or has arrived, whether it has arrived.
    blocks: HashMap<u64, bool>,
    arrived: u64,
    space: SpaceReservation,
    last_used: Instant,
    /// The bytes that have been read in sequence, up to the latest read.
    sequence: Range<u64>,
}

pub fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES)
}

impl BlockCache {
    pub fn new(contents: Arc<ContentCache>) -> Self {
        Self { contents, versions: Mutex::default() }
    }

    pub fn get(&self, key: &ContentKey) -> Option<Arc<BlockFile>> {
        self.versions.lock().get(key).cloned()
    }

    /// Blocks may take half of the cache. When they do, the versions that were used longest ago are
    /// dropped, and last of all this one, to start again.
    pub fn open(&self, key: &ContentKey, permit: &Permit, meta: Meta) -> Option<Arc<BlockFile>> {
        let mut versions = self.versions.lock();
        while versions.len() > MAX_VERSIONS
            || versions.values().map(|one| one.bytes()).sum::<u64>() > self.contents.limit / 2
        {
            let age = |one: &&Arc<BlockFile>| (one.key == *key, one.state.lock().last_used);
            let oldest = versions.values().min_by_key(age)?.key.clone();
            versions.remove(&oldest);
        }
        if let Some(open) = versions.get(key) {
            return Some(open.clone());
        }
        let path = self.contents.blocks_path(Serial::random());
        let file = platform::private_file().read(true).write(true).create_new(true).open(&path);
        let state = BlockState {
            blocks: HashMap::new(),
            arrived: 0,
            space: SpaceReservation::new(&self.contents, 0),
            last_used: Instant::now(),
            sequence: 0..0,
        };
        let new = Arc::new(BlockFile {
            key: key.clone(),
            meta,
            file: file.ok()?,
            path,
            changed: Notify::new(),
            permit: permit.clone(),
            state: state.into(),
        });
        versions.insert(key.clone(), new.clone());
        Some(new)
    }

    /// Makes a version that has all its blocks one of the cached contents. This blocks.
    pub fn complete(&self, version: &BlockFile) {
        version.state.lock().space.release();
        self.contents.link_from(&version.key, &version.path);
        self.versions.lock().remove(&version.key);
    }

    /// Drops the versions that are unwanted, or have not been used for a long time.
    pub fn retain(&self, is_wanted: impl Fn(&Permit) -> bool) {
        self.versions.lock().retain(|_, version| {
            version.state.lock().last_used.elapsed() < IDLE_LIFETIME && is_wanted(&version.permit)
        });
    }
}

impl BlockFile {
    fn bytes(&self) -> u64 {
        self.state.lock().blocks.len() as u64 * BLOCK_BYTES
    }

    pub fn bytes_of(&self, blocks: &Range<u64>) -> Range<u64> {
        blocks.start * BLOCK_BYTES..(blocks.end * BLOCK_BYTES).min(self.meta.size)
    }

    /// Notes a read, and returns how many bytes have now been read in sequence. The kernel sends
    /// its own read-ahead slightly out of order.
    pub fn note_read(&self, range: &Range<u64>) -> u64 {
        let mut state = self.state.lock();
        state.last_used = Instant::now();
        let sequence = &mut state.sequence;
        if range.start.abs_diff(sequence.end) <= 2 * BLOCK_BYTES && range.start >= sequence.start {
            sequence.end = sequence.end.max(range.end);
        } else {
            *sequence = range.clone();
        }
        sequence.end - sequence.start
    }

    /// `Some(true)` if all of `blocks` have arrived, `Some(false)` if the rest are on their way, and
    /// `None` if nothing fetches one of them.
    pub fn has_arrived(&self, mut blocks: Range<u64>) -> Option<bool> {
        let state = self.state.lock();
        blocks.try_fold(true, |all, block| Some(*state.blocks.get(&block)? && all))
    }

    /// Marks those of `blocks` that nothing fetches yet as being fetched, and returns them in runs
    /// of at most `longest`. It marks none if the cache has no room.
    pub fn claim(&self, blocks: Range<u64>, longest: u64) -> Vec<Range<u64>> {
        let mut state = self.state.lock();
        let missing: Vec<_> = blocks.filter(|block| !state.blocks.contains_key(block)).collect();
        let bytes = (state.blocks.len() + missing.len()) as u64 * BLOCK_BYTES;
        let mut runs: Vec<Range<u64>> = Vec::new();
        if missing.is_empty() || state.space.grow_to(bytes).is_err() {
            return runs;
        }
        for block in missing {
            state.blocks.insert(block, false);
            match runs.last_mut().filter(|run| run.end == block && block - run.start < longest) {
                Some(run) => run.end += 1,
                None => runs.push(block..block + 1),
            }
        }
        runs
    }

    /// Returns whether the version now has all of its blocks.
    pub fn mark_arrived(&self, blocks: Range<u64>) -> bool {
        let mut state = self.state.lock();
        state.arrived += blocks.end - blocks.start;
        state.blocks.extend(blocks.map(|block| (block, true)));
        state.arrived == self.meta.size.div_ceil(BLOCK_BYTES)
    }

    /// Gives up those of the claimed `blocks` that have not arrived.
    pub fn release(&self, blocks: Range<u64>) {
        let mut state = self.state.lock();
        for block in blocks {
            if state.blocks.get(&block) == Some(&false) {
                state.blocks.remove(&block);
            }
        }
        self.changed.notify_waiters();
    }
}

impl Drop for BlockFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
