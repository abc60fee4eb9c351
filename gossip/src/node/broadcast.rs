//! Receiving updates and snapshots: check, deliver in order, forward once.

use std::sync::Arc;

use super::{Node, work};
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
                Repair::Snapshot { seal, body } => {
                    let origin = seal.origin;
                    self.on_snapshot(from, *seal, &body).map(|()| repaired.push(origin))
                }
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

    /// The checks that cost nothing. They all come before [`Self::verify_seal`].
    pub(super) fn screen_seal(&self, seal: &Seal) -> Result<(), Rejected> {
        let log = self.logs.get(&seal.origin).ok_or(Rejected::Unadmitted)?;
        if !log.lacks(seal.tip()) {
            Err(Rejected::Replayed)
        } else if seal.size > self.config.max_log_bytes {
            Err(Rejected::Oversized)
        } else {
            Ok(())
        }
    }

    /// Checks the signature, if the shares allow. The caller charges for a good one.
    pub(super) fn verify_seal(&mut self, from: Id, seal: &Seal) -> Result<(), Rejected> {
        if let Err(why) = self.may_work(from, seal.origin) {
            self.want(from, Head { origin: seal.origin, tip: seal.tip() });
            return Err(why);
        }
        if !seal.verify(&self.keys) {
            self.charge_sender(from, work::SIGNATURE);
            return Err(Rejected::Forged);
        }
        Ok(())
    }

    fn on_snapshot(&mut self, from: Id, seal: Seal, body: &[u8]) -> Result<(), Rejected> {
        self.screen_seal(&seal)?;
        self.verify_seal(from, &seal)?;
        self.accept_snapshot(from, seal, body)
    }

    /// `seal` must have passed [`Self::verify_seal`].
    pub(super) fn accept_snapshot(
        &mut self,
        from: Id,
        seal: Seal,
        body: &[u8],
    ) -> Result<(), Rejected> {
        let Some(state) = State::from_snapshot(&seal, body) else {
            self.charge_sender(from, work::of_false_snapshot(body).saturating_add(work::SIGNATURE));
            return Err(Rejected::Forged);
        };
        self.charge_origin(seal.origin, work::of_state(&state).saturating_add(work::SIGNATURE));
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
            let origin = update.seal.origin;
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
        self.screen_seal(&update.seal)?;
        // One that can be applied is never a replay: a held copy may be waiting for the very range
        // that it came in. That copy stays until `catch_up` finds it needless.
        if self.logs.get(&origin).is_none_or(|log| log.base(update.seal.prev).is_none()) {
            if self.pending.contains(origin, tip) {
                return Err(Rejected::Replayed);
            }
            if !self.pending.has_room(origin, update.weight()) {
                self.counters.overflowed += 1;
                self.want(from, Head { origin, tip });
                return Ok(false);
            }
        }
        self.verify_seal(from, &update.seal)?;
        if !update.is_intact() {
            self.charge_sender(from, work::SIGNATURE + update.weight());
            return Err(Rejected::Forged);
        }
        self.charge_origin(origin, work::SIGNATURE);
        if !self.apply(update)? {
            self.pending.insert(origin, update.clone(), from, self.now);
        }
        Ok(true)
    }

    /// Returns false if the state before the update is not held.
    fn apply(&mut self, update: &Arc<Update>) -> Result<bool, Rejected> {
        let seal = &update.seal;
        let Some(base) = self.logs.get(&seal.origin).and_then(|log| log.base(seal.prev)) else {
            return Ok(false);
        };
        let step = base.step(seal.seq, &update.changes);
        self.charge_origin(seal.origin, work::of_step(base, &update.changes));
        if step.hash != seal.state || step.size != seal.size {
            return Err(Rejected::Malformed);
        }
        self.counters.applied += 1;
        self.change_log(seal.origin, |log, batch| log.append(update, step, batch));
        Ok(true)
    }

    /// Applies the held updates whose turn has come. Those that the origin's share does not cover
    /// stay held, and are asked for like any gap.
    fn catch_up(&mut self, origin: Id) {
        while let Some(log) = self.logs.get(&origin)
            && self.shares.has_room(self.now, origin)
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
