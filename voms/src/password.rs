//! Making, checking and hashing passwords.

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

/// Mount clients cut or refuse longer ones.
pub const MAX_BYTES: usize = 255;
const QUICK: &str = "$sha256$";

/// 100 random bits that are easy to type: no capitals, and no letter that looks like a digit.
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

/// Argon2id with a fresh salt: some 20 ms and 19 MiB, so keep it off the async threads.
pub fn hash(password: &Secret) -> Result<String> {
    check(password)?;
    let hash = Hasher.hash_password_with_params(
        normal(password).as_bytes(),
        &random::<16>(),
        Params::DEFAULT,
    );
    hash.map(|hash| hash.to_string())
        .map_err(|cause| Internal.because(format!("cannot hash a password: {cause}")))
}

/// The hash of a device's password, which always comes from [`generate`]. Nobody can guess 100
/// random bits, so it is a quick one, and a sign-in costs the same however many devices a user has.
pub fn quick_hash(password: &Secret) -> String {
    format!("{QUICK}{}", password.fingerprint())
}

/// Whether `hash` was made from `password`. As slow as making it.
pub fn matches(password: &Secret, hash: &str) -> bool {
    if let Some(fingerprint) = hash.strip_prefix(QUICK) {
        return password.fingerprint() == fingerprint;
    }
    PasswordHash::new(hash)
        .is_ok_and(|hash| Hasher.verify_password(normal(password).as_bytes(), &hash).is_ok())
}

/// Keyboards of different systems spell an accented letter differently.
fn normal(password: &Secret) -> String {
    password.reveal().nfc().collect()
}

/// Argon2id in memory that goes back to the system afterwards.
struct Hasher;

impl Hasher {
    /// glibc keeps a freed block of up to 32 MiB for the thread that had it, so each thread that
    /// ever hashed would hold 19 MiB. The part that is never touched costs nothing.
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
        let (algorithm, version) = (Algorithm::Argon2id, Version::V0x13);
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
    fn a_hash_is_the_one_that_the_library_makes_by_itself() {
        let [right, wrong] = ["right", "wrong"].map(|text| Secret::from(text.to_owned()));
        let theirs = Argon2::default().hash_password(b"right").unwrap().to_string();
        assert!(matches(&right, &theirs) && !matches(&wrong, &theirs));
        let ours = PasswordHash::new(&hash(&right).unwrap()).unwrap();
        assert!(Argon2::default().verify_password(b"right", &ours).is_ok());
    }
}
