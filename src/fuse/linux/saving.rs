//! Publishes what was written to an open file as its next version, and waits for its owner.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use fuser::Errno;
use voms::VoPath;

use super::{
    draft::Draft,
    inodes::Ino,
    open_file::{Base, FileState, OpenFile},
    tree::{Answer, Tree},
};
use crate::{
    backend::{Delta, ETag, FileDetails, Meta, Step, needs},
    error::{Error, Kind},
    files::Saved,
    pep::Permit,
};

/// A file of up to this size is sent whole, and prepared without a blocking thread.
const SMALL_FILE_BYTES: u64 = 512 << 10;

/// Runs disk work on a draft, off the async threads if the draft is large.
pub async fn on_draft<T: Send + 'static>(
    draft: &Arc<Draft>,
    work: impl FnOnce(&Draft) -> std::io::Result<T> + Send + 'static,
) -> Answer<T> {
    if draft.size <= SMALL_FILE_BYTES {
        return Ok(work(draft)?);
    }
    let draft = draft.clone();
    Ok(tokio::task::spawn_blocking(move || work(&draft)).await.map_err(|_| Errno::EIO)??)
}

/// The step that saves a `draft` which [`Tree::complete`] has prepared.
async fn describe(
    draft: &Arc<Draft>,
    base: Option<ETag>,
    meta: Meta,
    details: FileDetails,
    delta: Option<Delta>,
) -> Answer<Step> {
    let modified = Some(meta.modified);
    let mut step =
        Step::Write { base, size: draft.size, hash: String::new(), modified, details, delta };
    let ranges = step.body_ranges();
    if let Step::Write { hash, .. } = &mut step {
        *hash = on_draft(draft, move |draft| draft.finish(&ranges)).await?.to_string();
    }
    Ok(step)
}

impl Tree {
    /// The layer for a save. The right is not checked here: if it has ended since the file was
    /// opened, the save must still reach the queue, where it is kept as refused.
    async fn layer_for_save(&self, path: &VoPath) -> Answer<Permit> {
        match self.permit(path, needs::WRITE).await {
            Err(error) if error.kind == Kind::Denied => {
                let mut layers = self.files().layers(&self.subject, path)?.into_iter();
                Ok(layers.next().ok_or(error)?)
            }
            permit => Ok(permit?),
        }
    }

    /// Returns whether the caller has to wait for the owner before the file can be read again. The
    /// caller holds [`Tree::renames`].
    pub async fn publish(&self, file: &OpenFile, state: &mut FileState) -> Answer<bool> {
        let (Some(draft), Some(meta)) = (state.draft.clone(), file.meta()) else {
            return Ok(false);
        };
        if !self.inodes.lock().is_linked(file.ino) {
            state.draft.take_if(|_| file.handles.load(SeqCst) == 0);
            return Ok(false);
        }
        let path = self.path(file.ino)?;
        let permit = self.layer_for_save(&path).await?;
        let delta = self.complete(&permit, &draft, state.base.as_ref()).await?;
        let mode = meta.mode_or_default();
        // An owner replaces a read-only file only if the write says what mode it is to have.
        let mode = Some(mode).filter(|mode| state.is_mode_unsaved || mode & 0o200 == 0);
        let details = FileDetails { mode, nanoseconds: meta.nanoseconds, ..FileDetails::default() };
        let base = self.resolved(state.base.as_ref().and_then(|base| base.meta.etag));
        let is_partial = delta.as_ref().is_some_and(|delta| delta.is_partial);
        let contents = draft.scratch.file.try_clone()?;
        let upload = state.early_upload.clone();
        let step = describe(&draft, base, meta, details, delta).await?;
        let Saved { meta: saved, conflict } =
            self.files().save(&permit, step, &draft.scratch, upload).await?;

        // A version that lost a conflict has no ETag here, so the next save is a conflict too.
        let etag = saved.and_then(|saved| saved.etag);
        let meta = Meta { etag, ..meta };
        let draft = Some(draft).filter(|_| !is_partial);
        state.base = Some(Base { draft, ..Base::new(meta, (!is_partial).then_some(contents)) });
        state.draft = None;
        state.is_mode_unsaved = false;
        file.set_meta(meta);
        file.set_unpublished(false);
        self.note_change();
        if let Some(inode) = self.inodes.lock().get_mut(file.ino) {
            inode.cached_version = etag;
            inode.last_save = etag;
        }
        state.conflict = conflict.or(state.conflict.take());
        Ok(is_partial || self.spec.sync || !self.cache().is_enabled())
    }

