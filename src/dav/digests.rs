//! Checks an upload against the checksums that its client announces.

use aws_lc_rs::digest;
use data_encoding::{BASE64_NOPAD, HEXLOWER_PERMISSIVE};
use futures_util::{StreamExt, TryStreamExt, stream};
use http::HeaderMap;
use md5::Digest;
use voms::VoPath;

use crate::{
    error::{Kind, Result},
    streams::ByteStream,
};

/// Each checksum costs a pass over the upload.
const MAX_CHECKSUMS: usize = 16;

enum Hasher {
    Adler32(adler2::Adler32),
    Md5(md5::Md5),
    Sha(digest::Context),
}

impl Hasher {
    fn named(algorithm: &str) -> Option<Self> {
        let sha = |algorithm| Self::Sha(digest::Context::new(algorithm));
        Some(match algorithm.to_ascii_lowercase().as_str() {
            "adler" | "adler32" => Self::Adler32(adler2::Adler32::new()),
            "md5" => Self::Md5(md5::Md5::new()),
            "sha" | "sha1" | "sha-1" => sha(&digest::SHA1_FOR_LEGACY_USE_ONLY),
            "sha256" | "sha-256" => sha(&digest::SHA256),
            "sha512" | "sha-512" => sha(&digest::SHA512),
            "sha3-256" => sha(&digest::SHA3_256),
            _ => return None,
        })
    }

    fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Adler32(sum) => sum.write_slice(bytes),
            Self::Md5(hasher) => hasher.update(bytes),
            Self::Sha(context) => context.update(bytes),
        }
    }

    fn finish(self) -> Vec<u8> {
        match self {
            Self::Adler32(sum) => sum.checksum().to_be_bytes().into(),
            Self::Md5(hasher) => hasher.finalize().to_vec(),
            Self::Sha(context) => context.finish().as_ref().into(),
        }
    }
}

struct Announced {
    field: &'static str,
    hasher: Hasher,
    value: String,
}

impl Announced {
    /// The fields differ in whether they use Base64 or hexadecimal, and clients confuse the two, so
    /// either passes. Some clients drop an Adler-32's leading zeros.
    fn holds(self) -> bool {
        let sum = self.hasher.finish();
        let as_hex = format!("{:0>1$}", self.value, 2 * sum.len());
        let decoded = [
            HEXLOWER_PERMISSIVE.decode(as_hex.as_bytes()),
            BASE64_NOPAD.decode(self.value.trim_end_matches('=').as_bytes()),
        ];
        !self.value.is_empty() && decoded.into_iter().flatten().any(|bytes| bytes == sum)
    }
}

/// A checksum by an unknown algorithm is ignored, as RFC 9530 allows.
fn announced(headers: &HeaderMap) -> Vec<Announced> {
    let mut all = Vec::new();
    for field in ["content-md5", "oc-checksum", "digest", "content-digest", "repr-digest"] {
        for line in headers.get_all(field) {
            let line = String::from_utf8_lossy(line.as_bytes());
            let is_separator = |c| c == ',' || (c == ' ' && field == "oc-checksum");
            for item in line.split(is_separator).map(str::trim).filter(|item| !item.is_empty()) {
                let (algorithm, value) = match field {
                    "content-md5" => ("md5", item),
                    _ => item.split_once([':', '=']).unwrap_or((item, "")),
                };
                let value = value.split(';').next().unwrap_or_default().trim_matches([':', ' ']);
                let hasher = Hasher::named(algorithm.trim()).filter(|_| all.len() <= MAX_CHECKSUMS);
                all.extend(hasher.map(|hasher| Announced { field, hasher, value: value.into() }));
            }
        }
    }
    all
}

/// The upload for `path`, which ends in an error unless it has every checksum in `headers`.
pub fn verified(body: ByteStream, headers: &HeaderMap, path: &VoPath) -> Result<ByteStream> {
    let checksums = announced(headers);
    if checksums.is_empty() {
        return Ok(body);
    }
    if checksums.len() > MAX_CHECKSUMS {
        return Err(Kind::Invalid
            .because(format_args!("an upload may have at most {MAX_CHECKSUMS} checksums")));
    }
    let next = async |(mut body, mut checksums, path): (ByteStream, Vec<Announced>, VoPath)| {
        if let Some(chunk) = body.try_next().await? {
            for checksum in &mut checksums {
                checksum.hasher.update(&chunk);
            }
            return Ok(Some((chunk, (body, checksums, path))));
        }
        for checksum in checksums {
            let field = checksum.field;
            if !checksum.holds() {
                return Err(Kind::Invalid.because(format_args!(
                    "{path} was not written, because the upload does not match its {field} \
                     header: send it again"
                )));
            }
        }
        Ok(None)
    };
    Ok(stream::try_unfold((body, checksums, path.clone()), next).boxed())
}
