//! Creates and withdraws offers, and identifies the users who store shards in them.

use std::{collections::BTreeSet, fmt::Display, path::PathBuf, sync::Arc};

use voms::{Role, Serial, UserName};

use super::SharedFolders;
use crate::{
    error::{Cause, Kind, Result, blocking},
    offer::{Borrower, Offers},
    peer::Presence,
    pep::{Pep, Subject},
};

pub struct Lending {
    pub(in crate::peer) folders: SharedFolders,
    pub(in crate::peer) presence: Arc<Presence>,
    pub(in crate::peer) pep: Arc<Pep>,
    pub(in crate::peer) own_user: UserName,
}

impl Lending {
    pub fn offers(&self) -> &Arc<Offers> {
        &self.folders.offers
    }

    pub fn borrower(&self, subject: &Subject) -> Result<Borrower> {
        let state = &self.pep.snapshot().state;
        subject.check_manages(state, self.pep.now())?;
        if subject.user == self.own_user {
            return Ok(Borrower::Owner);
        }
        let user = state.user(&subject.user);
        let roles = user.into_iter().flat_map(|user| user.roles_at(self.pep.now()));
        Ok(Borrower::Other(subject.user.clone(), roles.collect()))
    }

    /// Creates the folder if it is missing. Without `roles`, only this peer's user can store there.
    pub async fn offer(&self, folder: PathBuf, size: u64, roles: BTreeSet<Role>) -> Result<Serial> {
        let folders = self.folders.clone();
        let me = self.presence.network.me;
        let id = blocking(move || {
            let refuse = |why: &dyn Display| {
                Kind::Invalid.because(format_args!("cannot offer {}: {why}", folder.display()))
            };
            if !folder.is_absolute() {
                return Err(refuse(&"its path must be absolute"));
            }
            if folder.exists() && !folder.is_dir() {
                return Err(refuse(&"it is not a folder").with_cause(Cause::NotFolder));
            }
            folders.offers.check_terms(&folder, size, &roles)?;
            std::fs::create_dir_all(&folder).map_err(|cause| refuse(&cause))?;
            let canonical = folder.canonicalize().map_err(|cause| refuse(&cause))?;
            folders.check_can_offer(&canonical)?;
            folders.offers.create(me, canonical, size, roles)
        })
        .await?;
        self.presence.refresh_card().await?;
        Ok(id)
    }

    /// Returns whether the offer is gone. Unless `delete_now` is set, it stays until its pools have
    /// moved their shards elsewhere.
    pub async fn withdraw(&self, folder: PathBuf, delete_now: bool) -> Result<bool> {
        let offers = self.offers().clone();
        let is_gone = blocking(move || {
            let id = offers.id_of(&folder).ok_or_else(|| {
                Kind::NotFound.because(format_args!(
                    "{} is not offered: see `vofs offer list`",
                    folder.display()
                ))
            })?;
            offers.withdraw(id, delete_now)
        })
        .await?;
        self.presence.refresh_card().await?;
        Ok(is_gone)
    }
}
