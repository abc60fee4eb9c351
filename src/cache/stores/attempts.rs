//! Gives each change that is sent while connected an id, under which its owner keeps a receipt.
//!
//! If the reply is lost, the change is queued under the same id, so the owner applies it only once.
//! If the reply arrives, a later change tells the owner that the receipt can go.

use std::collections::HashMap;

use parking_lot::Mutex;
use voms::{PeerId, Serial};

use super::{QueuedWrite, receipt_id};
use crate::{
    backend::{Done, RequestId},
    error::{Cause, Result},
    pep::Permit,
};

/// The receipts of any further changes stay at their owners until they expire.
const MAX_SETTLED_PER_STORE: usize = 16_384;

/// Where receipts are kept.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum ReceiptStore {
    Disk(PeerId),
    Pool(Serial),
}

#[derive(Default)]
pub struct Attempts {
    /// The ids whose replies have arrived, and whose receipts the owners still have.
    settled: Mutex<HashMap<ReceiptStore, Vec<String>>>,
}

/// One change on its way to an owner.
pub struct Attempt<'a> {
    attempts: &'a Attempts,
    store: ReceiptStore,
    id: Serial,
    /// Unless the owner stores a receipt, and so drops these, they are left for the next change.
    settled: Vec<String>,
}

impl ReceiptStore {
    fn of(write: &QueuedWrite) -> Self {
        write.pool.map_or(Self::Disk(write.owner), Self::Pool)
    }
}

impl Attempts {
    /// For replayed writes that have left the queue for good. Only a mount makes so many that their
    /// receipts are worth deleting.
    pub fn settle_replayed<'a>(&self, writes: impl Iterator<Item = &'a QueuedWrite>) {
        let mut settled = self.settled.lock();
        for write in writes.filter(|write| write.is_from_mount) {
            let ids = settled.entry(ReceiptStore::of(write)).or_default();
            ids.push(receipt_id(write.id, 0));
            ids.truncate(MAX_SETTLED_PER_STORE);
        }
    }

    /// A few ids to send along with the replay of `write`.
    pub fn take_settled(&self, write: &QueuedWrite) -> Vec<String> {
        let mut settled = self.settled.lock();
        let ids = settled.get_mut(&ReceiptStore::of(write)).filter(|_| write.is_from_mount);
        ids.map(|ids| ids.split_off(ids.len().saturating_sub(4))).unwrap_or_default()
    }

    /// `id` is the one that the change gets if it is queued.
    pub fn begin(&self, permit: &Permit, id: Serial) -> Attempt<'_> {
        let exposure = &permit.layer().exposure;
        let store = match &exposure.pool {
            Some(pool) => ReceiptStore::Pool(pool.id),
            None => ReceiptStore::Disk(exposure.peer),
        };
        let settled = match self.settled.lock().get_mut(&store) {
            Some(ids) => ids.split_off(ids.len().saturating_sub(RequestId::MAX_SETTLED)),
            None => Vec::new(),
        };
        Attempt { attempts: self, store, id, settled }
    }
}

impl Attempt<'_> {
    pub fn request_id(&self) -> Option<RequestId> {
        Some(RequestId::new(receipt_id(self.id, 0), self.settled.clone()))
    }

    /// Returns the change's id if its outcome is in doubt: it may have been applied, or be applied
    /// later. `has_receipt` says whether a change with this result leaves a receipt.
    pub fn end(
        mut self,
        answer: &Result<Done>,
        has_receipt: impl FnOnce(&Done) -> bool,
    ) -> Option<Serial> {
        match answer {
            Ok(done) if has_receipt(done) => self.settled = vec![receipt_id(self.id, 0)],
            Err(error) if error.is_offline() && !error.is(Cause::NotSent) => return Some(self.id),
            _ => {}
        }
        None
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        let mut settled = self.attempts.settled.lock();
        let ids = settled.entry(self.store).or_default();
        ids.append(&mut self.settled);
        ids.truncate(MAX_SETTLED_PER_STORE);
    }
}
