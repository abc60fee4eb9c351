//! PROPFIND. The response is streamed as the listing arrives, and breaks off if the listing does.

use std::sync::Arc;

use axum::{body::Body, response::Response};
use futures_util::{StreamExt, TryStreamExt};
use http::StatusCode;

use super::{
    DavRequest,
    headers::{self, Depth},
    live::LiveProperty,
    respond_xml, url, xml,
};
use crate::{
    backend::{Entry, PropertyName, Space},
    error::{Kind, Result},
    streams::{ByteStream, CHUNK_BYTES, stream_of},
};

/// A property that was asked for, with the text that is the same for every entry.
struct RequestedProperty {
    name: PropertyName,
    empty: String,
    live: Option<(LiveProperty, [String; 2])>,
}

impl From<PropertyName> for RequestedProperty {
    fn from(name: PropertyName) -> Self {
        let mut empty = String::new();
        xml::push_name(&mut empty, &name);
        Self { live: LiveProperty::named(&name).map(|live| (live, live.tags())), empty, name }
    }
}

struct PropfindQuery {
    properties: Vec<RequestedProperty>,
    /// All dead properties are requested too, and missing properties are not reported.
    all: bool,
    names_only: bool,
}

impl PropfindQuery {
    fn parse(body: Option<&str>) -> Result<Self> {
        let every = |names_only| Self {
            properties: LiveProperty::usual().map(RequestedProperty::from).collect(),
            all: true,
            names_only,
        };
        let Some(text) = body else { return Ok(every(false)) };
        let document = xml::parse(text)?;
        let root = xml::root(&document, "propfind")?;
        match ["prop", "allprop", "propname"].map(|name| xml::child(root, name)) {
            [Some(list), None, None] => {
                Self { properties: Vec::new(), all: false, names_only: false }.with(Some(list))
            }
            [None, Some(_), None] => every(false).with(xml::child(root, "include")),
            [None, None, Some(_)] => Ok(every(true)),
            _ => Err(Kind::Invalid
                .because("a propfind must hold exactly one of prop, allprop and propname")),
        }
    }

    /// Adds the properties that `list` names.
    fn with(mut self, list: Option<roxmltree::Node<'_, '_>>) -> Result<Self> {
        for (name, _) in xml::names(list.iter().flat_map(roxmltree::Node::children))? {
            if self.properties.iter().all(|earlier| earlier.name != name) {
                self.properties.push(name.into());
            }
        }
        Ok(self)
    }

    /// Writes the rest of a response whose href has been written up to its final slash.
    fn push_response(&self, out: &mut String, entry: &Entry, space: Option<Space>) {
        out.push_str(if entry.meta.is_folder() { "/</D:href>" } else { "</D:href>" });
        let before = out.len();
        let mut missing = String::new();
        out.push_str(FOUND);
        for RequestedProperty { name, empty, live } in &self.properties {
            let stored = entry
                .properties
                .iter()
                .find(|stored| stored.name == *name && xml::is_sound(stored));
            match (stored, live.as_ref().filter(|(live, _)| live.applies_to(entry, space))) {
                (Some(_), _) | (None, None) if self.all => {}
                (Some(stored), _) => out.push_str(&stored.xml),
                (None, Some(_)) if self.names_only => out.push_str(empty),
                (None, Some((live, [start, end]))) => {
                    out.push_str(start);
                    live.push_value(out, entry, space);
                    out.push_str(end);
                }
                (None, None) => missing.push_str(empty),
            }
        }
        for stored in entry.properties.iter().filter(|stored| self.all && xml::is_sound(stored)) {
            if self.names_only {
                xml::push_name(out, &stored.name);
            } else {
                out.push_str(&stored.xml);
            }
        }
        if out.len() == before + FOUND.len() && !missing.is_empty() {
            out.truncate(before);
        } else {
            out.push_str(FOUND_END);
        }
        if !missing.is_empty() {
            xml::push_propstat(out, &missing, "404 Not Found");
        }
        out.push_str("</D:response>\n");
    }
}

const RESPONSE: &str = "<D:response><D:href>";
const FOUND: &str = "<D:propstat><D:prop>";
const FOUND_END: &str = "</D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat>";

pub async fn propfind(request: &DavRequest<'_>, body: ByteStream) -> Result<Response> {
    // Clients that send no Depth want a listing, not the whole tree that the RFC would imply.
    let depth = headers::depth(request)?.unwrap_or(Depth::One);
    let query = Arc::new(PropfindQuery::parse(xml::read(body).await?.as_deref())?);
    let (own, batches) = match depth {
        Depth::One => request.files.list(request.subject, &request.path).await?,
        _ => (request.files.stat(request.subject, &request.path).await?, stream_of([])),
    };
    if depth == Depth::Infinity && own.meta.is_folder() {
        let refusal = "<D:error xmlns:D=\"DAV:\"><D:propfind-finite-depth/></D:error>\n";
        return Ok(respond_xml(StatusCode::FORBIDDEN, [xml::PROLOG, refusal].concat()));
    }
    let folder = url::as_requested(request.head.uri.path());
    let mut start = [xml::PROLOG, xml::MULTISTATUS, RESPONSE, &folder].concat();
    let space = space(request, &query).await;
    query.push_response(&mut start, &own, space);
    if depth != Depth::One || !own.meta.is_folder() {
        return Ok(respond_xml(StatusCode::MULTI_STATUS, start + xml::MULTISTATUS_END));
    }
    let chunks = batches
        .map_ok(move |batch| stream_of(chunks(query.clone(), folder.clone(), batch)))
        .try_flatten();
    let body = stream_of([start]).chain(chunks).chain(stream_of([xml::MULTISTATUS_END.into()]));
    Ok(respond_xml(StatusCode::MULTI_STATUS, Body::from_stream(body)))
}

/// Quota is reported only for the requested path, because each entry could be on a different disk.
async fn space(request: &DavRequest<'_>, query: &PropfindQuery) -> Option<Space> {
    let is_asked =
        query.properties.iter().flat_map(|wanted| &wanted.live).any(|(live, _)| live.is_quota());
    // Since macOS 15.4, mounting takes 90 s if the server reports a quota.
    let is_macos = |agent: &str| agent.starts_with("WebDAVFS") || agent.starts_with("WebDAVLib");
    if !is_asked || request.header("user-agent").is_some_and(is_macos) {
        return None;
    }
    request.files.space(request.subject, &request.path).await.ok()
}

fn chunks(
    query: Arc<PropfindQuery>,
    folder: String,
    batch: Vec<Entry>,
) -> impl Iterator<Item = String> {
    // An owner could send a name that would make an href point out of the folder.
    let mut entries = batch.into_iter().filter(|entry| {
        !matches!(entry.name.as_str(), "" | "." | "..") && !entry.name.contains('/')
    });
    let start = format!("{RESPONSE}{folder}/");
    std::iter::from_fn(move || {
        let capacity = entries.size_hint().1.unwrap_or(0).saturating_mul(1024).min(CHUNK_BYTES);
        let mut out = String::with_capacity(capacity);
        // A chunk ends at about this size, however much is asked of each entry.
        while out.len() < CHUNK_BYTES - 1024
            && let Some(entry) = entries.next()
        {
            out.push_str(&start);
            url::push_name(&mut out, &entry.name);
            query.push_response(&mut out, &entry, None);
        }
        (!out.is_empty()).then_some(out)
    })
}
