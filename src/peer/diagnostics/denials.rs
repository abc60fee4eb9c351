//! Finds denials that a rename on this peer's disk has left behind.

use std::{collections::BTreeSet, sync::Arc};

use voms::VoPath;

use crate::{
    error::{Kind, Result, blocking},
    files::Files,
    owner::OwnerState,
    pep::{Pep, Subject},
};

pub struct Denials {
    pub pep: Arc<Pep>,
    pub files: Arc<Files>,
    pub owner_state: Arc<OwnerState>,
    pub own_subject: Arc<Subject>,
}

impl Denials {
    /// A line for each denied path that should be on this peer's disk, and is not.
    pub async fn warnings(&self) -> Result<Vec<String>> {
        let mut missing = Vec::new();
        for path in self.denied_paths() {
            let found = self.files.stat(&self.own_subject, &path).await;
            if found.is_err_and(|error| error.kind == Kind::NotFound) {
                missing.push(path);
            }
        }
        let state = self.owner_state.clone();
        let unexplained = blocking(move || state.unexplained_absences(missing)).await?;
        let warning = |path| {
            format!(
                "a negative ACL entry names {path}, which does not exist. If it was renamed on \
                 the disk, its files are open: set the entry on the new name, and remove the old one"
            )
        };
        Ok(unexplained.into_iter().map(warning).collect())
    }

    /// Pools are left out, because nothing changes in them except through VOFS.
    fn denied_paths(&self) -> BTreeSet<VoPath> {
        let Subject { user, peer, .. } = &*self.own_subject;
        self.pep.view(|view| {
            let denials = view.state.repository().entries().filter(|entry| entry.negative);
            let is_on_own_disk = |path: &VoPath| {
                let layers = view.resolve(path, user).layers;
                layers
                    .iter()
                    .any(|layer| layer.exposure.peer == *peer && layer.exposure.pool.is_none())
            };
            denials.map(|entry| entry.folder.clone()).filter(is_on_own_disk).collect()
        })
    }
}
