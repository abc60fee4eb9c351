//! Copies one file, and checks the copy against a checksum that the file's owner computes.

use std::{
    fs::File,
    io::{self, Read, Seek},
    path::Path,
    sync::Arc,
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use indicatif::ProgressBar;
use parking_lot::Mutex;
use tempfile::TempPath;
use voms::VoPath;

use super::{
    attributes,
    endpoint::{CopyEndpoint, FileDetails, local_error},
    plan::CopyTask,
    report::CopyReport,
};
use crate::{
    backend::{Attributes, Checksum},
    cli::client::FileClient,
    error::{Cause, Error, Kind, Result, blocking},
    platform,
    streams::{CHUNK_BYTES, from_blocking_iter, into_blocking_sink, write_chunks},
};

pub async fn copy(client: &FileClient, task: &CopyTask, report: &CopyReport) -> Result<()> {
    let size = task.details.size.unwrap_or(0);
    if is_already_copied(client, task).await {
        report.bar.inc(size);
        attributes::update(client, task, report).await?;
        report.count(|totals| totals.skipped += 1);
        return Ok(());
    }
    let is_verified = match (&task.from, &task.to) {
        (CopyEndpoint::Shared(from), CopyEndpoint::Local(to)) => {
            let wanted = attributes::of_source(client, task, report).await?;
            download(client, from, to, task, &wanted, report).await?;
            true
        }
        (CopyEndpoint::Local(from), CopyEndpoint::Shared(to)) => {
            let sent = upload(client, from, to, &report.bar).await?;
            let wanted = attributes::of_source(client, task, report).await?;
            attributes::keep(client, task, &wanted, report).await?;
            verify(client, task, sent).await?
        }
        (CopyEndpoint::Shared(from), CopyEndpoint::Shared(to)) => {
            let old = task.old.as_ref().and_then(|old| old.etag.as_deref());
            for line in client.transfer("COPY", from, to, old).await? {
                report.leave_out(&line);
            }
            // An owner of the first release gives a copy a new time.
            let copy = task.to.existing(client).await?;
            if copy.is_some_and(|copy| !copy.has_time_and_executable_bit_of(&task.details)) {
                attributes::keep_time(client, task, 0).await?;
            }
            report.bar.inc(size);
            verify_copy_of(client, task, from).await?
        }
        (CopyEndpoint::Local(_), CopyEndpoint::Local(_)) => return Err(super::both_local()),
    };
    report.count(|totals| {
        totals.copied += 1;
        totals.bytes += size;
        totals.unverified += u64::from(!is_verified);
    });
    Ok(())
}

/// Compares checksums, because an edit can leave both the size and the time unchanged.
async fn is_already_copied(
    client: &FileClient,
    CopyTask { from, to, details, old }: &CopyTask,
) -> bool {
    old.as_ref().is_some_and(|old| old.size == details.size)
        && tokio::try_join!(from.checksum(client), to.checksum(client)).is_ok_and(|(a, b)| a == b)
}

fn checksum_mismatch(from: impl std::fmt::Display) -> Error {
    Kind::Conflict.because(format_args!(
        "the copy of {from} differs from it: it changed during the copy, or was damaged in transit"
    ))
}

/// Returns false if the user may write the copy, but not read it.
async fn verify(client: &FileClient, task: &CopyTask, sent: Checksum) -> Result<bool> {
    match task.to.checksum(client).await {
        Ok(stored) if stored == sent => Ok(true),
        Ok(_) => Err(checksum_mismatch(&task.from)),
        Err(error) if error.kind == Kind::Denied => Ok(false),
        Err(error) => Err(error.about(format_args!("{} is copied, but not verified", task.from))),
    }
}

/// As [`verify`], for a copy within the shared tree.
async fn verify_copy_of(client: &FileClient, task: &CopyTask, from: &VoPath) -> Result<bool> {
    let mut source = client.checksum(from).await?;
    if Some(source.size) > task.details.size
        && let Ok(copy) = task.to.checksum(client).await
    {
        source = checksum_of_start(client, from, copy.size).await?;
    }
    verify(client, task, source).await
}

/// The checksum of the first `size` bytes of a file that has grown since, as a log does. Its owner
/// computes only that of the whole file, so the bytes are read again.
async fn checksum_of_start(client: &FileClient, path: &VoPath, size: u64) -> Result<Checksum> {
    let mut hasher = blake3::Hasher::new();
    let mut bytes = client.read(path).await?;
    while hasher.count() < size
        && let Some(chunk) = bytes.try_next().await?
    {
        hasher.update(&chunk[..(size - hasher.count()).min(chunk.len() as u64) as usize]);
    }
    Ok(Checksum::from(&hasher))
}

/// Whether `file` has grown, and still starts with the bytes that are in `sent`.
fn has_only_grown(mut file: &File, sent: &blake3::Hasher) -> io::Result<bool> {
    file.rewind()?;
    let start = blake3::Hasher::new().update_reader(file.take(sent.count()))?.finalize();
    Ok(start == sent.finalize() && file.metadata()?.len() > sent.count())
}

/// Returns the checksum of what was sent.
async fn upload(
    client: &FileClient,
    from: &Path,
    to: &VoPath,
    bar: &ProgressBar,
) -> Result<Checksum> {
    let file = File::open(from).map_err(local_error(from))?;
    let before = FileDetails::on_disk(from, file.metadata().map_err(local_error(from))?);
    let size = before.size.unwrap_or(0);
    let modified = before.modified;
    if size == 0 && (&file).read(&mut [0]).map_err(local_error(from))? > 0 {
        return Err(Kind::Conflict.because(format_args!(
            "{} does not tell its size: copy it to a disk first",
            from.display()
        )));
    }
    let hasher = Arc::new(Mutex::new(blake3::Hasher::new()));
    let shared_hasher = hasher.clone();
    let path = from.to_owned();
    let mut left = size;
    let mut next = move || {
        let mut chunk = vec![0; left.min(CHUNK_BYTES as u64) as usize];
        let read = (&file).read_exact(&mut chunk);
        left -= chunk.len() as u64;
        let mut sent = shared_hasher.lock();
        sent.update(&chunk);
        // This is checked before the last bytes are sent, so that a torn copy never replaces a file.
        if left == 0 || read.is_err() {
            let now = FileDetails::on_disk(&path, file.metadata().map_err(local_error(&path))?);
            if (now.size, now.modified) != (Some(size), modified)
                && !has_only_grown(&file, &sent).map_err(local_error(&path))?
            {
                return Err(Cause::ChangedWhileRead
                    .because(format_args!("{} changed while it was read", path.display())));
            }
        }
        read.map_err(local_error(&path))?;
        Ok(Bytes::from(chunk))
    };
    let chunks = (0..size.div_ceil(CHUNK_BYTES as u64)).map(move |_| next());
    let bar = bar.clone();
    let bytes =
        from_blocking_iter(chunks).inspect_ok(move |chunk| bar.inc(chunk.len() as u64)).boxed();
    client.write(to, size, before.seconds(), bytes).await?;
    Ok(Checksum::from(&*hasher.lock()))
}

/// The file gets its final name only once it is complete, verified and synced.
async fn download(
    client: &FileClient,
    from: &VoPath,
    to: &Path,
    task: &CopyTask,
    wanted: &Attributes,
    report: &CopyReport,
) -> Result<()> {
    // A link that the user has named is written through.
    let to =
        &if task.old.is_some() { to.canonicalize().map_err(local_error(to))? } else { to.into() };
    let folder = to.parent().filter(|folder| *folder != "").unwrap_or(Path::new("."));
    let mut names = tempfile::Builder::new();
    let temporary = names.prefix(".vofs-cp-").make_in(folder, |path| File::create_new(path));
    let (file, temporary) = temporary
        .map_err(|cause| {
            // The library's own message would name the temporary file.
            Error::of_own_io(
                &cause.kind().into(),
                format_args!("cannot write in {}", folder.display()),
            )
        })?
        .into_parts();
    if let Ok(old) = File::open(to) {
        platform::inherit(&file, &old).map_err(local_error(to))?;
    }
    // The mode comes before the contents, which may be private.
    attributes::keep_on_disk(&file, task, wanted, report).map_err(local_error(to))?;
    let store = |(file, hasher): &mut (File, blake3::Hasher), chunks: Vec<Bytes>| {
        for chunk in &chunks {
            hasher.update(chunk);
        }
        write_chunks(file, &chunks)
            .map(drop)
            .map_err(|cause| Error::of_own_io(&cause, "cannot write"))
    };
    let bar = report.bar.clone();
    let bytes =
        client.read(from).await?.inspect_ok(move |chunk| bar.inc(chunk.len() as u64)).boxed();
    let stored = into_blocking_sink((file, blake3::Hasher::new()), bytes, Bytes::len, store).await;
    let stored = stored.and_then(|(mut sink, last)| {
        store(&mut sink, last)?;
        Ok(sink)
    });
    let (file, hasher) = stored.map_err(|error| error.about(to.display()))?;
    let received = Checksum::from(&hasher);
    let mut source = client.checksum(from).await?;
    if source.size > received.size {
        source = checksum_of_start(client, from, received.size).await?;
    }
    if source != received {
        return Err(checksum_mismatch(from));
    }
    attributes::set_time(&file, task, wanted.nanoseconds).map_err(local_error(to))?;
    let to = to.to_owned();
    let replaces = task.old.is_some();
    blocking(move || {
        let finish = || {
            file.sync_all()?;
            if replaces {
                temporary.persist(&to)?
            } else {
                persist_at_free_name(temporary, &to)?
            }
            voms::file::sync_parent(&to)
        };
        finish().map_err(local_error(&to))
    })
    .await
}

/// On a case-insensitive disk, another file of this copy may have taken the name by now.
fn persist_at_free_name(temporary: TempPath, to: &Path) -> io::Result<()> {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    match temporary.persist_noclobber(to) {
        // The disk has neither an exclusive rename nor hard links.
        Err(failed) if platform::is_unsupported(&failed.error) => {
            let _alone = ONE_AT_A_TIME.lock();
            if to.symlink_metadata().is_ok() {
                return Err(io::ErrorKind::AlreadyExists.into());
            }
            Ok(failed.path.persist(to)?)
        }
        persisted => Ok(persisted?),
    }
}
