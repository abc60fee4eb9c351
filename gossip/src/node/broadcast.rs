//! Receiving updates and snapshots: check, deliver in order, forward once.

use std::sync::Arc;

use super::Node;
use crate::log::State;
use crate::seal::{self, Seal, Update};
use crate::wire::{Head, Message, Rejected, Repair};
use crate::{Id, Keys};

impl<K: Keys> Node<K> {
    pub(super) fn on_push(&mut self, from: Id, update: Arc<Update>) {
        let origin = update.seal.origin;
        match self.accept_update(from, &update) {
            Ok(true) => {
                let peers = self.overlay.forward_to(self.now, &[from, origin]);
                self.send(&peers, &Message::Push(update));
                self.catch_up(origin);
            }
            Ok(false) => {}
            Err(why) => {
                // The authority's log may be only a step behind.
                if why == Rejected::Unadmitted && !self.expelled.contains(&origin) {
                    self.early.insert(from, update, from, self.now);
                }
                self.reject(why);
            }
        }
    }

    pub(super) fn on_repair(&mut self, from: Id, repairs: Vec<Repair>) {
        // A single update costs no more frames to forward than to announce, and saves a round
        // trip at each hop if the neighbours lack it too.
        let single = match repairs.as_slice() {
            [Repair::Range(updates)] if updates.len() == 1 => updates.first().cloned(),
            _ => None,
        };
        let mut repaired = Vec::new();
        for repair in repairs {
            let outcome = match repair {
                Repair::Range(updates) => self.accept_range(from, &updates, &mut repaired),
                Repair::Snapshot { seal, body } => self.check_seal(&seal).and_then(|()| {
                    let origin = seal.origin;
                    self.accept_snapshot(*seal, &body).map(|()| repaired.push(origin))
                }),
                Repair::Offer { seal, length } => self.on_offer(from, *seal, length),
            };
            if let Err(why) = outcome {
                self.reject(why);
                if why == Rejected::Forged {
                    break;
                }
            }
        }
        repaired.sort();
        repaired.dedup();
        self.after_repair(&repaired);
        match single {
            Some(update) if !repaired.is_empty() => {
                let peers = self.overlay.sample(self.now, usize::MAX, &[from]);
                self.send(&peers, &Message::Push(update));
            }
            _ => self.announce(from, &repaired),
        }
    }

    pub(super) fn after_repair(&mut self, origins: &[Id]) {
        for &origin in origins {
            self.catch_up(origin);
            self.wants.progressed(origin);
        }
        self.send_requires();
    }

    /// The cheap checks come first, so that a duplicate costs no signature check.
    pub(super) fn check_seal(&self, seal: &Seal) -> Result<(), Rejected> {
        let log = self.logs.get(&seal.origin).ok_or(Rejected::Unadmitted)?;
        if !log.lacks(seal.tip()) {
            Err(Rejected::Replayed)
        } else if !seal.verify(&self.keys) {
            Err(Rejected::Forged)
        } else if seal.size > self.config.max_log_bytes {
            Err(Rejected::Oversized)
        } else {
            Ok(())
        }
    }

    /// `seal` must have passed [`Self::check_seal`].
    pub(super) fn accept_snapshot(&mut self, seal: Seal, body: &[u8]) -> Result<(), Rejected> {
        let state = State::from_snapshot(&seal, body).ok_or(Rejected::Forged)?;
        self.counters.snapshots += 1;
        self.change_log(seal.origin, |log, batch| log.install(seal, state, batch));
        Ok(())
    }

    fn accept_range(
        &mut self,
        from: Id,
        updates: &[Arc<Update>],
        repaired: &mut Vec<Id>,
    ) -> Result<(), Rejected> {
        for update in updates {
            let Seal { origin, prev, .. } = update.seal;
            if self.logs.get(&origin).is_some_and(|log| log.base(prev).is_some()) {
                // A copy that was waiting for this very range must not make it look replayed.
                self.pending.take_first(origin, |held| held.update.seal.tip() == update.seal.tip());
            }
            match self.accept_update(from, update) {
                Ok(_) if self.lacks(origin, update.seal.tip()) => {}
                Ok(_) => repaired.push(origin),
                Err(Rejected::Replayed) => self.reject(Rejected::Replayed),
                Err(why) => return Err(why),
            }
        }
        Ok(())
    }

    /// Applies or holds a new update. Returns false if there was no room to hold it: it must not
    /// be forwarded then, since the next copy would look new too.
    fn accept_update(&mut self, from: Id, update: &Arc<Update>) -> Result<bool, Rejected> {
        let (origin, tip) = (update.seal.origin, update.seal.tip());
        seal::check_limits(&update.changes).map_err(|_| Rejected::Oversized)?;
        if !update.is_well_formed() {
            return Err(Rejected::Malformed);
        }
        if self.pending.contains(origin, tip) {
            return Err(Rejected::Replayed);
        }
        self.check_seal(&update.seal)?;
        if !update.is_intact() {
            return Err(Rejected::Forged);
        }
        if self.apply(update)? || self.pending.insert(origin, update.clone(), from, self.now) {
            return Ok(true);
        }
        self.counters.overflowed += 1;
        self.want(from, Head { origin, tip });
        Ok(false)
    }

    /// Returns false if the state before the update is not held.
    fn apply(&mut self, update: &Arc<Update>) -> Result<bool, Rejected> {
        let seal = &update.seal;
        let Some(base) = self.logs.get(&seal.origin).and_then(|log| log.base(seal.prev)) else {
            return Ok(false);
        };
        let step = base.step(seal.seq, &update.changes);
        if step.hash != seal.state || step.size != seal.size {
            return Err(Rejected::Malformed);
        }
        self.counters.applied += 1;
        self.change_log(seal.origin, |log, batch| log.append(update, step, batch));
        Ok(true)
    }

    /// Applies the held updates whose turn has come.
    fn catch_up(&mut self, origin: Id) {
        while let Some(log) = self.logs.get(&origin)
            && let Some(held) = self.pending.take_first(origin, |held| {
                let seal = &held.update.seal;
                !log.lacks(seal.tip()) || log.base(seal.prev).is_some()
            })
        {
            if log.lacks(held.update.seal.tip())
                && let Err(why) = self.apply(&held.update)
            {
                self.reject(why);
            }
        }
        self.merge_if_own(origin);
    }
}
