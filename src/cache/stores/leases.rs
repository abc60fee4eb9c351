//! For how long a mount may use a cached listing without asking its owner.
//!
//! The owner recalls a lease when the folder changes, through VOFS or on its disk. A lease that it
//! cannot recall lapses by itself.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::broadcast;
use voms::{PeerId, VoPath};

use crate::{backend::Place, cache::owners::owner_of, pep::Permit};

const LEASE: Duration = Duration::from_secs(5);
/// A lease that is used with less than this left is renewed in the background.
const RENEW_WITHIN: Duration = Duration::from_secs(2);
/// The owner also recalls a lease for this peer's own changes, which it knows already. So a recall
/// this soon after one only shortens the lease to this.
const ECHO: Duration = Duration::from_secs(1);
/// An owner that was unreachable is not asked again for this long.
const RETRY_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LeaseState {
    Held,
    EndsSoon,
    /// The listing was fetched a moment ago, and is too large for the cache.
    Uncacheable,
    Lapsed,
}

#[derive(Default)]
struct Lease {
    until: Option<Instant>,
    is_uncacheable: bool,
    recalled: Option<Instant>,
    changed_here: Option<Instant>,
}

#[derive(Default)]
struct State {
    folders: HashMap<(PeerId, Place), Lease>,
    prune_at: usize,
    all_recalled: Option<Instant>,
    /// When each unreachable owner was last tried.
    away: HashMap<PeerId, Instant>,
}

pub struct Leases {
    state: Mutex<State>,
    recalls: broadcast::Sender<VoPath>,
}

impl Default for Leases {
    fn default() -> Self {
        Self { state: Mutex::default(), recalls: broadcast::Sender::new(1024) }
    }
}

fn key_of(folder: &Permit) -> (PeerId, Place) {
    (owner_of(folder), Place::of(folder))
}

impl State {
    fn lease(&mut self, folder: &Permit) -> &mut Lease {
        if self.folders.len() >= self.prune_at {
            self.folders.retain(|_, lease| {
                let latest = lease.until.max(lease.recalled).max(lease.changed_here);
                latest.is_some_and(|time| time.elapsed() < LEASE)
            });
            self.prune_at = 2 * self.folders.len() + 256;
        }
        self.folders.entry(key_of(folder)).or_default()
    }
}

impl Leases {
    pub fn state_of(&self, folder: &Permit) -> LeaseState {
        let state = self.state.lock();
        let Some(lease) = state.folders.get(&key_of(folder)) else { return LeaseState::Lapsed };
        match lease.until.and_then(|until| until.checked_duration_since(Instant::now())) {
            None => LeaseState::Lapsed,
            Some(_) if lease.is_uncacheable => LeaseState::Uncacheable,
            Some(left) if left < RENEW_WITHIN => LeaseState::EndsSoon,
            Some(_) => LeaseState::Held,
        }
    }

    /// Whether the lease is a short one, because this peer is changing the folder.
    pub fn is_shortened(&self, folder: &Permit) -> bool {
        let state = self.state.lock();
        let changed = state.folders.get(&key_of(folder)).and_then(|lease| lease.changed_here);
        changed.is_some_and(|time| time.elapsed() < 2 * ECHO)
    }

    /// For a listing that was asked for at `requested`, and has been stored if `is_cached`.
    pub fn grant(&self, folder: &Permit, requested: Instant, is_cached: bool) {
        let mut state = self.state.lock();
        state.away.remove(&owner_of(folder));
        let all_recalled = state.all_recalled;
        let lease = state.lease(folder);
        lease.is_uncacheable = !is_cached;
        let is_echo = lease.changed_here.is_some_and(|time| time + ECHO > requested);
        let is_overtaken =
            lease.recalled.max(all_recalled).max(lease.changed_here) > Some(requested);
        lease.until = match (is_overtaken && is_cached, is_echo) {
            (false, _) => Some(Instant::now().min(requested + ECHO) + LEASE),
            (true, true) => Some(Instant::now() + ECHO / 2),
            (true, false) => None,
        };
    }

    /// This peer has just made the folder, and so knows all that is in it.
    pub fn grant_for_new(&self, folder: &Permit) {
        let mut state = self.state.lock();
        let lease = state.lease(folder);
        lease.changed_here = Some(Instant::now());
        lease.until = Some(Instant::now() + ECHO);
    }

    pub fn note_own_change(&self, folder: &Permit) {
        self.state.lock().lease(folder).changed_here = Some(Instant::now());
    }

    pub fn recall(&self, folder: &Permit) {
        let mut state = self.state.lock();
        let lease = state.lease(folder);
        let now = Instant::now();
        if lease.changed_here.is_some_and(|time| now < time + ECHO) {
            lease.recalled = Some(now);
            lease.until = lease.until.min(Some(now + ECHO));
        } else {
            drop(state);
            self.end(folder);
        }
    }

    /// Ends the lease at once, and tells the mounts.
    pub fn end(&self, folder: &Permit) {
        let mut state = self.state.lock();
        let lease = state.lease(folder);
        *lease = Lease { recalled: Some(Instant::now()), ..Lease::default() };
        let _ = self.recalls.send(folder.path().clone());
    }

    pub fn end_all(&self) {
        *self.state.lock() = State { all_recalled: Some(Instant::now()), ..State::default() };
    }

    /// The folders whose leases end before their time.
    pub fn recalls(&self) -> broadcast::Receiver<VoPath> {
        self.recalls.subscribe()
    }

    pub fn note_away(&self, owner: PeerId) {
        self.state.lock().away.insert(owner, Instant::now());
    }

    /// Whether the last attempt to reach `owner` failed.
    pub fn is_away(&self, owner: PeerId) -> bool {
        self.state.lock().away.contains_key(&owner)
    }

    pub fn was_just_away(&self, owner: PeerId) -> bool {
        self.state.lock().away.get(&owner).is_some_and(|tried| tried.elapsed() < RETRY_AFTER)
    }
}
