//! A pool's names, in memory. It changes only by [`Op`]s, so the same ops give the same directory. No IO.

pub mod config;
mod index;

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use self::{config::Config, index::Index};
use crate::{
    backend::{ETag, Meta, Property, Replayed},
    namespace::NodeKind,
    owner::reconcile::Authorship,
    shard::{Blob, BlobId},
};

/// Stays with a file through renames and rewrites.
pub type NodeId = u64;
pub const ROOT: NodeId = 0;
/// About a million files.
pub const MAX_WEIGHT: usize = 1 << 30;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Node {
    pub parent: NodeId,
    pub name: String,
    /// New with each new contents.
    pub etag: ETag,
    pub modified: i64,
    pub created: i64,
    pub executable: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub properties: Vec<Property>,
    pub writer: Authorship,
    /// Its writer began it without the rights to go on, and may finish it all the same.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_upload: bool,
    /// None for a folder.
    pub body: Option<Body>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Body {
    pub blob: Arc<Blob>,
    pub blake3: String,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Receipt {
    pub at: Timestamp,
    pub replayed: Replayed,
}

/// Each sets one thing, or with `None` takes it away.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Op {
    Node(NodeId, Option<Arc<Node>>),
    Receipt(String, Option<Arc<Receipt>>),
    Config(Arc<Config>),
}

/// A place in the history of a directory. A later epoch replaces all of an earlier one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub epoch: u32,
    pub seq: u64,
}

pub struct Directory {
    pub position: Position,
    pub config: Arc<Config>,
    /// Roughly its size in memory.
    pub weight: usize,
    /// Of all files' contents.
    pub bytes: u64,
    pub index: Index,
    nodes: BTreeMap<NodeId, Arc<Node>>,
    /// By the folder, and the name in normal form.
    names: BTreeMap<(NodeId, String), NodeId>,
    blobs: HashMap<BlobId, Arc<Blob>>,
    receipts: HashMap<String, Arc<Receipt>>,
}

const RECEIPT_WEIGHT: usize = 300;

impl Node {
    /// It has no name yet.
    pub fn new(writer: Authorship, body: Option<Body>) -> Self {
        let (now, etag) = (writer.made.as_second(), ETag(u64::from_le_bytes(voms::random())));
        Self {
            parent: ROOT,
            name: String::new(),
            etag,
            modified: now,
            created: now,
            executable: false,
            properties: Vec::new(),
            writer,
            is_upload: false,
            body,
        }
    }

    pub fn is_folder(&self) -> bool {
        self.body.is_none()
    }

    pub fn size(&self) -> u64 {
        self.body.as_ref().map_or(0, |body| body.blob.size)
    }

    pub fn meta(&self) -> Meta {
        let kind = if self.is_folder() { NodeKind::Folder } else { NodeKind::File };
        Meta {
            kind,
            size: self.size(),
            modified: self.modified,
            created: self.created,
            etag: Some(self.etag),
            executable: self.executable,
        }
    }

    pub fn weight(&self) -> usize {
        let runs = self.body.as_ref().map_or(0, |body| body.blob.runs.len());
        700 + 3 * self.name.len()
            + 64 * runs
            + self.properties.iter().map(Property::weight).sum::<usize>()
    }
}

impl Directory {
    /// From the ops of [`Directory::snapshot`], of which the first is the settings.
    pub fn from_snapshot(position: Position, ops: Vec<Op>) -> Option<Self> {
        let Op::Config(config) = ops.first()?.clone() else { return None };
        let (nodes, names, blobs, receipts) = Default::default();
        let mut directory = Self {
            position,
            config,
            weight: 0,
            bytes: 0,
            index: Index::default(),
            nodes,
            names,
            blobs,
            receipts,
        };
        ops.into_iter().for_each(|op| drop(directory.apply(op)));
        directory.nodes.contains_key(&ROOT).then_some(directory)
    }

