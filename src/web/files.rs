//! What the page and the file commands need beyond WebDAV.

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

use super::{
    Shared, browser,
    types::{AtPath, FileInfo, Found, Listing, ListingQuery, Searched},
    who::{Reader, User},
};
use crate::{
    auth::AccessLevel,
    backend::{Checksum, Entry, Meta, Search, Tag},
    cache::Marks,
    error::{Kind, Result, blocking},
    files::Findings,
    mounting::{MountSource, MountStep, OperatingSystem},
    streams::stream_of,
};

/// A listing that breaks off is no JSON, so it cannot be taken for a shorter one.
pub async fn list(
    State(peer): Shared,
    Reader(client): Reader,
    Query(ListingQuery { path, shallow }): Query<ListingQuery>,
) -> Result<Response> {
    let subject = &client.subject;
    let (own, batches) = match shallow {
        true => (peer.files.stat_or_drop_box(subject, &path).await?, stream_of([])),
        false => peer.files.list(subject, &path).await?,
    };
    // What this peer keeps is no business of a link's visitor.
    let marker = subject.limit.is_none().then(|| {
        peer.cache
            .marker(&path, Some(&subject.user).filter(|_| client.access < AccessLevel::OwnUser))
    });
    let info = std::sync::Arc::new(move |path: &VoPath, entry: Entry| {
        let marks = marker.as_ref().map_or_else(Marks::default, |marker| marker(path, &entry));
        FileInfo::new(entry, marks)
    });
    let (rights, folder, describe) =
        (peer.files.rights(subject, &path), path.clone(), info.clone());
    let mut start = blocking(move || {
        json(&Listing { own: describe(&path, own), path, rights, entries: Vec::new() })
    })
    .await?;
    let end = start.split_off(start.len() - "]}".len());

    let entries = batches.and_then(move |batch| {
        let (folder, info) = (folder.clone(), info.clone());
        blocking(move || {
            let named =
                batch.into_iter().filter_map(|entry| Some((folder.join(&entry.name).ok()?, entry)));
            named.map(|(path, entry)| json(&info(&path, entry))).collect::<Result<Vec<_>>>()
        })
    });
    let entries = entries.try_filter(|some| std::future::ready(!some.is_empty())).enumerate().map(
        |(at, some)| some.map(|some| [if at == 0 { "" } else { "," }, &some.join(",")].concat()),
    );
    let body = Body::from_stream(stream_of([start]).chain(entries).chain(stream_of([end])));
    Ok(([(header::CONTENT_TYPE, "application/json")], body).into_response())
}

fn json(value: &impl serde::Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(|cause| Kind::Internal.because(cause))
}

pub async fn checksum(
    State(peer): Shared,
    Reader(client): Reader,
    Query(AtPath { path }): Query<AtPath>,
) -> Result<Json<Checksum>> {
    peer.files.checksum(&client.subject, &path).await.map(Json)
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
    State(peer): Shared,
    Reader(client): Reader,
    Query(pairs): Query<Vec<(String, String)>>,
    Query(FindQuery { path, name, min_size, max_size, after, before }): Query<FindQuery>,
) -> Result<Json<Searched>> {
    let tags =
        pairs.iter().filter(|(key, _)| key == "tag").map(|(_, tag)| Tag::parse(tag)).collect();
    let [after, before] = [after, before].map(|time| time.map(|time| time.as_second()));
    let search = Search { name, min_size, max_size, after, before, tags };
    let Findings { found, gaps } = peer.files.search_tree(&client.subject, &path, &search).await?;
    let describe = |(path, meta): (VoPath, Meta)| {
        let entry = Entry { meta, ..Entry::placeholder(&path, meta.kind, 0) };
        Found { path, info: FileInfo::new(entry, Marks::default()) }
    };
    let gaps = gaps.into_iter().map(|error| error.message).collect();
    Ok(Json(Searched { found: found.into_iter().map(describe).collect(), gaps }))
}

#[derive(Deserialize)]
pub struct OnSystem {
    system: OperatingSystem,
}

#[derive(serde::Serialize)]
pub struct Mounting {
    /// The steps expect `/.vofs/ca.pem` to have been saved as `vofs-ca.pem`.
    needs_ca: bool,
    steps: Vec<MountStep>,
}

pub async fn mounting(
    State(peer): Shared,
    User(client): User,
    Query(OnSystem { system }): Query<OnSystem>,
    head: Parts,
) -> Result<Json<Mounting>> {
    let authority = browser::authority(&head)
        .ok_or_else(|| Kind::Invalid.because("the Host field is missing"))?;
    let ca = peer.tls.operator_certificate_expires.is_none().then(|| peer.presence.identity().ca);
    let ca = ca.as_ref().map(|ca| (ca, Path::new("vofs-ca.pem")));
    let steps =
        MountSource { authority: &authority, user: client.subject.user.as_str(), ca }.steps(system);
    Ok(Json(Mounting { needs_ca: ca.is_some(), steps }))
}
