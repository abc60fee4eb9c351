//! Lets a user with only `i` finish the upload that they began.
//!
//! Mount clients first make an empty file, and then lock and fill it. An upload is open while the
//! file is as its maker last left it, and either still empty or locked by them.

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use voms::{Right, UserName};

use super::{Disk, spot::Spot};
use crate::{
    backend::{ETag, Meta},
    error::Result,
    owner::locks,
    store::{Batch, Table},
};

#[derive(Serialize, Deserialize)]
struct Upload {
    user: UserName,
    etag: Option<ETag>,
    expires: Timestamp,
}

impl Disk {
    fn is_unfinished(&self, spot: &Spot, meta: &Meta) -> bool {
        let user = spot.permit.user();
        !meta.is_folder()
            && (meta.size == 0
                || self.owner_state.locks.covering(&spot.key).iter().any(|l| l.holder == *user))
    }

    /// Refuses a user who has neither `right` nor an open upload at `spot`.
    pub(super) fn require_or_uploading(&self, spot: &Spot, right: Right) -> Result<()> {
        let rights = spot.permit.rights()?;
        if rights.has(right) {
            return Ok(());
        }
        if let Some(meta) = spot.meta().filter(|_| rights.has(Right::Insert))
            && let Some(upload) = self.store.get::<Upload>(Table::Uploads, spot.key.as_str())?
            && (&upload.user, upload.etag) == (spot.permit.user(), meta.etag)
            && Timestamp::now() < upload.expires
            && self.is_unfinished(spot, &meta)
        {
            return Ok(());
        }
        Err(spot.permit.refusal(right))
    }

    /// Notes that the user, who was allowed to, has left the file at `spot` as `meta` describes.
    pub(super) fn note_upload(&self, spot: &Spot, meta: &Meta) -> Batch {
        let mut batch = Batch::default();
        let sees_and_writes = spot.permit.has(Right::Write) && spot.permit.has(Right::List);
        // Someone with `w` who touches another's file has begun nothing.
        let is_theirs =
            || spot.meta().is_none() || self.require_or_uploading(spot, Right::List).is_ok();
        if !sees_and_writes && self.is_unfinished(spot, meta) && is_theirs() {
            let expires = Timestamp::now() + SignedDuration::from_secs(locks::MAX_SECONDS.into());
            let upload = Upload { user: spot.permit.user().clone(), etag: meta.etag, expires };
            batch.put(Table::Uploads, spot.key.as_str(), &upload);
        }
        batch
    }

    pub(super) fn sweep_uploads(&self) -> Result<Batch> {
        let (mut batch, now) = (Batch::default(), Timestamp::now());
        for (key, _) in
            self.store.load::<Upload>(Table::Uploads)?.iter().filter(|(_, u)| now >= u.expires)
        {
            batch.delete(Table::Uploads, key);
        }
        Ok(batch)
    }
}
