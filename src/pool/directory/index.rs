//! Narrows a search to the nodes that can match, without looking at the rest.

use std::collections::BTreeSet;

use crate::backend::Search;
use crate::pool::directory::{Node, NodeId};

#[derive(Default)]
pub struct Index {
    by_name: BTreeSet<(String, NodeId)>,
    /// Each name backwards, for patterns such as `*.csv`.
    by_ending: BTreeSet<(String, NodeId)>,
    by_tag: BTreeSet<(String, NodeId)>,
    by_size: BTreeSet<(u64, NodeId)>,
    by_time: BTreeSet<(i64, NodeId)>,
}

type Ids<'a> = Box<dyn Iterator<Item = NodeId> + 'a>;

fn backwards(text: &str) -> String {
    text.chars().rev().collect()
}

fn starting_with(index: &BTreeSet<(String, NodeId)>, start: String) -> Ids<'_> {
    Box::new(
        index
            .range((start.clone(), 0)..)
            .take_while(move |(key, _)| key.starts_with(&start))
            .map(|(_, id)| *id),
    )
}

fn between<T: Ord + Copy>(index: &BTreeSet<(T, NodeId)>, least: T, most: T) -> Ids<'_> {
    Box::new(index.range((least, 0)..).take_while(move |(key, _)| *key <= most).map(|(_, id)| *id))
}

impl Index {
    pub fn insert(&mut self, id: NodeId, node: &Node) {
        let name = Search::fold(&node.name);
        self.by_ending.insert((backwards(&name), id));
        self.by_name.insert((name, id));
        self.by_tag.extend(node.properties.iter().map(|property| (property.name.name.clone(), id)));
        self.by_size.insert((node.size(), id));
        self.by_time.insert((node.modified, id));
    }

    pub fn remove(&mut self, id: NodeId, node: &Node) {
        let name = Search::fold(&node.name);
        self.by_ending.remove(&(backwards(&name), id));
        self.by_name.remove(&(name, id));
        node.properties
            .iter()
            .for_each(|property| _ = self.by_tag.remove(&(property.name.name.clone(), id)));
        self.by_size.remove(&(node.size(), id));
        self.by_time.remove(&(node.modified, id));
    }

    /// Those of the index that has the fewest, each once. It costs as much as there are of those.
    pub fn candidates(&self, search: &Search) -> BTreeSet<NodeId> {
        let pattern = Search::fold(search.name.as_deref().unwrap_or("*"));
        let mut fixed = pattern.split(['*', '?']);
        let start = fixed.next().unwrap_or_default();
        let mut ways = vec![
            starting_with(&self.by_name, start.into()),
            starting_with(&self.by_ending, backwards(fixed.next_back().unwrap_or(start))),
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
        ways.extend(search.tags.iter().map(|tag| starting_with(&self.by_tag, tag.name.clone())));
        let mut seen = vec![Vec::new(); ways.len()];
        loop {
            for (way, seen) in ways.iter_mut().zip(&mut seen) {
                match way.next() {
                    Some(id) => seen.push(id),
                    None => return seen.drain(..).collect(),
                }
            }
        }
    }
}
