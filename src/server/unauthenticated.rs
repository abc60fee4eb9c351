//! Connections on which nobody has signed in yet. They get little time and, from any one source,
//! little room, so that someone with no account cannot crowd the members out.

use std::{collections::HashMap, net::IpAddr, sync::Arc, time::Duration};

use parking_lot::Mutex;

use crate::auth::source_network;

const TIME: Duration = Duration::from_secs(30);
const MAX_PER_SOURCE: usize = 2048;

#[derive(Clone, Default)]
pub struct UnauthenticatedLimiter(Arc<Mutex<HashMap<u128, usize>>>);

/// One connection's place among the strangers, until it signs in or closes.
pub struct ConnectionSlot {
    strangers: UnauthenticatedLimiter,
    source: Mutex<Option<u128>>,
}

impl UnauthenticatedLimiter {
    /// `None` if `source` has too many already.
    pub fn admit(&self, source: IpAddr) -> Option<ConnectionSlot> {
        let (source, mut counts) = (source_network(source), self.0.lock());
        let count =
            Some(counts.entry(source).or_default()).filter(|count| **count < MAX_PER_SOURCE)?;
        *count += 1;
        Some(ConnectionSlot { strangers: self.clone(), source: Mutex::new(Some(source)) })
    }
}

impl ConnectionSlot {
    pub fn signed_in(&self) {
        if let Some(source) = self.source.lock().take() {
            let mut counts = self.strangers.0.lock();
            if *counts.entry(source).and_modify(|count| *count -= 1).or_default() == 0 {
                counts.remove(&source);
            }
        }
    }

    /// Completes when the time is up, and never if someone has signed in by then.
    pub async fn overstayed(&self) {
        tokio::time::sleep(TIME).await;
        if self.source.lock().is_none() {
            std::future::pending().await
        }
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        self.signed_in();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_source_cannot_take_every_place_and_signing_in_frees_one() {
        let (strangers, [one, other]) = (
            UnauthenticatedLimiter::default(),
            ["192.0.2.1", "192.0.2.2"].map(|ip| ip.parse().unwrap()),
        );
        let visits: Vec<_> = std::iter::from_fn(|| strangers.admit(one)).collect();
        assert_eq!(visits.len(), MAX_PER_SOURCE);
        assert!(strangers.admit(other).is_some());
        visits[0].signed_in();
        assert!(strangers.admit(one).is_some());
        drop(visits);
        assert!(strangers.0.lock().is_empty());
    }
}
