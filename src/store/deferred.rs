//! Rows that are not worth a transaction of their own. They wait in memory for the next one, and
//! the [`log`] makes them durable before then if they have to be.

use super::{Batch, Store, encode, log};
use crate::error::Result;

const MAX_ROWS: usize = 1024;

pub(super) struct Deferred {
    pub rows: Batch,
    /// Those of `rows` that are not in the log.
    unlogged: Batch,
    generation: u64,
    /// The log is of no use after a crash until the engine has synced its generation's number.
    pub synced_generation: u64,
    log_end: u64,
}

impl Deferred {
    pub fn from_log(generation: u64, (rows, log_end): (Batch, u64)) -> Self {
        let unlogged = Batch::default();
        Self { rows, unlogged, generation, synced_generation: generation, log_end }
    }

    /// The next record for the log, and its offset. `None` if the log cannot take it.
    fn next_record(&mut self) -> Option<(Vec<u8>, u64)> {
        let record = log::encode(self.generation, &self.unlogged);
        let offset = self.log_end;
        let end = offset + record.len() as u64;
        if self.synced_generation < self.generation || end > log::MAX_BYTES {
            return None;
        }
        self.unlogged = Batch::default();
        self.log_end = end;
        Some((record, offset))
    }
}

impl Store {
    /// Queues rows that a crash may lose, until [`Store::sync_deferred`] or [`Store::sync`]. Until
    /// the latter, only [`Store::get`] sees them.
    pub fn defer(&self, batch: Batch) {
        let mut deferred = self.deferred.lock();
        deferred.unlogged.append(batch.clone());
        deferred.rows.append(batch);
        let is_due = deferred.rows.0.len() >= MAX_ROWS;
        drop(deferred);
        if is_due && self.apply_deferred().is_err() {
            let mut deferred = self.deferred.lock();
            deferred.rows = Batch::default();
            deferred.unlogged = Batch::default();
        }
    }

    /// Makes the deferred rows durable, at less cost than [`Store::sync`].
    pub fn sync_deferred(&self) -> Result<()> {
        self.log_syncs.run(|| {
            let next = self.deferred.lock().next_record();
            if let Some((record, offset)) = next {
                if self.log.write(&record, offset).is_ok() {
                    return Ok(());
                }
                // No record could be read after the gap that this one leaves.
                self.deferred.lock().log_end = log::MAX_BYTES;
            }
            self.sync()
        })
    }

    /// Gives the deferred rows to the engine, and returns the generation that follows them.
    pub(super) fn apply_deferred(&self) -> Result<u64> {
        let mut deferred = self.deferred.lock();
        if !deferred.rows.is_empty() || deferred.log_end > 0 {
            let generation = deferred.generation + 1;
            let mut batch = deferred.rows.clone();
            batch.0.insert(log::GENERATION_KEY.into(), Some(encode(&generation)));
            self.write(batch)?;
            let synced_generation = deferred.synced_generation;
            *deferred = Deferred {
                synced_generation,
                ..Deferred::from_log(generation, Default::default())
            };
        }
        Ok(deferred.generation)
    }
}
