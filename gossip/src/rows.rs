//! The stored format. Every value is a version byte and then a chunk of one encoded record.
//!
//! | Key | Record |
//! |---|---|
//! | `n` peer | whether it was added, or else removed, by hand |
//! | `l` origin slot `e` hash-of-key chunk | key and entry |
//! | `l` origin slot `s` chunk | seal and past |
//! | `l` origin slot `u` seq chunk | a recent update |
//!
//! Numbers in keys are big-endian, so that chunks and updates load in order.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use serde::Serialize;

use crate::log::{Branch, Entries, Entry, Log, Past, State};
use crate::seal::{Seal, Update};
use crate::{Id, LoadError, codec};

const VERSION: u8 = 1;
const CHUNK: usize = 30 << 10;

const NEIGHBOUR: u8 = b'n';
const LOG: u8 = b'l';
const ENTRY: u8 = b'e';
const SEAL: u8 = b's';
const UPDATE: u8 = b'u';
/// The length of `l` origin slot.
const PLACE: usize = 18;

pub type Batch = Vec<(Vec<u8>, Option<Vec<u8>>)>;
type Row = (Vec<u8>, Vec<u8>);

/// Records a neighbour as added or removed by hand, or forgets it.
pub fn neighbour(batch: &mut Batch, peer: Id, added: Option<bool>) {
    let value = added.map(|added| codec::encode_after(&[VERSION], &added));
    batch.push(([&[NEIGHBOUR], &peer.0[..]].concat(), value));
}

/// Where one branch's rows are.
#[derive(Copy, Clone)]
pub struct Place {
    pub origin: Id,
    pub slot: u8,
}

impl Place {
    pub fn entry(self, batch: &mut Batch, key: &str, old: Option<&Entry>, new: Option<&Entry>) {
        let name: [u8; 16] = codec::hash("vofs gossip 1 row", &key);
        let written = new.map_or(0, |new| self.put(batch, ENTRY, &name, &(key, new)));
        let held = old.map_or(0, |old| chunks(&(key, old)));
        batch.extend((written..held).map(|chunk| (self.key(ENTRY, &name, chunk), None)));
    }

    /// A seal and a past always fit in one chunk.
    pub fn put_seal(self, batch: &mut Batch, seal: &Seal, past: &Past) {
        self.put(batch, SEAL, &[], &(seal, past));
    }

    pub fn remove_seal(self, batch: &mut Batch) {
        batch.push((self.key(SEAL, &[], 0), None));
    }

    pub fn put_update(self, batch: &mut Batch, update: &Update) {
        self.put(batch, UPDATE, &update.seal.seq.to_be_bytes(), update);
    }

    pub fn remove_update(self, batch: &mut Batch, update: &Update) {
        let name = update.seal.seq.to_be_bytes();
        batch.extend((0..chunks(update)).map(|chunk| (self.key(UPDATE, &name, chunk), None)));
    }

    /// Returns the number of chunks.
    fn put(self, batch: &mut Batch, kind: u8, name: &[u8], record: &impl Serialize) -> usize {
        let record = codec::encode(record);
        for (index, chunk) in record.chunks(CHUNK).enumerate() {
            batch.push((self.key(kind, name, index), Some([&[VERSION], chunk].concat())));
        }
        record.len().div_ceil(CHUNK)
    }

    /// The largest record, an update, has fewer than 40 chunks.
    fn key(self, kind: u8, name: &[u8], chunk: usize) -> Vec<u8> {
        [&[LOG], &self.origin.0[..], &[self.slot, kind], name, &[chunk as u8]].concat()
    }
}

fn chunks(record: &impl Serialize) -> usize {
    codec::length(record).div_ceil(CHUNK)
}

#[derive(Default)]
pub struct Loaded {
    pub logs: BTreeMap<Id, Log>,
    pub by_hand: Vec<(Id, bool)>,
    /// How many copies of others' logs were dropped. They are fetched again like any other.
    pub damaged: u64,
}

/// Checks each branch against the hash in its seal. Signatures were checked before it was stored.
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
        let branches = rows.chunk_by(|a, b| a.0.get(..PLACE) == b.0.get(..PLACE));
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
    let mut sealed: Option<(Seal, Past)> = None;
    let mut history = VecDeque::<Arc<Update>>::new();
    for chunks in rows.chunk_by(|a, b| record_of(a) == record_of(b)) {
        let mut record = Vec::new();
        for (_, value) in chunks {
            record.extend_from_slice(value.strip_prefix(&[VERSION])?);
        }
        match *chunks.first()?.0.get(PLACE)? {
            ENTRY => entries.push(codec::decode::<(String, Entry)>(&record)?),
            SEAL => sealed = Some(codec::decode(&record)?),
            UPDATE => history.push_back(codec::decode(&record)?),
            _ => return None,
        }
    }
    let (seal, past) = sealed.filter(|(seal, _)| seal.origin == origin)?;
    let mut tip = seal.tip();
    for update in history.iter().rev() {
        if update.seal.tip() != tip || !update.is_intact() {
            return None;
        }
        tip = update.seal.prev;
    }
    let state = State::sealed(&seal, Entries::from_iter(entries), past)?;
    Some(Branch::loaded(*rows.first()?.0.get(PLACE - 1)?, seal, state, history))
}
