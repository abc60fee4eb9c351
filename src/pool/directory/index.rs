//! Indexes the nodes by name, tag, size and time, so that a search need not visit them all.

use std::collections::BTreeSet;

use super::{Node, NodeId};
use crate::backend::Search;

#[derive(Default)]
pub struct SearchIndex {
    by_name: BTreeSet<(String, NodeId)>,
    /// Holds each name reversed, for patterns such as `*.csv`.
    by_suffix: BTreeSet<(String, NodeId)>,
    by_tag: BTreeSet<(String, NodeId)>,
    by_size: BTreeSet<(u64, NodeId)>,
    by_time: BTreeSet<(i64, NodeId)>,
}

type NodeIds<'a> = Box<dyn Iterator<Item = NodeId> + 'a>;

fn reversed(text: &str) -> String {
    text.chars().rev().collect()
}

fn with_prefix(index: &BTreeSet<(String, NodeId)>, prefix: String) -> NodeIds<'_> {
    Box::new(
        index
            .range((prefix.clone(), 0)..)
            .take_while(move |(key, _)| key.starts_with(&prefix))
            .map(|(_, id)| *id),
    )
}

fn between<T: Ord + Copy>(index: &BTreeSet<(T, NodeId)>, min: T, max: T) -> NodeIds<'_> {
    Box::new(index.range((min, 0)..).take_while(move |(key, _)| *key <= max).map(|(_, id)| *id))
}

impl SearchIndex {
    pub fn insert(&mut self, id: NodeId, node: &Node) {
        let name = Search::fold(&node.name);
        self.by_suffix.insert((reversed(&name), id));
        self.by_name.insert((name, id));
        self.by_tag.extend(node.properties.iter().map(|property| (property.name.name.clone(), id)));
        self.by_size.insert((node.size(), id));
        self.by_time.insert((node.modified, id));
    }

    pub fn remove(&mut self, id: NodeId, node: &Node) {
        let name = Search::fold(&node.name);
        self.by_suffix.remove(&(reversed(&name), id));
        self.by_name.remove(&(name, id));
        for property in &node.properties {
            self.by_tag.remove(&(property.name.name.clone(), id));
        }
        self.by_size.remove(&(node.size(), id));
        self.by_time.remove(&(node.modified, id));
    }

    /// Returns a superset of the nodes that match: those from the index that yields the fewest. The
    /// indexes are read in step, so the cost is proportional to the size of that result.
    pub fn candidates(&self, search: &Search) -> BTreeSet<NodeId> {
        let pattern = Search::fold(search.name.as_deref().unwrap_or("*"));
        let mut literals = pattern.split(['*', '?']);
        let prefix = literals.next().unwrap_or_default();
        let mut scans = vec![
            with_prefix(&self.by_name, prefix.into()),
            with_prefix(&self.by_suffix, reversed(literals.next_back().unwrap_or(prefix))),
            between(
                &self.by_size,
                search.min_size.unwrap_or(0),
                search.max_size.unwrap_or(u64::MAX),
            ),
            between(
                &self.by_time,
                search.after.unwrap_or(i64::MIN),
                search.before.unwrap_or(i64::MAX),
            ),
        ];
        scans.extend(search.tags.iter().map(|tag| with_prefix(&self.by_tag, tag.name.clone())));
        let mut seen = vec![Vec::new(); scans.len()];
        loop {
            for (scan, seen) in scans.iter_mut().zip(&mut seen) {
                match scan.next() {
                    Some(id) => seen.push(id),
                    None => return seen.drain(..).collect(),
                }
            }
        }
    }
}
