//! Searches the tree, with a pool's index where there is one, and elsewhere folder by folder.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt};
use voms::{Right, VoPath};

use super::Files;
use crate::{
    backend::{Meta, Search},
    error::{Error, Kind, Result},
    namespace::Below,
    pep::Subject,
};

const MAX_FOUND: usize = Search::MAX_FOUND;
const MAX_WAITING_FOLDERS: usize = 100_000;
const MAX_REPORTED_ERRORS: usize = 100;

#[derive(Default)]
pub struct Findings {
    pub found: Vec<(VoPath, Meta)>,
    /// Why some folders were not searched. Those that the user may not list are not among them.
    pub gaps: Vec<Error>,
}

impl Findings {
    fn add(&mut self, path: VoPath, meta: Meta) -> Result<()> {
        if self.found.len() >= MAX_FOUND {
            return Err(Kind::TooLarge
                .because(format_args!("more than {MAX_FOUND} match: narrow the search")));
        }
        self.found.push((path, meta));
        Ok(())
    }
}

impl Files {
    /// The matches below `root`, sorted by path.
    pub async fn search_tree(
        &self,
        subject: &Arc<Subject>,
        root: &VoPath,
        search: &Search,
    ) -> Result<Findings> {
        if let Ok(entry) = self.stat(subject, root).await
            && !entry.meta.is_folder()
        {
            return Err(Kind::Unsuitable
                .because(format_args!("{root} is a file: name a folder to search in")));
        }
        let mut findings = Findings::default();
        let mut folders = vec![root.clone()];
        while let Some(folder) = folders.pop() {
            let Err(error) =
                self.search_folder(subject, &folder, search, &mut findings, &mut folders).await
            else {
                continue;
            };
            // Whatever one owner answers, the others are still searched.
            match error.kind {
                _ if findings.found.len() >= MAX_FOUND => {
                    findings.gaps.push(error);
                    break;
                }
                _ if folder == *root => return Err(error),
                Kind::Denied | Kind::NotFound => {}
                _ if findings.gaps.len() < MAX_REPORTED_ERRORS => {
                    findings.gaps.push(error.about(folder))
                }
                _ => {}
            }
        }
        findings.found.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(findings)
    }

    async fn search_folder(
        &self,
        subject: &Arc<Subject>,
        folder: &VoPath,
        search: &Search,
        findings: &mut Findings,
        folders: &mut Vec<VoPath>,
    ) -> Result<()> {
        let route = self.route(subject, folder)?;
        let matches = search.matcher()?;
        if let ([only], Below::Nothing) = (route.permits.as_slice(), route.below)
            && let Some(found) = self.backend(only).search(only, search).await?
        {
            let mut found = found.take(MAX_FOUND + 1);
            while let Some((path, meta)) = found.try_next().await? {
                // A keeper is trusted for its own pool only.
                if path.starts_with(folder) && only.at(&path).has(Right::List) {
                    findings.add(path, meta)?;
                }
            }
            return Ok(());
        }
        let (_, mut batches) = self.list(subject, folder).await?;
        while let Some(batch) = batches.try_next().await? {
            for entry in batch {
                let path = folder.join(&entry.name)?;
                if folders.len() >= MAX_WAITING_FOLDERS {
                    return Err(
                        Kind::TooLarge.because("there are too many folders: search further down")
                    );
                }
                if entry.meta.is_folder() {
                    folders.push(path.clone());
                }
                if matches(&entry.name, &entry.meta, &entry.properties) {
                    findings.add(path, entry.meta)?;
                }
            }
        }
        Ok(())
    }
}
