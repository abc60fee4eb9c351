//! Receives a file's new contents into memory or a hidden draft, before they are committed.

use std::{
    io::{self, Seek, SeekFrom},
    sync::Arc,
};

use bytes::Bytes;
use cap_std::fs::Metadata;
use futures_util::TryStreamExt;
use voms::VoPath;

use super::{
    At, Disk, attributes,
    import::{StagedCopy, StagedTop},
    links,
    resolve::{DiskEntry, DiskNode},
    staging::{Draft, Journal, Temporary},
};
use crate::{
    error::{Kind, Result, blocking},
    owner::{Durability, FileWrite, Location, nothing_staged},
    platform,
    streams::{ByteStream, into_blocking_sink, is_hole, write_chunks},
};

/// Writeback is started each time this many bytes have been written.
const WRITE_BACK_BYTES: u64 = 8 << 20;

pub enum Staged {
    Buffered(Vec<Bytes>),
    File(Draft),
    Link(Temporary),
    Copy(Box<StagedCopy>),
}

impl Staged {
    /// Fails for contents that are still in memory.
    pub fn metadata(&self) -> io::Result<Metadata> {
        let of_temporary = |top: &Temporary| top.folder.dir.symlink_metadata(&top.name);
        match self {
            Self::Buffered(_) => Err(io::ErrorKind::NotFound.into()),
            Self::File(draft) => Metadata::from_file(&draft.file),
            Self::Link(link) => of_temporary(link),
            Self::Copy(copy) => match &copy.top {
                StagedTop::File(draft) => Metadata::from_file(&draft.file),
                StagedTop::Folder(top) => of_temporary(top),
            },
        }
    }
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
        let mut file = &self.draft.file;
        for run in chunks.chunk_by(|one, other| is_hole(one) == is_hole(other)) {
            if !is_hole(&run[0]) {
                self.written += write_chunks(file, run).at(&self.path)?;
                continue;
            }
            self.written += run.iter().map(|chunk| chunk.len() as u64).sum::<u64>();
            file.set_len(self.written).at(&self.path)?;
            file.seek(SeekFrom::Start(self.written)).at(&self.path)?;
        }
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
    durability: Durability,
) -> Result<Staged> {
    let at = &write.at;
    let folder = &at.handle.folder;
    let draft = match (write.is_staged, staged) {
        (true, Some(Staged::Buffered(chunks))) if write.is_link => {
            let link = links::draft(&disk.journal, folder, &chunks.concat(), write.modified);
            return Ok(Staged::Link(link.at(&at.path)?));
        }
        _ if write.is_link => return Err(nothing_staged(&at.path)),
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
    if let Some(mode) = write.mode {
        attributes::set_mode(folder, &draft.file, mode).at(&at.path)?;
    }
    attributes::set_modified(folder, &draft.file, write.modified).at(&at.path)?;
    durability.sync_file(&draft.file).at(&at.path)?;
    Ok(Staged::File(draft))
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
