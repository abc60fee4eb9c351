//! Removes cached data that is too old, unwanted, or no longer permitted. Queued writes stay.

use std::sync::Arc;

use voms::{Right, VoPath};

use super::{own_user::OwnUser, recorder::Recorder, stores::Stores};
use crate::{
    error::{Result, blocking},
    pep::Permit,
};

#[derive(Clone)]
pub struct Cleanup {
    pub stores: Arc<Stores>,
    pub own_user: OwnUser,
    pub recorder: Arc<Recorder>,
}

impl Cleanup {
    /// Keeps the listings within their share of the limit.
    pub async fn trim_listings(&self) -> Result<()> {
        self.stores.blocks.retain(|_| true);
        self.stores.run_blocking(|stores| trim_listings(stores, stores.contents.limit)).await
    }

    /// Removes everything that is neither pinned nor queued.
    pub async fn clear(&self) -> Result<()> {
        self.stores
            .run_blocking(|stores| {
                stores.contents.clear();
                stores.blocks.retain(|_| false);
                stores.leases.end_all();
                trim_listings(stores, 0)
            })
            .await
    }

    /// Removes the pins, and all that is cached. Queued writes stay, since they have no other copy.
    pub async fn remove_everything(&self) -> Result<()> {
        self.stores
            .run_blocking(|stores| {
                for pin in stores.state.pins() {
                    stores.state.remove_pin(&pin);
                }
                stores.contents.begin_repinning();
                stores.contents.end_repinning();
                stores.contents.clear();
                stores.blocks.retain(|_| false);
                stores.leases.end_all();
                stores.metadata.trim(0, |_| false)
            })
            .await
    }

    /// Removes the contents that the own user may no longer read. A closed time window removes
    /// none.
    pub async fn purge_unreadable(&self) -> Result<()> {
        let cleanup = self.clone();
        blocking(move || {
            cleanup.stores.blocks.retain(|file| cleanup.own_user.has(file, Right::Read));
            for path in cleanup.stores.metadata.paths_with_contents() {
                let roots = cleanup.own_user.roots_under(&path).permits;
                for root in roots.iter().filter(|root| *root.path() == path) {
                    cleanup.purge_unreadable_at(root);
                }
            }
            Ok(())
        })
        .await
    }

    /// `root` is a folder, or a file that is exposed alone.
    fn purge_unreadable_at(&self, root: &Permit) {
        let names = self.stores.metadata.names_in(root);
        for file in names.iter().flat_map(|name| root.child(name)).chain([root.clone()]) {
            let is_unreadable = file.rights().is_ok_and(|rights| !rights.has(Right::Read));
            if is_unreadable && !file.depends_on_time() {
                self.recorder.remove_contents(&file);
            }
        }
    }
}

/// Keeps each listing that is at, above or below a pin or a queued write.
fn trim_listings(stores: &Stores, cache_limit: u64) -> Result<()> {
    stores.metadata.trim(cache_limit, |folder| {
        let overlaps = |other: &VoPath| folder.starts_with(other) || other.starts_with(folder);
        stores.state.pins().iter().any(overlaps) || stores.queue.any_path(overlaps)
    })
}
