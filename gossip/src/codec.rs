//! The one encoding of frames, rows and signed bytes.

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

/// Refuses trailing bytes.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Some(value),
        _ => None,
    }
}

/// Decodes only the start of `bytes`.
pub fn peek<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::from_bytes(bytes).ok()
}

/// A hasher that has taken in `domain`, so that a hash made for one purpose serves no other.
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
