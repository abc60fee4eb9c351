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
        let earned = now.saturating_sub(self.at).saturating_mul(self.per_second) / 1000;
        if earned > 0 {
            self.spent = self.spent.saturating_sub(earned);
            self.at = now;
        }
        self.spent < self.burst
    }

    pub fn spend(&mut self, amount: usize) {
        self.spent = self.spent.saturating_add(amount as u64);
    }
}
