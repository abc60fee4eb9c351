//! Encrypts and authenticates the objects that go to a branch.
//!
//! An object is a format byte, a nonce, and AES-256-GCM ciphertext under a key derived from the
//! object's name. It therefore decrypts under no other name, and its tag is also its checksum.

use aws_lc_rs::{
    aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey},
    signature::Ed25519KeyPair,
};
use bytes::Bytes;
use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use voms::Secret;

use super::ObjectName;
use crate::error::{Error, Kind, Result};

const FORMAT: u8 = 1;
const HEADER_BYTES: usize = 1 + NONCE_LEN;

#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "Secret", into = "Secret")]
pub struct PoolKey([u8; 32]);

/// Why [`PoolKey::open`] refused an object.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// The object is corrupt, or was sealed under another name or key.
    #[error("the object is damaged")]
    Damaged,
    /// The object is intact, but a later release wrote it.
    #[error(transparent)]
    NewerFormat(Error),
}

impl PoolKey {
    pub fn random() -> Self {
        Self(voms::random())
    }

    fn derive(&self, purpose: &str, subject: &str) -> blake3::Hash {
        blake3::keyed_hash(&self.0, [purpose, " ", subject].concat().as_bytes())
    }

    /// A secret that proves to one branch that the caller has the key. It is useless at any other.
    pub fn branch_secret(&self, branch: &str) -> Secret {
        self.derive("pass", branch).to_string().into()
    }

    /// Signs statements, so that a peer without the key can check that their author has it.
    pub fn signer(&self) -> Ed25519KeyPair {
        Ed25519KeyPair::from_seed_unchecked(self.derive("sign", "").as_bytes())
            .expect("a hash is as long as a seed")
    }

    fn cipher(&self, name: &ObjectName) -> LessSafeKey {
        let key = UnboundKey::new(&AES_256_GCM, self.derive("seal", name.as_str()).as_bytes());
        LessSafeKey::new(key.expect("a hash is as long as a key"))
    }

    /// Encrypts the concatenation of `parts` as one object.
    pub fn seal(&self, name: &ObjectName, parts: &[&[u8]]) -> Bytes {
        let nonce = voms::random();
        let length: usize = parts.iter().map(|part| part.len()).sum();
        let mut object = Vec::with_capacity(HEADER_BYTES + length + AES_256_GCM.tag_len());
        object.push(FORMAT);
        object.extend_from_slice(&nonce);
        for part in parts {
            object.extend_from_slice(part);
        }
        let nonce = Nonce::assume_unique_for_key(nonce);
        let text = &mut object[HEADER_BYTES..];
        let tag = self.cipher(name).seal_in_place_separate_tag(nonce, Aad::from([FORMAT]), text);
        object.extend_from_slice(tag.expect("objects are far below the cipher's limit").as_ref());
        object.into()
    }

    /// Verifies and decrypts an object.
    pub fn open(&self, name: &ObjectName, object: Bytes) -> Result<Bytes, OpenError> {
        let mut object = Vec::from(object);
        let (&mut [format, nonce @ ..], text) =
            object.split_first_chunk_mut::<HEADER_BYTES>().ok_or(OpenError::Damaged)?;
        let nonce = Nonce::assume_unique_for_key(nonce);
        let plain = self.cipher(name).open_in_place(nonce, Aad::from([format]), text);
        let length = plain.map_err(|_| OpenError::Damaged)?.len();
        // The format byte is authenticated, so damage is never mistaken for a newer format.
        voms::file::check_format(format.into(), FORMAT.into(), "an object of the pool")
            .map_err(|error| OpenError::NewerFormat(error.into()))?;
        Ok(Bytes::from(object).slice(HEADER_BYTES..HEADER_BYTES + length))
    }
}

impl TryFrom<Secret> for PoolKey {
    type Error = Error;

    fn try_from(text: Secret) -> Result<Self> {
        let bytes =
            HEXLOWER.decode(text.reveal().as_bytes()).ok().and_then(|bytes| bytes.try_into().ok());
        bytes
            .map(Self)
            .ok_or_else(|| Kind::Invalid.because("a pool's key must be 64 hexadecimal digits"))
    }
}

impl From<PoolKey> for Secret {
    fn from(key: PoolKey) -> Self {
        HEXLOWER.encode(&key.0).into()
    }
}
