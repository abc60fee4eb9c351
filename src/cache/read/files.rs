//! Opens a file for reading. One conditional request to the owner settles the version, and the
//! bytes then come from the queue, the cache or the owner.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt};
use tokio::sync::Mutex;
use voms::{PeerId, Right};

use super::{
    BlockReader,
    download::{Downloader, read_local},
};
use crate::{
    backend::{Conditions, Content, Entry, Meta, Opened, Place, Read, Tags, needs},
    cache::{
        listeners::ChangeListeners,
        own_user::OwnUser,
        owners::{OwnerAccess, earlier_writes_waiting, owner_of},
        recorder::Recorder,
        stores::{Lookup, OpenContent, QueuedWrite, Stores},
        view::{Origin, Overlay, Provenance},
    },
    error::{Error, Kind, Result},
    keyed::KeyedLocks,
    pep::{Permit, while_permitted},
    streams::{ByteStream, stream_of},
};

/// A range from the block cache is read into memory, so a longer one is streamed from the owner.
const MAX_RANGE_IN_BLOCKS: u64 = 1 << 20;

pub struct FileReader {
    stores: Arc<Stores>,
    owners: OwnerAccess,
    own_user: OwnUser,
    overlay: Arc<Overlay>,
    recorder: Arc<Recorder>,
    listeners: Arc<ChangeListeners>,
    blocks: BlockReader,
    /// Clients that open the same uncached file at once take turns, so that the first starts the
    /// download and the others share it.
    download_locks: KeyedLocks<(PeerId, Place), Mutex<()>>,
}

impl FileReader {
    pub fn new(
        stores: Arc<Stores>,
        owners: OwnerAccess,
        own_user: OwnUser,
        overlay: Arc<Overlay>,
        recorder: Arc<Recorder>,
        listeners: Arc<ChangeListeners>,
        blocks: BlockReader,
    ) -> Self {
        let download_locks = KeyedLocks::default();
        Self { stores, owners, own_user, overlay, recorder, listeners, blocks, download_locks }
    }

    pub async fn read(&self, permit: &Permit, mut request: Read) -> Result<(Opened, ByteStream)> {
        permit.require_any(needs::READ)?;
        request.conditions = self.stores.translate_conditions(permit, request.conditions);
        let read = |provenance| self.read_from(permit, provenance, &request);
        let (opened, bytes) = self.overlay.with_provenance(permit, read).await?;
        Ok((opened, while_permitted(bytes, permit, needs::READ)))
    }

    async fn read_from(
        &self,
        permit: &Permit,
        provenance: Provenance,
        request: &Read,
    ) -> Result<(Opened, ByteStream)> {
        match &provenance.origin {
            Origin::Removed => Err(Error::not_found(permit.path())),
            Origin::Queued(write) => {
                let opened = self.select_content(permit, request, None)?;
                if opened.range().is_empty() {
                    return Ok((opened, stream_of([])));
                }
                self.read_queued(permit, request, write, opened).await
            }
            Origin::Owner(origin) => {
                let answer = self.read_at_origin(permit, origin, request).await;
                match (answer, provenance.after_first_move(permit)) {
                    (Err(error), Some(moved)) if error.kind == Kind::NotFound => {
                        self.read_at_origin(permit, &moved, request).await
                    }
                    (answer, _) => answer,
                }
            }
        }
    }

    async fn read_queued(
        &self,
        permit: &Permit,
        request: &Read,
        write: &QueuedWrite,
        opened: Opened,
    ) -> Result<(Opened, ByteStream)> {
        match self.stores.queue.open_contents(write) {
            Ok(file) => {
                let bytes = read_local(OpenContent::fixed(file, opened.meta.size), opened.range());
                Ok((opened, bytes))
            }
            // The write has been replayed meanwhile.
            Err(_) if !self.stores.queue.contains(write.id) => {
                match self.overlay.provenance(permit).origin {
                    Origin::Owner(origin) => self.read_at_origin(permit, &origin, request).await,
                    _ => Err(earlier_writes_waiting(permit)),
                }
            }
            Err(error) => Err(error),
        }
    }

