//! The write-ahead log, which makes deferred rows durable with one write and one sync. A
//! transaction of the engine costs several times as much.
//!
//! The log holds only rows that the engine has not been given yet. Each time that it is given
//! them, a new *generation* begins, whose number is stored with those rows. The log is then
//! overwritten from its start, and a record of any other generation marks its end.
//!
//! A record is its length, a hash of its generation and payload, and the payload: the rows, each as
//! a key and an optional value. The database's format number covers this layout.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use bytes::{Buf, BufMut};

use super::Batch;
use crate::platform;

pub const GENERATION_KEY: &[u8] = b"\0generation";
/// A log of this size takes no more records, and the engine is synced instead.
pub const MAX_BYTES: u64 = 1 << 20;
const FILE: &str = "log";
const HASH_BYTES: usize = 16;
/// Stands for the length of the value in a row that is deleted.
const DELETED: u32 = u32::MAX;

pub struct Log(File);

impl Log {
    pub fn open(folder: &Path) -> io::Result<Self> {
        let path = folder.join(FILE);
        let is_new = !path.exists();
        let file = platform::private_file().read(true).write(true).create(true).open(&path)?;
        if is_new {
            voms::file::sync_parent(&path)?;
        }
        Ok(Self(file))
    }

    /// The rows of `generation`, and the offset at which its records end.
    pub fn read(&self, generation: u64) -> io::Result<(Batch, u64)> {
        let mut bytes = Vec::new();
        (&self.0).take(MAX_BYTES).read_to_end(&mut bytes)?;
        let mut rows = Batch::default();
        let mut rest = &bytes[..];
        while let Some((batch, after)) = decode(generation, rest) {
            rows.append(batch);
            rest = after;
        }
        Ok((rows, (bytes.len() - rest.len()) as u64))
    }

    /// The record is durable when this returns.
    pub fn write(&self, record: &[u8], offset: u64) -> io::Result<()> {
        platform::write_all_at(&self.0, record, offset)?;
        self.0.sync_data()
    }
}

fn hash(generation: u64, payload: &[u8]) -> blake3::Hash {
    blake3::Hasher::new().update(&generation.to_le_bytes()).update(payload).finalize()
}

pub fn encode(generation: u64, rows: &Batch) -> Vec<u8> {
    let mut payload = Vec::new();
    for (key, value) in &rows.0 {
        payload.put_u32_le(key.len() as u32);
        payload.put_slice(key);
        payload.put_u32_le(value.as_ref().map_or(DELETED, |value| value.len() as u32));
        payload.put_slice(value.as_deref().unwrap_or_default());
    }
    let length = (payload.len() as u32).to_le_bytes();
    [&length, &hash(generation, &payload).as_bytes()[..HASH_BYTES], &payload].concat()
}

/// The record at the start of `bytes` and what follows it, unless there is no sound one.
fn decode(generation: u64, mut bytes: &[u8]) -> Option<(Batch, &[u8])> {
    let length = bytes.try_get_u32_le().ok()?;
    let stored_hash = bytes.split_off(..HASH_BYTES)?;
    let mut payload = bytes.split_off(..length as usize)?;
    if !hash(generation, payload).as_bytes().starts_with(stored_hash) {
        return None;
    }
    let mut rows = Batch::default();
    while !payload.is_empty() {
        let key_length = payload.try_get_u32_le().ok()?;
        let key = payload.split_off(..key_length as usize)?;
        let value = match payload.try_get_u32_le().ok()? {
            DELETED => None,
            length => Some(payload.split_off(..length as usize)?.into()),
        };
        rows.0.insert(key.into(), value);
    }
    Some((rows, bytes))
}