    /// Adds the unchanged bytes to the scratch file where that is cheap or necessary. Returns the
    /// delta to send in place of the whole file, if there is one.
    async fn complete(
        &self,
        permit: &Permit,
        draft: &Arc<Draft>,
        base: Option<&Base>,
    ) -> Answer<Option<Delta>> {
        if draft.written_bytes() == draft.size {
            return Ok(None);
        }
        let takes_delta = self.cache().owner_serves_mounts(permit) && !draft.has_too_many_extents();
        let wants_delta = takes_delta && draft.size > SMALL_FILE_BYTES;
        let kept = draft.kept_ranges(0..draft.size);
        // This peer's own file is not copied: the owner reads it where it lies.
        let is_own = permit.layer().exposure.peer == self.subject.peer;
        let is_whole = match base.filter(|_| !kept.is_empty() && !draft.is_resumed) {
            None => true,
            Some(base) if wants_delta && is_own && self.is_latest(permit, base).await => false,
            // Each save would otherwise add a whole copy to a queue that is full.
            Some(_)
                if takes_delta && self.cache().check_room_if_away(permit, draft.size).is_err() =>
            {
                false
            }
            Some(Base { file: Some(contents), .. }) => {
                let contents = contents.clone();
                on_draft(draft, move |draft| draft.fill_from(&contents)).await?;
                true
            }
            Some(_) if wants_delta => false,
            Some(base) => {
                let fetch = self.fetch_base(permit.path(), base, kept, &draft.scratch.file);
                match Box::pin(fetch).await {
                    Err(errno) if !takes_delta => return Err(errno),
                    fetched => fetched.is_ok(),
                }
            }
        };
        // The queue sends the whole file if the base of its delta is gone. An own file has no queue.
        let may_lose_base = is_own && draft.kept > 0;
        Ok(((wants_delta && !may_lose_base) || !is_whole).then(|| draft.delta(!is_whole)))
    }

    async fn is_latest(&self, permit: &Permit, base: &Base) -> bool {
        let latest = self.files().backend_of(permit).stat(permit).await;
        latest.is_ok_and(|latest| latest.meta.etag == self.resolved(base.meta.etag))
    }

    /// A descriptor that was open for writing is closed. It may or may not be the last.
    pub async fn flush(&self, ino: Ino) -> Answer<()> {
        let Some(file) = self.open_file(ino) else { return Ok(()) };
        let renames = self.renames.read().await;
        let mut state = file.state.lock().await;
        let Some(draft) = &state.draft else { return Ok(()) };
        // A shell truncates a file and closes one descriptor before its command has written anything.
        let is_early = draft.is_unwritten() && draft.size == 0 && !file.is_unpublished();
        if is_early {
            return Ok(());
        }
        state.is_closed = true;
        let must_wait = self.publish(&file, &mut state).await?;
        drop((state, renames));
        if must_wait { self.sync_file(&file).await } else { Ok(()) }
    }

    /// Publishes the file, and lets what was held of it be sent.
    pub async fn publish_now(&self, file: &OpenFile) -> Answer<Option<Error>> {
        let _renames = self.renames.read().await;
        let mut state = file.state.lock().await;
        self.publish(file, &mut state).await?;
        self.hold_from_now(file, &mut state);
        Ok(state.conflict.take())
    }

    /// Holds only later saves, at the path that the file has now.
    pub fn hold_from_now(&self, file: &OpenFile, state: &mut FileState) {
        let is_linked = self.inodes.lock().is_linked(file.ino);
        let path = self.path(file.ino).ok().filter(|_| is_linked && state.hold.is_some());
        state.end_saving();
        state.unsent_since.take_if(|_| state.draft.is_none());
        state.hold = path.map(|path| self.cache().hold(&path));
    }

    /// Makes the file durable, and reports a refusal or a conflict that its last save has met.
    pub async fn sync_file(&self, file: &OpenFile) -> Answer<()> {
        let conflict = self.publish_now(file).await?;
        self.sync_around(file.ino).await?;
        let last_save = self.inodes.lock().get(file.ino).and_then(|inode| inode.last_save);
        match conflict.or_else(|| self.cache().take_failure(last_save?)) {
            Some(error) => Err(error.into()),
            None => Ok(()),
        }
    }

    /// Makes the changes so far durable in each exposure that holds `ino`.
    pub async fn sync_around(&self, ino: Ino) -> Answer<()> {
        let Some(path) = self.target(ino, None)?.path else { return Ok(()) };
        for permit in self.files().layers(&self.subject, &path)? {
            Box::pin(self.cache().sync_exposure(&permit, &self.peer.auth)).await?;
        }
        Ok(())
    }

    /// Publishes the files whose last `close` has returned, but has not been dealt with yet.
    pub async fn publish_closed_files(&self) {
        for file in self.all_open_files() {
            if let Err(errno) = self.finish_writing(&file).await {
                tracing::warn!("cannot save {:?}: {errno:?}", self.path(file.ino));
            }
        }
    }
}
