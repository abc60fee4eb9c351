//! Path locks that make a check and its change atomic, without blocking unrelated changes.

use parking_lot::{Condvar, Mutex};

use crate::owner::{PathKey, fold_case};

/// Guards are granted in request order, so asking for one while holding another can deadlock.
#[derive(Default)]
pub struct Guards {
    queue: Mutex<Queue>,
    released: Condvar,
}

#[derive(Default)]
struct Queue {
    /// The requests that are granted or waiting, oldest first.
    requests: Vec<Request>,
    next_id: u64,
}

struct Request {
    id: u64,
    /// The paths, each with a final slash. They are case-folded, because the disk may ignore case.
    paths: Vec<String>,
    is_reader: bool,
}

pub struct Guard<'a> {
    guards: &'a Guards,
    id: u64,
    keys: Vec<PathKey>,
}

impl Request {
    fn excludes(&self, other: &Self) -> bool {
        let overlaps = |path: &String| {
            other.paths.iter().any(|other| path.starts_with(other) || other.starts_with(path))
        };
        !(self.is_reader && other.is_reader) && self.paths.iter().any(overlaps)
    }
}

impl Guards {
    /// Waits until nobody holds any of `keys`, or a path above or below one. All are taken at
    /// once, so two holders cannot wait for each other.
    pub fn hold(&self, keys: Vec<PathKey>) -> Guard<'_> {
        self.request(keys, false)
    }

    /// As [`Guards::hold`], but readers do not wait for each other.
    pub fn hold_for_reading(&self, key: PathKey) -> Guard<'_> {
        self.request(vec![key], true)
    }

    fn request(&self, keys: Vec<PathKey>, is_reader: bool) -> Guard<'_> {
        let paths = keys.iter().map(|key| fold_case(key.as_str().trim_end_matches('/')) + "/");
        let paths = paths.collect();
        let mut queue = self.queue.lock();
        let id = queue.next_id;
        queue.next_id += 1;
        queue.requests.push(Request { id, paths, is_reader });
        self.released.wait_while(&mut queue, |queue| {
            let place = queue.requests.partition_point(|request| request.id < id);
            queue.requests[..place].iter().any(|earlier| earlier.excludes(&queue.requests[place]))
        });
        Guard { guards: self, id, keys }
    }
}

impl Guard<'_> {
    pub fn keys(&self) -> &[PathKey] {
        &self.keys
    }

    pub fn covers(&self, key: &PathKey) -> bool {
        self.keys.iter().any(|held| key.is_within(held))
    }
}

impl Drop for Guard<'_> {
    fn drop(&mut self) {
        self.guards.queue.lock().requests.retain(|request| request.id != self.id);
        self.guards.released.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(path: &str) -> PathKey {
        PathKey::of(path.as_ref())
    }

    #[test]
    fn a_change_waits_for_another_spelling_and_readers_share() {
        let guards = Guards::default();
        let readers = [guards.hold_for_reading(key("/d/A")), guards.hold_for_reading(key("/d"))];
        drop(guards.hold(vec![key("/dd")]));
        let order = Mutex::new(Vec::new());
        std::thread::scope(|scope| {
            let [spelling, folder] = readers;
            drop(folder);
            scope.spawn(|| {
                let _guard = guards.hold(vec![key("/d/a")]);
                order.lock().push("change");
            });
            while guards.queue.lock().requests.len() < 2 && order.lock().is_empty() {
                std::thread::yield_now();
            }
            order.lock().push("read");
            drop(spelling);
        });
        assert_eq!(order.into_inner(), ["read", "change"]);
    }
}
