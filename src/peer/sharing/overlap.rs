//! Keeps exposures and offers apart. Other members could delete the shards of an offer that lay in
//! an exposed folder.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use crate::{
    error::{Kind, Result},
    local::{Root, Roots},
    offer::Offers,
    peer::Home,
};

/// The places on this machine that the peer exposes or offers.
#[derive(Clone)]
pub struct SharedFolders {
    pub home: Home,
    pub roots: Arc<Roots>,
    pub offers: Arc<Offers>,
}

/// Where the symbolic links lie that `path` passes through, also by way of other links.
pub(super) fn links_on(path: &Path) -> Vec<PathBuf> {
    // The system follows at most 40 links in one path.
    const MAX_LINKS: usize = 256;
    let mut links = Vec::new();
    let mut paths = Vec::from_iter(std::path::absolute(path));
    while let Some(path) = paths.pop().filter(|_| links.len() < MAX_LINKS) {
        for (folder, name) in
            path.ancestors().filter_map(|part| part.parent().zip(part.file_name()))
        {
            if let Ok(folder) = folder.canonicalize()
                && let Ok(target) = folder.join(name).read_link()
                && !links.contains(&folder.join(name))
            {
                links.push(folder.join(name));
                paths.push(folder.join(target));
            }
        }
    }
    links
}

impl SharedFolders {
    /// A member can make a link in an exposed folder, and so would choose what is exposed next.
    pub(super) fn check_links(&self, links: &[PathBuf], target: &Path) -> Result<()> {
        let exposed = self.exposed();
        match links.iter().find(|link| exposed.iter().any(|root| link.starts_with(&root.path))) {
            Some(link) => Err(Kind::Invalid.because(format_args!(
                "{} is a symbolic link in an exposed folder, which a member may have made: if \
                 you mean to expose {}, give that path",
                link.display(),
                target.display()
            ))),
            None => Ok(()),
        }
    }

    /// The local files and folders of this peer's exposures.
    pub fn exposed(&self) -> Vec<Arc<Root>> {
        self.roots.ids().iter().filter_map(|id| self.roots.get(id)).collect()
    }

    /// `local` must be canonical.
    pub(super) fn check_can_expose(&self, local: &Path) -> Result<()> {
        let overlaps = |shards: &PathBuf| self.serves(local, shards) || local.starts_with(shards);
        match self.offers.roots().into_iter().find(overlaps) {
            Some(shards) => Err(Kind::Invalid.because(format_args!(
                "cannot expose {}: others could then delete the shards in the offer {}",
                local.display(),
                shards.display()
            ))),
            None => Ok(()),
        }
    }

    /// `folder` must be canonical. It may contain an exposure, because the shards go into a new
    /// folder inside it.
    pub(super) fn check_can_offer(&self, folder: &Path) -> Result<()> {
        match self.exposed().iter().find(|root| self.serves(&root.path, folder)) {
            Some(root) => Err(Kind::Invalid.because(format_args!(
                "cannot offer {}: it lies in {}, which is exposed, so others could delete the shards",
                folder.display(),
                root.path.display()
            ))),
            None => Ok(()),
        }
    }

    /// Whether exposing `exposed` gives access to `path`. The home is never served, even from inside
    /// an exposed folder.
    fn serves(&self, exposed: &Path, path: &Path) -> bool {
        path.starts_with(exposed) && !path.starts_with(self.home.path())
    }
}
