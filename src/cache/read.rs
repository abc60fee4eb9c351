//! Reading a file: one conditional request to its owner, then the bytes from wherever they are.

use std::{
    collections::HashMap,
    fs::File,
    sync::{Arc, Weak},
};

use futures_util::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::{OwnedMutexGuard, watch};
use voms::{PeerId, Right};

use super::{
    Cache,
    blobs::{Key, Source},
    disk_error,
    download::Reader,
    known::Knowledge,
    overlay::Origin,
    owner,
};
use crate::{
    backend::{Conditions, Content, Entry, Meta, Opened, Place, Read, Tags, needs},
    error::{Error, Kind, Result},
    pep::{Permit, while_permitted},
    streams::{ByteStream, stream_of},
};

type Turn = tokio::sync::Mutex<()>;

/// Readers who ask at once for a file that is not here take turns, so that the first starts the
/// download and the rest find it.
#[derive(Default)]
pub struct Openings(Mutex<HashMap<(PeerId, Place), Weak<Turn>>>);

impl Openings {
    async fn turn(&self, permit: &Permit) -> OwnedMutexGuard<()> {
        let turn = {
            let mut all = self.0.lock();
            all.retain(|_, turn| turn.strong_count() > 0);
            let known = all.entry((owner(permit), Place::of(permit))).or_default();
            let turn: Arc<Turn> = known.upgrade().unwrap_or_default();
            *known = Arc::downgrade(&turn);
            turn
        };
        turn.lock_owned().await
    }
}

impl Cache {
    pub(super) async fn open_file(
        &self,
        permit: &Permit,
        mut request: Read,
    ) -> Result<(Opened, ByteStream)> {
        permit.require_any(needs::READ)?;
        request.conditions = self.ledger.translate(permit, request.conditions);
        let (opened, bytes) = match self.trace(permit).origin {
            Origin::Gone => return Err(Error::not_found(permit.path())),
            Origin::Queued(write) => {
                let (opened, path) =
                    (self.select(permit, &request, None)?, self.queue.data_file(write.id));
                if opened.range().is_empty() {
                    return Ok((opened, stream_of([])));
                }
                match File::open(&path) {
                    Ok(file) => (
                        opened.clone(),
                        Reader::of(
                            Source { file, arrived: watch::channel(opened.meta.size).1 },
                            opened.range(),
                        ),
                    ),
                    // The owner has taken it meanwhile.
                    Err(_) if !self.queue.touches(permit) => {
                        self.open_at(permit, permit, &request).await?
                    }
                    Err(cause) => return Err(disk_error(&path, &cause)),
                }
            }
            Origin::Owner(origin) => match self.open_at(permit, &origin, &request).await {
                Err(error) if error.kind == Kind::NotFound && origin.path() != permit.path() => {
                    self.open_at(permit, permit, &request).await?
                }
                opened => opened?,
            },
        };
        Ok((opened, while_permitted(bytes, permit, needs::READ)))
    }

    /// What to send of the version `meta`, or of the one that shows at the permit's path.
    fn select(&self, permit: &Permit, request: &Read, meta: Option<Meta>) -> Result<Opened> {
        let shown = match self.recall(permit) {
            Knowledge::Present(entry) => Some(entry),
            _ => None,
        };
        let meta = meta
            .or(shown.as_ref().map(|entry| entry.meta))
            .ok_or_else(|| Error::not_found(permit.path()))?;
        Ok(Opened {
            meta,
            content: request.select(
                permit.path(),
                &meta,
                shown.as_ref().map_or(&[], |entry| &entry.locks),
            )?,
        })
    }

    /// The latest version at the permit's path of which some or all is here.
    fn version_here(&self, permit: &Permit) -> Option<Meta> {
        let Knowledge::Present(item) = self.known.get(permit) else { return None };
        [item.entry.meta]
            .into_iter()
            .chain(item.held)
            .find(|meta| Key::of(permit, meta).is_some_and(|key| self.blobs.has(&key)))
    }

    /// Opens the owner's file at `origin`, which shows at the path of `permit`.
    async fn open_at(
        &self,
        permit: &Permit,
        origin: &Permit,
        request: &Read,
    ) -> Result<(Opened, ByteStream)> {
        let (opened, bytes) = self.open_anywhere(permit, origin, request).await?;
        let (etag, range) = (opened.meta.etag, opened.range());
        let mut left = range.end - range.start;
        if left == 0 {
            if matches!(opened.content, Content::Whole | Content::NotModified) {
                self.note_seen(origin, etag);
            }
            return Ok((opened, bytes));
        }
        // A client whose download broke still has the version before.
        let (cache, origin) = (self.shared(), origin.clone());
        let counted = bytes.inspect_ok(move |chunk| {
            left = left.saturating_sub(chunk.len() as u64);
            if left == 0 {
                cache.note_seen(&origin, etag);
            }
        });
        Ok((opened, counted.boxed()))
    }

