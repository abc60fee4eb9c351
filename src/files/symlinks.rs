//! Symbolic links, for mounts and for `vofs cp`. Each `subject` must be a mount's, or it sees none.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use voms::VoPath;

use super::{Files, Saved};
use crate::{
    backend::{ByteRange, FileDetails, Meta, Read, Step, needs},
    error::{Cause, Error, Kind, Result},
    namespace::NodeKind,
    pep::Subject,
    platform,
    streams::read_file,
};

const MAX_LINKS_IN_FOLDER: usize = 10_000;

impl Files {
    /// With `may_replace`, the new link takes the place of an old one. It never replaces a file.
    pub async fn make_symlink(
        &self,
        subject: &Arc<Subject>,
        path: &VoPath,
        target: &[u8],
        may_replace: bool,
    ) -> Result<Meta> {
        let size = target.len() as u64;
        if !(1..=FileDetails::MAX_LINK_BYTES).contains(&size) || target.contains(&0) {
            return Err(Kind::Invalid.because(format_args!("{path} cannot have that target")));
        }
        let base = match self.stat(subject, path).await {
            Ok(old) if old.meta.is_link && may_replace => old.meta.etag,
            Ok(_) => {
                return Err(Cause::AlreadyExists.because(format_args!("{path} exists already")));
            }
            Err(_) => None,
        };
        let rights = if base.is_some() { &[voms::Right::Write] } else { needs::CREATE };
        let permit = self.layer_for(subject, path, rights).await?;
        if !self.cache.owner_serves_mounts(&permit) {
            return Err(Cause::Unsupported.because(format_args!(
                "the owner of {path} runs an earlier VOFS, which stores no symbolic links"
            )));
        }
        let scratch = self.cache.new_scratch_file()?;
        platform::write_all_at(&scratch.file, target, 0)
            .map_err(|cause| Error::of_own_io(&cause, scratch.path.display()))?;
        let mut meta = Meta { size, is_link: true, ..Meta::blank(NodeKind::File, 0) };
        meta.set_modified(permit.now());
        let details =
            FileDetails { nanoseconds: meta.nanoseconds, is_link: true, ..FileDetails::default() };
        let hash = blake3::hash(target).to_string();
        let modified = Some(meta.modified);
        let step = Step::Write { base, size, hash, modified, details, delta: None };
        let Saved { meta: saved, conflict } = self.save(&permit, step, &scratch, None).await?;
        conflict.map_or(Ok(Meta { etag: saved.and_then(|saved| saved.etag), ..meta }), Err)
    }

    pub async fn read_symlink(&self, subject: &Arc<Subject>, path: &VoPath) -> Result<Vec<u8>> {
        let permit = self.layer_for(subject, path, needs::READ).await?;
        let backend = self.backend(&permit);
        let meta = backend.stat(&permit).await?.meta;
        if !meta.is_link || meta.size > FileDetails::MAX_LINK_BYTES {
            return Err(Kind::Invalid.because(format_args!("{path} is not a symbolic link")));
        }
        // A cached target costs no round trip.
        if let Ok(Some((meta, file))) = backend.open_local(&permit).await {
            let whole = 0..meta.size.min(FileDetails::MAX_LINK_BYTES);
            return Ok(read_file(file, |file| file, whole).await?.into());
        }
        let range = Some(ByteRange::of(&(0..FileDetails::MAX_LINK_BYTES)));
        let (_, bytes) = backend.read(&permit, Read { range, ..Read::default() }).await?;
        Ok(bytes.try_collect::<Vec<Bytes>>().await?.concat())
    }

    /// The name of each link in `folder`, with its target or the reason that it cannot be read.
    pub async fn symlinks_in(
        &self,
        subject: &Arc<Subject>,
        folder: &VoPath,
    ) -> Result<Vec<(String, Result<Vec<u8>>)>> {
        let (_, mut batches) = self.list(subject, folder).await?;
        let mut links = Vec::new();
        while let Some(batch) = batches.try_next().await? {
            for entry in batch.into_iter().filter(|entry| entry.meta.is_link) {
                if links.len() == MAX_LINKS_IN_FOLDER {
                    return Err(Kind::TooLarge.because(format_args!(
                        "{folder} has over {MAX_LINKS_IN_FOLDER} links: copy it through a mount"
                    )));
                }
                let target = self.read_symlink(subject, &folder.join(&entry.name)?).await;
                links.push((entry.name, target));
            }
        }
        Ok(links)
    }
}
