//! The calls that only a mount makes. It keeps files open, and so works with the permit of the
//! layer that holds each.

use std::sync::Arc;

use voms::{Right, VoPath};

use super::Files;
use crate::{
    backend::{Backend, Meta, Replay, Step},
    cache::{EarlyUpload, ScratchFile, body_of},
    error::{Error, Kind, Result},
    pep::{Permit, Subject},
};

pub struct Saved {
    pub meta: Option<Meta>,
    /// Set if the save was applied at once, and met someone else's change.
    pub conflict: Option<Error>,
}

impl Files {
    /// The layer that has `path` or would get it, for an operation that needs one of `rights`.
    pub async fn layer_for(
        &self,
        subject: &Arc<Subject>,
        path: &VoPath,
        rights: &[Right],
    ) -> Result<Permit> {
        let route = self.route(subject, path)?;
        let permit = match (route.permits.as_slice(), rights) {
            ([only], [Right::Read, ..]) => only.clone(),
            _ => self.target_layer(&route, rights, None).await?,
        };
        permit.require_any(rights)?;
        Ok(permit)
    }

    pub fn backend_of(&self, permit: &Permit) -> &dyn Backend {
        self.backend(permit)
    }

    /// Makes the contents in `scratch`, which `step` describes, the file's next version. Another
    /// peer's file goes through the queue, and one of this peer's own is replaced at once.
    pub async fn save(
        &self,
        permit: &Permit,
        step: Step,
        scratch: &ScratchFile,
        early_upload: Option<EarlyUpload>,
    ) -> Result<Saved> {
        self.recent_listings.invalidate(permit);
        if permit.layer().exposure.peer != self.me || self.cache.has_waiting_writes(permit) {
            let meta = self.cache.save(permit, step, scratch, early_upload).await?;
            return Ok(Saved { meta: Some(meta), conflict: None });
        }
        self.cache.note_served_here(permit);
        let body = body_of(&step, &scratch.path)?;
        // The save is never repeated, so the next one deletes its receipt.
        let id = scratch.id.to_string();
        let settled = self.last_own_save.lock().replace(id.clone()).into_iter().collect();
        let made = permit.now();
        let replay = Replay { id, made, tokens: Vec::new(), step, is_conditional: false, settled };
        let replayed = self.own_backend(permit).replay(permit, None, replay, body).await?;
        let conflict = replayed.conflict.map(|conflict| {
            Kind::Precondition
                .because(format_args!("{} was changed by someone else", conflict.path))
        });
        Ok(Saved { meta: replayed.after, conflict })
    }
}
