/// A token bucket that may run into debt, so that nothing is too big ever to be afforded.
#[derive(Debug)]
pub struct Budget {
    per_second: u64,
    burst: u64,
    spent: u64,
    at: u64,
}

impl Budget {
    pub fn new(per_second: u64, burst: u64) -> Self {
        Self { per_second, burst, spent: 0, at: 0 }
    }

    pub fn has_room(&mut self, now: u64) -> bool {
        self.earn(now);
        self.spent < self.burst
    }

    pub fn is_unspent(&mut self, now: u64) -> bool {
        self.earn(now);
        self.spent == 0
    }

    /// For spending that does not follow [`Self::has_room`]: idle time before it must not pay it.
    pub fn spend_at(&mut self, now: u64, amount: usize) {
        self.earn(now);
        self.spend(amount);
    }

    pub fn spend(&mut self, amount: usize) {
        self.spent = self.spent.saturating_add(amount as u64);
    }

    fn earn(&mut self, now: u64) {
        let earned = now.saturating_sub(self.at).saturating_mul(self.per_second) / 1000;
        if earned > 0 {
            self.spent = self.spent.saturating_sub(earned);
            self.at = now;
        }
    }
}
