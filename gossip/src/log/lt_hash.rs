//! An incremental hash of a set of entries: adding or removing an entry takes constant time.
//!
//! This is the lattice hash LtHash, with 1,024 lanes of 16 bits. A short sum or an XOR would not be
//! safe: a forwarding peer could solve for other entries with the same total, and so forge a
//! snapshot.

use super::Entry;
use crate::codec;

const BYTES: usize = 2048;

#[derive(Clone)]
pub struct LtHash([u8; BYTES]);

impl LtHash {
    pub fn of<'a>(entries: impl IntoIterator<Item = (&'a String, &'a Entry)>) -> Self {
        let mut hash = Self([0; BYTES]);
        for (key, entry) in entries {
            hash.add(key, entry.seq, &entry.value);
        }
        hash
    }

    pub fn add(&mut self, key: &str, seq: u64, value: &[u8]) {
        self.combine(key, seq, value, u16::wrapping_add);
    }

    pub fn remove(&mut self, key: &str, seq: u64, value: &[u8]) {
        self.combine(key, seq, value, u16::wrapping_sub);
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    fn combine(&mut self, key: &str, seq: u64, value: &[u8], op: impl Fn(u16, u16) -> u16) {
        let mut term = [0; BYTES];
        codec::hasher("vofs gossip 1 entry")
            .update(&seq.to_le_bytes())
            .update(&(key.len() as u64).to_le_bytes())
            .update(key.as_bytes())
            .update(value)
            .finalize_xof()
            .fill(&mut term);
        for (lane, term) in self.0.as_chunks_mut().0.iter_mut().zip(term.as_chunks().0) {
            *lane = op(u16::from_le_bytes(*lane), u16::from_le_bytes(*term)).to_le_bytes();
        }
    }
}
