//! A pool's directory: its files, folders and settings, in memory. It changes only through
//! [`Op`]s, so the same ops always give the same directory. This module does no IO.

pub mod config;
mod index;

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;
use voms::UserName;

use self::{config::Config, index::SearchIndex};
use crate::{
    backend::{ETag, Entry, Meta, Property, Replayed, is_zero},
    namespace::NodeKind,
    owner::reconcile::Authorship,
    shard::{Blob, BlobId},
};

/// A file keeps its id when it is renamed or overwritten.
pub type NodeId = u64;
pub const ROOT: NodeId = 0;
/// The limit on [`Directory::memory_size`], which allows about a million files.
pub const MAX_MEMORY_SIZE: usize = 1 << 30;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Node {
    pub parent: NodeId,
    pub name: String,
    /// The ETag changes whenever the contents do.
    pub etag: ETag,
    pub modified: i64,
    pub created: i64,
    pub executable: bool,
    /// See [`Meta`] for this field and the next two.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mode: Option<u16>,
    #[serde(default, skip_serializing_if = "is_zero")]
    pub nanoseconds: u32,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_link: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub properties: Vec<Property>,
    /// Whose quota the properties count against, if that is not the writer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub properties_by: Option<UserName>,
    pub writer: Authorship,
    /// The writer began this file without the rights to change it, and may finish it anyway.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_upload: bool,
    /// As in [`Upload`](crate::owner::Upload).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub locked_offline_until: Option<Timestamp>,
    /// A folder has no body.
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

/// An op sets one node, one receipt or the settings. With `None`, it removes the node or receipt.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Op {
    Node(NodeId, Option<Arc<Node>>),
    Receipt(String, Option<Arc<Receipt>>),
    Config(Arc<Config>),
}

/// A position in the directory's log. Any position in a later epoch supersedes all positions in an
/// earlier one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub epoch: u32,
    pub seq: u64,
}

pub struct Directory {
    pub position: Position,
    pub config: Arc<Config>,
    /// An estimate of the bytes that the directory uses in memory.
    pub memory_size: usize,
    /// The total size of the files' contents.
    pub bytes: u64,
    pub index: SearchIndex,
    nodes: BTreeMap<NodeId, Arc<Node>>,
    /// Finds a node by its folder and its name in Unicode normal form C.
    names: BTreeMap<(NodeId, String), NodeId>,
    blobs: HashMap<BlobId, Arc<Blob>>,
    receipts: HashMap<String, Arc<Receipt>>,
    property_bytes: HashMap<UserName, usize>,
}

const RECEIPT_MEMORY_SIZE: usize = 300;

pub fn new_id() -> NodeId {
    u64::from_le_bytes(voms::random()).max(ROOT + 1)
}

impl Node {
    /// Makes a node that has no name or folder yet.
    pub fn new(writer: Authorship, body: Option<Body>) -> Self {
        let now = writer.made.as_second();
        let etag = ETag::random();
        Self {
            parent: ROOT,
            name: String::new(),
            etag,
            modified: now,
            created: now,
            executable: false,
            mode: None,
            nanoseconds: 0,
            is_link: false,
            properties: Vec::new(),
            properties_by: None,
            writer,
            is_upload: false,
            locked_offline_until: None,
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
            mode: self.mode,
            nanoseconds: self.nanoseconds,
            is_link: self.is_link,
        }
    }

    /// Takes over the time, the executable bit and the mode of `meta`.
    pub fn set_attributes(&mut self, meta: Meta) {
        self.modified = meta.modified;
        self.nanoseconds = meta.nanoseconds;
        self.executable = meta.executable;
        self.mode = meta.mode;
    }

    /// It has no locks in it.
    pub fn entry(&self) -> Entry {
        Entry {
            name: self.name.clone(),
            meta: self.meta(),
            properties: self.properties.clone(),
            locks: Vec::new(),
        }
    }

    pub fn property_owner(&self) -> &UserName {
        self.properties_by.as_ref().unwrap_or(&self.writer.user)
    }

    pub fn set_properties(&mut self, properties: Vec<Property>, by: UserName) {
        self.properties_by = (!properties.is_empty() && by != self.writer.user).then_some(by);
        self.properties = properties;
    }