    /// Evaluates the request's conditions and range against the version `meta`, or else against the
    /// version that the overlay has at the permit's path.
    fn select_content(
        &self,
        permit: &Permit,
        request: &Read,
        meta: Option<Meta>,
    ) -> Result<Opened> {
        let (overlay_meta, locks) = match self.overlay.offline_entry(permit) {
            Lookup::Present(entry) => (Some(entry.meta), entry.locks),
            Lookup::Absent | Lookup::Unknown => (None, Vec::new()),
        };
        let meta = meta.or(overlay_meta).ok_or_else(|| Error::not_found(permit.path()))?;
        Ok(Opened { meta, content: request.select(permit.path(), &meta, &locks)? })
    }

    /// Reads the owner's file at `origin`, which clients see at the path of `permit`. The version
    /// becomes the base of the next write.
    async fn read_at_origin(
        &self,
        permit: &Permit,
        origin: &Permit,
        request: &Read,
    ) -> Result<(Opened, ByteStream)> {
        let (opened, bytes) = self.read_from_owner_or_cache(permit, origin, request).await?;
        let etag = opened.meta.etag;
        let range = opened.range();
        let mut remaining = range.end - range.start;
        let recorder = self.recorder.clone();
        let overlay = self.overlay.clone();
        let permit = permit.clone();
        let origin = origin.clone();
        let record_base_version = move || {
            // Once a queued move has been replayed, the origin's name may be another file's.
            let provenance = overlay.provenance(&permit);
            if provenance.paths.iter().rev().take(2).any(|path| path == origin.path()) {
                recorder.record_base_version(&origin, etag);
            } else if let Origin::Owner(moved) = &provenance.origin {
                recorder.record_base_version(moved, etag);
            }
        };
        if remaining == 0 {
            if matches!(opened.content, Content::Whole | Content::NotModified) {
                record_base_version();
            }
            return Ok((opened, bytes));
        }
        // The base changes only with the last byte, because a client whose download broke off still
        // has the previous version.
        let counted = bytes.inspect_ok(move |chunk| {
            remaining = remaining.saturating_sub(chunk.len() as u64);
            if remaining == 0 {
                record_base_version();
            }
        });
        Ok((opened, counted.boxed()))
    }

    async fn read_from_owner_or_cache(
        &self,
        permit: &Permit,
        origin: &Permit,
        request: &Read,
    ) -> Result<(Opened, ByteStream)> {
        let may_cache = self.own_user.has(origin, Right::Read);
        let answer = match self.owners.if_online() {
            Ok(_) if may_cache && request.conditions.lists.is_empty() => {
                self.read_validated(origin, request).await
            }
            Ok(owners) => owners.read(origin, request.clone()).await,
            Err(error) => Err(error),
        };
        match answer {
            Err(error) if error.is_offline() && may_cache => {
                self.read_offline(permit, request, error)
            }
            answer => answer,
        }
    }

    fn read_offline(
        &self,
        permit: &Permit,
        request: &Read,
        offline_error: Error,
    ) -> Result<(Opened, ByteStream)> {
        // A name that was absent may exist by now, so an offline read never reports "not found".
        let Lookup::Present(entry) = self.overlay.offline_entry(permit) else {
            return Err(offline_error);
        };
        let opened = self.select_content(permit, request, Some(entry.meta))?;
        if opened.range().is_empty() && entry.meta.etag.is_some() {
            return Ok((opened, stream_of([])));
        }
        let content = self
            .stores
            .content_key(permit, &entry.meta)
            .filter(|key| self.stores.contents.is_complete(key))
            .and_then(|key| self.stores.contents.open_version(&key))
            .ok_or_else(|| offline_error.about(format_args!("{} is not cached", permit.path())))?;
        let bytes = read_local(content, opened.range());
        Ok((opened, bytes))
    }

    /// The latest version at the permit's path of which some or all is cached.
    fn cached_version(&self, permit: &Permit) -> Option<Meta> {
        let Lookup::Present(cached) = self.stores.metadata.get(permit) else { return None };
        cached.versions().find(|meta| self.stores.has_part_of(permit, meta))
    }

