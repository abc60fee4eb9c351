//! Encrypts and authenticates what goes to a branch.
//!
//! An object is a byte of format, a nonce, and AES-256-GCM under a key of its own name. So it opens
//! under no other name, and its tag is also its checksum.

use aws_lc_rs::{
    aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey},
    signature::Ed25519KeyPair,
};
use bytes::Bytes;
use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use voms::Secret;

use super::Name;
use crate::error::{Error, Kind, Result};

const FORMAT: u8 = 1;
const HEADER_BYTES: usize = 1 + NONCE_LEN;

#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "Secret", into = "Secret")]
pub struct PoolKey([u8; 32]);

impl PoolKey {
    pub fn random() -> Self {
        Self(voms::random())
    }

    fn derive(&self, purpose: &str, subject: &str) -> blake3::Hash {
        blake3::keyed_hash(&self.0, [purpose, " ", subject].concat().as_bytes())
    }

    /// A secret that shows a branch that its caller has the key, and is of no use at another.
    pub fn pass(&self, branch: &str) -> Secret {
        self.derive("pass", branch).to_string().into()
    }

    /// Proves to those who lack the key that a statement is from one who has it.
    pub fn signer(&self) -> Ed25519KeyPair {
        Ed25519KeyPair::from_seed_unchecked(self.derive("sign", "").as_bytes())
            .expect("a hash is as long as a seed")
    }

    fn cipher(&self, name: &Name) -> LessSafeKey {
        let key = UnboundKey::new(&AES_256_GCM, self.derive("seal", name.as_str()).as_bytes());
        LessSafeKey::new(key.expect("a hash is as long as a key"))
    }

    /// Seals `parts` as one object.
    pub fn seal(&self, name: &Name, parts: &[&[u8]]) -> Bytes {
        let nonce = voms::random();
        let length: usize = parts.iter().map(|part| part.len()).sum();
        let mut object = Vec::with_capacity(HEADER_BYTES + length + AES_256_GCM.tag_len());
        [&[FORMAT][..], &nonce].iter().chain(parts).for_each(|part| object.extend_from_slice(part));
        let (nonce, text) = (Nonce::assume_unique_for_key(nonce), &mut object[HEADER_BYTES..]);
        let tag = self.cipher(name).seal_in_place_separate_tag(nonce, Aad::from([FORMAT]), text);
        object.extend_from_slice(tag.expect("objects are far below the cipher's limit").as_ref());
        object.into()
    }

    pub fn open(&self, name: &Name, object: Bytes) -> Result<Bytes> {
        let mut object = Vec::from(object);
        let opened = object.split_first_chunk_mut::<HEADER_BYTES>().and_then(
            |([format, nonce @ ..], text)| {
                let nonce = Nonce::assume_unique_for_key(*nonce);
                Some((
                    *format,
                    self.cipher(name).open_in_place(nonce, Aad::from([*format]), text).ok()?.len(),
                ))
            },
        );
        let (format, length) = opened.ok_or_else(|| Kind::Conflict.because("it is damaged"))?;
        // The format is authenticated, so damage is not taken for a newer one.
        voms::file::check_format(format.into(), "what the pool has stored")?;
        Ok(Bytes::from(object).slice(HEADER_BYTES..HEADER_BYTES + length))
    }
}

impl TryFrom<Secret> for PoolKey {
    type Error = Error;

    fn try_from(text: Secret) -> Result<Self> {
        let bytes =
            HEXLOWER.decode(text.reveal().as_bytes()).ok().and_then(|bytes| bytes.try_into().ok());
        bytes.map(Self).ok_or_else(|| Kind::Invalid.because("that is no pool's key"))
    }
}

impl From<PoolKey> for Secret {
    fn from(key: PoolKey) -> Self {
        HEXLOWER.encode(&key.0).into()
    }
}
