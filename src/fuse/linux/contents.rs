//! Reads and writes open files.

use std::{ops::Range, sync::Arc, time::Instant};

use bytes::Bytes;
use fuser::Errno;
use rustix::fs::OFlags;
use voms::VoPath;

use super::{
    draft::Draft,
    inodes::Ino,
    open_file::{Base, FileState, OpenFile},
    saving::on_draft,
    tree::{Answer, Tree},
};
use crate::{
    backend::needs,
    error::{Kind, Result},
    platform,
    streams::read_file,
};

/// A writer is checked against the room in the queue each time that it has written this much.
const CHECK_ROOM_BYTES: u64 = 16 << 20;
/// The size of one read while a whole file is fetched.
const FETCH_BYTES: u64 = 1 << 20;

impl Tree {
    pub fn new_draft(&self, kept: u64) -> Answer<Arc<Draft>> {
        Ok(Draft::new(self.cache().new_scratch_file()?, kept).into())
    }

    /// The file's draft, which is begun if it has none.
    fn draft_of<'a>(&self, state: &'a mut FileState) -> Answer<&'a mut Draft> {
        if state.is_revoked {
            return Err(Errno::EACCES);
        }
        let resume = |saved: Arc<Draft>| {
            Some(saved.resume(self.cache().link_scratch_file(&saved.scratch).ok()?).into())
        };
        let draft = match state.draft.take().or_else(|| resume(state.take_saved_draft()?)) {
            Some(draft) => draft,
            None => self.new_draft(state.base.as_ref().map_or(0, |base| base.meta.size))?,
        };
        state.unsent_since.get_or_insert_with(Instant::now);
        state.is_closed = false;
        self.note_change();
        // Only a save that was cancelled midway can still have a reference.
        Arc::get_mut(state.draft.insert(draft)).ok_or(Errno::EIO)
    }

    /// Prepares for a change at `offset`, after which only `length` bytes are still needed.
    async fn unshare(&self, state: &mut FileState, offset: u64, length: u64) -> Answer<()> {
        self.draft_of(state)?;
        if let Some(draft) = state.draft.as_ref().filter(|_| state.is_shared_at(offset)) {
            let scratch = self.cache().new_scratch_file()?;
            let copy = on_draft(draft, move |draft| draft.unshared(scratch, length)).await?;
            state.draft = Some(copy.into());
        }
        Ok(())
    }

    fn note_written(&self, file: &OpenFile, size: u64) {
        file.change_meta(|meta| {
            meta.size = size;
            meta.set_modified(self.peer.clock.now());
        });
    }

    pub async fn read(&self, ino: Ino, offset: u64, length: u32) -> Answer<Bytes> {
        let file = self.open_file(ino).ok_or(Errno::EBADF)?;
        let state = file.state.lock().await;
        let size = file.meta().map_or(0, |meta| meta.size);
        let range = offset.min(size)..offset.saturating_add(length.into()).min(size);
        let base = state.base.clone();
        let Some(draft) = &state.draft else {
            drop(state);
            let Some(base) = base.filter(|_| !range.is_empty()) else { return Ok(Bytes::new()) };
            let read = async |path| self.read_base(&path, &base, range.clone()).await;
            return self.at_path(ino, read).await;
        };
        let mut bytes = vec![0; (range.end - range.start) as usize];
        platform::read_up_to_end_at(&draft.scratch.file, &mut bytes, range.start)?;
        for kept in draft.kept_ranges(range.clone()) {
            let base = base.as_ref().ok_or(Errno::EIO)?;
            let part = self.read_base(&self.path(ino)?, base, kept.clone()).await?;
            bytes[(kept.start - range.start) as usize..][..part.len()].copy_from_slice(&part);
        }
        Ok(bytes.into())
    }

    /// Returns exactly `range`, which is not empty.
    pub async fn read_base(&self, path: &VoPath, base: &Base, range: Range<u64>) -> Result<Bytes> {
        let permit = self.permit(path, needs::READ).await?;
        let length = range.end - range.start;
        let bytes = match &base.file {
            Some(file) => read_file(file.clone(), |file| file, range).await?,
            None => self.files().backend_of(&permit).read_range(&permit, base.meta, range).await?,
        };
        if bytes.len() as u64 != length {
            return Err(Kind::Internal.because(format_args!("a read of {path} ended early")));
        }
        Ok(bytes)
    }

    /// Fetches `ranges` of the base version into `target`, at the same offsets.
    pub async fn fetch_base(
        &self,
        path: &VoPath,
        base: &Base,
        ranges: Vec<Range<u64>>,
        target: &std::fs::File,
    ) -> Answer<()> {
        for range in ranges {
            for start in range.clone().step_by(FETCH_BYTES as usize) {
                let part =
                    self.read_base(path, base, start..range.end.min(start + FETCH_BYTES)).await?;
                platform::write_all_at(target, &part, start)?;
            }
        }
        Ok(())
    }

    /// Before an open file loses its name, fetches what only its owner has. If that fails, so does
    /// a later read of those parts.
    pub async fn keep_contents(&self, file: &OpenFile, state: &mut FileState) {
        state.early_upload = None;
        let is_open = file.handles.load(std::sync::atomic::Ordering::SeqCst) > 0;
        let Some(base) = state.base.as_mut().filter(|base| is_open && base.file.is_none()) else {
            return;
        };
        let whole = 0..state.draft.as_ref().map_or(base.meta.size, |draft| draft.kept);
        let fetch = async {
            let copy = self.cache().new_scratch_file()?.file.try_clone()?;
            self.fetch_base(&self.path(file.ino)?, base, vec![whole.clone()], &copy).await?;
            Answer::Ok(copy)
        };
        if !whole.is_empty() {
            base.file = Box::pin(fetch).await.ok().map(Arc::new);
        }
    }

    /// Writes at once if nothing has to be waited for, which saves a copy of the bytes.
    pub fn try_write(&self, ino: Ino, offset: Option<u64>, bytes: &[u8]) -> Option<Answer<()>> {
        let file = self.open_file(ino)?;
        let mut state = file.state.try_lock().ok()?;
        let is_shared = offset.is_some_and(|offset| state.is_shared_at(offset));
        (state.unchecked_bytes < CHECK_ROOM_BYTES && !is_shared)
            .then(|| self.write_open(&file, &mut state, offset, bytes))
    }

    /// Without an `offset`, the bytes are appended.
    pub async fn write(&self, ino: Ino, offset: Option<u64>, bytes: &[u8]) -> Answer<()> {
        let file = self.open_file(ino).ok_or(Errno::EBADF)?;
        let mut state = file.state.lock().await;
        self.unshare(&mut state, offset.unwrap_or(u64::MAX), u64::MAX).await?;
        if state.unchecked_bytes >= CHECK_ROOM_BYTES {
            let permit = self.permit(&self.path(ino)?, needs::WRITE).await?;
            let written = state.draft.as_ref().map_or(0, |draft| draft.written_bytes());
            self.cache().wait_for_room(&permit, written, &self.peer.auth).await?;
            state.unchecked_bytes = 0;
            // Only the first check begins an upload, so one that fails is not begun again.
            if let Some(draft) = &state.draft
                && state.early_upload.is_none()
                && draft.sequential_bytes().is_some_and(|bytes| bytes < 2 * CHECK_ROOM_BYTES)
                && self.inodes.lock().is_linked(ino)
            {
                state.early_upload = self.cache().begin_upload(&permit, &draft.scratch);
            }
        }
        self.write_open(&file, &mut state, offset, bytes)
    }

    fn write_open(
        &self,
        file: &OpenFile,
        state: &mut FileState,
        offset: Option<u64>,
        bytes: &[u8],
    ) -> Answer<()> {
        state.unchecked_bytes += bytes.len() as u64;
        let draft = self.draft_of(state)?;
        let written = match bytes {
            [] => Ok(()),
            _ => draft.write(offset.unwrap_or(draft.size), bytes),
        };
        self.note_written(file, draft.size);
        match draft.sequential_bytes().zip(state.early_upload.as_ref()) {
            Some((length, upload)) => upload.advance(length),
            None => state.early_upload = None,
        }
        Ok(written?)
    }

    pub async fn truncate_open(
        &self,
        file: &OpenFile,
        state: &mut FileState,
        size: u64,
    ) -> Answer<()> {
        if file.meta().is_some_and(|meta| size < meta.size) {
            state.early_upload = None;
        }
        self.unshare(state, size, size).await?;
        self.draft_of(state)?.truncate(size)?;
        self.note_written(file, size);
        Ok(())
    }

    /// Sets the size, or with `only_grows` raises it, whether or not the file is open.
    pub async fn resize(&self, ino: Ino, size: u64, only_grows: bool) -> Answer<()> {
        // An owner refuses a file that would not fit without its holes.
        if size > CHECK_ROOM_BYTES {
            let present = self.inodes.lock().get(ino).map_or(0, |inode| inode.size);
            if size > present + CHECK_ROOM_BYTES && size > self.space(ino).await.available {
                return Err(Errno::ENOSPC);
            }
        }
        let is_open =
            |file: &Arc<OpenFile>| file.writers.load(std::sync::atomic::Ordering::SeqCst) > 0;
        let was_open = self.open_file(ino).filter(is_open).is_some();
        if !was_open {
            let flags = if size == 0 { OFlags::WRONLY | OFlags::TRUNC } else { OFlags::WRONLY };
            self.open(ino, flags).await?;
        }
        let file = self.open_file(ino).ok_or(Errno::EBADF)?;
        let mut state = file.state.lock().await;
        let present = file.meta().map_or(0, |meta| meta.size);
        let is_needed = size > present || (size < present && !only_grows);
        let resized =
            if is_needed { self.truncate_open(&file, &mut state, size).await } else { Ok(()) };
        state.is_closed |= !was_open;
        drop(state);
        if was_open { resized } else { resized.and(self.release(ino, true).await) }
    }
}
