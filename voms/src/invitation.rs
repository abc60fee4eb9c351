//! The invitation code that `vofs invite` prints and `vofs up --join` takes.

use std::{fmt, str::FromStr};

use data_encoding::BASE32_NOPAD;

use crate::{Error, ErrorKind::Invalid, Result, sha256};

const PREFIX: &str = "vofs";
const VERSION: char = '1';
const CHECKSUM_BYTES: usize = 4;

/// The authority's addresses, the fingerprint to recognize it by, and a secret that admits one
/// peer.
///
/// The code is `vofs1` followed by these in base 32: the fingerprint, the secret, the addresses
/// separated by commas, and a checksum. The checksum lets a typing error be reported as one, and
/// not as a refusal by the authority.
#[derive(Clone, PartialEq, Eq)]
pub struct Invitation {
    /// Each address has the form `HOST:PORT`.
    pub addresses: Vec<String>,
    /// SHA-256 of the CA's certificate.
    pub fingerprint: [u8; 32],
    pub secret: [u8; 16],
}

impl fmt::Display for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let addresses = self.addresses.join(",");
        let mut bytes = [&self.fingerprint[..], &self.secret, addresses.as_bytes()].concat();
        bytes.extend_from_slice(&sha256(&bytes)[..CHECKSUM_BYTES]);
        write!(f, "{PREFIX}{VERSION}{}", BASE32_NOPAD.encode(&bytes).to_lowercase())
    }
}

impl fmt::Debug for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Invitation").field("addresses", &self.addresses).finish_non_exhaustive()
    }
}

impl FromStr for Invitation {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mistyped = || {
            Invalid.because("the invitation code is mistyped or cut short: copy it again, whole")
        };
        // Mail programs break long lines.
        let text = text.split_whitespace().collect::<String>().to_ascii_lowercase();
        let rest = text.strip_prefix(PREFIX).ok_or_else(mistyped)?;
        let Some(encoded) = rest.strip_prefix(VERSION) else {
            if rest.starts_with(|c| ('2'..='9').contains(&c)) {
                return Err(
                    Invalid.because("the invitation is from a newer VOFS: upgrade this one")
                );
            }
            return Err(mistyped());
        };
        let bytes =
            BASE32_NOPAD.decode(encoded.to_ascii_uppercase().as_bytes()).map_err(|_| mistyped())?;
        let (body, checksum) = bytes.split_last_chunk::<CHECKSUM_BYTES>().ok_or_else(mistyped)?;
        if !sha256(body).starts_with(checksum) {
            return Err(mistyped());
        }
        let (&fingerprint, rest) = body.split_first_chunk().ok_or_else(mistyped)?;
        let (&secret, addresses) = rest.split_first_chunk().ok_or_else(mistyped)?;
        let addresses = str::from_utf8(addresses).map_err(|_| mistyped())?;
        Ok(Self { addresses: addresses.split(',').map(Into::into).collect(), fingerprint, secret })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Invitation {
        let addresses = vec!["lab.example.org:7443".into(), "[::1]:7443".into()];
        Invitation { addresses, fingerprint: [7; 32], secret: [9; 16] }
    }

    #[test]
    fn a_code_survives_line_breaks_and_capitals() {
        let code = sample().to_string();
        let mailed = format!(" {}\r\n{}\n", &code[..40], code[40..].to_uppercase());
        assert_eq!(mailed.parse(), Ok(sample()));
    }

    #[test]
    fn every_typing_error_and_cut_is_noticed() {
        let code = sample().to_string();
        for at in 0..code.len() {
            let other = if &code[at..=at] == "a" { "b" } else { "a" };
            for bad in [format!("{}{other}{}", &code[..at], &code[at + 1..]), code[..at].into()] {
                assert!(bad.parse::<Invitation>().unwrap_err().message.contains("mistyped"));
            }
        }
        let newer = code.replacen("vofs1", "vofs2", 1).parse::<Invitation>();
        assert!(newer.unwrap_err().message.contains("newer"));
    }
}
