//! Receives a file's new contents into memory or a hidden draft, before they are committed.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use voms::VoPath;

use super::{
    At, Disk, attributes,
    import::StagedCopy,
    resolve::{DiskEntry, DiskNode},
    staging::{Draft, Journal},
};
use crate::{
    error::{Kind, Result, blocking},
    owner::{FileWrite, Location, nothing_staged},
    platform,
    streams::{ByteStream, into_blocking_sink, write_chunks},
};

/// Writeback is started each time this many bytes have been written.
const WRITE_BACK_BYTES: u64 = 8 << 20;

pub enum Staged {
    Buffered(Vec<Bytes>),
    File(Draft),
    Copy(Box<StagedCopy>),
}

pub async fn in_memory(mut body: ByteStream) -> Result<(Staged, u64)> {
    // A chunk can keep a much larger network buffer alive, so its bytes are copied out.
    let mut bytes = Vec::new();
    while let Some(chunk) = body.try_next().await? {
        bytes.extend_from_slice(&chunk);
    }
    let size = bytes.len() as u64;
    Ok((Staged::Buffered(vec![bytes.into()]), size))
}

struct Upload {
    path: VoPath,
    draft: Draft,
    written: u64,
    written_back: u64,
}

impl Upload {
    fn append(&mut self, chunks: Vec<Bytes>) -> Result<()> {
        self.written += write_chunks(&self.draft.file, &chunks).at(&self.path)?;
        if self.written - self.written_back >= WRITE_BACK_BYTES {
            platform::push_to_disk(&self.draft.file, self.written_back..self.written);
            self.written_back = self.written;
        }
        Ok(())
    }
}

pub async fn on_disk(
    disk: Arc<Disk>,
    at: Location,
    length: Option<u64>,
    body: ByteStream,
) -> Result<(Staged, u64)> {
    let durability = disk.durability;
    let upload = blocking(move || {
        let _guard = disk.guards.hold(vec![disk.resolver.key(&at)?]);
        let target = disk.resolver.resolve(&at)?;
        check_space(&target, length.unwrap_or(0))?;
        let draft = draft_for(&disk.journal, &target)?;
        Ok(Upload { path: at.path, draft, written: 0, written_back: 0 })
    });
    let (mut upload, rest) =
        into_blocking_sink(upload.await?, body, Bytes::len, Upload::append).await?;
    blocking(move || {
        upload.append(rest)?;
        // Sync a large file now. The commit syncs too, but blocks other changes to the path
        // meanwhile.
        if upload.written_back > 0 {
            durability.sync_file(&upload.draft.file).at(&upload.path)?;
        }
        Ok((Staged::File(upload.draft), upload.written))
    })
    .await
}

/// Creates an empty draft near `target`, with permissions no wider than those of `target`.
pub fn draft_for(journal: &Journal, target: &DiskNode) -> Result<Draft> {
    let draft = journal.draft(&target.handle.folder).at(&target.path)?;
    attributes::inherit(&draft.file, target)?;
    Ok(draft)
}

/// Returns a synced draft with the contents, time and permissions of `write`, ready to install.
pub fn prepare_draft(
    disk: &Disk,
    write: &FileWrite<DiskEntry>,
    staged: Option<Staged>,
) -> Result<Draft> {
    let at = &write.at;
    let draft = match (write.is_staged, staged) {
        (false, _) => draft_for(&disk.journal, at)?,
        (true, Some(Staged::Buffered(chunks))) => {
            let draft = draft_for(&disk.journal, at)?;
            write_chunks(&draft.file, &chunks).at(&at.path)?;
            draft
        }
        (true, Some(Staged::File(draft))) => {
            attributes::inherit(&draft.file, at)?;
            draft
        }
        (true, _) => return Err(nothing_staged(&at.path)),
    };
    attributes::set_modified(&at.handle.folder, &draft.file, write.modified).at(&at.path)?;
    disk.durability.sync_file(&draft.file).at(&at.path)?;
    Ok(draft)
}

/// Refuses an upload that cannot fit, before its body is sent.
fn check_space(target: &DiskNode, length: u64) -> Result<()> {
    let folder = &target.handle.folder;
    // If the file system reports no size at all, let the write try.
    match platform::space(&folder.dir, &folder.path) {
        Ok((used, available)) if available < length && used + available > 0 => Err(Kind::Full
            .because(format_args!(
                "{} needs {length} bytes, and its owner's disk has {available} free",
                target.path
            ))),
        _ => Ok(()),
    }
}
