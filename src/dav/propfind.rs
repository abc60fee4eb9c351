//! PROPFIND. The answer is written as the listing arrives, and breaks off if the listing does.

use std::fmt::Write;

use axum::{body::Body, response::Response};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use http::StatusCode;

use super::{
    Request,
    get::content_type,
    headers::{self, Depth, http_date},
    respond_xml, url,
    xml::{self, APACHE, DAV, MICROSOFT},
};
use crate::{
    backend::{Entry, Flow, PropertyName, Space, flow_of},
    error::{Kind, Result},
};

/// The properties that VOFS works out itself.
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

impl Live {
    pub fn named(property: &PropertyName) -> Option<Self> {
        let found = LIVE.iter().find(|(_, namespace, name)| {
            property.name == *name && property.namespace == *namespace
        });
        found.map(|(live, ..)| *live)
    }

    fn name(self) -> PropertyName {
        let (_, namespace, name) = LIVE[self as usize];
        PropertyName { namespace: namespace.into(), name: name.into() }
    }

    fn is_quota(self) -> bool {
        matches!(self, Self::QuotaAvailable | Self::QuotaUsed)
    }

    /// The others are given only to a client that names them.
    fn is_usual(self) -> bool {
        !self.is_quota() && !matches!(self, Self::WindowsModified | Self::UnixModified)
    }

    fn applies_to(self, entry: &Entry, space: Option<Space>) -> bool {
        match self {
            Self::QuotaAvailable | Self::QuotaUsed => space.is_some(),
            Self::ETag => entry.meta.etag.is_some(),
            Self::Length | Self::Executable => !entry.meta.is_folder() && entry.meta.etag.is_some(),
            Self::ContentType => !entry.meta.is_folder(),
            _ => true,
        }
    }

    fn push(self, out: &mut String, entry: &Entry, space: Option<Space>) {
        let (meta, (_, namespace, name)) = (&entry.meta, LIVE[self as usize]);
        match namespace {
            DAV => out.extend(["<D:", name, ">"]),
            _ => out.extend(["<", name, " xmlns=\"", namespace, "\">"]),
        }
        match self {
            Self::ResourceType if meta.is_folder() => out.push_str("<D:collection/>"),
            Self::ResourceType => {}
            Self::Length => drop(write!(out, "{}", meta.size)),
            Self::Modified | Self::WindowsModified => out.push_str(&http_date(meta.modified)),
            Self::UnixModified => drop(write!(out, "{}", meta.modified)),
            Self::QuotaAvailable => drop(space.map(|space| write!(out, "{}", space.available))),
            Self::QuotaUsed => drop(space.map(|space| write!(out, "{}", space.used))),
            Self::Created => drop(write!(out, "{}", jiff::Timestamp::from_second(meta.created).unwrap_or_default())),
            Self::ETag => drop(meta.etag.map(|etag| write!(out, "\"{etag}\""))),
            Self::ContentType => out.push_str(content_type(&entry.name)),
            Self::DisplayName => out.push_str(&xml::escape(&entry.name)),
            Self::SupportedLock => out.push_str(
                "<D:lockentry><D:lockscope><D:exclusive/></D:lockscope><D:locktype><D:write/></D:locktype></D:lockentry>\
                 <D:lockentry><D:lockscope><D:shared/></D:lockscope><D:locktype><D:write/></D:locktype></D:lockentry>",
            ),
            Self::LockDiscovery => entry.locks.iter().for_each(|lock| xml::push_lock(out, lock)),
            Self::Executable => out.push(if meta.executable { 'T' } else { 'F' }),
        }
        out.extend([if namespace == DAV { "</D:" } else { "</" }, name, ">"]);
    }
}

struct Query {
    properties: Vec<(PropertyName, Option<Live>)>,
    /// All dead properties are wanted too, and what an entry lacks goes unmentioned.
    all: bool,
    names_only: bool,
}

impl Query {
    fn parse(body: Option<&str>) -> Result<Self> {
        let every = |names_only| {
            let usual = LIVE.iter().map(|(live, ..)| *live).filter(|live| live.is_usual());
            Self {
                properties: usual.map(|live| (live.name(), Some(live))).collect(),
                all: true,
                names_only,
            }
        };
        let Some(text) = body else { return Ok(every(false)) };
        let document = xml::parse(text)?;
        let root = xml::root(&document, "propfind")?;
        match ["prop", "allprop", "propname"].map(|name| xml::child(root, name)) {
            [Some(list), None, None] => {
                let mut properties = Vec::new();
                for (name, _) in xml::names(list.children())? {
                    let wanted = (name.clone(), Live::named(&name));
                    properties.extend((!properties.contains(&wanted)).then_some(wanted));
                }
                Ok(Self { properties, all: false, names_only: false })
            }
            [None, Some(_), None] => Ok(every(false)),
            [None, None, Some(_)] => Ok(every(true)),
            _ => Err(Kind::Invalid.because("a propfind holds one of prop, allprop and propname")),
        }
    }

