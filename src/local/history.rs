//! What an owner remembers in order to settle late writes: who wrote each version, which writes it
//! has applied, and which conflicts there were.

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::{Disk, spot::Spot};
use crate::{
    backend::{Conflict, Meta, Replayed},
    error::Result,
    owner::reconcile::Authorship,
    pep::Permit,
    store::{Batch, Table},
};

const KEPT_FOR: SignedDuration = SignedDuration::from_hours(90 * 24);

#[derive(Serialize, Deserialize)]
struct Dated<T> {
    at: Timestamp,
    #[serde(flatten)]
    value: T,
}

fn receipt_key(permit: &Permit, id: &str) -> String {
    format!("{}{id:.40}", permit.subject().peer)
}

impl Disk {
    /// Neither synced nor a reason to fail: without its row, a version counts as the owner's, made
    /// at its modified time.
    pub(super) fn note_writer(&self, spot: &Spot, meta: &Meta, made: Timestamp) {
        let mut batch = Batch::default();
        if let Some(old) = spot.meta().and_then(|old| old.etag) {
            batch.delete(Table::Writers, old.to_string());
        }
        if let Some(etag) = meta.etag {
            let value = Authorship { user: spot.permit.user().clone(), made };
            batch.put(Table::Writers, etag.to_string(), &Dated { at: Timestamp::now(), value });
        }
        self.store.defer(batch);
    }

    /// Who wrote the file at `spot`, and when.
    pub(super) fn version(&self, spot: &Spot) -> Result<Authorship> {
        let meta = spot.existing()?;
        let noted = meta
            .etag
            .map(|etag| self.store.get::<Dated<Authorship>>(Table::Writers, etag.to_string()))
            .transpose()?;
        let on_disk = || {
            let modified = spot
                .metadata()
                .and_then(|found| Timestamp::try_from(found.modified().ok()?.into_std()).ok());
            Authorship {
                user: spot.permit.layer().owner.clone(),
                made: modified.unwrap_or_default().min(Timestamp::now()),
            }
        };
        Ok(noted.flatten().map_or_else(on_disk, |noted| noted.value))
    }

    pub(super) fn receipt(&self, permit: &Permit, id: &str) -> Result<Option<Replayed>> {
        Ok(self
            .store
            .get::<Dated<Replayed>>(Table::Receipts, receipt_key(permit, id))?
            .map(|receipt| receipt.value))
    }

    pub(super) fn give_receipt(
        &self,
        permit: &Permit,
        id: &str,
        replayed: &Replayed,
    ) -> Result<()> {
        let (mut batch, key) = (Batch::default(), receipt_key(permit, id));
        batch.put(Table::Receipts, &key, &Dated { at: Timestamp::now(), value: replayed });
        replayed
            .conflict
            .iter()
            .for_each(|conflict: &Conflict| batch.put(Table::Conflicts, &key, conflict));
        self.commit(batch)
    }

    pub(super) fn sweep_history(&self) -> Result<()> {
        #[derive(Deserialize)]
        struct Date {
            at: Timestamp,
        }
        let oldest = Timestamp::now() - KEPT_FOR;
        for table in [Table::Writers, Table::Receipts, Table::Conflicts] {
            for row in self.store.scan(table, "") {
                let (key, value) = row?;
                if serde_json::from_slice(&value).is_ok_and(|Date { at }| at < oldest) {
                    let mut batch = Batch::default();
                    batch.delete(table, key);
                    self.store.apply(batch)?;
                }
            }
        }
        Ok(())
    }
}
