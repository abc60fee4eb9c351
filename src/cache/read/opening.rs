//! Gives a mount the contents of an open file: as a local file if it can, and otherwise in ranges.

use std::{fs::File, ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::TryStreamExt;

use super::{BlockReader, FileReader};
use crate::{
    backend::{Meta, Read, needs, replaced_while_open},
    cache::{
        owners::earlier_writes_waiting,
        stores::{Lookup, Stores},
        view::{Origin, Overlay},
    },
    error::{Error, Result},
    pep::Permit,
    streams::read_file,
};

/// A file of up to this size is fetched whole when it is opened.
const WHOLE_FILE_BYTES: u64 = 2 << 20;

pub struct Opener {
    pub stores: Arc<Stores>,
    pub overlay: Arc<Overlay>,
    pub files: Arc<FileReader>,
    pub blocks: BlockReader,
}

impl Opener {
    /// The caller has just looked the path up, so the cached entry is current.
    pub async fn open_local(&self, permit: &Permit) -> Result<Option<(Meta, File)>> {
        permit.require_any(needs::READ)?;
        let size = match self.open_stored(permit).await {
            Ok(opened) => return Ok(Some(opened)),
            Err(size) => size,
        };
        if size.is_none_or(|size| size > WHOLE_FILE_BYTES) {
            return Ok(None);
        }
        let (opened, mut bytes) = Box::pin(self.files.read(permit, Read::default())).await?;
        while opened.meta.size <= WHOLE_FILE_BYTES && bytes.try_next().await?.is_some() {}
        Ok(self.open_stored(permit).await.ok())
    }

    /// Opens the queued or cached version. The error has its size, if it could be fetched.
    async fn open_stored(&self, permit: &Permit) -> Result<(Meta, File), Option<u64>> {
        // Otherwise the write could be merged or replayed between these steps.
        let _queue = self.stores.lock_queue().await;
        let Lookup::Present(entry) = self.overlay.offline_entry(permit) else { return Err(None) };
        let file = match self.overlay.provenance(permit).origin {
            Origin::Queued(write) if write.step.is_partial() => return Err(None),
            Origin::Queued(write) => self.stores.queue.open_contents(&write).ok(),
            _ => {
                let contents = &self.stores.contents;
                let key = self.stores.content_key(permit, &entry.meta);
                let key = key.filter(|key| contents.is_complete(key));
                key.and_then(|key| contents.open_version(&key)).map(|content| content.file)
            }
        };
        file.map(|file| (entry.meta, file)).ok_or(Some(entry.meta.size))
    }

    pub async fn read_range(
        &self,
        permit: &Permit,
        meta: Meta,
        range: Range<u64>,
    ) -> Result<Bytes> {
        permit.require_any(needs::READ)?;
        let meta = Meta { etag: meta.etag.map(|etag| self.stores.aliases.resolve(etag)), ..meta };
        match self.overlay.provenance(permit).origin {
            Origin::Owner(origin) => self.blocks.read(&origin, meta, range).await,
            Origin::Removed => Err(Error::not_found(permit.path())),
            Origin::Queued(write) if write.step.is_partial() => Err(earlier_writes_waiting(permit)),
            Origin::Queued(write) if write.provisional_etag() != meta.etag => {
                Err(replaced_while_open(permit.path()))
            }
            Origin::Queued(write) => {
                read_file(self.stores.queue.open_contents(&write)?, |file| file, range).await
            }
        }
    }
}
