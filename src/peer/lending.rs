//! Ties offers to the rest of the peer: who borrows, and which folders may be lent.

use std::{collections::BTreeSet, path::PathBuf, sync::Arc};

use voms::{Role, Serial};

use super::Peer;
use crate::{
    error::{Cause, Kind, Result, blocking},
    local::Root,
    namespace::NodeKind,
    offer::Borrower,
    pep::Subject,
};

impl Peer {
    pub fn borrower(&self, subject: &Subject) -> Result<Borrower> {
        let state = &self.replica.snapshot().state;
        subject.check_manages(state)?;
        let roles =
            state.user(&subject.user).into_iter().flat_map(|user| user.roles_at(self.clock.now()));
        Ok(if subject.user == self.auth.own_subject.user {
            Borrower::Owner
        } else {
            Borrower::Other(subject.user.clone(), roles.collect())
        })
    }

    /// The folder is made if it is missing. With no roles, only this peer's user can store there.
    pub async fn offer(
        self: &Arc<Self>,
        folder: PathBuf,
        size: u64,
        to: BTreeSet<Role>,
    ) -> Result<Serial> {
        let peer = self.clone();
        let id = blocking(move || {
            let refuse = |why: &dyn std::fmt::Display| {
                Kind::Invalid.because(format_args!("cannot offer {}: {why}", folder.display()))
            };
            if !folder.is_absolute() {
                return Err(refuse(&"its path must be absolute"));
            }
            if folder.exists() && !folder.is_dir() {
                return Err(refuse(&"it is not a folder").with_cause(Cause::NotFolder));
            }
            peer.offers.check_terms(&folder, size, &to)?;
            std::fs::create_dir_all(&folder).map_err(|cause| refuse(&cause))?;
            let path = folder.canonicalize().map_err(|cause| refuse(&cause))?;
            let roots = peer
                .exposures
                .roots
                .ids()
                .into_iter()
                .filter_map(|id| peer.exposures.roots.get(&id));
            let holds_it = |root: &Arc<Root>| {
                root.kind == NodeKind::Folder
                    && path.starts_with(&root.path)
                    && !path.starts_with(peer.home.path())
            };
            if let Some(root) = roots.into_iter().find(holds_it) {
                return Err(refuse(&format_args!(
                    "it lies in {}, which is exposed, so others could delete the shards",
                    root.path.display()
                )));
            }
            peer.offers.make(path, size, to)
        })
        .await?;
        self.refresh_card().await.map(|()| id)
    }
}
