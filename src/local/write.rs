//! Writing a file: whole or not at all, and on the disk before it is acknowledged.

use std::sync::Arc;

use bytes::Bytes;
use cap_fs_ext::MetadataExt;
use futures_util::TryStreamExt;
use jiff::Timestamp;
use voms::Right;

use super::{
    At, Disk,
    spot::{Spot, meta_of_file, system_time},
    staging::Draft,
};
use crate::{
    backend::{Conditions, Done, Write, needs},
    error::{Kind, Result, blocking},
    owner::locks::LockScope,
    pep::Permit,
    platform,
    streams::{ByteStream, into_blocking_sink, write_chunks},
};

/// A body of up to this is awaited first, so that the write takes one trip to a blocking thread.
const SMALL_BYTES: usize = 64 << 10;
const WRITE_BACK_BYTES: u64 = 8 << 20;

struct Upload {
    permit: Permit,
    request: Write,
    draft: Draft,
    written: u64,
    written_back: u64,
}

impl Upload {
    fn append(&mut self, chunks: Vec<Bytes>) -> Result<()> {
        self.written += write_chunks(&self.draft.file, &chunks).at(self.permit.path())?;
        if self.written - self.written_back >= WRITE_BACK_BYTES {
            platform::push_to_disk(&self.draft.file, self.written_back..self.written);
            self.written_back = self.written;
        }
        Ok(())
    }
}

pub async fn write(
    disk: Arc<Disk>,
    permit: Permit,
    request: Write,
    mut body: ByteStream,
) -> Result<Done> {
    if request.length.is_some_and(|length| length <= SMALL_BYTES as u64) {
        permit.require_any(needs::WRITE)?;
        let mut bytes = Vec::new();
        // A body that is longer than announced is refused all the same.
        while bytes.len() <= SMALL_BYTES
            && let Some(chunk) = body.try_next().await?
        {
            bytes.extend_from_slice(&chunk);
        }
        return blocking(move || disk.finish(disk.begin(permit, request)?, vec![bytes.into()]))
            .await;
    }
    // Checked before the body so that a refusal is quick, and again after it so that it is right.
    let early = disk.clone();
    let upload = blocking(move || early.begin(permit, request)).await?;
    let (upload, rest) = into_blocking_sink(upload, body, Bytes::len, Upload::append).await?;
    blocking(move || disk.finish(upload, rest)).await
}

impl Disk {
    fn begin(&self, permit: Permit, request: Write) -> Result<Upload> {
        let _guard = self.guards.hold([self.key(&permit)?]);
        let draft = self.draft_for(&self.writable(&permit, &request.conditions)?)?;
        Ok(Upload { permit, request, draft, written: 0, written_back: 0 })
    }

    fn writable(&self, permit: &Permit, conditions: &Conditions) -> Result<Spot> {
        permit.require_any(needs::WRITE)?;
        let spot = self.locate_target(permit)?;
        if spot.is_folder() {
            return Err(Kind::Unsuitable.because(format_args!("{} is a folder", spot.path())));
        }
        self.check_change(&spot, conditions)?;
        Ok(spot)
    }

    /// Everything that must hold for the user to change what is at `spot`, or to make it.
    pub(super) fn check_change(&self, spot: &Spot, conditions: &Conditions) -> Result<()> {
        let scope = match spot.metadata() {
            Some(_) => self.require_or_uploading(spot, Right::Write).map(|()| LockScope::Itself),
            None => spot.permit.require(Right::Insert).map(|()| LockScope::Name),
        }?;
        self.check_conditions(spot, conditions)?;
        self.check_locks(spot, scope, &conditions.tokens)
    }

    pub(super) fn check_conditions(&self, spot: &Spot, conditions: &Conditions) -> Result<()> {
        conditions.check(
            spot.path(),
            spot.meta().as_ref(),
            &self.owner_state.locks.covering(&spot.key),
        )
    }

    /// The new contents are no more open to the machine's other users than the old were.
    pub(super) fn draft_for(&self, spot: &Spot) -> Result<Draft> {
        let draft = self.journal.draft(&spot.folder).at(spot.path())?;
        inherit(&draft, spot)?;
        Ok(draft)
    }

    fn finish(&self, mut upload: Upload, rest: Vec<Bytes>) -> Result<Done> {
        upload.append(rest)?;
        let Upload { permit, request, mut draft, written, .. } = upload;
        let path = permit.path();
        if let Some(length) = request.length.filter(|length| *length != written) {
            return Err(Kind::Invalid
                .because(format_args!("{path}: {written} bytes came, of {length} announced")));
        }
        // The kernel's own stamp is too coarse to tell two quick writes apart.
        draft.file.set_modified(system_time(request.modified)).at(path)?;
        self.durability.sync_file(&draft.file).at(path)?;

        let guard = self.guards.hold([self.key(&permit)?]);
        let spot = self.writable(&permit, &request.conditions)?;
        let created = spot.metadata().is_none();
        let mut batch =
            if created { self.forget_properties(&spot.key)? } else { Default::default() };
        inherit(&draft, &spot)?;
        let meta = meta_of_file(&draft.file).at(path)?;
        batch.append(self.note_upload(&spot, &meta));
        self.store.check_room(&batch)?;
        self.journal.install(&mut draft, &spot, |file| self.durability.sync_file(file)).at(path)?;
        self.commit(batch)?;
        self.note_writer(&spot, &meta, Timestamp::now());
        drop(guard);

        let dir = &spot.folder.dir;
        let id = dir.dir_metadata().map(|found| (found.dev(), found.ino()));
        id.and_then(|id| self.syncs.share(id, || self.durability.sync_dir(dir))).at(path)?;
        self.owner_state.record("write", &permit, None);
        Ok(Done { created, meta: Some(meta), lock: None, before: None })
    }
}

pub fn inherit(draft: &Draft, spot: &Spot) -> Result<()> {
    let old = spot.metadata().filter(|old| old.is_file());
    old.map_or(Ok(()), |old| platform::inherit(&draft.file, old)).at(spot.path())
}
