//! Writing a file: whole or not at all, and on the disk before it is acknowledged.

use std::{io::Write as _, sync::Arc};

use bytes::Bytes;
use jiff::Timestamp;
use voms::Right;

use super::{
    At, Disk,
    locks::Reach,
    spot::{Spot, meta_of_file, system_time},
    staging::Draft,
};
use crate::{
    backend::{Conditions, Done, Flow, Write, feed, needs},
    error::{Kind, Result, blocking},
    pep::Permit,
    platform,
};

struct Upload {
    permit: Permit,
    request: Write,
    draft: Draft,
    written: u64,
}

impl Upload {
    fn append(&mut self, chunks: Vec<Bytes>) -> Result<()> {
        let bytes = chunks.concat();
        self.written += bytes.len() as u64;
        self.draft.file.write_all(&bytes).at(self.permit.path())
    }
}

pub async fn write(
    disk: Arc<Disk>,
    permit: Permit,
    request: Write,
    body: Flow<Bytes>,
) -> Result<Done> {
    // Checked before the body so that a refusal is quick, and again after it so that it is right.
    let early = disk.clone();
    let upload = blocking(move || {
        let _guard = early.guards.hold([early.key(&permit)?]);
        let spot = early.writable(&permit, &request.conditions)?;
        let draft = early.draft_for(&spot)?;
        Ok(Upload { permit, request, draft, written: 0 })
    });
    let (mut upload, rest) = feed(upload.await?, body, Bytes::len, Upload::append).await?;
    blocking(move || {
        upload.append(rest)?;
        disk.finish(upload)
    })
    .await
}

impl Disk {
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
        let reach = match spot.metadata() {
            Some(_) => self.require_or_uploading(spot, Right::Write).map(|()| Reach::Itself),
            None => spot.permit.require(Right::Insert).map(|()| Reach::Name),
        }?;
        self.check_conditions(spot, conditions)?;
        self.locks.check(spot, reach, &conditions.tokens)
    }

    pub(super) fn check_conditions(&self, spot: &Spot, conditions: &Conditions) -> Result<()> {
        conditions.check(spot.path(), spot.meta().as_ref(), &self.locks.covering(&spot.key))
    }

    /// The new contents are no more open to the machine's other users than the old were.
    pub(super) fn draft_for(&self, spot: &Spot) -> Result<Draft> {
        let draft = self.journal.draft(&spot.folder).at(spot.path())?;
        inherit(&draft, spot)?;
        Ok(draft)
    }

    fn finish(&self, Upload { permit, request, mut draft, written }: Upload) -> Result<Done> {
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

        self.durability.sync_dir(&spot.folder.dir).at(path)?;
        self.record("write", &permit, None);
        Ok(Done { created, meta: Some(meta), lock: None, before: None })
    }
}

pub fn inherit(draft: &Draft, spot: &Spot) -> Result<()> {
    let old = spot.metadata().filter(|old| old.is_file());
    old.map_or(Ok(()), |old| platform::inherit(&draft.file, old)).at(spot.path())
}