    /// `href` has no final slash. `scratch` is reused between entries.
    fn push_response(
        &self,
        out: &mut String,
        href: &str,
        entry: &Entry,
        space: Option<Space>,
        [found, missing]: &mut [String; 2],
    ) {
        found.clear();
        missing.clear();
        for (name, live) in &self.properties {
            let stored = entry
                .properties
                .iter()
                .find(|stored| stored.name == *name && xml::is_sound(stored));
            match (stored, live.filter(|live| live.applies_to(entry, space))) {
                (Some(_), _) if self.all => {}
                (Some(stored), _) => found.push_str(&stored.xml),
                (None, Some(_)) if self.names_only => xml::push_name(found, name),
                (None, Some(live)) => live.push(found, entry, space),
                (None, None) if self.all => {}
                (None, None) => xml::push_name(missing, name),
            }
        }
        for stored in entry.properties.iter().filter(|stored| self.all && xml::is_sound(stored)) {
            match self.names_only {
                true => xml::push_name(found, &stored.name),
                false => found.push_str(&stored.xml),
            }
        }
        out.extend([
            "<D:response><D:href>",
            href,
            if entry.meta.is_folder() || href.is_empty() { "/" } else { "" },
            "</D:href>",
        ]);
        if !found.is_empty() || missing.is_empty() {
            xml::push_propstat(out, found, "200 OK");
        }
        if !missing.is_empty() {
            xml::push_propstat(out, missing, "404 Not Found");
        }
        out.push_str("</D:response>\n");
    }
}

/// A chunk of the answer ends at about this size, however much is asked of each entry.
const CHUNK_BYTES: usize = 128 << 10;

pub async fn propfind(request: &Request<'_>, body: Flow<Bytes>) -> Result<Response> {
    // Clients that send no Depth want a listing, not the whole tree that the RFC would imply.
    let depth = headers::depth(request)?.unwrap_or(Depth::One);
    let query = std::sync::Arc::new(Query::parse(xml::read(body).await?.as_deref())?);
    let (own, batches) = match depth {
        Depth::One => request.files.list(request.subject, &request.path).await?,
        _ => (request.files.stat(request.subject, &request.path).await?, flow_of([])),
    };
    if depth == Depth::Infinity && own.meta.is_folder() {
        let refusal = "<D:error xmlns:D=\"DAV:\"><D:propfind-finite-depth/></D:error>\n";
        return Ok(respond_xml(StatusCode::FORBIDDEN, [xml::PROLOG, refusal].concat()));
    }
    let (folder, mut start) =
        (url::as_requested(request.head.uri.path()), [xml::PROLOG, xml::MULTISTATUS].concat());
    let space = space(request, &query).await;
    query.push_response(&mut start, &folder, &own, space, &mut Default::default());
    if depth != Depth::One || !own.meta.is_folder() {
        return Ok(respond_xml(StatusCode::MULTI_STATUS, start + xml::MULTISTATUS_END));
    }
    let chunks = batches
        .map_ok(move |batch| flow_of(chunks(query.clone(), folder.clone(), batch)))
        .try_flatten();
    let body = flow_of([start]).chain(chunks).chain(flow_of([xml::MULTISTATUS_END.into()]));
    Ok(respond_xml(StatusCode::MULTI_STATUS, Body::from_stream(body)))
}

/// Only for what the request names: each entry of a listing could be on another owner's disk.
async fn space(request: &Request<'_>, query: &Query) -> Option<Space> {
    let is_asked = query.properties.iter().any(|(_, live)| live.is_some_and(Live::is_quota));
    // From macOS 15.4, a mount that is told its quota takes 90 s.
    let is_macos = |agent: &str| agent.starts_with("WebDAVFS") || agent.starts_with("WebDAVLib");
    if !is_asked || request.header("user-agent").is_some_and(is_macos) {
        return None;
    }
    request.files.space(request.subject, &request.path).await.ok()
}

fn chunks(
    query: std::sync::Arc<Query>,
    folder: String,
    batch: Vec<Entry>,
) -> impl Iterator<Item = String> {
    // An owner could send a name that would make an href point out of the folder.
    let mut entries = batch.into_iter().filter(|entry| {
        !matches!(entry.name.as_str(), "" | "." | "..") && !entry.name.contains('/')
    });
    let (mut href, mut scratch) = (format!("{folder}/"), Default::default());
    std::iter::from_fn(move || {
        let mut out = String::new();
        while out.len() < CHUNK_BYTES
            && let Some(entry) = entries.next()
        {
            href.truncate(folder.len() + 1);
            url::push_name(&mut href, &entry.name);
            query.push_response(&mut out, &href, &entry, None, &mut scratch);
        }
        (!out.is_empty()).then_some(out)
    })
}
