//! The stored format. A record is encoded and split into chunks, one to a row. The value of each
//! row is a version byte followed by its chunk.
//!
//! | Key | Record |
//! |---|---|
//! | `n` peer | true if it was added by hand, false if it was removed by hand |
//! | `l` origin slot `e` hash-of-key chunk | key and entry |
//! | `l` origin slot `s` chunk | signed header and causal context |
//! | `l` origin slot `u` seq chunk | a recent update |
//!
//! Numbers in keys are big-endian, so that chunks and updates load in order.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use serde::Serialize;

use crate::log::{Branch, CausalContext, Entries, Entry, Log, State};
use crate::update::{SignedHeader, Update};
use crate::{Id, LoadError, codec};

const VERSION: u8 = 1;
const CHUNK_BYTES: usize = 30 << 10;

const NEIGHBOUR: u8 = b'n';
const LOG: u8 = b'l';
const ENTRY: u8 = b'e';
const HEADER: u8 = b's';
const UPDATE: u8 = b'u';
/// The length of the key prefix that all rows of a branch share: `l`, the origin and the slot.
const BRANCH_PREFIX_LEN: usize = 18;

pub type Batch = Vec<(Vec<u8>, Option<Vec<u8>>)>;
type Row = (Vec<u8>, Vec<u8>);

/// Records a neighbour as added or removed by hand. `None` deletes the record.
pub fn write_neighbour(batch: &mut Batch, peer: Id, added: Option<bool>) {
    let value = added.map(|added| codec::encode_after(&[VERSION], &added));
    batch.push(([&[NEIGHBOUR], &peer.0[..]].concat(), value));
}

/// Writes and deletes the rows of one branch.
#[derive(Copy, Clone)]
pub struct BranchRows {
    pub origin: Id,
    pub slot: u8,
}

impl BranchRows {
    pub fn write_entry(
        self,
        batch: &mut Batch,
        key: &str,
        old: Option<&Entry>,
        new: Option<&Entry>,
    ) {
        let name: [u8; 16] = codec::hash("vofs gossip 1 row", &key);
        let written = new.map_or(0, |new| self.put(batch, ENTRY, &name, &(key, new)));
        let stored = old.map_or(0, |old| chunk_count(&(key, old)));
        batch.extend((written..stored).map(|chunk| (self.key(ENTRY, &name, chunk), None)));
    }

    /// A header and its causal context always fit in one chunk.
    pub fn put_header(self, batch: &mut Batch, header: &SignedHeader, context: &CausalContext) {
        self.put(batch, HEADER, &[], &(header, context));
    }

    pub fn remove_header(self, batch: &mut Batch) {
        batch.push((self.key(HEADER, &[], 0), None));
    }

    pub fn put_update(self, batch: &mut Batch, update: &Update) {
        self.put(batch, UPDATE, &update.header.seq.to_be_bytes(), update);
    }

    pub fn remove_update(self, batch: &mut Batch, update: &Update) {
        let name = update.header.seq.to_be_bytes();
        batch.extend((0..chunk_count(update)).map(|chunk| (self.key(UPDATE, &name, chunk), None)));
    }

    /// Writes one record, and returns the number of chunks that it took.
    fn put(self, batch: &mut Batch, kind: u8, name: &[u8], record: &impl Serialize) -> usize {
        let record = codec::encode(record);
        for (index, chunk) in record.chunks(CHUNK_BYTES).enumerate() {
            batch.push((self.key(kind, name, index), Some([&[VERSION], chunk].concat())));
        }
        record.len().div_ceil(CHUNK_BYTES)
    }

    /// The chunk index fits in one byte, because the largest record, an update, has fewer than 40
    /// chunks.
    fn key(self, kind: u8, name: &[u8], chunk: usize) -> Vec<u8> {
        [&[LOG], &self.origin.0[..], &[self.slot, kind], name, &[chunk as u8]].concat()
    }
}

fn chunk_count(record: &impl Serialize) -> usize {
    codec::length(record).div_ceil(CHUNK_BYTES)
}

#[derive(Default)]
pub struct Loaded {
    pub logs: BTreeMap<Id, Log>,
    pub by_hand: Vec<(Id, bool)>,
    /// How many damaged copies of other peers' logs were dropped. They are fetched again like any
    /// missing log.
    pub damaged: u64,
}

/// Loads all rows, and checks each branch against the state hash in its header. Signatures are not
/// checked again, because they were checked before the branch was stored.
pub fn load(
    rows: impl IntoIterator<Item = Row>,
    own: &[Id],
    batch: &mut Batch,
) -> Result<Loaded, LoadError> {
    let mut loaded = Loaded::default();
    let mut by_origin = BTreeMap::<Id, Vec<Row>>::new();
    for (key, value) in rows {
        if let Some(&found) = value.first().filter(|version| **version > VERSION) {
            return Err(LoadError::NewerVersion { found, known: VERSION });
        }
        let id = key.get(1..).and_then(<[u8]>::first_chunk).map(|id| Id(*id));
        match (key.first(), id, value.as_slice()) {
            (Some(&NEIGHBOUR), Some(peer), [VERSION, added @ (0 | 1)]) => {
                loaded.by_hand.push((peer, *added == 1));
            }
            (Some(&LOG), Some(origin), _) => {
                by_origin.entry(origin).or_default().push((key, value))
            }
            _ => return Err(LoadError::DamagedRow(key)),
        }
    }
    for (origin, rows) in by_origin {
        let branches =
            rows.chunk_by(|a, b| a.0.get(..BRANCH_PREFIX_LEN) == b.0.get(..BRANCH_PREFIX_LEN));
        match branches.map(|rows| load_branch(origin, rows)).collect::<Option<Vec<_>>>() {
            Some(mut branches) => {
                branches.shrink_to_fit();
                loaded.logs.insert(origin, Log::loaded(branches, batch));
            }
            None if own.contains(&origin) => return Err(LoadError::DamagedLog(origin)),
            None => {
                loaded.damaged += 1;
                batch.extend(rows.into_iter().map(|(key, _)| (key, None)));
            }
        }
    }
    Ok(loaded)
}

fn load_branch(origin: Id, rows: &[Row]) -> Option<Branch> {
    fn record_of(row: &Row) -> Option<&[u8]> {
        row.0.split_last().map(|(_chunk, record)| record)
    }
    let mut entries = Vec::new();
    let mut header_record: Option<(SignedHeader, CausalContext)> = None;
    let mut history = VecDeque::<Arc<Update>>::new();
    for chunks in rows.chunk_by(|a, b| record_of(a) == record_of(b)) {
        let mut record = Vec::new();
        for (_, value) in chunks {
            record.extend_from_slice(value.strip_prefix(&[VERSION])?);
        }
        match *chunks.first()?.0.get(BRANCH_PREFIX_LEN)? {
            ENTRY => entries.push(codec::decode::<(String, Entry)>(&record)?),
            HEADER => header_record = Some(codec::decode(&record)?),
            UPDATE => history.push_back(codec::decode(&record)?),
            _ => return None,
        }
    }
    let (header, context) = header_record.filter(|(header, _)| header.origin == origin)?;
    let mut tip = header.tip();
    for update in history.iter().rev() {
        if update.header.tip() != tip || !update.matches_header() {
            return None;
        }
        tip = update.header.prev;
    }
    let state = State::verified(&header, Entries::from_iter(entries), context)?;
    Some(Branch::loaded(*rows.first()?.0.get(BRANCH_PREFIX_LEN - 1)?, header, state, history))
}
