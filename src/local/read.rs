//! Stat and read.

use futures_util::StreamExt;
use voms::Right;

use super::{At, Disk, chunks::Chunks, spot::Spot};
use crate::{
    backend::{Entry, Meta, Opened, Read, Space, needs},
    error::Result,
    owner::Key,
    pep::Permit,
    platform,
    streams::{ByteStream, stream_of},
};

type Reading = (Opened, ByteStream);

impl Disk {
    pub(super) fn entry(&self, spot: &Spot, meta: Meta) -> Result<Entry> {
        self.describe(spot.path().name().unwrap_or_default().into(), meta, &spot.key)
    }

    pub(super) fn describe(&self, name: String, meta: Meta, key: &Key) -> Result<Entry> {
        Ok(Entry {
            name,
            meta,
            properties: self.properties(key)?,
            locks: self.owner_state.locks.covering(key),
        })
    }

    pub(super) fn visible(&self, permit: &Permit) -> Result<(Spot, Entry)> {
        permit.require_any(needs::STAT)?;
        let spot = self.locate(permit)?;
        let meta = spot.existing()?;
        self.require_or_uploading(&spot, Right::List)?;
        let entry = self.entry(&spot, meta)?;
        Ok((spot, entry))
    }

    pub(super) fn stat(&self, permit: &Permit) -> Result<Entry> {
        Ok(self.visible(permit)?.1)
    }

    pub(super) fn space(&self, permit: &Permit) -> Result<Space> {
        let (spot, _) = self.visible(permit)?;
        let folder =
            if spot.is_folder() { self.enter(&spot.folder, &spot.name) } else { Ok(spot.folder) };
        let space = folder.and_then(|folder| platform::space(&folder.dir, &folder.path));
        space.map(|(used, available)| Space { used, available }).at(permit.path())
    }

    /// As [`Disk::read`], if that can be done without waiting for a disk.
    pub(super) fn read_nowait(&self, permit: &Permit, request: &Read) -> Option<Result<Reading>> {
        if let Some(recent) = self.recents.get(permit)
            && permit.require_any(needs::READ).is_ok()
            && let Ok(opened) = self.select(permit, request, &recent.key, recent.meta)
            && let Some(bytes) = recent.read(opened.range())
        {
            return Some(Ok((opened, stream_of((!bytes.is_empty()).then(|| bytes.into())))));
        }
        let mut path = self.root(permit).ok()?.path.clone();
        path.extend(permit.names());
        // Below an ACL of its own, a name is also looked up in the other case, which may wait.
        (permit.root().is_uniform() && platform::is_cached(&path)).then(|| {
            let (opened, chunks, _) = self.open(permit, request)?;
            Ok((opened, chunks.into_flow(permit, true)))
        })
    }

    pub(super) fn read(&self, permit: &Permit, request: &Read) -> Result<Reading> {
        let (opened, mut chunks, is_local) = self.open(permit, request)?;
        let first = stream_of(chunks.next().transpose()?);
        Ok((opened, first.chain(chunks.into_flow(permit, is_local)).boxed()))
    }

    /// Also says whether the file is on a disk of this machine.
    fn open(&self, permit: &Permit, request: &Read) -> Result<(Opened, Chunks, bool)> {
        permit.require_any(needs::READ)?;
        let spot = self.locate(permit)?;
        spot.existing()?;
        let (file, meta) = spot.open()?;
        let is_local = platform::is_local(&file);
        let opened = self.select(permit, request, &spot.key, meta)?;
        let chunks = Chunks::new(file, meta, opened.range(), permit.path());
        if is_local && !meta.is_folder() {
            self.recents.note(spot, meta);
        }
        Ok((opened, chunks, is_local))
    }

    fn select(&self, permit: &Permit, request: &Read, key: &Key, meta: Meta) -> Result<Opened> {
        let content =
            request.select(permit.path(), &meta, &self.owner_state.locks.covering(key))?;
        Ok(Opened { meta, content })
    }
}
