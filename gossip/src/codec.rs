//! Postcard encoding and BLAKE3 hashing, shared by frames, stored rows and signed bytes.

use serde::Serialize;
use serde::de::DeserializeOwned;

const INFALLIBLE: &str = "postcard encodes any value whose lengths are known";

pub fn encode_after(prefix: &[u8], value: &impl Serialize) -> Vec<u8> {
    let mut bytes = vec![0; prefix.len() + length(value)];
    let (head, body) = bytes.split_at_mut(prefix.len());
    head.copy_from_slice(prefix);
    postcard::to_slice(value, body).expect(INFALLIBLE);
    bytes
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    encode_after(&[], value)
}

pub fn length(value: &impl Serialize) -> usize {
    postcard::serialize_with_flavor(value, postcard::ser_flavors::Size::default())
        .expect(INFALLIBLE)
}

/// Decodes one value. Returns `None` if it is malformed or if any bytes follow it.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Some(value),
        _ => None,
    }
}

/// Decodes one value from the start of `bytes`, and ignores the rest.
pub fn peek<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::from_bytes(bytes).ok()
}

/// Returns a hasher prefixed with `domain`, so that hashes for different purposes never collide.
pub fn hasher(domain: &str) -> blake3::Hasher {
    let mut hasher = blake3::Hasher::new();
    hasher.update(domain.as_bytes()).update(&[0]);
    hasher
}

pub fn hash<const N: usize>(domain: &str, value: &impl Serialize) -> [u8; N] {
    let mut hash = [0; N];
    hasher(domain).update(&encode(value)).finalize_xof().fill(&mut hash);
    hash
}
