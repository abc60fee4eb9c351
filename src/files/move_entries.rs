//! Takes ACL entries along with a move, as changes that the moving user asks of the authority.
//!
//! The order makes every failure close access rather than open it. Denials are copied before the
//! move, and grants are moved after it. The denials at the old path stay, because a cache or a queue
//! may still have the files under that path.

use std::{collections::BTreeSet, time::Duration};

use async_trait::async_trait;
use tokio::time::{Instant, sleep};
use voms::{AclEntry, Grant, Scope, SetAcl};

use super::{Files, route::Route};
use crate::{
    backend::{Done, Transfer, needs},
    backoff::Backoff,
    error::{Cause, Kind, Result},
    owner::no_folder,
    pep::{Move, Permit, Subject},
};

/// How long an owner is given to learn of the denials that were just copied.
const SPREAD: Duration = Duration::from_secs(5);

/// Changes ACL entries at the authority.
#[async_trait]
pub trait AclEditor: Send + Sync {
    /// Returns once the change is in force at this peer. The new entries get at most `scope`.
    async fn set_for_move(&self, mover: &Subject, change: SetAcl, scope: Scope) -> Result<()>;
}

impl Files {
    /// Moves `parts`, which are the layers that have the source, and their entries with them.
    pub(super) async fn move_with_entries(
        &self,
        parts: &[Permit],
        target: &Route,
        to: &Permit,
        request: Transfer,
    ) -> Result<Done> {
        let from = &parts[0];
        from.require_all(request.source_needs())?;
        let is_folder = self.backend(from).stat(from).await?.meta.is_folder();
        let moved = Move::new(from, to, is_folder);
        let grants = moved.grants();
        let denials = moved.missing_denials();
        let mover = from.subject();
        let may_move_all = grants.iter().chain(&denials).all(|entry| moved.may_move(entry));
        let denials = if may_move_all && self.may_copy(&moved, &denials, target, to).await? {
            denials
        } else {
            moved.check_entries()?;
            Vec::new()
        };
        let cannot_follow = format!("the ACL entries of {} cannot follow it", from.path());
        if !grants.is_empty() {
            // An empty change shows that the authority answers, and takes this credential.
            let probe = SetAcl {
                folder: to.path().clone(),
                entries: vec![],
                negative: false,
                window: None,
            };
            self.acl_editor
                .set_for_move(mover, probe, Scope::Admin)
                .await
                .map_err(|e| e.about(&cannot_follow))?;
        }

        // The copies stay even if the move fails, because another move may rely on them by then.
        self.copy_entries(mover, &moved, &denials).await.map_err(|e| e.about(&cannot_follow))?;
        moved.check_entries()?;
        let done = self.move_once_owner_knows(parts, target, to, request).await?;
        if let Err(error) = self.move_grants(mover, &moved, &grants).await {
            tracing::warn!("grants remain at the old path {:?}: {error}", from.path());
        }
        Ok(done)
    }

    /// Whether `denials` can be set at the target without affecting a file or an entry that is
    /// there already.
    async fn may_copy(
        &self,
        moved: &Move,
        denials: &[AclEntry],
        target: &Route,
        to: &Permit,
    ) -> Result<bool> {
        if denials.is_empty() {
            return Ok(false);
        }
        // A mistyped target should leave no entries behind.
        if let Some(parent) = to.parent().filter(|parent| !parent.is_root())
            && self.backend(&parent).stat(&parent).await.is_err_and(|e| e.kind == Kind::NotFound)
        {
            return Err(no_folder(to.path()));
        }
        let present = to.entries_within();
        for denial in denials {
            let path = moved.new_path(&denial.folder)?;
            let clashes = |other: &AclEntry| {
                other.negative && other.who == denial.who && other.folder == path
            };
            if present.iter().any(clashes) {
                return Ok(false);
            }
        }
        Ok(self.is_free(target).await)
    }

    pub(super) async fn is_free(&self, target: &Route) -> bool {
        self.find(target, needs::CREATE).await.is_err_and(|error| error.kind == Kind::NotFound)
    }

    async fn move_once_owner_knows(
        &self,
        parts: &[Permit],
        target: &Route,
        to: &Permit,
        request: Transfer,
    ) -> Result<Done> {
        let deadline = Instant::now() + SPREAD;
        let mut backoff = Backoff::default();
        loop {
            match self.move_parts(parts, target, to, request.clone()).await {
                Err(error) if error.is(Cause::EntriesStay) && Instant::now() < deadline => {
                    sleep(backoff.next_wait()).await;
                }
                outcome => return outcome,
            }
        }
    }

    async fn copy_entries(
        &self,
        mover: &Subject,
        moved: &Move,
        entries: &[AclEntry],
    ) -> Result<()> {
        let is_alike = |a: &AclEntry, b: &AclEntry| {
            a.folder == b.folder && a.window == b.window && a.scope == b.scope
        };
        for alike in entries.chunk_by(is_alike) {
            let AclEntry { folder, negative, window, scope, .. } = &alike[0];
            let change = SetAcl {
                folder: moved.new_path(folder)?,
                entries: alike.iter().map(|entry| (entry.who.clone(), entry.rights)).collect(),
                negative: *negative,
                window: window.clone(),
            };
            self.acl_editor.set_for_move(mover, change, *scope).await?;
        }
        Ok(())
    }

    async fn move_grants(&self, mover: &Subject, moved: &Move, grants: &[AclEntry]) -> Result<()> {
        self.copy_entries(mover, moved, grants).await?;
        // The mover's own right `a` may come from one of these. So each folder's go in one step, and
        // the deepest go first.
        for on_folder in grants.chunk_by(|a, b| a.folder == b.folder).rev() {
            let named: BTreeSet<_> = on_folder.iter().map(|grant| &grant.who).collect();
            let entries = named.into_iter().map(|who| (who.clone(), Grant::default())).collect();
            let folder = on_folder[0].folder.clone();
            let removal = SetAcl { folder, entries, negative: false, window: None };
            self.acl_editor.set_for_move(mover, removal, Scope::Admin).await?;
        }
        Ok(())
    }
}
