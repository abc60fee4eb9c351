//! Limits the connections on which nobody has signed in yet, in time and in number per source, so
//! that someone without an account cannot use up the connections that members need.

use std::{collections::HashMap, net::IpAddr, sync::Arc, time::Duration};

use parking_lot::Mutex;

use crate::auth::source_network;

const SIGN_IN_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_PER_SOURCE: usize = 2048;

#[derive(Clone, Default)]
pub struct UnauthenticatedLimiter(Arc<Mutex<HashMap<u128, usize>>>);

/// Counts one connection against its source's limit, until the caller signs in or the connection
/// closes.
pub struct ConnectionSlot {
    limiter: UnauthenticatedLimiter,
    source: Mutex<Option<u128>>,
}

impl UnauthenticatedLimiter {
    /// Returns `None` if `source` has reached its limit.
    pub fn admit(&self, source: IpAddr) -> Option<ConnectionSlot> {
        let source = source_network(source);
        let mut counts = self.0.lock();
        let count = counts.entry(source).or_default();
        if *count >= MAX_PER_SOURCE {
            return None;
        }
        *count += 1;
        Some(ConnectionSlot { limiter: self.clone(), source: Mutex::new(Some(source)) })
    }
}

impl ConnectionSlot {
    pub fn release(&self) {
        if let Some(source) = self.source.lock().take() {
            let mut counts = self.limiter.0.lock();
            if *counts.entry(source).and_modify(|count| *count -= 1).or_default() == 0 {
                counts.remove(&source);
            }
        }
    }

    /// Completes when the time to sign in is over, unless the slot has been released by then.
    pub async fn timed_out(&self) {
        tokio::time::sleep(SIGN_IN_TIMEOUT).await;
        if self.source.lock().is_none() {
            std::future::pending().await
        }
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        self.release();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_source_cannot_take_every_slot_and_signing_in_frees_one() {
        let limiter = UnauthenticatedLimiter::default();
        let [one, other] = ["192.0.2.1", "192.0.2.2"].map(|ip| ip.parse().unwrap());
        let slots: Vec<_> = std::iter::from_fn(|| limiter.admit(one)).collect();
        assert_eq!(slots.len(), MAX_PER_SOURCE);
        assert!(limiter.admit(other).is_some());
        slots[0].release();
        assert!(limiter.admit(one).is_some());
        drop(slots);
        assert!(limiter.0.lock().is_empty());
    }
}
