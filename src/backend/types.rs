//! The requests and answers of backends. They travel between peers as JSON.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use voms::{Right, UserName, VoPath};

use super::{Attributes, Conditions, ETag, Validator, needs};
use crate::{
    namespace::{ExposureId, NodeKind},
    pep::Permit,
};

/// A path within one of an owner's exposures.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Place {
    pub exposure: ExposureId,
    pub path: VoPath,
}

impl Place {
    pub fn of(permit: &Permit) -> Self {
        Self { exposure: permit.layer().exposure.id(), path: permit.path().clone() }
    }
}

/// The metadata of a file or folder. Times are seconds since 1970.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Meta {
    pub kind: NodeKind,
    pub size: u64,
    pub modified: i64,
    pub created: i64,
    /// `None` for an entry that is known only from the namespace; `size` is then meaningless.
    pub etag: Option<ETag>,
    pub executable: bool,
    /// The permission bits. `None` if the storage has none, or its peer does not report them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mode: Option<u16>,
    /// The sub-second part of `modified`.
    #[serde(default, rename = "ns", skip_serializing_if = "is_zero")]
    pub nanoseconds: u32,
    /// The file is a symbolic link, and its contents are the link's target.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_link: bool,
}

pub fn is_zero(number: &u32) -> bool {
    *number == 0
}

impl Meta {
    /// For an entry of which only the kind and a time are known.
    pub fn blank(kind: NodeKind, time: i64) -> Self {
        Self {
            kind,
            size: 0,
            modified: time,
            created: time,
            etag: None,
            executable: false,
            mode: None,
            nanoseconds: 0,
            is_link: false,
        }
    }

    /// Only mounts see symbolic links.
    pub fn is_visible_to(&self, permit: &Permit) -> bool {
        !self.is_link || permit.is_mount()
    }

    /// The mode, or the usual one if there is none.
    pub fn mode_or_default(&self) -> u16 {
        let default = match self.is_folder() || self.executable {
            _ if self.is_link => 0o777,
            true => 0o755,
            false => 0o644,
        };
        self.mode.map_or(default, |mode| mode & 0o777)
    }

    pub fn set_mode(&mut self, mode: u16) {
        self.mode = Some(mode & 0o777);
        self.executable = !self.is_folder() && mode & 0o100 != 0;
    }

    pub fn set_modified(&mut self, time: jiff::Timestamp) {
        (self.modified, self.nanoseconds) = crate::platform::split_time(time);
    }

    pub fn is_folder(&self) -> bool {
        self.kind == NodeKind::Folder
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub name: String,
    pub meta: Meta,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub properties: Vec<Property>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub locks: Vec<Lock>,
}

impl Entry {
    /// An entry that is known only from the namespace. `stamp` is its exposure's stamp, or zero.
    pub fn placeholder(path: &VoPath, kind: NodeKind, stamp: u64) -> Self {
        Self {
            name: path.name().unwrap_or_default().into(),
            meta: Meta::blank(kind, (stamp / 1000) as i64),
            properties: Vec::new(),
            locks: Vec::new(),
        }
    }

    /// The entry's approximate size in bytes, in memory or on the wire.
    pub fn approximate_size(&self) -> usize {
        let locks = self.locks.iter().map(|lock| 200 + lock.root.key().len() + lock.owner.len());
        160 + self.name.len()
            + self.properties.iter().map(Property::approximate_size).chain(locks).sum::<usize>()
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PropertyName {
    pub namespace: String,
    pub name: String,
}

/// A WebDAV dead property, which VOFS stores and returns but does not interpret.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Property {
    #[serde(flatten)]
    pub name: PropertyName,
    /// The whole element, with the namespace declarations that it needs.
    pub xml: String,
}

impl Property {
    pub fn total_size(properties: &[Self]) -> usize {
        properties.iter().map(Self::approximate_size).sum()
    }

