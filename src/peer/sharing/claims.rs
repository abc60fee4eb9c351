//! Records exposures at the authority: a claim on a free path, or a placement under another user's
//! claim. What cannot be recorded while the authority is unreachable is recorded later.

use std::{collections::HashSet, sync::Arc};

use voms::{Change, Claim, Right, VoPath};

use super::Exposures;
use crate::{
    error::{Kind, Result},
    namespace::{Exposure, ExposureId, View},
    store::Batch,
};

impl Exposures {
    /// Returns the claim that will govern an exposure at `path`. That is `None` if the path is free
    /// and the authority is unreachable.
    pub(super) async fn claim_for(
        &self,
        path: &VoPath,
        stamp: u64,
        notes: &mut Vec<String>,
    ) -> Result<Option<Claim>> {
        let user = self.own_user();
        let known = self.pep.view(|view| view.state.claim_over(path).cloned());
        if known.as_ref().is_some_and(|claim| claim.holder == *user) {
            return Ok(known);
        }
        let unreachable = match self.place(path, stamp).await {
            Err(error) if error.kind == Kind::Unavailable => error,
            placed => return placed,
        };
        let may_insert = || self.pep.view(|view| view.judge.rights(user, path)).has(Right::Insert);
        match known {
            Some(claim) if may_insert() => Ok(Some(claim)),
            Some(claim) => Err(Kind::Denied.because(claim.refusal(user, path))),
            None if path.is_root() => Err(unreachable),
            None => {
                notes.push(format!(
                    "the authority is unreachable, so only you can open {path} until your claim \
                     is recorded"
                ));
                Ok(None)
            }
        }
    }

    async fn place(&self, path: &VoPath, stamp: u64) -> Result<Option<Claim>> {
        let change = Change::Place { path: path.clone(), stamp };
        Ok(self.authority.change(&self.authority.own_subject, change).await?.claim)
    }

    /// Makes the `local` table, this peer's log and the authority's records agree.
    pub async fn reconcile(&self) -> Result<()> {
        let changing = self.change_lock.lock().await;
        let own: Vec<_> =
            self.pep.view(|view| self.own_under(view, &VoPath::root()).cloned().collect());
        // A home that was restored from an old copy gets its newer log from other peers, but not
        // its newer table. An exposure that only one of the two has is withdrawn.
        let announced: HashSet<_> = own.iter().map(|exposure| exposure.id()).collect();
        let stored: HashSet<_> = self.roots().ids().into_iter().collect();
        let mismatched: Vec<_> = announced.symmetric_difference(&stored).cloned().collect();
        self.withdraw(&mismatched).await?;
        let stale_placements: Vec<_> = self.pep.view(|view| {
            view.state
                .placements_of(self.me())
                .map(|placement| ExposureId {
                    path: placement.path.clone(),
                    stamp: placement.stamp,
                })
                .filter(|id| !announced.contains(id))
                .collect()
        });
        drop(changing);

        for ExposureId { path, stamp } in stale_placements {
            self.authority
                .change(&self.authority.own_subject, Change::Unplace { path, stamp })
                .await?;
        }
        let mut unrecorded: Vec<_> = self.pep.view(|view| {
            own.iter().filter(|exposure| self.is_unrecorded(view, exposure)).collect()
        });
        // Parents go first, so that the exposures below them need no claim of their own.
        unrecorded.sort_by_key(|exposure| &exposure.path);
        for exposure in unrecorded {
            self.record(exposure).await?;
        }
        Ok(())
    }

    async fn record(&self, exposure: &Arc<Exposure>) -> Result<()> {
        let claim = self.place(&exposure.path, exposure.stamp).await?;
        let _changing = self.change_lock.lock().await;
        // Files must not come under another user's ACL unless their owner exposes them again.
        if let Some(claim) = claim
            && exposure.claim.is_none()
            && claim.holder == *self.own_user()
            && self.pep.view(|view| view.tree.at(&exposure.path).contains(exposure))
        {
            let claimed = Exposure { claim: Some(claim.id), ..Exposure::clone(exposure) };
            self.announce(Some(claimed), &[], Batch::default()).await?;
        }
        Ok(())
    }

    /// Whether the authority has not yet recorded the exposure's claim or placement.
    fn is_unrecorded(&self, view: &View<'_>, exposure: &Arc<Exposure>) -> bool {
        match view.state.claim_over(&exposure.path) {
            Some(claim) if claim.holder != *self.own_user() => {
                view.state.placement(exposure.peer, &exposure.path, exposure.stamp).is_none()
                    && view.admit(exposure).is_some()
            }
            _ => exposure.claim.is_none(),
        }
    }
}