    /// At the owner, or else in the cache.
    async fn open_anywhere(
        &self,
        permit: &Permit,
        origin: &Permit,
        request: &Read,
    ) -> Result<(Opened, ByteStream)> {
        let may_rest_here = self.own_user_has(origin, Right::Read);
        let answer = match self.owners() {
            Ok(_) if may_rest_here && request.conditions.lists.is_empty() => {
                self.validate(origin, request).await
            }
            Ok(owners) => owners.read(origin, request.clone()).await,
            Err(offline) => Err(offline),
        };
        let away = match answer {
            Err(away) if away.is_offline() && may_rest_here => away,
            answer => return answer,
        };
        // That a name was not there is no proof that it is not, so a read never says so.
        let Knowledge::Present(entry) = self.recall(permit) else { return Err(away) };
        let opened = self.select(permit, request, Some(entry.meta))?;
        if opened.range().is_empty() && entry.meta.etag.is_some() {
            return Ok((opened, stream_of([])));
        }
        let source = Key::of(permit, &entry.meta)
            .filter(|key| self.blobs.is_whole(key))
            .and_then(|key| self.blobs.source(&key));
        let source =
            source.ok_or_else(|| away.about(format_args!("{} is not cached", permit.path())))?;
        Ok((opened.clone(), Reader::of(source, opened.range())))
    }

    pub(super) async fn validate(
        &self,
        permit: &Permit,
        request: &Read,
    ) -> Result<(Opened, ByteStream)> {
        let turn = if self.version_here(permit).is_none() && request.range.is_none() {
            Some(self.openings.turn(permit).await)
        } else {
            None
        };
        let here = self.version_here(permit);
        let _turn = turn.filter(|_| here.is_none());
        let mut asked = request.clone();
        if let Some(etag) = here.and_then(|meta| meta.etag) {
            let theirs = match &request.conditions.none_match {
                Some(Tags::These(tags)) => tags.clone(),
                _ => Vec::new(),
            };
            let none_match = Some(Tags::These([theirs, vec![etag.to_string()]].concat()));
            asked.conditions = Conditions { none_match, modified_since: None, ..asked.conditions };
        }
        let (moment, answer) = (self.known.moment(), self.owners()?.read(permit, asked).await);
        self.learn(permit, moment, &answer, |(opened, _), old| {
            let blank = || Entry::placeholder(permit.path(), opened.meta.kind, 0);
            Entry { meta: opened.meta, ..old.cloned().unwrap_or_else(blank) }
        });
        let (Opened { meta, content }, bytes) = answer?;
        self.listen_to(owner(permit));

        let opened = Opened { meta, content: request.select(permit.path(), &meta, &[])? };
        let Some(key) = Key::of(permit, &meta) else {
            return Ok((Opened { meta, content }, bytes));
        };
        let is_empty =
            opened.range().is_empty() && (meta.size > 0 || opened.content != Content::Whole);
        let whole = match content {
            _ if is_empty => return Ok((opened, stream_of([]))),
            Content::NotModified => None,
            Content::Whole if opened.content == content => Some(bytes),
            content => return Ok((Opened { meta, content }, bytes)),
        };
        match Reader::start(self.shared(), permit, meta, key, opened.range(), whole).await {
            // The version left the cache and then the owner, both since it was validated.
            Err(error) if error.kind == Kind::Precondition => {
                self.owners()?.read(permit, request.clone()).await
            }
            started => Ok((opened, started?)),
        }
    }

    /// All of the version `meta` has passed through here, so the one before it is of no more use.
    pub(super) fn now_holds(&self, permit: &Permit, meta: Meta) {
        let mut before = None;
        self.known.learn(permit, u64::MAX, |item| {
            let mut item = item?;
            if item.entry.meta.etag == meta.etag || item.held.is_none() {
                before = item.held.replace(meta);
            }
            Some(item)
        });
        if let Some(key) = Key::of(permit, &meta).filter(|_| self.ledger.is_pinned(permit.path())) {
            self.blobs.pin(&key);
        }
        before
            .filter(|old| old.etag != meta.etag)
            .and_then(|old| Key::of(permit, &old))
            .iter()
            .for_each(|key| self.blobs.forget(key));
    }
}
