//! The properties that VOFS works out itself, and how each is written. A listing writes them for
//! every entry, so nothing here allocates or goes through `fmt`.

use super::{
    get::content_type,
    times::{push_http_date, push_rfc_3339},
    xml::{self, APACHE, DAV, MICROSOFT},
};
use crate::backend::{Entry, PropertyName, Space};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Live {
    ResourceType,
    Length,
    Modified,
    Created,
    ETag,
    ContentType,
    DisplayName,
    SupportedLock,
    LockDiscovery,
    /// davfs2 keeps the executable bit in Apache's property.
    Executable,
    /// Windows sets a file's time through this one.
    WindowsModified,
    /// rclone sets it through this one, in seconds since 1970.
    UnixModified,
    QuotaAvailable,
    QuotaUsed,
}

const LIVE: [(Live, &str, &str); 14] = [
    (Live::ResourceType, DAV, "resourcetype"),
    (Live::Length, DAV, "getcontentlength"),
    (Live::Modified, DAV, "getlastmodified"),
    (Live::Created, DAV, "creationdate"),
    (Live::ETag, DAV, "getetag"),
    (Live::ContentType, DAV, "getcontenttype"),
    (Live::DisplayName, DAV, "displayname"),
    (Live::SupportedLock, DAV, "supportedlock"),
    (Live::LockDiscovery, DAV, "lockdiscovery"),
    (Live::Executable, APACHE, "executable"),
    (Live::WindowsModified, MICROSOFT, "Win32LastModifiedTime"),
    (Live::UnixModified, DAV, "lastmodified"),
    (Live::QuotaAvailable, DAV, "quota-available-bytes"),
    (Live::QuotaUsed, DAV, "quota-used-bytes"),
];

const LOCKS: &str = "\
    <D:lockentry><D:lockscope><D:exclusive/></D:lockscope><D:locktype><D:write/></D:locktype></D:lockentry>\
    <D:lockentry><D:lockscope><D:shared/></D:lockscope><D:locktype><D:write/></D:locktype></D:lockentry>";

impl Live {
    pub fn named(property: &PropertyName) -> Option<Self> {
        let found = LIVE.iter().find(|(_, namespace, name)| {
            property.name == *name && property.namespace == *namespace
        });
        found.map(|(live, ..)| *live)
    }

    /// The others are given only to a client that names them.
    pub fn usual() -> impl Iterator<Item = PropertyName> {
        let is_usual = |live: Self| {
            !live.is_quota() && !matches!(live, Self::WindowsModified | Self::UnixModified)
        };
        LIVE.into_iter().filter(move |(live, ..)| is_usual(*live)).map(|(_, namespace, name)| {
            PropertyName { namespace: namespace.into(), name: name.into() }
        })
    }

    pub fn is_quota(self) -> bool {
        matches!(self, Self::QuotaAvailable | Self::QuotaUsed)
    }

    pub fn applies_to(self, entry: &Entry, space: Option<Space>) -> bool {
        match self {
            Self::QuotaAvailable | Self::QuotaUsed => space.is_some(),
            Self::ETag => entry.meta.etag.is_some(),
            Self::Length | Self::Executable => !entry.meta.is_folder() && entry.meta.etag.is_some(),
            Self::ContentType => !entry.meta.is_folder(),
            _ => true,
        }
    }

    /// The tags around its value.
    pub fn tags(self) -> [String; 2] {
        match LIVE[self as usize] {
            (_, DAV, name) => [format!("<D:{name}>"), format!("</D:{name}>")],
            (_, namespace, name) => {
                [format!("<{name} xmlns=\"{namespace}\">"), format!("</{name}>")]
            }
        }
    }

    pub fn push_value(self, out: &mut String, entry: &Entry, space: Option<Space>) {
        let (meta, mut digits) = (&entry.meta, itoa::Buffer::new());
        match self {
            Self::ResourceType if meta.is_folder() => out.push_str("<D:collection/>"),
            Self::ResourceType => {}
            Self::Length => out.push_str(digits.format(meta.size)),
            Self::Modified | Self::WindowsModified => push_http_date(out, meta.modified),
            Self::UnixModified => out.push_str(digits.format(meta.modified)),
            Self::QuotaAvailable => out.extend(space.map(|space| digits.format(space.available))),
            Self::QuotaUsed => out.extend(space.map(|space| digits.format(space.used))),
            Self::Created => push_rfc_3339(out, meta.created),
            Self::ETag => meta.etag.iter().for_each(|etag| etag.push_quoted(out)),
            Self::ContentType => out.push_str(content_type(&entry.name)),
            Self::DisplayName => out.push_str(&xml::escape(&entry.name)),
            Self::SupportedLock => out.push_str(LOCKS),
            Self::LockDiscovery => entry.locks.iter().for_each(|lock| xml::push_lock(out, lock)),
            Self::Executable => out.push(if meta.executable { 'T' } else { 'F' }),
        }
    }
}
