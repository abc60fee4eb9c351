//! P-256 keys, secrets and randomness.

use std::{fmt, str::FromStr};

use aws_lc_rs::{
    digest,
    rand::SystemRandom,
    signature::{self, EcdsaKeyPair, KeyPair, UnparsedPublicKey},
};
use data_encoding::{BASE64, HEXLOWER};
use serde::{Deserialize, Serialize};

use crate::{
    Error,
    ErrorKind::{Internal, Invalid},
    PeerId, Result,
    names::serde_as_text,
};

/// Returns bytes from the system's secure random number generator.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("AWS-LC aborts rather than fail to give randomness");
    bytes
}

pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    let mut hash = [0; 32];
    hash.copy_from_slice(digest::digest(&digest::SHA256, bytes).as_ref());
    hash
}

/// A password, token or other secret text. Its `Debug` output hides the value.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Secret(String);

impl Secret {
    /// Generates a secret of 160 random bits.
    pub fn random() -> Self {
        Self(HEXLOWER.encode(&random::<20>()))
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }

    /// The SHA-256 of the secret in hexadecimal, to store and compare in its place. This is safe
    /// only for a secret that is too random to guess.
    pub fn fingerprint(&self) -> String {
        HEXLOWER.encode(&sha256(self.0.as_bytes()))
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

/// An uncompressed P-256 point.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PublicKey(Vec<u8>);

impl PublicKey {
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        match bytes {
            [4, point @ ..] if point.len() == 64 => Ok(Self(bytes.to_vec())),
            _ => Err(Invalid.because("the key is not an uncompressed P-256 point")),
        }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn id(&self) -> PeerId {
        let mut id = [0; 16];
        id.copy_from_slice(&sha256(&self.0)[..16]);
        PeerId(id)
    }

    pub fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        let key = UnparsedPublicKey::new(&signature::ECDSA_P256_SHA256_FIXED, &self.0);
        key.verify(message, signature).is_ok()
    }
}

impl FromStr for PublicKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::from_bytes(&BASE64.decode(text.as_bytes()).unwrap_or_default())
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        BASE64.encode_write(&self.0, f)
    }
}

serde_as_text!(PublicKey);

/// A P-256 key pair. It serializes as PKCS #8, so it belongs only in private files.
#[derive(Serialize, Deserialize)]
#[serde(try_from = "Secret", into = "Secret")]
#[derive(Clone)]
pub struct PrivateKey {
    pkcs8: Vec<u8>,
    pair: std::sync::Arc<EcdsaKeyPair>,
}

const ALGORITHM: &signature::EcdsaSigningAlgorithm = &signature::ECDSA_P256_SHA256_FIXED_SIGNING;

impl PrivateKey {
    pub fn generate() -> Result<Self> {
        let pkcs8 = EcdsaKeyPair::generate_pkcs8(ALGORITHM, &SystemRandom::new())
            .map_err(|_| Internal.because("cannot generate a P-256 key"))?;
        Self::from_pkcs8(pkcs8.as_ref().to_vec())
    }

    fn from_pkcs8(pkcs8: Vec<u8>) -> Result<Self> {
        let pair = EcdsaKeyPair::from_pkcs8(ALGORITHM, &pkcs8)
            .map_err(|cause| Invalid.because(format!("not a P-256 private key: {cause}")))?;
        Ok(Self { pkcs8, pair: pair.into() })
    }

    pub fn pkcs8(&self) -> &[u8] {
        &self.pkcs8
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.pair.public_key().as_ref().to_vec())
    }

    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        let signature = self.pair.sign(&SystemRandom::new(), message);
        signature.expect("a checked key signs any message").as_ref().to_vec()
    }
}

impl TryFrom<Secret> for PrivateKey {
    type Error = Error;

    fn try_from(text: Secret) -> Result<Self> {
        Self::from_pkcs8(BASE64.decode(text.0.as_bytes()).unwrap_or_default())
    }
}

impl From<PrivateKey> for Secret {
    fn from(key: PrivateKey) -> Self {
        Self(BASE64.encode(&key.pkcs8))
    }
}
