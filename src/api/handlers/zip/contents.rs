//! Lists what a zip will hold. This is done first, so that a refusal comes before the download starts.

use std::sync::Arc;

use futures_util::TryStreamExt;
use voms::{Right, VoPath};

use super::budget::Reservation;
use crate::{
    backend::Meta,
    error::{Cause, Kind, Result},
    files::Files,
    pep::Subject,
};

pub struct ZipContents {
    pub top: VoPath,
    pub entries: Vec<(VoPath, Meta)>,
    /// The files and folders that the user can see, but may not read.
    pub left_out: Vec<VoPath>,
    reservation: Reservation,
}

impl ZipContents {
    pub async fn list(files: &Files, subject: &Arc<Subject>, top: VoPath) -> Result<Self> {
        let mut contents = Self {
            top: top.clone(),
            entries: Vec::new(),
            left_out: Vec::new(),
            reservation: Reservation::new(subject.user.clone()),
        };
        let mut folders = vec![top];
        while let Some(folder) = folders.pop() {
            let (own, mut batches) = match files.list(subject, &folder).await {
                Err(error) if error.kind == Kind::Denied && folder != contents.top => {
                    contents.left_out.push(folder);
                    continue;
                }
                listed => listed?,
            };
            if !own.meta.is_folder() {
                return Err(Kind::Conflict
                    .because(format_args!("{folder} is not a folder"))
                    .with_cause(Cause::NotFolder));
            }
            while let Some(batch) = batches.try_next().await? {
                for entry in batch {
                    let path = folder.join(&entry.name)?;
                    contents.reservation.grow_for(&path)?;
                    if entry.meta.is_folder() {
                        folders.push(path);
                    } else if files.rights(subject, &path).has(Right::Read) {
                        contents.entries.push((path, entry.meta));
                    } else {
                        contents.left_out.push(path);
                    }
                }
                tokio::task::yield_now().await;
            }
            contents.entries.push((folder, own.meta));
        }
        contents.entries.sort_by(|(a, _), (b, _)| a.cmp(b));
        Ok(contents)
    }

    pub fn title(&self) -> &str {
        self.top.name().unwrap_or("vofs")
    }

    /// The name of `path` in the zip. A backslash is replaced, because some Windows programs treat it
    /// as a separator, and would unpack the file elsewhere.
    pub fn name_of(&self, path: &VoPath) -> String {
        let names: Vec<_> =
            [self.title()].into_iter().chain(path.segments().skip(self.top.depth())).collect();
        names.join("/").replace('\\', "\u{ff3c}")
    }
}
