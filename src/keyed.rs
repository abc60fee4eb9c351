//! A lock for each key, such as a path or a user, without keeping one for every key ever seen.

use std::{
    collections::HashMap,
    hash::Hash,
    sync::{Arc, Weak},
};

use parking_lot::Mutex;

/// Everyone who asks for a key while someone else still uses it gets the same `L`, which is a
/// mutex or a semaphore. A lock that nobody uses is dropped.
pub struct KeyedLocks<K, L>(Mutex<Locks<K, L>>);

struct Locks<K, L> {
    by_key: HashMap<K, Weak<L>>,
    /// The entries of dropped locks are removed when there are this many entries in all.
    prune_at: usize,
}

impl<K, L> Default for KeyedLocks<K, L> {
    fn default() -> Self {
        Self(Mutex::new(Locks { by_key: HashMap::new(), prune_at: 0 }))
    }
}

impl<K: Eq + Hash, L> KeyedLocks<K, L> {
    pub fn get(&self, key: K) -> Arc<L>
    where
        L: Default,
    {
        self.get_or(key, L::default)
    }

    pub fn get_or(&self, key: K, make: impl FnOnce() -> L) -> Arc<L> {
        let mut locks = self.0.lock();
        if let Some(lock) = locks.by_key.get(&key).and_then(Weak::upgrade) {
            return lock;
        }
        if locks.by_key.len() >= locks.prune_at {
            locks.by_key.retain(|_, lock| lock.strong_count() > 0);
            locks.prune_at = 2 * locks.by_key.len() + 16;
        }
        let lock = Arc::new(make());
        locks.by_key.insert(key, Arc::downgrade(&lock));
        lock
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_in_use_keeps_its_lock_and_unused_keys_take_no_memory() {
        let locks = KeyedLocks::<u32, Mutex<()>>::default();
        let first = locks.get(0);
        let _held = first.lock();
        for key in 1..10_000 {
            assert!(!locks.get(key).is_locked());
        }
        assert!(locks.get(0).is_locked());
        assert!(locks.0.lock().by_key.len() < 100);
    }
}
