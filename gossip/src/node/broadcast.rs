//! Handles received updates and snapshots: verifies them, applies them in order, and forwards each
//! update once.

use std::sync::Arc;

use super::{Node, work};
use crate::log::State;
use crate::update::{SignedHeader, Update, check_limits};
use crate::wire::{LogTip, Message, Rejected, Repair};
use crate::{Id, Keys};

impl<K: Keys> Node<K> {
    pub(super) fn on_push(&mut self, from: Id, update: Arc<Update>) {
        let origin = update.header.origin;
        match self.accept_update(from, &update) {
            Ok(true) => {
                let peers = self.overlay.forward_to(self.now, &[from, origin]);
                self.send(&peers, &Message::Push(update));
                self.apply_pending(origin);
            }
            Ok(false) => {}
            Err(why) => {
                // Keep the update for a while: the change to the authority's log that admits its
                // origin may be about to arrive.
                if why == Rejected::Unadmitted && !self.expelled.contains(&origin) {
                    self.unadmitted_updates.insert(from, update, from, self.now);
                }
                self.reject(why);
            }
        }
    }

    pub(super) fn on_repair(&mut self, from: Id, repairs: Vec<Repair>) {
        // If the repair is a single update, forward it instead of announcing it. That takes no more
        // frames, and saves a round trip at each hop if the neighbours lack it too.
        let single = match repairs.as_slice() {
            [Repair::Range(updates)] if updates.len() == 1 => updates.first().cloned(),
            _ => None,
        };
        let mut repaired = Vec::new();
        for repair in repairs {
            let outcome = match repair {
                Repair::Range(updates) => self.accept_range(from, &updates, &mut repaired),
                Repair::Snapshot { header, body } => {
                    let origin = header.origin;
                    let outcome = self.on_snapshot(from, *header, &body);
                    if outcome.is_ok() {
                        repaired.push(origin);
                    }
                    outcome
                }
                Repair::Offer { header, length } => self.on_offer(from, *header, length),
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
            self.apply_pending(origin);
            self.wants.reset_backoff(origin);
        }
        self.send_requires();
    }

    /// Runs the cheap checks on a header. Call it before [`Self::verify_header`], which is
    /// expensive.
    pub(super) fn precheck_header(&self, header: &SignedHeader) -> Result<(), Rejected> {
        let log = self.logs.get(&header.origin).ok_or(Rejected::Unadmitted)?;
        if !log.lacks(header.tip()) {
            Err(Rejected::Replayed)
        } else if header.size > self.config.max_log_bytes {
            Err(Rejected::Oversized)
        } else {
            Ok(())
        }
    }

    /// Verifies the signature, if the work limits allow. A bad signature is charged to the sender
    /// here; the caller must charge for a good one.
    pub(super) fn verify_header(
        &mut self,
        from: Id,
        header: &SignedHeader,
    ) -> Result<(), Rejected> {
        if let Err(why) = self.check_work_limits(from, header.origin) {
            self.want(from, LogTip { origin: header.origin, tip: header.tip() });
            return Err(why);
        }
        if !header.verify(&self.keys) {
            self.charge_sender(from, work::SIGNATURE_COST);
            return Err(Rejected::Forged);
        }
        Ok(())
    }

    fn on_snapshot(&mut self, from: Id, header: SignedHeader, body: &[u8]) -> Result<(), Rejected> {
        self.precheck_header(&header)?;
        self.verify_header(from, &header)?;
        self.accept_snapshot(from, header, body)
    }

    /// Checks a snapshot against `header` and installs it. `header` must have passed
    /// [`Self::verify_header`].
    pub(super) fn accept_snapshot(
        &mut self,
        from: Id,
        header: SignedHeader,
        body: &[u8],
    ) -> Result<(), Rejected> {
        let Some(state) = State::from_snapshot(&header, body) else {
            self.charge_sender(
                from,
                work::forged_snapshot_cost(body).saturating_add(work::SIGNATURE_COST),
            );
            return Err(Rejected::Forged);
        };
        self.charge_origin(
            header.origin,
            work::state_cost(&state).saturating_add(work::SIGNATURE_COST),
        );
        self.counters.snapshots += 1;
        self.change_log(header.origin, |log, batch| log.install(header, state, batch));
        Ok(())
    }

    fn accept_range(
        &mut self,
        from: Id,
        updates: &[Arc<Update>],
        repaired: &mut Vec<Id>,
    ) -> Result<(), Rejected> {
        for update in updates {
            let origin = update.header.origin;
            match self.accept_update(from, update) {
                Ok(_) if self.lacks(origin, update.header.tip()) => {}
                Ok(_) => repaired.push(origin),
                Err(Rejected::Replayed) => self.reject(Rejected::Replayed),
                Err(why) => return Err(why),
            }
        }
        Ok(())
    }

    /// Applies a new update, or buffers it if an earlier one is missing. Returns false if the
    /// buffer had no room. The update must not be forwarded then, because its next copy would look
    /// new too and be forwarded again.
    fn accept_update(&mut self, from: Id, update: &Arc<Update>) -> Result<bool, Rejected> {
        let origin = update.header.origin;
        let tip = update.header.tip();
        check_limits(&update.changes).map_err(|_| Rejected::Oversized)?;
        if !update.is_well_formed() {
            return Err(Rejected::Malformed);
        }
        self.precheck_header(&update.header)?;
        // An update that can be applied now never counts as a replay, even if a copy is buffered:
        // that copy may be waiting for the very range that this one came in. The copy stays in the
        // buffer until `apply_pending` finds that it is no longer needed.
        if self.logs.get(&origin).is_none_or(|log| log.base(update.header.prev).is_none()) {
            if self.pending.contains(origin, tip) {
                return Err(Rejected::Replayed);
            }
            if !self.pending.has_room(origin, update.weight()) {
                self.counters.overflowed += 1;
                self.want(from, LogTip { origin, tip });
                return Ok(false);
            }
        }
        self.verify_header(from, &update.header)?;
        if !update.matches_header() {
            self.charge_sender(from, work::SIGNATURE_COST + update.weight());
            return Err(Rejected::Forged);
        }
        self.charge_origin(origin, work::SIGNATURE_COST);
        if !self.apply(update)? {
            self.pending.insert(origin, update.clone(), from, self.now);
        }
        Ok(true)
    }

    /// Applies a verified update. Returns false if the log lacks the state that the update follows.
    fn apply(&mut self, update: &Arc<Update>) -> Result<bool, Rejected> {
        let header = &update.header;
        let Some(base) = self.logs.get(&header.origin).and_then(|log| log.base(header.prev)) else {
            return Ok(false);
        };
        let transition = base.prepare(header.seq, &update.changes);
        self.charge_origin(header.origin, work::update_cost(base, &update.changes));
        if transition.hash != header.state || transition.size != header.size {
            return Err(Rejected::Malformed);
        }
        self.counters.applied += 1;
        self.change_log(header.origin, |log, batch| log.append(update, transition, batch));
        Ok(true)
    }

    /// Applies the buffered updates that no longer wait for an earlier one. If the origin reaches
    /// its work limit, the rest stay buffered and are requested again like any gap.
    fn apply_pending(&mut self, origin: Id) {
        while let Some(log) = self.logs.get(&origin)
            && self.origin_limits.has_tokens(self.now, origin)
            && let Some(buffered) = self.pending.take_first(origin, |buffered| {
                let header = &buffered.update.header;
                !log.lacks(header.tip()) || log.base(header.prev).is_some()
            })
        {
            if log.lacks(buffered.update.header.tip())
                && let Err(why) = self.apply(&buffered.update)
            {
                self.reject(why);
            }
        }
        self.merge_if_own(origin);
    }
}
