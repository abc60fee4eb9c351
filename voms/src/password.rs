//! Generates, validates and hashes passwords.

use argon2::{
    Algorithm, Argon2, Block, Params, Version,
    password_hash::{
        self, CustomizedPasswordHasher, PasswordVerifier,
        phc::{Output, PasswordHash, Salt},
    },
};
use unicode_normalization::UnicodeNormalization;

use crate::{
    ErrorKind::{Internal, Invalid},
    Result, Secret, random,
};

/// The longest password, in bytes. Mount clients truncate or refuse longer ones.
pub const MAX_BYTES: usize = 255;
const QUICK_HASH_PREFIX: &str = "$sha256$";

/// Generates a password of 100 random bits that is easy to type: it has no capitals, and no letter
/// that looks like a digit.
pub fn generate() -> Secret {
    const ALPHABET: &[u8; 32] = b"abcdefghijkmnpqrstuvwxyz23456789";
    let letters = random::<20>().map(|byte| char::from(ALPHABET[usize::from(byte % 32)]));
    letters.chunks(5).map(String::from_iter).collect::<Vec<_>>().join("-").into()
}

/// Refuses a password that could not be typed into a mount client.
pub fn check(password: &Secret) -> Result<()> {
    let text = password.reveal();
    if text.is_empty() || text.len() > MAX_BYTES || text.contains(char::is_control) {
        return Err(Invalid.because(format!("a password is one line of 1 to {MAX_BYTES} bytes")));
    }
    Ok(())
}

/// Hashes a password with Argon2id and a new salt. This takes about 20 ms and 19 MiB, so do not
/// call it on an async thread.
pub fn hash(password: &Secret) -> Result<String> {
    check(password)?;
    let hash = Hasher.hash_password_with_params(
        normalize(password).as_bytes(),
        &random::<16>(),
        Params::DEFAULT,
    );
    hash.map(|hash| hash.to_string())
        .map_err(|cause| Internal.because(format!("cannot hash a password: {cause}")))
}

/// Hashes a device's password with plain SHA-256. Such a password always comes from [`generate`]
/// and cannot be guessed, so it needs no slow hash. As a result, a sign-in costs the same however
/// many devices a user has.
pub fn quick_hash(password: &Secret) -> String {
    format!("{QUICK_HASH_PREFIX}{}", password.fingerprint())
}

/// Whether `hash` was made from `password`. This takes as long as making the hash did.
pub fn matches(password: &Secret, hash: &str) -> bool {
    if let Some(fingerprint) = hash.strip_prefix(QUICK_HASH_PREFIX) {
        return password.fingerprint() == fingerprint;
    }
    PasswordHash::new(hash)
        .is_ok_and(|hash| Hasher.verify_password(normalize(password).as_bytes(), &hash).is_ok())
}

/// Converts a password to Unicode NFC, because systems encode accented letters differently.
fn normalize(password: &Secret) -> String {
    password.reveal().nfc().collect()
}

/// An Argon2id hasher whose memory is returned to the operating system after each hash.
struct Hasher;

impl Hasher {
    /// How many blocks to allocate. glibc keeps a freed allocation of up to 32 MiB for reuse by the
    /// same thread, so each thread that ever hashed would keep 19 MiB. A larger allocation is
    /// returned when it is freed, and the part that is never touched costs nothing.
    const RESERVED_BLOCKS: usize = (33 << 20) / Block::SIZE;
}

impl CustomizedPasswordHasher<PasswordHash> for Hasher {
    type Params = Params;

    fn hash_password_customized(
        &self,
        password: &[u8],
        salt: &[u8],
        _algorithm: Option<&str>,
        _version: Option<u32>,
        params: Params,
    ) -> password_hash::Result<PasswordHash> {
        let algorithm = Algorithm::Argon2id;
        let version = Version::V0x13;
        let mut memory = Vec::with_capacity(Self::RESERVED_BLOCKS);
        memory.resize(params.block_count(), Block::default());
        let mut hash = [0; Params::DEFAULT_OUTPUT_LEN];
        Argon2::new(algorithm, version, params.clone())
            .hash_password_into_with_memory(password, salt, &mut hash, memory)?;
        Ok(PasswordHash {
            algorithm: algorithm.ident(),
            version: Some(version.into()),
            params: (&params).try_into()?,
            salt: Some(Salt::new(salt)?),
            hash: Some(Output::new(&hash)?),
        })
    }
}

#[cfg(test)]
mod tests {
    use argon2::PasswordHasher;

    use super::*;

    #[test]
    fn hashes_are_compatible_with_the_default_argon2_hasher() {
        let [right, wrong] = ["right", "wrong"].map(|text| Secret::from(text.to_owned()));
        let theirs = Argon2::default().hash_password(b"right").unwrap().to_string();
        assert!(matches(&right, &theirs) && !matches(&wrong, &theirs));
        let ours = PasswordHash::new(&hash(&right).unwrap()).unwrap();
        assert!(Argon2::default().verify_password(b"right", &ours).is_ok());
    }
}
