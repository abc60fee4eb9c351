//! The file attributes that a copy preserves beyond its `Entry`, and the report of what it could
//! not preserve.

use std::sync::Arc;

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use voms::VoPath;

/// Peers of the first release send and read only `mode`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Attributes {
    /// The most permissive mode that the copy may have.
    pub mode: Option<u32>,
    /// The sub-second part of the modified time.
    pub nanoseconds: u32,
    /// The extended attributes named `user.*`, with their values in Base64.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub xattrs: Vec<(String, String)>,
    /// The source has extended attributes that are too large to send.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub lacks_xattrs: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub has_acl: bool,
    #[serde(skip)]
    pub local: Option<LocalAttributes>,
}

/// What a client needs, beyond a listing, to copy a file or folder by itself.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Inspection {
    pub attributes: Attributes,
    /// One message for each item in the folder that its listing leaves out.
    pub left_out: Vec<String>,
    /// Identifies a file on a disk, and is the same at every peer on that machine. It is not sent
    /// to clients.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub identity: Option<u64>,
}

/// Attributes that are meaningful only on the source's machine, and are never sent to another.
#[derive(Debug, Clone)]
pub struct LocalAttributes {
    pub mode: Option<u32>,
    pub group: Option<u32>,
    pub acl: Option<Vec<u8>>,
}

impl Attributes {
    /// Extended attributes past this size would not fit in a message between peers.
    pub const MAX_XATTR_BYTES: usize = 256 << 10;

    /// What is lost if the target can store neither extended attributes nor ACLs.
    pub fn unkept(&self) -> impl Iterator<Item = LeftOut> {
        let xattrs = (self.lacks_xattrs || !self.xattrs.is_empty()).then_some(LeftOut::Xattrs);
        xattrs.into_iter().chain(self.has_acl.then_some(LeftOut::Acl))
    }
}

/// Joins a [`Meta`](super::Meta)'s modified time and [`Attributes::nanoseconds`].
pub fn precise_time(seconds: i64, nanoseconds: u32) -> Option<Timestamp> {
    let fraction = i128::from(nanoseconds % 1_000_000_000);
    Timestamp::from_nanosecond(i128::from(seconds) * 1_000_000_000 + fraction).ok()
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LeftOut {
    /// A symbolic link, a device or the like.
    Unservable,
    Xattrs,
    Acl,
    /// The copy is open to more users of its machine than its source is.
    Mode,
}

impl LeftOut {
    /// The message for the user. `path` is the copy's path, or the source's if no copy was made.
    pub fn describe(self, path: impl std::fmt::Display) -> String {
        match self {
            Self::Unservable => format!("{path} is a link or a special file, and was not copied"),
            Self::Xattrs => format!("{path} does not have the extended attributes of its source"),
            Self::Acl => format!("{path} does not have the POSIX ACL of its source"),
            Self::Mode => format!("{path} has a more open mode than its source"),
        }
    }
}

/// Collects one message for each thing that a copy leaves out. Clones share the list.
#[derive(Clone, Default)]
pub struct Omissions(Arc<Mutex<Vec<String>>>);

impl Omissions {
    const MAX_LINES: usize = 100;
    const MAX_LINE_BYTES: usize = 2 * VoPath::MAX_BYTES;

    pub fn add(&self, path: &VoPath, what: LeftOut) {
        self.add_line(what.describe(path));
    }

    /// Adds a message. Its length and the number of messages are capped, because it may come from
    /// another peer.
    pub fn add_line(&self, mut line: String) {
        let mut lines = self.0.lock();
        line.truncate(line.floor_char_boundary(Self::MAX_LINE_BYTES));
        match lines.len() {
            ..Self::MAX_LINES => lines.push(line),
            Self::MAX_LINES => lines.push("more was left out than can be listed".into()),
            _ => {}
        }
    }

    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock())
    }
}
