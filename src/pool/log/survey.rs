//! Lists the parts of the log that the branches hold. A branch can list any name, so only an object
//! that decrypts is believed.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use bytes::Bytes;
use futures_util::{TryStreamExt, future::join_all};

use super::{
    markers,
    segment::{LogRecord, LogSegment},
};
use crate::{
    error::{Kind, Result, blocking},
    pool::directory::Position,
    shard::{BlobStore, Branch, BranchNo, ObjectGroup, ObjectName, OpenError},
};

const MAX_METADATA_OBJECTS: usize = 200_000;
/// A branch is no longer asked once this many of the objects that it listed could not be read.
const MAX_FAILED_READS: u32 = 16;

pub struct Survey {
    blobs: Arc<BlobStore>,
    /// For each name, the branches that listed it.
    listed_by: HashMap<ObjectName, Vec<Arc<Branch>>>,
    /// The branches that hold a snapshot. A branch with none has been wiped, so the absence of a
    /// record there proves nothing.
    with_snapshot: HashSet<BranchNo>,
    failed_reads: HashMap<BranchNo, u32>,
}

/// Lists the segments and markers on a branch.
pub async fn list_metadata(branch: &Branch) -> Result<Vec<ObjectName>> {
    let list = async {
        let mut batches = branch.storage.list(ObjectGroup::Metadata).await?;
        let mut names = Vec::new();
        while let Some(batch) = batches.try_next().await? {
            names.extend(batch);
            if names.len() > MAX_METADATA_OBJECTS {
                return Err(Kind::Unavailable
                    .because("the branch lists more objects than a pool's log can have"));
            }
        }
        Ok(names)
    };
    branch.monitored(list).await
}

impl Survey {
    /// Surveys the branches that are up.
    pub async fn take(blobs: &Arc<BlobStore>) -> Self {
        let mut branches = blobs.branches();
        branches.retain(|branch| branch.is_up());
        let listings = join_all(branches.iter().map(|branch| list_metadata(branch))).await;
        let mut listed_by = HashMap::<_, Vec<_>>::new();
        let mut with_snapshot = HashSet::new();
        for (branch, names) in branches.iter().zip(listings) {
            let names = names.unwrap_or_default();
            if LogSegment::complete_among(names.iter()).iter().any(LogSegment::is_snapshot) {
                with_snapshot.insert(branch.number);
            }
            for name in names {
                listed_by.entry(name).or_default().push(branch.clone());
            }
        }
        Self { blobs: blobs.clone(), listed_by, with_snapshot, failed_reads: HashMap::new() }
    }

    /// The branches that can be trusted to have listed everything that was written to them.
    pub fn reliable_branches(&self) -> HashSet<BranchNo> {
        self.with_snapshot
            .iter()
            .copied()
            .filter(|number| !self.failed_reads.contains_key(number))
            .collect()
    }

    /// The segments of which every part is listed by some branch, oldest first.
    pub fn segments(&self) -> Vec<LogSegment> {
        LogSegment::complete_among(self.listed_by.keys())
    }

    /// Reads and decrypts an object. Returns `None` if no branch has an intact copy.
    async fn read_object(&mut self, name: &ObjectName) -> Result<Option<Bytes>> {
        for branch in self.listed_by.get(name).into_iter().flatten() {
            if self.failed_reads.get(&branch.number) >= Some(&MAX_FAILED_READS) {
                continue;
            }
            let sealed = branch.get(name).await.ok().flatten();
            match sealed.map(|sealed| self.blobs.key.open(name, sealed)) {
                Some(Ok(object)) => return Ok(Some(object)),
                Some(Err(OpenError::NewerFormat(error))) => return Err(error),
                _ => *self.failed_reads.entry(branch.number).or_default() += 1,
            }
        }
        Ok(None)
    }

    /// Whether some branch has an intact object of this name.
    pub async fn has(&mut self, name: &ObjectName) -> Result<bool> {
        Ok(self.read_object(name).await?.is_some())
    }

    /// Returns `None` if some part of the segment is intact on no branch.
    pub async fn read_segment(&mut self, segment: LogSegment) -> Result<Option<Vec<LogRecord>>> {
        let mut parts = Vec::new();
        for part in 0..segment.parts {
            let Some(part) = self.read_object(&segment.part_name(part)).await? else {
                return Ok(None);
            };
            parts.push(part);
        }
        blocking(move || LogSegment::decode(&parts)).await.map(Some)
    }

    /// Whether a complete segment or a watermark shows that the log has gone past `position`.
    pub async fn goes_past(&mut self, position: Position) -> Result<bool> {
        let segments =
            self.segments().into_iter().map(|segment| (segment.end, segment.part_name(0)));
        let watermarks = self
            .listed_by
            .keys()
            .filter_map(|name| Some((markers::parse_watermark(name)?, name.clone())));
        let later: Vec<_> = segments.chain(watermarks).filter(|(end, _)| *end > position).collect();
        for (_, name) in later {
            if self.has(&name).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
