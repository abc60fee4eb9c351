//! Between a stripe's bytes and its pieces: compression, cutting, and Reed-Solomon. No IO.

use std::ops::Range;

use bytes::Bytes;
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use super::{BlobId, Level, Name, PoolKey};
use crate::error::{Error, Kind, Result};

const COMPRESSION_LEVEL: i32 = 3;

/// Some or all of a stripe's pieces. Each shard repeats `packed`, in four bytes before its piece.
#[derive(Clone)]
pub struct Stripe {
    level: Level,
    /// The length of the stripe as zstd has packed it, or zero if it is stored as it is.
    packed: u32,
    pieces: Vec<Option<Bytes>>,
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Kind::Internal.because(format_args!("a stripe cannot be worked out: {cause}"))
}

/// The library takes only an even length.
fn piece_bytes(level: Level, stripe_bytes: usize) -> usize {
    stripe_bytes.div_ceil(level.data()).next_multiple_of(2)
}

impl Stripe {
    pub fn empty(level: Level) -> Self {
        Self { level, packed: 0, pieces: vec![None; level.pieces()] }
    }

    /// `bytes` is not empty.
    pub fn cut(level: Level, compress: bool, bytes: Bytes) -> Result<Self> {
        let packed = compress
            .then(|| zstd::bulk::compress(&bytes, COMPRESSION_LEVEL))
            .transpose()
            .map_err(failed)?;
        // One that barely shrinks is better left so that a range needs only its own pieces.
        let packed = packed.filter(|packed| packed.len() < bytes.len() - bytes.len() / 16);
        let mut stripe = Self {
            packed: packed.as_ref().map_or(0, |packed| packed.len() as u32),
            ..Self::empty(level)
        };
        let bytes = packed.map_or(bytes, Bytes::from);
        let length = piece_bytes(level, bytes.len());
        for (at, piece) in stripe.pieces[..level.data()].iter_mut().enumerate() {
            let part =
                bytes.slice((at * length).min(bytes.len())..((at + 1) * length).min(bytes.len()));
            *piece = Some(if part.len() == length {
                part
            } else {
                [&part[..], &vec![0; length - part.len()]].concat().into()
            });
        }
        stripe.add_parity().map(|()| stripe)
    }

    /// The data pieces that hold `range` of a stripe of `length` bytes that is not compressed.
    pub fn pieces_for(level: Level, length: usize, range: &Range<usize>) -> Range<usize> {
        let each = piece_bytes(level, length);
        range.start / each..range.end.div_ceil(each)
    }

    pub fn has(&self, piece: usize) -> bool {
        self.pieces[piece].is_some()
    }

    pub fn count(&self) -> usize {
        self.pieces.iter().flatten().count()
    }

    pub fn seal(
        &self,
        key: &PoolKey,
        blob: BlobId,
        stripe: u64,
        piece: usize,
    ) -> Result<(Name, Bytes)> {
        let (name, bytes) = (blob.shard(stripe, piece), self.pieces[piece].as_ref());
        let shard = key.seal(
            &name,
            &[&self.packed.to_le_bytes(), bytes.ok_or_else(|| failed("a piece is missing"))?],
        );
        Ok((name, shard))
    }

    /// Takes a shard that has been opened.
    pub fn add(&mut self, piece: usize, shard: Bytes) -> Result<()> {
        self.packed =
            u32::from_le_bytes(*shard.first_chunk().ok_or_else(|| failed("a shard is empty"))?);
        self.pieces[piece] = Some(shard.slice(4..));
        Ok(())
    }

    /// Works out the `wanted` pieces that are missing, from as many others as there are data pieces.
    pub fn restore(&mut self, wanted: Range<usize>) -> Result<()> {
        let level = self.level;
        if wanted.clone().all(|piece| self.has(piece)) {
            return Ok(());
        }
        if !(0..level.data()).all(|piece| self.has(piece)) {
            let length = self.pieces.iter().flatten().next().map_or(0, Bytes::len);
            let mut decoder =
                ReedSolomonDecoder::new(level.data(), level.parity(), length).map_err(failed)?;
            for (at, piece) in self.pieces.iter().enumerate() {
                match (piece, at.checked_sub(level.data())) {
                    (None, _) => Ok(()),
                    (Some(piece), None) => decoder.add_original_shard(at, piece),
                    (Some(piece), Some(at)) => decoder.add_recovery_shard(at, piece),
                }
                .map_err(failed)?;
            }
            for (at, piece) in decoder.decode().map_err(failed)?.restored_original_iter() {
                self.pieces[at] = Some(Bytes::copy_from_slice(piece));
            }
        }
        if wanted.end > level.data() { self.add_parity() } else { Ok(()) }
    }

    fn add_parity(&mut self) -> Result<()> {
        let (data, parity) = self.pieces.split_at_mut(self.level.data());
        if parity.is_empty() {
            return Ok(());
        }
        let length = data[0].as_ref().map_or(0, Bytes::len);
        let mut encoder =
            ReedSolomonEncoder::new(data.len(), parity.len(), length).map_err(failed)?;
        data.iter()
            .flatten()
            .try_for_each(|piece| encoder.add_original_shard(piece))
            .map_err(failed)?;
        for (piece, made) in
            parity.iter_mut().zip(encoder.encode().map_err(failed)?.recovery_iter())
        {
            *piece = Some(Bytes::copy_from_slice(made));
        }
        Ok(())
    }

    /// `range` of a stripe of `length` bytes, in parts.
    pub fn bytes(mut self, length: usize, range: Range<usize>) -> Result<Vec<Bytes>> {
        if self.packed > 0 {
            self.restore(0..self.level.data())?;
            let packed = self
                .pieces
                .into_iter()
                .take(self.level.data())
                .flatten()
                .collect::<Vec<_>>()
                .concat();
            let packed =
                packed.get(..self.packed as usize).ok_or_else(|| failed("it is too short"))?;
            let whole = Bytes::from(zstd::bulk::decompress(packed, length).map_err(failed)?);
            return (whole.len() == length)
                .then(|| vec![whole.slice(range)])
                .ok_or_else(|| failed("it is too short"));
        }
        let (each, wanted) =
            (piece_bytes(self.level, length), Self::pieces_for(self.level, length, &range));
        self.restore(wanted.clone())?;
        let part = |at: usize| {
            let piece = self.pieces[at].as_ref().filter(|piece| piece.len() == each);
            let within = range.start.saturating_sub(at * each)..(range.end - at * each).min(each);
            piece
                .map(|piece| piece.slice(within))
                .ok_or_else(|| failed("a piece has the wrong length"))
        };
        wanted.map(part).collect()
    }
}
