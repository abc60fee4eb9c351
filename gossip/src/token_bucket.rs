//! Rate limiting for bytes sent, estimated work and dials.

/// A token bucket whose balance may go negative, so that an item larger than the burst still
/// passes.
#[derive(Debug)]
pub struct TokenBucket {
    per_second: u64,
    burst: u64,
    spent: u64,
    refilled_at: u64,
}

impl TokenBucket {
    pub fn new(per_second: u64, burst: u64) -> Self {
        Self { per_second, burst, spent: 0, refilled_at: 0 }
    }

    pub fn has_tokens(&mut self, now: u64) -> bool {
        self.refill(now);
        self.spent < self.burst
    }

    pub fn is_full(&mut self, now: u64) -> bool {
        self.refill(now);
        self.spent == 0
    }

    /// Refills, then spends. Use this if [`Self::has_tokens`] was not just called: otherwise the
    /// next refill would pay for `amount` out of idle time that came before it.
    pub fn spend_at(&mut self, now: u64, amount: usize) {
        self.refill(now);
        self.spend(amount);
    }

    pub fn spend(&mut self, amount: usize) {
        self.spent = self.spent.saturating_add(amount as u64);
    }

    fn refill(&mut self, now: u64) {
        let refilled = now.saturating_sub(self.refilled_at).saturating_mul(self.per_second) / 1000;
        if refilled > 0 {
            self.spent = self.spent.saturating_sub(refilled);
            self.refilled_at = now;
        }
    }
}
