//! A bounded buffer for updates that cannot be applied yet.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::Id;
use crate::update::{Tip, Update};

const MAX_GROUP_UPDATES: usize = 256;
const MAX_GROUP_BYTES: usize = 2 << 20;
const MAX_TOTAL_BYTES: usize = 16 << 20;
const MAX_AGE: u64 = 10_000;

pub struct BufferedUpdate {
    pub update: Arc<Update>,
    pub from: Id,
    pub received_at: u64,
    weight: usize,
}

/// Updates are grouped by the peer that is responsible for them, either their origin or their
/// sender. Each group has its own limit, so that one peer cannot fill the buffer.
#[derive(Default)]
pub struct UpdateBuffer {
    /// Each group is sorted by tip, and is never empty.
    groups: BTreeMap<Id, Vec<BufferedUpdate>>,
    bytes: usize,
}

impl UpdateBuffer {
    pub fn has_room(&self, group: Id, weight: usize) -> bool {
        let updates = self.group(group);
        let group_bytes: usize = updates.iter().map(|buffered| buffered.weight).sum();
        updates.len() < MAX_GROUP_UPDATES
            && group_bytes + weight <= MAX_GROUP_BYTES
            && self.bytes + weight <= MAX_TOTAL_BYTES
    }

    /// Adds the update to `group`, or drops it if the buffer has no room.
    pub fn insert(&mut self, group: Id, update: Arc<Update>, from: Id, received_at: u64) {
        let weight = update.weight();
        if !self.has_room(group, weight) {
            return;
        }
        let updates = self.group(group);
        let index =
            updates.partition_point(|buffered| buffered.update.header.tip() < update.header.tip());
        self.groups
            .entry(group)
            .or_default()
            .insert(index, BufferedUpdate { update, from, received_at, weight });
        self.bytes += weight;
    }

    pub fn contains(&self, group: Id, tip: Tip) -> bool {
        self.group(group)
            .binary_search_by_key(&tip, |buffered| buffered.update.header.tip())
            .is_ok()
    }

    pub fn groups(&self) -> impl Iterator<Item = &[BufferedUpdate]> {
        self.groups.values().map(Vec::as_slice)
    }

    /// Removes and returns the first update of `group` that passes `filter`.
    pub fn take_first(
        &mut self,
        group: Id,
        filter: impl Fn(&BufferedUpdate) -> bool,
    ) -> Option<BufferedUpdate> {
        let all = self.groups.get_mut(&group)?;
        let buffered = all.remove(all.iter().position(filter)?);
        if all.is_empty() {
            self.groups.remove(&group);
        }
        self.bytes -= buffered.weight;
        Some(buffered)
    }

    pub fn take_all(&mut self, filter: impl Fn(&BufferedUpdate) -> bool) -> Vec<BufferedUpdate> {
        let mut taken = Vec::new();
        self.groups.retain(|_, group| {
            taken.extend(group.extract_if(.., |buffered| filter(buffered)));
            !group.is_empty()
        });
        self.bytes -= taken.iter().map(|buffered| buffered.weight).sum::<usize>();
        taken
    }

    pub fn expire(&mut self, now: u64) {
        self.take_all(|buffered| now - buffered.received_at >= MAX_AGE);
    }

    fn group(&self, group: Id) -> &[BufferedUpdate] {
        self.groups.get(&group).map_or(&[], Vec::as_slice)
    }
}
