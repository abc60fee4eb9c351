//! Making, checking and hashing passwords.

use argon2::{
    Argon2,
    password_hash::{PasswordHasher, PasswordVerifier, phc::PasswordHash},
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
    let hash = Argon2::default().hash_password(normal(password).as_bytes());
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
    PasswordHash::new(hash).is_ok_and(|hash| {
        Argon2::default().verify_password(normal(password).as_bytes(), &hash).is_ok()
    })
}

/// Keyboards of different systems spell an accented letter differently.
fn normal(password: &Secret) -> String {
    password.reveal().nfc().collect()
}