    /// An estimate of the bytes that the node and its index entries use in memory.
    pub fn memory_size(&self) -> usize {
        let runs = self.body.as_ref().map_or(0, |body| body.blob.runs.len());
        700 + 3 * self.name.len() + 64 * runs + Property::total_size(&self.properties)
    }
}

impl Directory {
    /// Builds a directory from the ops of a [`Directory::snapshot`], which start with the settings.
    pub fn from_snapshot(position: Position, ops: Vec<Op>) -> Option<Self> {
        let Op::Config(config) = ops.first()?.clone() else { return None };

        let mut directory = Self {
            position,
            config,
            memory_size: 0,
            bytes: 0,
            index: SearchIndex::default(),
            nodes: BTreeMap::new(),
            names: BTreeMap::new(),
            blobs: HashMap::new(),
            receipts: HashMap::new(),
            property_bytes: HashMap::new(),
        };
        for op in ops {
            directory.apply(op);
        }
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

    /// Applies `op`, and returns the op that undoes it. A name must be free before a node takes it.
    pub fn apply(&mut self, op: Op) -> Op {
        match op {
            Op::Config(config) => Op::Config(std::mem::replace(&mut self.config, config)),
            Op::Receipt(key, new) => {
                let old = self.receipts.remove(&key);
                if old.is_some() {
                    self.memory_size -= RECEIPT_MEMORY_SIZE;
                }
                if let Some(new) = new {
                    self.memory_size += RECEIPT_MEMORY_SIZE;
                    self.receipts.insert(key.clone(), new);
                }
                Op::Receipt(key, old)
            }
            Op::Node(id, new) => {
                let old = self.remove_node(id);
                if let Some(new) = new {
                    self.insert_node(id, new);
                }
                Op::Node(id, old)
            }
        }
    }

    fn remove_node(&mut self, id: NodeId) -> Option<Arc<Node>> {
        let node = self.nodes.remove(&id)?;
        self.names.remove(&(node.parent, node.name.nfc().collect()));
        if let Some(body) = &node.body {
            self.blobs.remove(&body.blob.id);
        }
        if let Some(bytes) = self.property_bytes.get_mut(node.property_owner()) {
            *bytes -= Property::total_size(&node.properties);
        }
        self.index.remove(id, &node);
        self.memory_size -= node.memory_size();
        self.bytes -= node.size();
        Some(node)
    }

    fn insert_node(&mut self, id: NodeId, node: Arc<Node>) {
        if id != ROOT {
            self.names.insert((node.parent, node.name.nfc().collect()), id);
        }
        if let Some(body) = &node.body {
            self.blobs.insert(body.blob.id, body.blob.clone());
        }
        self.index.insert(id, &node);
        if !node.properties.is_empty() {
            *self.property_bytes.entry(node.property_owner().clone()).or_default() +=
                Property::total_size(&node.properties);
        }
        self.memory_size += node.memory_size();
        self.bytes += node.size();
        self.nodes.insert(id, node);
    }

    pub fn node(&self, id: NodeId) -> Option<&Arc<Node>> {
        self.nodes.get(&id)
    }

    /// What the properties that count against `user` take.
    pub fn property_bytes(&self, user: &UserName) -> usize {
        self.property_bytes.get(user).copied().unwrap_or(0)
    }

    /// The number of files and folders, not counting the root.
    pub fn len(&self) -> usize {
        self.nodes.len() - 1
    }

    /// The files in the order of their ids, from the id `first` on.
    pub fn files_from(
        &self,
        first: NodeId,
    ) -> impl Iterator<Item = (NodeId, &Arc<Node>, &Arc<Blob>)> {
        self.nodes
            .range(first..)
            .filter_map(|(id, node)| Some((*id, node, &node.body.as_ref()?.blob)))
    }

    /// Copies the list of files, for work that takes too long to do under the directory's lock.
    pub fn all_files(&self) -> Vec<(NodeId, Arc<Node>, Arc<Blob>)> {
        self.files_from(0).map(|(id, node, blob)| (id, node.clone(), blob.clone())).collect()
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

    /// The names that lead from `top` down to `id`, or `None` if `id` is not below `top`.
    pub fn names_between(&self, top: NodeId, mut id: NodeId) -> Option<Vec<&str>> {
        let mut names = Vec::new();
        while id != top {
            if id == ROOT || names.len() > voms::VoPath::MAX_DEPTH {
                return None;
            }
            let node = self.nodes.get(&id)?;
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
