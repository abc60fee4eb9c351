//! Lists and lifts locks anywhere in the tree.

use std::{collections::HashSet, sync::Arc};

use futures_util::{StreamExt, TryStreamExt, stream};
use voms::VoPath;

use super::Files;
use crate::{
    backend::Lock,
    error::{Error, Kind, Result},
    owner::{
        locks::MAX_OWNER_BYTES,
        rules::{require_lock_admin, require_lock_admin_somewhere},
    },
    pep::{Permit, Subject},
};

const MAX_LISTED: usize = 10_000;
const MAX_GAPS: usize = 100;
/// How many exposures are asked at once.
const CONCURRENCY: usize = 8;

/// The permits that pass `require`. If there are some and none does, this is the first refusal.
fn admitted(permits: Vec<Permit>, require: fn(&Permit) -> Result<()>) -> Result<Vec<Permit>> {
    let (passed, refused): (Vec<_>, Vec<_>) =
        permits.into_iter().partition(|permit| require(permit).is_ok());
    if let ([], [first, ..]) = (&passed[..], &refused[..]) {
        require(first)?;
    }
    Ok(passed)
}

impl Files {
    /// The locks on, over and below `path` that the user may lift, sorted by path, and the reason
    /// for each exposure whose locks may be missing.
    pub async fn locks(
        &self,
        subject: &Arc<Subject>,
        path: &VoPath,
    ) -> Result<(Vec<Lock>, Vec<Error>)> {
        let mut permits = self.route(subject, path)?.permits;
        let below: Vec<_> = self.pep.view(|view| {
            let exposures = view.tree.under(path).filter(|exposure| exposure.path != *path);
            exposures.map(|exposure| exposure.path.clone()).collect()
        });
        for root in below.into_iter().collect::<HashSet<_>>() {
            permits.extend(self.route(subject, &root)?.permits.into_iter().filter(Permit::is_root));
        }
        let permits = admitted(permits, require_lock_admin_somewhere)?;
        let mut answers = stream::iter(permits)
            .map(|permit| async move { self.locks_of_layer(&permit).await })
            .buffer_unordered(CONCURRENCY);
        let mut locks = Vec::new();
        let mut gaps = Vec::new();
        while let Some((found, gap)) = answers.next().await {
            locks.extend(found);
            gaps.extend(gap.filter(|_| gaps.len() < MAX_GAPS));
            if locks.len() > MAX_LISTED {
                locks.truncate(MAX_LISTED);
                gaps.push(Kind::TooLarge.because(format_args!(
                    "there are more than {MAX_LISTED} locks: name a folder further down"
                )));
                break;
            }
        }
        locks.sort_by(|a, b| (&a.root, &a.token).cmp(&(&b.root, &b.token)));
        Ok((locks, gaps))
    }

    async fn locks_of_layer(&self, permit: &Permit) -> (Vec<Lock>, Option<Error>) {
        let mut locks = Vec::new();
        let listed = async {
            let mut all = self.backend(permit).locks(permit).await?.take(MAX_LISTED + 1);
            while let Some(lock) = all.try_next().await? {
                locks.push(within_limits(permit, lock));
            }
            Result::<_>::Ok(())
        };
        let gap = listed.await.err().map(|error| error.about(permit.path()));
        (locks, gap)
    }

    /// Ends the locks that cover `path`, whoever holds them, and returns them.
    pub async fn lift_locks(&self, subject: &Arc<Subject>, path: &VoPath) -> Result<Vec<Lock>> {
        let mut lifted = Vec::new();
        let mut failure = None;
        for permit in admitted(self.route(subject, path)?.permits, require_lock_admin)? {
            match self.backend(&permit).lift_locks(&permit).await {
                Ok(locks) => {
                    lifted.extend(locks.into_iter().map(|one| within_limits(&permit, one)))
                }
                Err(error) => failure = Some(error),
            }
        }
        if !lifted.is_empty() {
            return Ok(lifted);
        }
        Err(failure.unwrap_or_else(|| {
            Kind::NotFound.because(format_args!(
                "{path} has no lock that you may lift: see `vofs locks` for the path of each"
            ))
        }))
    }
}

/// An owner is trusted for its own exposure only, and not for the size of what it sends.
fn within_limits(permit: &Permit, lock: Lock) -> Lock {
    let cut = |text: &str| text[..text.floor_char_boundary(MAX_OWNER_BYTES)].to_owned();
    let root = permit.at(&lock.root).path().clone();
    Lock { root, owner: cut(&lock.owner), token: cut(&lock.token), ..lock }
}