    /// The version at the permit's path that is in the block cache, if `request` is for a small part.
    fn version_in_blocks(&self, permit: &Permit, request: &Read) -> Option<Meta> {
        let range = request.range.filter(|_| request.if_range.is_none())?;
        let Lookup::Present(cached) = self.stores.metadata.get(permit) else { return None };
        let version =
            self.stores.blocks.get(&self.stores.content_key(permit, &cached.entry.meta)?)?;
        let range = range.within(version.meta.size)?;
        (range.end - range.start <= MAX_RANGE_IN_BLOCKS).then_some(version.meta)
    }

    /// Asks the owner whether the cached version is current, and downloads what the cache lacks.
    pub async fn read_validated(
        &self,
        permit: &Permit,
        request: &Read,
    ) -> Result<(Opened, ByteStream)> {
        let mut download_guard = None;
        if self.cached_version(permit).is_none() && request.range.is_none() {
            let lock = self.download_locks.get((owner_of(permit), Place::of(permit)));
            download_guard = Some(lock.lock_owned().await);
        }
        let cached = self.cached_version(permit);
        if cached.is_some() {
            // Another client has started the download meanwhile.
            drop(download_guard.take());
        }

        let in_blocks = self.version_in_blocks(permit, request).filter(|_| cached.is_none());
        let conditional = unless_cached(request, cached.or(in_blocks));
        let requested_at = self.stores.metadata.tick();
        let answer = self.owners.if_online()?.read(permit, conditional).await;
        self.recorder.record_answer(permit, requested_at, &answer, |(opened, _), old| {
            let blank = || Entry::placeholder(permit.path(), opened.meta.kind, 0);
            Entry { meta: opened.meta, ..old.cloned().unwrap_or_else(blank) }
        });
        let (Opened { meta, content }, bytes) = answer?;
        self.listeners.listen_to(owner_of(permit));

        // `content` is what the owner sends, and `opened` is what the client has asked for.
        let opened = Opened { meta, content: request.select(permit.path(), &meta, &[])? };
        let Some(key) = self.stores.content_key(permit, &meta) else {
            return Ok((Opened { meta, content }, bytes));
        };
        if opened.range().is_empty() && (meta.size > 0 || opened.content != Content::Whole) {
            return Ok((opened, stream_of([])));
        }
        let whole_file = match content {
            Content::NotModified if in_blocks.is_some() => {
                return match self.blocks.read(permit, meta, opened.range()).await {
                    Ok(bytes) => Ok((opened, stream_of([bytes]))),
                    Err(_) => self.owners.if_online()?.read(permit, request.clone()).await,
                };
            }
            Content::NotModified => None,
            Content::Part(_) => {
                // A client that has read one range may read more, and those are then cached.
                self.stores.blocks.open(&key, permit, meta);
                return Ok((Opened { meta, content }, bytes));
            }
            Content::Whole if opened.content == content => Some(bytes),
            content => return Ok((Opened { meta, content }, bytes)),
        };
        let downloader = Downloader {
            stores: self.stores.clone(),
            owners: self.owners.clone(),
            recorder: self.recorder.clone(),
            permit: permit.clone(),
            meta,
            key,
            last_start: None,
        };
        match downloader.read(opened.range(), whole_file).await {
            // Since it was validated, the version has been evicted here and replaced at the owner.
            Err(error) if error.kind == Kind::Precondition => {
                self.owners.if_online()?.read(permit, request.clone()).await
            }
            bytes => Ok((opened, bytes?)),
        }
    }
}

/// Adds the `cached` version to the request's `If-None-Match`, so that the owner does not send it.
fn unless_cached(request: &Read, cached: Option<Meta>) -> Read {
    let mut request = request.clone();
    if let Some(etag) = cached.and_then(|meta| meta.etag) {
        let mut tags = match request.conditions.none_match.take() {
            Some(Tags::These(tags)) => tags,
            _ => Vec::new(),
        };
        tags.push(etag.to_string());
        let none_match = Some(Tags::These(tags));
        request.conditions = Conditions { none_match, modified_since: None, ..request.conditions };
    }
    request
}
