//! Routes that download a folder as a zip file. The zip is built while it is sent, and nothing is
//! compressed, so it goes at the speed of the disk.

mod budget;
mod contents;
mod writer;

use axum::{
    Json,
    body::Body,
    extract::{Query, State},
    response::Response,
};
use contents::ZipContents;
use http::header;
use serde::Serialize;

use crate::{
    api::{PeerState, callers::AnyCredential, types::AtPath},
    dav::{WithHeader, url},
    error::Result,
};

#[derive(Serialize)]
pub struct ZipSummary {
    files: usize,
    bytes: u64,
    left_out: usize,
}

pub async fn summary(
    State(peer): PeerState,
    AnyCredential(client): AnyCredential,
    Query(AtPath { path }): Query<AtPath>,
) -> Result<Json<ZipSummary>> {
    let contents = ZipContents::list(&peer.files, &client.subject, path).await?;
    let sizes =
        contents.entries.iter().filter(|(_, meta)| !meta.is_folder()).map(|(_, meta)| meta.size);
    Ok(Json(ZipSummary {
        files: sizes.clone().count(),
        bytes: sizes.fold(0, u64::saturating_add),
        left_out: contents.left_out.len(),
    }))
}

pub async fn download(
    State(peer): PeerState,
    AnyCredential(client): AnyCredential,
    Query(AtPath { path }): Query<AtPath>,
) -> Result<Response> {
    let contents = ZipContents::list(&peer.files, &client.subject, path).await?;
    let disposition = url::content_disposition("attachment", &format!("{}.zip", contents.title()));
    let bytes = writer::stream_zip(peer.files.clone(), client.subject, contents);
    Ok(Response::new(Body::from_stream(bytes))
        .with_header(header::CONTENT_TYPE, "application/zip")
        .with_header(header::CONTENT_DISPOSITION, disposition))
}
