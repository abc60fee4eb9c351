//! How fast one core turns stripes into shards and back. `cargo bench --bench coding`.
#![allow(clippy::unwrap_used)]

use std::{hint::black_box, time::Instant};

use bytes::Bytes;
use vofs::shard::{BlobId, Layout, Level, PoolKey, Stripe};

const ROUNDS: usize = 9;
/// Far more than the processor's caches hold.
const DATA_BYTES: usize = 256 << 20;

/// The median over the rounds, in GB of file data a second.
fn rate<T>(stripes: &[T], work: impl Fn(&T)) -> f64 {
    let round = |_| {
        let start = Instant::now();
        for item in stripes.iter() {
            work(item);
        }
        DATA_BYTES as f64 / start.elapsed().as_nanos() as f64
    };
    let mut rounds: Vec<_> = (0..ROUNDS).map(round).collect();
    rounds.sort_by(f64::total_cmp);
    rounds[ROUNDS / 2]
}

fn main() {
    let mut data = vec![0; DATA_BYTES];
    fastrand::Rng::with_seed(1).fill(&mut data);
    let data = Bytes::from(data);
    let key = PoolKey::random();
    let blob = BlobId::random();
    println!("GB/s     encode   encode and seal   decode, with all the losses that it outlasts");
    for level in ["ec:4+1", "ec:4+2", "ec:8+3"].map(|text| text.parse::<Level>().unwrap()) {
        let length = Layout::of(level).stripe_bytes();
        let stripes: Vec<_> = data.chunks(length).map(|chunk| data.slice_ref(chunk)).collect();
        let cut = |bytes: &Bytes| Stripe::encode(level, false, bytes.clone()).unwrap();
        let encode = rate(&stripes, |bytes| drop(black_box(cut(bytes))));
        let seal = rate(&stripes, |bytes| {
            let stripe = cut(bytes);
            for at in 0..level.pieces() {
                drop(black_box(stripe.seal(&key, blob, 0, at)));
            }
        });

        let damage = |bytes: &Bytes| {
            let whole = cut(bytes);
            let mut left = Stripe::empty(level);
            for piece in level.parity()..level.pieces() {
                let (name, shard) = whole.seal(&key, blob, 0, piece).unwrap();
                left.add(piece, key.open(&name, shard).unwrap()).unwrap();
            }
            assert_eq!(left.clone().decode(length, 0..length).unwrap().concat(), *bytes);
            left
        };
        let damaged: Vec<_> = stripes.iter().map(damage).collect();
        let decode = rate(&damaged, |left| drop(black_box(left.clone().decode(length, 0..length))));
        println!("{level}   {encode:6.2}   {seal:15.2}   {decode:6.2}");
    }
}
