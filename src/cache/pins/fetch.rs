//! Downloads the listings and files of pinned folders, and counts the progress.

use std::{collections::HashSet, sync::Arc};

use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use voms::Right;

use crate::{
    backend::{Entry, Place, Read},
    cache::{
        listeners::ChangeListeners,
        owners::{is_unreachable, owner_of},
        read::{EntryReader, FileReader, PartialListing},
        recorder::Recorder,
        stores::Stores,
    },
    error::{Error, Kind, Result},
    pep::Permit,
};

const CONCURRENT_FOLDERS: usize = 4;
const CONCURRENT_FILES_PER_FOLDER: usize = 8;

/// The totals grow as folders are listed.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Progress {
    pub files: u64,
    pub files_total: u64,
    pub bytes: u64,
    pub bytes_total: u64,
}

pub struct PinFetcher {
    stores: Arc<Stores>,
    entries: Arc<EntryReader>,
    files: Arc<FileReader>,
    recorder: Arc<Recorder>,
    listeners: Arc<ChangeListeners>,
    progress: Mutex<Option<Progress>>,
}

struct FetchedFolder {
    /// The subfolders that are still to be fetched.
    subfolders: Vec<Permit>,
    /// The error of the first file that could not be fetched.
    failure: Option<Error>,
}

impl PinFetcher {
    pub fn new(
        stores: Arc<Stores>,
        entries: Arc<EntryReader>,
        files: Arc<FileReader>,
        recorder: Arc<Recorder>,
        listeners: Arc<ChangeListeners>,
    ) -> Self {
        Self { stores, entries, files, recorder, listeners, progress: Mutex::new(None) }
    }

    pub fn progress(&self) -> Option<Progress> {
        *self.progress.lock()
    }

    /// Returns the final counts, and resets them for the next fetch.
    pub fn finish(&self) -> Progress {
        self.progress.lock().take().unwrap_or_default()
    }

    fn update_progress(&self, update: impl FnOnce(&mut Progress)) {
        update(self.progress.lock().get_or_insert_default());
    }

    /// Returns whether any of `roots` exists. It continues past failures, and then reports the
    /// first. Unless `is_full`, it enters only the subfolders that have no cached listing.
    pub async fn fetch_trees(&self, roots: Vec<Permit>, is_full: bool) -> Result<bool> {
        for root in &roots {
            self.listeners.listen_to(owner_of(root));
        }
        if is_full {
            self.fetch_ancestors(&roots).await;
        }
        let mut folders = roots;
        let mut any_exists = false;
        let mut failure = None;
        while !folders.is_empty() {
            let fetches: Vec<_> =
                folders.drain(..).map(|folder| self.fetch_folder(folder, is_full)).collect();
            let mut results = stream::iter(fetches).buffer_unordered(CONCURRENT_FOLDERS);
            while let Some(result) = results.next().await {
                match result {
                    Ok(fetched) => {
                        folders.extend(fetched.subfolders);
                        any_exists = true;
                        failure = failure.or(fetched.failure);
                    }
                    Err(error) if is_skippable(&error) => {}
                    Err(error) => failure = failure.or(Some(error)),
                }
            }
        }
        failure.map_or(Ok(any_exists), Err)
    }

    /// A mount can reach a pinned folder offline only if the folders above it are listed too.
    async fn fetch_ancestors(&self, roots: &[Permit]) {
        let mut visited = HashSet::new();
        let ancestors: Vec<_> = roots
            .iter()
            .flat_map(|root| std::iter::successors(root.parent(), Permit::parent))
            .filter(|folder| visited.insert((owner_of(folder), Place::of(folder))))
            .collect();
        for folder in ancestors {
            if is_unreachable(&self.entries.fetch_listing(&folder).await) {
                break;
            }
        }
    }

    /// If the permit's path is a file, this fetches that file.
    async fn fetch_folder(&self, permit: Permit, is_full: bool) -> Result<FetchedFolder> {
        let PartialListing { entry, children, mut rest, .. } =
            self.entries.fetch_listing(&permit).await?;
        if rest.try_next().await?.is_some() {
            return Err(Kind::Full.because(format_args!(
                "{} has too many entries to pin: pin its subfolders instead",
                permit.path()
            )));
        }
        let (folders, mut files): (Vec<_>, Vec<_>) = children
            .into_iter()
            .filter_map(|child| Some((permit.child(&child.name).ok()?, child)))
            .partition(|(_, child)| child.meta.is_folder());
        if !entry.meta.is_folder() {
            files.push((permit, entry));
        }
        files.retain(|(file, _)| file.has(Right::Read));
        self.update_progress(|progress| {
            for (_, entry) in &files {
                progress.files_total += 1;
                progress.bytes_total = progress.bytes_total.saturating_add(entry.meta.size);
            }
        });
        let fetches: Vec<_> =
            files.iter().map(|(file, entry)| self.fetch_file(file, entry)).collect();
        let results: Vec<_> =
            stream::iter(fetches).buffer_unordered(CONCURRENT_FILES_PER_FOLDER).collect().await;
        let failure =
            results.into_iter().filter_map(Result::err).find(|error| !is_skippable(error));
        let subfolders = folders
            .into_iter()
            .map(|(folder, _)| folder)
            .filter(|folder| is_full || !self.stores.metadata.has_listing(folder))
            .collect();
        Ok(FetchedFolder { subfolders, failure })
    }

    async fn fetch_file(&self, permit: &Permit, entry: &Entry) -> Result<()> {
        let meta = entry.meta;
        if meta.etag.is_some() && (meta.size == 0 || self.stores.has_complete(permit, &meta)) {
            self.recorder.record_contents(permit, meta);
            self.update_progress(|progress| {
                progress.bytes = progress.bytes.saturating_add(meta.size);
            });
        } else {
            self.download(permit).await?;
        }
        self.update_progress(|progress| progress.files += 1);
        Ok(())
    }

    async fn download(&self, permit: &Permit) -> Result<()> {
        let no_space = || {
            Kind::Full.because(format_args!(
                "{} does not fit in the cache: raise --cache-size, or pin less",
                permit.path()
            ))
        };
        let (opened, mut bytes) = self.files.read_validated(permit, &Read::default()).await?;
        if !self.stores.has_part_of(permit, &opened.meta) {
            return Err(no_space());
        }
        while let Some(chunk) = bytes.try_next().await? {
            self.update_progress(|progress| progress.bytes += chunk.len() as u64);
        }
        if !self.stores.has_complete(permit, &opened.meta) {
            return Err(no_space());
        }
        Ok(())
    }
}

/// A pin does not include what has been deleted meanwhile, or what the user may not read.
fn is_skippable(error: &Error) -> bool {
    matches!(error.kind, Kind::NotFound | Kind::Denied)
}
