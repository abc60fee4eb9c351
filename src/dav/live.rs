//! The live properties, which VOFS computes itself, and their XML. A listing writes them for every
//! entry, so writing a value neither allocates nor uses `fmt`.

use super::{
    get::content_type,
    times::{push_http_date, push_rfc_3339},
    xml::{self, APACHE, DAV, MICROSOFT},
};
use crate::backend::{Entry, PropertyName, Space};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LiveProperty {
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

const LIVE: [(LiveProperty, &str, &str); 14] = [
    (LiveProperty::ResourceType, DAV, "resourcetype"),
    (LiveProperty::Length, DAV, "getcontentlength"),
    (LiveProperty::Modified, DAV, "getlastmodified"),
    (LiveProperty::Created, DAV, "creationdate"),
    (LiveProperty::ETag, DAV, "getetag"),
    (LiveProperty::ContentType, DAV, "getcontenttype"),
    (LiveProperty::DisplayName, DAV, "displayname"),
    (LiveProperty::SupportedLock, DAV, "supportedlock"),
    (LiveProperty::LockDiscovery, DAV, "lockdiscovery"),
    (LiveProperty::Executable, APACHE, "executable"),
    (LiveProperty::WindowsModified, MICROSOFT, "Win32LastModifiedTime"),
    (LiveProperty::UnixModified, DAV, "lastmodified"),
    (LiveProperty::QuotaAvailable, DAV, "quota-available-bytes"),
    (LiveProperty::QuotaUsed, DAV, "quota-used-bytes"),
];

const LOCKS: &str = "\
    <D:lockentry><D:lockscope><D:exclusive/></D:lockscope><D:locktype><D:write/></D:locktype></D:lockentry>\
    <D:lockentry><D:lockscope><D:shared/></D:lockscope><D:locktype><D:write/></D:locktype></D:lockentry>";

impl LiveProperty {
    pub fn named(property: &PropertyName) -> Option<Self> {
        let found = LIVE.iter().find(|(_, namespace, name)| {
            property.name == *name && property.namespace == *namespace
        });
        found.map(|(live, ..)| *live)
    }

    /// The properties that `allprop` returns. A client has to ask for the others by name.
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

    /// The start and end tags of the property.
    pub fn tags(self) -> [String; 2] {
        match LIVE[self as usize] {
            (_, DAV, name) => [format!("<D:{name}>"), format!("</D:{name}>")],
            (_, namespace, name) => {
                [format!("<{name} xmlns=\"{namespace}\">"), format!("</{name}>")]
            }
        }
    }

    pub fn push_value(self, out: &mut String, entry: &Entry, space: Option<Space>) {
        let meta = &entry.meta;
        let mut digits = itoa::Buffer::new();
        match self {
            Self::ResourceType if meta.is_folder() => out.push_str("<D:collection/>"),
            Self::ResourceType => {}
            Self::Length => out.push_str(digits.format(meta.size)),
            Self::Modified | Self::WindowsModified => push_http_date(out, meta.modified),
            Self::UnixModified => out.push_str(digits.format(meta.modified)),
            Self::QuotaAvailable => out.extend(space.map(|space| digits.format(space.available))),
            Self::QuotaUsed => out.extend(space.map(|space| digits.format(space.used))),
            Self::Created => push_rfc_3339(out, meta.created),
            Self::ETag => {
                if let Some(etag) = &meta.etag {
                    etag.push_quoted(out);
                }
            }
            Self::ContentType => out.push_str(content_type(&entry.name)),
            Self::DisplayName => out.push_str(&xml::escape(&entry.name)),
            Self::SupportedLock => out.push_str(LOCKS),
            Self::LockDiscovery => {
                for lock in &entry.locks {
                    xml::push_lock(out, lock);
                }
            }
            Self::Executable => out.push(if meta.executable { 'T' } else { 'F' }),
        }
    }
}
