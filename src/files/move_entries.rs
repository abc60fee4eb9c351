//! Takes ACL entries along with a move, as changes that the moving user asks of the authority.
//!
//! The order makes every failure close access rather than open it. Denials are copied before the
//! move, and grants are moved after it. The denials at the old path stay, because a cache or a queue
//! may still have the files under that path.

use std::time::Duration;

use async_trait::async_trait;
use tokio::time::{Instant, sleep};
use voms::{AclEntry, Grant, SetAcl, VoPath};

use super::{Files, route::Route};
use crate::{
    backend::{Done, Transfer, needs},
    backoff::Backoff,
    error::{Cause, Kind, Result},
    pep::{Move, Permit, Subject},
};

/// How long an owner is given to learn of the denials that were just copied.
const SPREAD: Duration = Duration::from_secs(5);

/// Changes ACL entries at the authority.
#[async_trait]
pub trait AclEditor: Send + Sync {
    /// Returns once the change is in force at this peer.
    async fn set_for_move(&self, mover: &Subject, change: SetAcl) -> Result<()>;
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
                .set_for_move(mover, probe)
                .await
                .map_err(|e| e.about(&cannot_follow))?;
        }

        let attempt = async {
            self.copy_entries(mover, &moved, &denials)
                .await
                .map_err(|e| e.about(&cannot_follow))?;
            moved.check_entries()?;
            self.move_once_owner_knows(parts, target, to, request).await
        };
        match attempt.await {
            Ok(done) => {
                if let Err(error) = self.move_grants(mover, &moved, &grants).await {
                    tracing::warn!("grants remain at the old path {:?}: {error}", from.path());
                }
                Ok(done)
            }
            // The owner may have made the move, or may still make it.
            Err(error) if error.kind == Kind::Unavailable => Err(error),
            Err(error) => {
                if !denials.is_empty() && self.is_free(target).await {
                    for denial in &denials {
                        let copy = removal(denial, moved.new_path(&denial.folder)?);
                        // A denial that stays at an unused path does no harm.
                        let _ = self.acl_editor.set_for_move(mover, copy).await;
                    }
                }
                Err(error)
            }
        }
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
        Ok(!denials.is_empty() && self.is_free(target).await)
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
        let mut changes: Vec<SetAcl> = Vec::new();
        for entry in entries {
            let folder = moved.new_path(&entry.folder)?;
            let line = (entry.who.clone(), entry.rights);
            match changes.last_mut() {
                Some(last) if last.folder == folder && last.window == entry.window => {
                    last.entries.push(line);
                }
                _ => changes.push(SetAcl {
                    folder,
                    entries: vec![line],
                    negative: entry.negative,
                    window: entry.window.clone(),
                }),
            }
        }
        for change in changes {
            self.acl_editor.set_for_move(mover, change).await?;
        }
        Ok(())
    }

    async fn move_grants(&self, mover: &Subject, moved: &Move, grants: &[AclEntry]) -> Result<()> {
        self.copy_entries(mover, moved, grants).await?;
        // The deepest go first, since the mover's own right `a` may come from one above.
        for grant in grants.iter().rev() {
            self.acl_editor.set_for_move(mover, removal(grant, grant.folder.clone())).await?;
        }
        Ok(())
    }
}

/// The change that removes the like of `entry` from `folder`.
fn removal(entry: &AclEntry, folder: VoPath) -> SetAcl {
    let entries = vec![(entry.who.clone(), Grant::default())];
    SetAcl { folder, entries, negative: entry.negative, window: None }
}
