//! Routes for what the web page and the file commands need besides WebDAV.

use std::path::Path;

use axum::{
    Json,
    body::Body,
    extract::{Query, State},
    response::{IntoResponse, Response},
};
use futures_util::{StreamExt, TryStreamExt};
use http::{header, request::Parts};
use jiff::Timestamp;
use serde::Deserialize;
use voms::VoPath;

use crate::{
    api::{
        PeerState,
        callers::{AnyCredential, AnyPassword},
        requested_host,
        types::{
            AtPath, FileInfo, Found, Listing, ListingQuery, NewAttributes, Notes, SearchResults,
        },
    },
    auth::AccessLevel,
    backend::{Checksum, Conditions, Edit, Entry, Inspection, Meta, Patch, Search, Tag},
    cache::CacheFlags,
    error::{Kind, Result, blocking},
    files::Findings,
    mounting::{MountSource, MountStep, OperatingSystem},
    streams::stream_of,
};

/// Streams a listing. One that breaks off is invalid JSON, so it cannot be mistaken for a shorter one.
pub async fn list(
    State(peer): PeerState,
    AnyCredential(client): AnyCredential,
    Query(ListingQuery { path, shallow }): Query<ListingQuery>,
) -> Result<Response> {
    let subject = &client.subject;
    let (own, batches) = if shallow {
        (peer.files.stat_or_drop_box(subject, &path).await?, stream_of([]))
    } else {
        peer.files.list(subject, &path).await?
    };
    // A link or a token is not shown what this peer has cached or queued.
    let flags_of = subject.limit.is_none().then(|| {
        let only_writes_of = (client.access < AccessLevel::OwnUser).then_some(&subject.user);
        peer.stores.cache.flags_in(&path, only_writes_of)
    });
    let info = std::sync::Arc::new(move |path: &VoPath, entry: Entry| {
        let marks =
            flags_of.as_ref().map_or_else(CacheFlags::default, |flags_of| flags_of(path, &entry));
        FileInfo::new(entry, marks)
    });
    let rights = peer.files.rights(subject, &path);
    let folder = path.clone();
    let describe = info.clone();
    let mut start = blocking(move || {
        to_json(&Listing { own: describe(&path, own), path, rights, entries: Vec::new() })
    })
    .await?;
    let end = start.split_off(start.len() - "]}".len());

    let entries = batches.and_then(move |batch| {
        let folder = folder.clone();
        let info = info.clone();
        blocking(move || {
            let named =
                batch.into_iter().filter_map(|entry| Some((folder.join(&entry.name).ok()?, entry)));
            named.map(|(path, entry)| to_json(&info(&path, entry))).collect::<Result<Vec<_>>>()
        })
    });
    let entries = entries
        .try_filter(|entries| std::future::ready(!entries.is_empty()))
        .enumerate()
        .map(|(at, entries)| {
            entries.map(|entries| [if at == 0 { "" } else { "," }, &entries.join(",")].concat())
        });
    let body = Body::from_stream(stream_of([start]).chain(entries).chain(stream_of([end])));
    Ok(([(header::CONTENT_TYPE, "application/json")], body).into_response())
}

fn to_json(value: &impl serde::Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(|cause| Kind::Internal.because(cause))
}

pub async fn checksum(
    State(peer): PeerState,
    AnyCredential(client): AnyCredential,
    Query(AtPath { path }): Query<AtPath>,
) -> Result<Json<Checksum>> {
    peer.files.checksum(&client.subject, &path).await.map(Json)
}

pub async fn attributes(
    State(peer): PeerState,
    AnyCredential(client): AnyCredential,
    Query(AtPath { path }): Query<AtPath>,
) -> Result<Json<Inspection>> {
    peer.files.inspect(&client.subject, &path).await.map(Json)
}

pub async fn set_attributes(
    State(peer): PeerState,
    AnyCredential(client): AnyCredential,
    Json(NewAttributes { path, modified, executable, attributes }): Json<NewAttributes>,
) -> Result<Json<Notes>> {
    let attributes = Some(attributes.into());
    let patch = Patch { modified, executable, attributes, ..Patch::default() };
    peer.files.edit(&client.subject, &path, Conditions::default(), Edit::Patch(patch)).await?;
    super::done()
}

#[derive(Deserialize)]
pub struct FindQuery {
    path: VoPath,
    name: Option<String>,
    min_size: Option<u64>,
    max_size: Option<u64>,
    after: Option<Timestamp>,
    before: Option<Timestamp>,
}

pub async fn find(
    State(peer): PeerState,
    AnyCredential(client): AnyCredential,
    Query(pairs): Query<Vec<(String, String)>>,
    Query(FindQuery { path, name, min_size, max_size, after, before }): Query<FindQuery>,
) -> Result<Json<SearchResults>> {
    let tags =
        pairs.iter().filter(|(key, _)| key == "tag").map(|(_, tag)| Tag::parse(tag)).collect();
    let [after, before] = [after, before].map(|time| time.map(|time| time.as_second()));
    let search = Search { name, min_size, max_size, after, before, tags };
    let Findings { found, gaps } = peer.files.search_tree(&client.subject, &path, &search).await?;
    let describe = |(path, meta): (VoPath, Meta)| {
        let entry = Entry { meta, ..Entry::placeholder(&path, meta.kind, 0) };
        Found { path, info: FileInfo::new(entry, CacheFlags::default()) }
    };
    let gaps = gaps.into_iter().map(|error| error.message).collect();
    Ok(Json(SearchResults { found: found.into_iter().map(describe).collect(), gaps }))
}

#[derive(Deserialize)]
pub struct MountingQuery {
    system: OperatingSystem,
}

#[derive(serde::Serialize)]
pub struct MountInstructions {
    /// The steps expect `/.vofs/ca.pem` to have been saved as `vofs-ca.pem`.
    needs_ca: bool,
    steps: Vec<MountStep>,
}

pub async fn mounting(
    State(peer): PeerState,
    AnyPassword(client): AnyPassword,
    Query(MountingQuery { system }): Query<MountingQuery>,
    head: Parts,
) -> Result<Json<MountInstructions>> {
    let authority =
        requested_host(&head).ok_or_else(|| Kind::Invalid.because("the Host header is missing"))?;
    let ca = peer
        .network
        .tls
        .operator_certificate_expires
        .is_none()
        .then(|| peer.membership.identity().ca);
    let ca = ca.as_ref().map(|ca| (ca, Path::new("vofs-ca.pem")));
    let steps =
        MountSource { authority: &authority, user: client.subject.user.as_str(), ca }.steps(system);
    Ok(Json(MountInstructions { needs_ca: ca.is_some(), steps }))
}
