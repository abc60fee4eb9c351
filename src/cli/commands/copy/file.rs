//! Copies one file, and checks the copy against a checksum that the file's owner works out.

use std::{fs::File, io::Read, path::Path, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use indicatif::ProgressBar;
use parking_lot::Mutex;
use voms::VoPath;

use super::{
    endpoint::{CopyEndpoint, Node, failed},
    plan::Job,
    report::Report,
};
use crate::{
    backend::Checksum,
    cli::client::FileClient,
    error::{Cause, Error, Kind, Result, blocking},
    platform,
    streams::{CHUNK_BYTES, from_blocking_iter, into_blocking_sink, write_chunks},
};

pub async fn copy(tree: &FileClient, job: &Job, report: &Report) -> Result<()> {
    let size = job.node.size.unwrap_or(0);
    if is_there(tree, job).await {
        report.bar.inc(size);
        if let (CopyEndpoint::Shared(to), true, Some(Node { executable: false, .. })) =
            (&job.to, job.node.executable, &job.old)
        {
            tree.mark(to, None, true).await?;
        }
        report.count(|tally| tally.skipped += 1);
        return Ok(());
    }
    let is_verified = match (&job.from, &job.to) {
        (CopyEndpoint::Shared(from), CopyEndpoint::Local(to)) => {
            download(tree, from, to, job, &report.bar).await.map(|()| true)?
        }
        (CopyEndpoint::Local(from), CopyEndpoint::Shared(to)) => {
            verify(tree, job, upload(tree, from, to, &report.bar).await?).await?
        }
        (CopyEndpoint::Shared(from), CopyEndpoint::Shared(to)) => {
            let old = job.old.as_ref().and_then(|old| old.etag.as_deref());
            tree.transfer("COPY", from, to, old).await?;
            tree.mark(to, job.node.seconds(), job.node.executable).await?;
            report.bar.inc(size);
            verify(tree, job, tree.checksum(from).await?).await?
        }
        (CopyEndpoint::Local(_), CopyEndpoint::Local(_)) => return Err(super::both_local()),
    };
    report.count(|tally| {
        tally.copied += 1;
        tally.bytes += size;
        tally.unverified += u64::from(!is_verified);
    });
    Ok(())
}

/// By the contents: a size and a time can both stay the same through an edit.
async fn is_there(tree: &FileClient, Job { from, to, node, old }: &Job) -> bool {
    old.as_ref().is_some_and(|old| old.size == node.size)
        && tokio::try_join!(from.checksum(tree), to.checksum(tree)).is_ok_and(|(a, b)| a == b)
}

fn differs(from: impl std::fmt::Display) -> Error {
    Kind::Conflict.because(format_args!(
        "the copy of {from} differs from it: it changed meanwhile, or was damaged on the way"
    ))
}

/// False if the user may write the copy and not read it.
async fn verify(tree: &FileClient, job: &Job, sent: Checksum) -> Result<bool> {
    match job.to.checksum(tree).await {
        Ok(stored) if stored == sent => Ok(true),
        Ok(_) => Err(differs(&job.from)),
        Err(error) if error.kind == Kind::Denied => Ok(false),
        Err(error) => Err(error.about(format_args!("{} is copied, but not verified", job.from))),
    }
}

/// Returns the checksum of what was sent.
async fn upload(
    tree: &FileClient,
    from: &Path,
    to: &VoPath,
    bar: &ProgressBar,
) -> Result<Checksum> {
    let file = File::open(from).map_err(failed(from))?;
    let before = Node::on_disk(from, file.metadata().map_err(failed(from))?);
    let (size, modified) = (before.size.unwrap_or(0), before.modified);
    if size == 0 && (&file).read(&mut [0]).map_err(failed(from))? > 0 {
        return Err(Kind::Conflict.because(format_args!(
            "{} does not tell its size: copy it to a disk first",
            from.display()
        )));
    }
    let hasher = Arc::new(Mutex::new(blake3::Hasher::new()));
    let (sum, path, mut left) = (hasher.clone(), from.to_owned(), size);
    let mut next = move || {
        let mut chunk = vec![0; left.min(CHUNK_BYTES as u64) as usize];
        let read = (&file).read_exact(&mut chunk);
        left -= chunk.len() as u64;
        // Before the last bytes go, so that a torn copy never replaces a whole file.
        if left == 0 || read.is_err() {
            let now = Node::on_disk(&path, file.metadata().map_err(failed(&path))?);
            if (now.size, now.modified) != (Some(size), modified) {
                return Err(Cause::ChangedWhileRead
                    .because(format_args!("{} changed while it was read", path.display())));
            }
        }
        read.map_err(failed(&path))?;
        sum.lock().update(&chunk);
        Ok(Bytes::from(chunk))
    };
    let (chunks, bar) = ((0..size.div_ceil(CHUNK_BYTES as u64)).map(move |_| next()), bar.clone());
    let bytes =
        from_blocking_iter(chunks).inspect_ok(move |chunk| bar.inc(chunk.len() as u64)).boxed();
    tree.write(to, size, before.seconds(), bytes).await?;
    tree.mark(to, None, before.executable).await?;
    Ok(Checksum::from(&*hasher.lock()))
}

/// The file takes its name only once it is whole, verified and on the disk.
async fn download(
    tree: &FileClient,
    from: &VoPath,
    to: &Path,
    job: &Job,
    bar: &ProgressBar,
) -> Result<()> {
    // A link that the user has named is written through.
    let to = &if job.old.is_some() { to.canonicalize().map_err(failed(to))? } else { to.into() };
    let folder = to.parent().filter(|folder| *folder != "").unwrap_or(Path::new("."));
    let mut names = tempfile::Builder::new();
    let hidden = names.prefix(".vofs-cp-").make_in(folder, |path| File::create_new(path));
    let (file, hidden) = hidden
        .map_err(|cause| {
            // The library's own message would name the temporary file.
            Error::of_own_io(
                &cause.kind().into(),
                format_args!("cannot write in {}", folder.display()),
            )
        })?
        .into_parts();
    if let Ok(old) = to.metadata() {
        platform::inherit(&file, &cap_std::fs::Metadata::from_just_metadata(old))
            .map_err(failed(to))?;
    }
    let store = |(file, hasher): &mut (File, blake3::Hasher), chunks: Vec<Bytes>| {
        chunks.iter().for_each(|chunk| _ = hasher.update(chunk));
        write_chunks(file, &chunks)
            .map(drop)
            .map_err(|cause| Error::of_own_io(&cause, "cannot write"))
    };
    let bar = bar.clone();
    let bytes = tree.read(from).await?.inspect_ok(move |chunk| bar.inc(chunk.len() as u64)).boxed();
    let stored = into_blocking_sink((file, blake3::Hasher::new()), bytes, Bytes::len, store).await;
    let stored = stored.and_then(|(mut sink, last)| store(&mut sink, last).map(|()| sink));
    let (file, hasher) = stored.map_err(|error| error.about(to.display()))?;
    if tree.checksum(from).await? != Checksum::from(&hasher) {
        return Err(differs(from));
    }
    let (to, node, replaces) = (to.to_owned(), job.node.clone(), job.old.is_some());
    blocking(move || {
        let finish = || {
            if node.executable {
                platform::set_executable(&file, true)?;
            }
            let modified = node.modified.and_then(|time| time.try_into().ok());
            modified.map_or(Ok(()), |time| file.set_modified(time))?;
            file.sync_all()?;
            // A disk that ignores case may have the name by now, for another file of this copy.
            if replaces {
                hidden.persist(&to)?
            } else {
                hidden.persist_noclobber(&to)?
            }
            voms::file::sync_parent(&to)
        };
        finish().map_err(failed(&to))
    })
    .await
}