    pub fn snapshot(&self) -> Vec<Op> {
        let nodes = self.nodes.iter().map(|(id, node)| Op::Node(*id, Some(node.clone())));
        let receipts = self
            .receipts
            .iter()
            .map(|(key, receipt)| Op::Receipt(key.clone(), Some(receipt.clone())));
        [Op::Config(self.config.clone())].into_iter().chain(nodes).chain(receipts).collect()
    }

    /// Returns the op that undoes it. A name has to be free before a node takes it.
    pub fn apply(&mut self, op: Op) -> Op {
        match op {
            Op::Config(config) => Op::Config(std::mem::replace(&mut self.config, config)),
            Op::Receipt(key, new) => {
                let old = self.receipts.remove(&key);
                self.weight += RECEIPT_WEIGHT * usize::from(new.is_some());
                self.weight -= RECEIPT_WEIGHT * usize::from(old.is_some());
                self.receipts.extend(new.map(|new| (key.clone(), new)));
                Op::Receipt(key, old)
            }
            Op::Node(id, new) => {
                let old = self.nodes.remove(&id);
                if let Some(old) = &old {
                    self.names.remove(&(old.parent, old.name.nfc().collect()));
                    old.body.iter().for_each(|body| drop(self.blobs.remove(&body.blob.id)));
                    self.index.remove(id, old);
                    (self.weight, self.bytes) =
                        (self.weight - old.weight(), self.bytes - old.size());
                }
                if let Some(new) = new {
                    self.names
                        .extend((id != ROOT).then(|| ((new.parent, new.name.nfc().collect()), id)));
                    self.blobs
                        .extend(new.body.iter().map(|body| (body.blob.id, body.blob.clone())));
                    self.index.insert(id, &new);
                    (self.weight, self.bytes) =
                        (self.weight + new.weight(), self.bytes + new.size());
                    self.nodes.insert(id, new);
                }
                Op::Node(id, old)
            }
        }
    }

    pub fn node(&self, id: NodeId) -> Option<&Arc<Node>> {
        self.nodes.get(&id)
    }

    pub fn len(&self) -> usize {
        self.nodes.len() - 1
    }

    /// In the order of their ids, from `first` on.
    pub fn files_from(
        &self,
        first: NodeId,
    ) -> impl Iterator<Item = (NodeId, &Arc<Node>, &Arc<Blob>)> {
        self.nodes
            .range(first..)
            .filter_map(|(id, node)| Some((*id, node, &node.body.as_ref()?.blob)))
    }

    pub fn blob(&self, id: BlobId) -> Option<&Arc<Blob>> {
        self.blobs.get(&id)
    }

    pub fn child(&self, folder: NodeId, name: &str) -> Option<(NodeId, &Arc<Node>)> {
        let id = *self.names.get(&(folder, name.nfc().collect()))?;
        Some((id, self.nodes.get(&id)?))
    }

    pub fn children(&self, folder: NodeId) -> impl Iterator<Item = (NodeId, &Arc<Node>)> {
        let names = self
            .names
            .range((folder, String::new())..)
            .take_while(move |((parent, _), _)| *parent == folder);
        names.filter_map(|(_, id)| Some((*id, self.nodes.get(id)?)))
    }

    /// The names that lead from `top` down to `id`; none if it does not lie below.
    pub fn way(&self, top: NodeId, mut id: NodeId) -> Option<Vec<&str>> {
        let mut names = Vec::new();
        while id != top {
            let node = self
                .nodes
                .get(&id)
                .filter(|_| id != ROOT && names.len() <= voms::VoPath::MAX_DEPTH)?;
            names.push(node.name.as_str());
            id = node.parent;
        }
        names.reverse();
        Some(names)
    }

    pub fn receipt(&self, key: &str) -> Option<&Replayed> {
        self.receipts.get(key).map(|receipt| &receipt.replayed)
    }

    pub fn receipts_before(&self, time: Timestamp) -> Vec<String> {
        self.receipts
            .iter()
            .filter(|(_, receipt)| receipt.at < time)
            .map(|(key, _)| key.clone())
            .collect()
    }
}