    pub fn approximate_size(&self) -> usize {
        40 + self.name.namespace.len() + self.name.name.len() + self.xml.len()
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    pub token: String,
    pub root: VoPath,
    /// The only user who can use the token.
    pub holder: UserName,
    pub shared: bool,
    pub deep: bool,
    /// The client's `owner` XML element, or an empty string.
    pub owner: String,
    /// The time left when this was sent. It is a duration because peers' clocks differ.
    pub seconds: u32,
}

impl Lock {
    /// Whether `user` holds the lock and sent its token with their request.
    pub fn is_submitted(&self, user: &UserName, tokens: &[String]) -> bool {
        self.holder == *user && tokens.contains(&self.token)
    }
}

/// The hash and size of a file's contents.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checksum {
    /// The hash, in hexadecimal.
    pub blake3: String,
    pub size: u64,
}

impl From<&blake3::Hasher> for Checksum {
    fn from(hasher: &blake3::Hasher) -> Self {
        Self { blake3: hasher.finalize().to_string(), size: hasher.count() }
    }
}

/// The used and available bytes on the disk that a write would go to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    pub used: u64,
    pub available: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ByteRange {
    /// The offsets of the first and last byte, inclusive. `None` reads to the end.
    From(u64, Option<u64>),
    Last(u64),
}

impl ByteRange {
    /// `range` must not be empty.
    pub fn of(range: &Range<u64>) -> Self {
        Self::From(range.start, Some(range.end - 1))
    }

