//! Bounds the memory that zip downloads take. A zip ends with a table of all its names, so each
//! download holds those in memory.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use voms::{UserName, VoPath};

use crate::error::{Kind, Result};

/// All downloads together may take this much, and one user's downloads half of it.
const BUDGET_KIB: usize = 96 << 10;
static RESERVED_KIB: Mutex<BTreeMap<UserName, usize>> = Mutex::new(BTreeMap::new());

/// One download's share of the budget, which is released on drop.
pub struct Reservation {
    user: UserName,
    kib: usize,
}

impl Reservation {
    pub fn new(user: UserName) -> Self {
        Self { user, kib: 0 }
    }

    pub fn grow_for(&mut self, path: &VoPath) -> Result<()> {
        let more = 1 + path.as_str().len() / 256;
        let mut reserved = RESERVED_KIB.lock();
        if self.kib + more > BUDGET_KIB / 2 {
            return Err(Kind::Full.because(
                "there are too many files for one zip: download the folders one by one, or \
                 use `vofs cp -r`",
            ));
        }
        if reserved.values().sum::<usize>() + more > BUDGET_KIB
            || reserved.get(&self.user).is_some_and(|own| own + more > BUDGET_KIB / 2)
        {
            return Err(
                Kind::Throttled.because("too many large zips are being made: try again later")
            );
        }
        *reserved.entry(self.user.clone()).or_default() += more;
        self.kib += more;
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        RESERVED_KIB.lock().retain(|user, kib| {
            *kib -= if *user == self.user { self.kib } else { 0 };
            *kib > 0
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_users_downloads_leave_room_for_anothers() {
        let fill = |user: &str| {
            let mut reservation = Reservation::new(user.parse().unwrap());
            let refusal = std::iter::repeat_with(|| reservation.grow_for(&VoPath::root()))
                .find_map(Result::err);
            (reservation.kib, refusal.unwrap().kind, reservation)
        };
        let held = [fill("ada"), fill("ada"), fill("bob"), fill("carol")];
        let half = (BUDGET_KIB / 2, Kind::Full);
        let none = (0, Kind::Throttled);
        assert_eq!(held.each_ref().map(|(kib, kind, _)| (*kib, *kind)), [half, none, half, none]);
        drop(held);
        assert!(RESERVED_KIB.lock().is_empty());
    }
}
