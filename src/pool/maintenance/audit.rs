//! Reads every shard now and then, and notes what is damaged for the replicator. Its place, its
//! findings and how long each branch has been silent outlast a crash.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc, time::Duration};

use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use voms::file;

use crate::pool::{
    directory::NodeId,
    keeper::Pool,
    maintenance::chore::{Chore, Every},
    status::{Job, JobKind},
};
use crate::{
    error::{Result, blocking},
    shard::{BlobStore, BranchNo, ShardLocation, VerifyCounts},
};

const SAVE_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Notes {
    /// The file and the stripe that come next, while an audit is under way.
    cursor: Option<(NodeId, u64)>,
    /// When the last one ended.
    ended: Option<Timestamp>,
    /// When the first is due from.
    since: Option<Timestamp>,
    damage: Vec<ShardLocation>,
    silent_since: BTreeMap<BranchNo, Timestamp>,
}

pub struct Auditor {
    pub chore: Chore,
    file: PathBuf,
    notes: Mutex<Notes>,
    saved: Mutex<Notes>,
    save: Every,
    running: tokio::sync::Mutex<()>,
    pub job: Mutex<Option<Job>>,
}

impl Auditor {
    /// Notes that cannot be read cost only time, so they are begun anew.
    pub fn load(file: PathBuf, array: &BlobStore) -> Self {
        let saved: Notes = file::load(&file).ok().flatten().unwrap_or_default();
        saved.damage.iter().for_each(|damage| array.damaged.insert(*damage));
        let notes = Notes { since: saved.since.or(Some(Timestamp::now())), ..saved.clone() };
        Self {
            chore: Chore::default(),
            file,
            notes: notes.into(),
            saved: saved.into(),
            save: Every::default(),
            running: Default::default(),
            job: Mutex::default(),
        }
    }

    /// Has an audit begin, unless one is under way.
    pub fn urge(&self) {
        self.notes.lock().cursor.get_or_insert((0, 0));
    }

    pub fn ended(&self) -> Option<Timestamp> {
        self.notes.lock().ended
    }

    /// Takes in whether a branch is down now, and says for how long it has been.
    pub fn silent_for(&self, branch: BranchNo, is_down: bool) -> Option<SignedDuration> {
        let (since, now) = (&mut self.notes.lock().silent_since, Timestamp::now());
        if !is_down {
            since.remove(&branch);
            return None;
        }
        Some(now.duration_since(*since.entry(branch).or_insert(now)).max(SignedDuration::ZERO))
    }
}

impl Pool {
    pub(in crate::pool) async fn save_progress(self: &Arc<Self>) -> Result<()> {
        let pool = self.clone();
        blocking(move || {
            let (auditor, mut saved) = (&pool.auditor, pool.auditor.saved.lock());
            // The place first, so that all that was found before it is saved with it.
            let notes = auditor.notes.lock().clone();
            let notes = Notes { damage: pool.array.damaged.all(), ..notes };
            if *saved != notes {
                file::save(&auditor.file, &notes)?;
                *saved = notes;
            }
            Ok(())
        })
        .await
    }

    pub(in crate::pool) async fn audit_if_due(self: &Arc<Self>) -> Result<()> {
        let (Ok(config), Ok(_running)) = (self.config(), self.auditor.running.try_lock()) else {
            return Ok(());
        };
        let Notes { cursor, ended, since, .. } = self.auditor.notes.lock().clone();
        let is_due = ended
            .or(since)
            .is_some_and(|last| Timestamp::now().duration_since(last) >= config.care.audit_every);
        if self.is_kept()
            && self.is_sure.load(std::sync::atomic::Ordering::SeqCst)
            && (cursor.is_some() || is_due)
        {
            self.go_on_auditing().await?;
        }
        self.save_progress().await
    }

    /// Checks every shard, from the start, once any audit that is under way has ended.
    pub async fn audit(self: &Arc<Self>) -> Result<crate::pool::Audited> {
        self.get_ready().await?;
        let _running = self.auditor.running.lock().await;
        self.array.probe().await;
        self.auditor.notes.lock().cursor = None;
        self.go_on_auditing().await
    }

    async fn go_on_auditing(self: &Arc<Self>) -> Result<crate::pool::Audited> {
        let audited = self.audit_files().await;
        *self.auditor.job.lock() = None;
        let (audited, mut notes) = (audited?, self.auditor.notes.lock().clone());
        (notes.cursor, notes.ended) = (None, Some(Timestamp::now()));
        *self.auditor.notes.lock() = notes;
        self.save_progress().await?;
        self.replicator.expect_strays();
        // The directory's own copies are not checked, but made anew.
        let _ = self.send_snapshot().await;
        Ok(audited)
    }

    async fn audit_files(self: &Arc<Self>) -> Result<crate::pool::Audited> {
        let (auditor, pace) = (&self.auditor, self.pace());
        let (mut next, mut first_stripe) = *auditor.notes.lock().cursor.get_or_insert((0, 0));
        let (all, left) = self.read().map(|directory| {
            (directory.files_from(0).count(), directory.files_from(next).count())
        })?;
        let (mut job, mut faults) = (
            Job { kind: JobKind::Audit, files: all - left, files_total: all, bytes: 0 },
            VerifyCounts::default(),
        );
        while let Some(id) =
            self.read().map(|directory| directory.files_from(next).next().map(|(id, ..)| id))?
        {
            self.require_kept()?;
            if let Some((_, blob, _lease)) = self.hold(id) {
                for stripe in if id == next { first_stripe } else { 0 }..blob.stripe_count() {
                    self.array.verify_stripe(&blob, stripe, &pace, &mut faults).await?;
                    auditor.notes.lock().cursor = Some((id, stripe + 1));
                    *auditor.job.lock() = Some(Job { bytes: pace.total_bytes(), ..job });
                    if auditor.save.is_due(SAVE_EVERY) {
                        self.save_progress().await?;
                    }
                }
            }
            job.files += 1;
            let Some(after) = id.checked_add(1) else { break };
            (next, first_stripe) = (after, 0);
        }
        Ok(crate::pool::Audited { files: job.files, bytes: pace.total_bytes(), faults })
    }
}
