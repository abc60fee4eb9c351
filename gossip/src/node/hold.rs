//! A bounded waiting room for updates that cannot be applied yet.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::Id;
use crate::seal::{Tip, Update};

const GROUP_UPDATES: usize = 256;
const GROUP_BYTES: usize = 2 << 20;
const TOTAL_BYTES: usize = 16 << 20;
const KEEP_FOR: u64 = 10_000;

pub struct Held {
    pub update: Arc<Update>,
    pub from: Id,
    pub at: u64,
    weight: usize,
}

/// Updates are grouped by whoever answers for them, so that nobody takes all the room.
#[derive(Default)]
pub struct Hold {
    /// Each group is in the order of its tips, and not empty.
    groups: BTreeMap<Id, Vec<Held>>,
    bytes: usize,
}

impl Hold {
    pub fn has_room(&self, group: Id, weight: usize) -> bool {
        let held = self.group(group);
        let group_bytes: usize = held.iter().map(|held| held.weight).sum();
        held.len() < GROUP_UPDATES
            && group_bytes + weight <= GROUP_BYTES
            && self.bytes + weight <= TOTAL_BYTES
    }

    /// Drops the update if there is no room.
    pub fn insert(&mut self, group: Id, update: Arc<Update>, from: Id, at: u64) {
        let weight = update.weight();
        if !self.has_room(group, weight) {
            return;
        }
        let held = self.group(group);
        let index = held.partition_point(|held| held.update.seal.tip() < update.seal.tip());
        self.groups.entry(group).or_default().insert(index, Held { update, from, at, weight });
        self.bytes += weight;
    }

    pub fn contains(&self, group: Id, tip: Tip) -> bool {
        self.group(group).binary_search_by_key(&tip, |held| held.update.seal.tip()).is_ok()
    }

    pub fn groups(&self) -> impl Iterator<Item = &[Held]> {
        self.groups.values().map(Vec::as_slice)
    }

    /// Takes out the first update of `group` that passes `filter`.
    pub fn take_first(&mut self, group: Id, filter: impl Fn(&Held) -> bool) -> Option<Held> {
        let all = self.groups.get_mut(&group)?;
        let held = all.remove(all.iter().position(filter)?);
        if all.is_empty() {
            self.groups.remove(&group);
        }
        self.bytes -= held.weight;
        Some(held)
    }

    pub fn take_all(&mut self, filter: impl Fn(&Held) -> bool) -> Vec<Held> {
        let mut taken = Vec::new();
        self.groups.retain(|_, group| {
            taken.extend(group.extract_if(.., |held| filter(held)));
            !group.is_empty()
        });
        self.bytes -= taken.iter().map(|held| held.weight).sum::<usize>();
        taken
    }

    pub fn expire(&mut self, now: u64) {
        self.take_all(|held| now - held.at >= KEEP_FOR);
    }

    fn group(&self, group: Id) -> &[Held] {
        self.groups.get(&group).map_or(&[], Vec::as_slice)
    }
}
