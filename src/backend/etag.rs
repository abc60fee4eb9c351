//! The definition of an ETag, which disks, pools and the offline queue all follow.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Identifies one version of a file or folder, and is the same at every peer.
///
/// - A file gets a new ETag with each write, even of the same bytes.
/// - A folder gets a new one when a name directly in it is added, removed, renamed or written.
///   Changes further down do not count.
/// - Renaming the file or folder itself keeps its ETag. So does setting its modified time, its
///   executable bit or its properties through VOFS.
///
/// It prints without quotes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ETag(pub u64);

impl ETag {
    pub fn random() -> Self {
        Self(u64::from_le_bytes(voms::random()))
    }

    /// The ETag of the version that `description` identifies.
    pub fn hashed(description: &[u8]) -> Self {
        let [a, b, c, d, e, f, g, h, ..] = *blake3::hash(description).as_bytes();
        Self(u64::from_le_bytes([a, b, c, d, e, f, g, h]))
    }

    /// Accepts only the exact form that `Display` prints, because HTTP compares ETags as text.
    pub fn parse(text: &str) -> Option<Self> {
        let bytes = data_encoding::HEXLOWER.decode(text.as_bytes()).ok()?;
        Some(Self(u64::from_be_bytes(bytes.try_into().ok()?)))
    }

    /// The ETag in double quotes, as in an HTTP header.
    pub fn quoted(self) -> String {
        let mut text = String::with_capacity(18);
        self.push_quoted(&mut text);
        text
    }

    pub fn push_quoted(self, out: &mut String) {
        out.push('"');
        data_encoding::HEXLOWER.encode_append(&self.0.to_be_bytes(), out);
        out.push('"');
    }
}

impl fmt::Display for ETag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}
