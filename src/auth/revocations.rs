//! Keeps an older copy of the home from reviving a token or a link.
//!
//! A copy cannot know which tokens were revoked after it was made, so it ends all of them once it
//! finds out that it is a copy. Each revocation leaves two traces by which it can:
//!
//! - It renames the *marker*, an empty file. A copy of that file has another time of birth, and a copy
//!   that is written over the home leaves the later name in place. This shows at start-up.
//! - It adds an entry to the peer's log, which comes back from other peers. This shows even after a
//!   snapshot of the whole disk was rolled back.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io,
    path::PathBuf,
    sync::Arc,
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use voms::{PeerId, Serial};

use super::BearerTokens;
use crate::{
    error::{Error, Result, blocking},
    gossip::Gossip,
    state::{Announcement, Incident},
    store::{Batch, Table},
};

const ROW_KEY: &str = "traces";

/// The traces that the revocations in this database have left.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Traces {
    /// The marker is named by this number, or after a crash by a lower one.
    count: u64,
    /// This is `None` on a disk that keeps no times of birth.
    marker_born: Option<Timestamp>,
    announced: BTreeSet<Serial>,
}

impl Traces {
    fn rows(&self) -> Batch {
        let mut rows = Batch::default();
        rows.put(Table::Revocations, ROW_KEY, self);
        rows
    }
}

/// The folder that holds the marker. The methods block.
#[derive(Clone)]
struct MarkerFolder(PathBuf);

impl MarkerFolder {
    fn path(&self, count: u64) -> PathBuf {
        self.0.join(count.to_string())
    }

    fn counts(&self) -> Vec<u64> {
        let entries = self.0.read_dir().into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
    }

    fn born(&self, count: u64) -> Option<Timestamp> {
        self.path(count).metadata().ok()?.created().ok()?.try_into().ok()
    }

    fn matches(&self, traces: &Traces) -> bool {
        matches!(self.counts()[..], [count]
            if count <= traces.count && traces.marker_born.is_none_or(|born| self.born(count) == Some(born)))
    }

    fn failed(&self, cause: io::Error) -> Error {
        Error::of_own_io(&cause, self.0.display())
    }

    /// Replaces any markers with a new one, and returns its time of birth.
    fn replace(&self, count: u64) -> Result<Option<Timestamp>> {
        let _ = fs::remove_dir_all(&self.0);
        voms::file::create_dir(&self.0)?;
        let path = self.path(count);
        let created = File::create(&path).and_then(|_| voms::file::sync_parent(&path));
        created.map_err(|cause| self.failed(cause))?;
        Ok(self.born(count))
    }

    fn rename_to(&self, count: u64) -> Result<()> {
        let [old] = self.counts()[..] else { return Ok(()) };
        let path = self.path(count);
        let renamed =
            fs::rename(self.path(old), &path).and_then(|()| voms::file::sync_parent(&path));
        renamed.map_err(|cause| self.failed(cause))
    }
}

pub struct Revocations {
    /// Whether the home turned out to be a copy at this start.
    pub is_copy: bool,
    tokens: Arc<BearerTokens>,
    gossip: Gossip,
    me: PeerId,
    marker: MarkerFolder,
    progress: Mutex<Progress>,
}

struct Progress {
    traces: Traces,
    needs_marker: bool,
    /// Tokens were ended because the home is a copy, and that is not stored yet.
    has_ended_tokens: bool,
}

impl Revocations {
    /// If the home is a copy, its tokens are refused from here on. This stores nothing, so that it
    /// works on a full disk.
    pub fn open(
        folder: PathBuf,
        tokens: Arc<BearerTokens>,
        gossip: Gossip,
        me: PeerId,
    ) -> Result<Self> {
        let marker = MarkerFolder(folder);
        let traces = tokens.store.get::<Traces>(Table::Revocations, ROW_KEY)?;
        let is_copy = match &traces {
            Some(traces) => !marker.matches(traces),
            None => marker.counts().iter().any(|count| *count > 0),
        };
        let progress = Progress {
            needs_marker: is_copy || traces.is_none(),
            has_ended_tokens: is_copy && tokens.end_made_until(Timestamp::MAX),
            traces: traces.unwrap_or_default(),
        };
        Ok(Self { is_copy, tokens, gossip, me, marker, progress: progress.into() })
    }

    /// Leaves the traces of a revocation. `created` is when the token was made.
    pub async fn record(&self, created: Timestamp) -> Result<()> {
        let mut progress = self.progress.lock().await;
        self.apply_traces(&mut progress).await?;
        let earlier = self.tokens.replica.revocations(self.me);
        let latest = earlier.values().copied().fold(created, Timestamp::max);
        let id = Serial::random();
        let traces = &mut progress.traces;
        traces.count += 1;
        traces.announced = earlier.keys().copied().chain([id]).collect();
        let replaced = earlier.into_keys().map(|id| Announcement::Revocation(id, None));
        let announcements = replaced.chain([Announcement::Revocation(id, Some(latest))]);
        self.gossip.announce(announcements.collect(), traces.rows()).await?;
        let marker = self.marker.clone();
        let count = traces.count;
        blocking(move || marker.rename_to(count)).await
    }

    /// Ends the tokens that may have been revoked without this database's knowledge.
    pub async fn review(&self) -> Result<()> {
        self.apply_traces(&mut *self.progress.lock().await).await
    }

    async fn apply_traces(&self, progress: &mut Progress) -> Result<()> {
        let announced = self.tokens.replica.revocations(self.me);
        let unknown = announced.iter().filter(|(id, _)| !progress.traces.announced.contains(id));
        match unknown.map(|(_, latest)| *latest).max() {
            Some(latest) => progress.has_ended_tokens |= self.tokens.end_made_until(latest),
            None if progress.needs_marker => {}
            None => return Ok(()),
        }
        let Progress { needs_marker, has_ended_tokens, .. } = *progress;
        let mut traces =
            Traces { announced: announced.into_keys().collect(), ..progress.traces.clone() };
        let tokens = self.tokens.clone();
        let marker = self.marker.clone();
        let traces = blocking(move || {
            // The traces may match again only once the tokens are gone for good.
            tokens.remove_ended()?;
            if needs_marker {
                traces.marker_born = marker.replace(traces.count)?;
            }
            let mut rows = traces.rows();
            if has_ended_tokens {
                tracing::warn!("this home is a copy, so its tokens and links have ended");
                Incident::CopiedHome.record(tokens.clock.now(), &mut rows);
            }
            tokens.store.commit(rows).map(|()| traces)
        });
        *progress =
            Progress { traces: traces.await?, needs_marker: false, has_ended_tokens: false };
        Ok(())
    }
}