    /// Clamps the range to a file of `size` bytes. `None` if no byte of the file is in range.
    pub fn within(self, size: u64) -> Option<Range<u64>> {
        let range = match self {
            Self::From(first, last) => {
                first..last.map_or(size, |last| last.saturating_add(1).min(size))
            }
            Self::Last(count) => size.saturating_sub(count)..size,
        };
        (!range.is_empty()).then_some(range)
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Read {
    pub conditions: Conditions,
    pub range: Option<ByteRange>,
    /// `range` applies only to this version. Any other version is sent whole.
    pub if_range: Option<Validator>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Opened {
    pub meta: Meta,
    pub content: Content,
}

/// Describes the body that follows an [`Opened`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Content {
    Whole,
    Part(Range<u64>),
    NotModified,
    Unsatisfiable,
    Folder,
}

impl Read {
    /// Chooses what to send, given the target's metadata and active locks.
    pub fn select(
        &self,
        path: &VoPath,
        meta: &Meta,
        locks: &[Lock],
    ) -> crate::error::Result<Content> {
        let range = self
            .range
            .filter(|_| self.if_range.as_ref().is_none_or(|known| known.is_current(meta)));
        Ok(match (self.conditions.check_read(path, meta, locks)?, range) {
            _ if meta.is_folder() => Content::Folder,
            (false, _) => Content::NotModified,
            (true, None) => Content::Whole,
            (true, Some(range)) => {
                range.within(meta.size).map_or(Content::Unsatisfiable, Content::Part)
            }
        })
    }
}

impl Opened {
    /// The byte range of the file that the body holds.
    pub fn range(&self) -> Range<u64> {
        match &self.content {
            Content::Whole => 0..self.meta.size,
            Content::Part(range) => range.clone(),
            _ => 0..0,
        }
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Write {
    pub conditions: Conditions,
    /// A body of any other length is refused.
    pub length: Option<u64>,
    pub modified: Option<i64>,
}

/// A change that carries no file contents.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Edit {
    MakeFolder,
    /// If `unchanged` holds an export's fingerprint, deletes only if the path still matches it.
    Delete {
        unchanged: Option<u64>,
    },
    /// Deletes a folder, unless it has anything in it.
    DeleteEmptyFolder,
    /// A dry run: fails if a deletion would, and changes nothing.
    CheckDelete,
    Patch(Patch),
    /// Also creates an empty file if nothing exists at the path.
    Lock {
        shared: bool,
        deep: bool,
        owner: String,
        seconds: u32,
    },
    /// Extends the lock whose token is in the request's conditions.
    Refresh {
        seconds: u32,
    },
    Unlock {
        token: String,
    },
}

impl Edit {
    pub fn needs(&self) -> &'static [Right] {
        match self {
            Self::MakeFolder => needs::MAKE_FOLDER,
            Self::Delete { .. } | Self::DeleteEmptyFolder | Self::CheckDelete => needs::DELETE,
            Self::Patch(_) | Self::Lock { .. } | Self::Refresh { .. } | Self::Unlock { .. } => {
                needs::WRITE
            }
        }
    }

    pub fn deletes(&self) -> bool {
        matches!(self, Self::Delete { .. } | Self::DeleteEmptyFolder)
    }

    pub fn may_create(&self) -> bool {
        matches!(self, Self::MakeFolder | Self::Lock { .. })
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Patch {
    /// The properties to set, in order. `None` in place of the XML removes the property.
    pub properties: Vec<(PropertyName, Option<String>)>,
    pub modified: Option<i64>,
    /// The sub-second part of `modified`.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub nanoseconds: u32,
    pub executable: Option<bool>,
    /// Whoever sets this sets `executable` too, for an owner that knows no modes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mode: Option<u16>,
    /// The attributes of the source that this file was copied from. A pool ignores them, as does an
    /// owner without [`Capability::Attributes`](crate::state::Capability), so the sender reads them
    /// back to check.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub attributes: Option<Box<Attributes>>,
}

impl Patch {
    /// Sets the time, the executable bit and the mode.
    pub fn apply_to_meta(&self, meta: &mut Meta) {
        if let Some(modified) = self.modified {
            meta.modified = modified;
            meta.nanoseconds = self.nanoseconds;
        }
        if let Some(wanted) = self.executable.filter(|_| !meta.is_folder() && !meta.is_link)
            && wanted != meta.executable
        {
            meta.executable = wanted;
            meta.mode = meta.mode.map(|mode| match wanted {
                true => mode | (mode & 0o444) >> 2,
                false => mode & 0o666,
            });
        }
        if let Some(mode) = self.mode.filter(|_| !meta.is_link) {
            meta.set_mode(mode);
        }
    }

    pub fn apply_to(&self, properties: &mut Vec<Property>) {
        for (name, xml) in &self.properties {
            properties.retain(|old| old.name != *name);
            properties.extend(xml.clone().map(|xml| Property { name: name.clone(), xml }));
        }
    }
}

/// A move or a copy.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Transfer {
    pub moving: bool,
    /// A shallow copy of a folder is an empty folder with its properties.
    pub deep: bool,
    pub overwrite: bool,
    /// The preconditions on the source. Their lock tokens apply to the target too.
    pub conditions: Conditions,
    /// The preconditions on the target.
    #[serde(default)]
    pub target: Conditions,
}

impl Transfer {
    /// A move with no conditions, which replaces its target.
    pub fn rename() -> Self {
        let [conditions, target] = Default::default();
        Self { moving: true, deep: true, overwrite: true, conditions, target }
    }

    /// The rights needed on the source. All of them are required.
    pub fn source_needs(&self) -> &'static [Right] {
        if self.moving { &[Right::Read, Right::Delete] } else { &[Right::Read] }
    }
}

/// One item in an export stream, which is in depth-first order.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Piece {
    /// A file, whose bytes follow, or a folder, whose entries follow until [`Piece::Leave`].
    Enter {
        #[serde(flatten)]
        entry: Entry,
        #[serde(flatten)]
        attributes: Attributes,
    },
    #[serde(skip)]
    Data(Bytes),
    Leave,
    /// Marks the export as complete. The fingerprint covers every name and version that was sent.
    End {
        fingerprint: u64,
        /// One message for each thing in the source that was not sent.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        left_out: Vec<String>,
    },
}

/// The result of a change.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Done {
    /// Nothing existed at the path before.
    pub created: bool,
    /// The version that a patch was applied to.
    pub before: Option<ETag>,
    /// The metadata of what is now at the path.
    pub meta: Option<Meta>,
    pub lock: Option<Lock>,
    /// One message for each thing that a copy left out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub left_out: Vec<String>,
}

impl Done {
    /// The result of a change that creates an entry or, if one `existed`, replaces it.
    pub fn at(existed: bool) -> Self {
        Self { created: !existed, ..Self::default() }
    }
}
