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

impl SharedFolders {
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
