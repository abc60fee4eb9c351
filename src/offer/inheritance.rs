//! Takes over the shards that an earlier offer, of a peer that is gone, left in the same folder.
//!
//! A pool's folder is named after a secret of the pool, so only someone who has the disk knows that
//! name. The new lender announces a proof of each name. A keeper that finds the proof for a branch
//! that it has lost calls the new lender, and only that call moves the pool's folder into the new
//! offer. So the shards of a lender that is still there, or of another VO, are never touched.

use std::{
    io,
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};
use voms::{PeerId, Secret, Serial, file};

use super::space::{ROOT_PREFIX, Terms};

/// The proofs of all of a peer's offers must fit in its card.
pub const MAX_PROOFS: usize = 32;
const FOLDER_NAME_LENGTH: usize = 32;

/// A pool's folder in another offer's root.
#[derive(Clone, Serialize, Deserialize)]
pub struct Inherited {
    root: Serial,
    name: String,
    pub proof: Serial,
}

/// The name, within an offer's root, of the folder of the branch with this secret.
pub fn folder_name(secret: &Secret) -> String {
    secret.fingerprint()[..FOLDER_NAME_LENGTH].into()
}

/// Shows that `lender` has the folder `name`. It is of no use to any other peer.
pub fn proof(name: &str, lender: PeerId) -> Serial {
    let hash = blake3::derive_key("vofs inherited shards 1", format!("{name} {lender}").as_bytes());
    Serial(std::array::from_fn(|at| hash[at]))
}

fn folder_names(folder: &Path) -> impl Iterator<Item = String> + use<> {
    let entries = folder.read_dir().into_iter().flatten().flatten();
    let folders = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
    folders.filter_map(|entry| entry.file_name().into_string().ok())
}

impl Terms {
    /// Adds the pools' folders that other offers have left in the offered folder. This blocks.
    pub fn find_inherited(&mut self, lender: PeerId) {
        let roots = folder_names(&self.folder)
            .filter_map(|name| name.strip_prefix(ROOT_PREFIX)?.parse::<Serial>().ok());
        for root in roots.filter(|root| *root != self.id) {
            for name in folder_names(&self.root_of(root)) {
                let is_new = self.inherited.iter().all(|known| known.name != name);
                if is_new && name.len() == FOLDER_NAME_LENGTH && self.inherited.len() < MAX_PROOFS {
                    self.inherited.push(Inherited { root, proof: proof(&name, lender), name });
                }
            }
        }
    }

    /// Where the pool's folder `name` was left, if it was inherited.
    pub fn inherited_folder(&self, name: &str) -> Option<PathBuf> {
        let inherited = self.inherited.iter().find(|known| known.name == name)?;
        Some(self.root_of(inherited.root).join(name))
    }
}

/// Moves a pool's folder into this offer, unless it is there already. Returns whether it moved.
pub fn take_over(old: &Path, new: &Path) -> io::Result<bool> {
    if new.try_exists()? || !old.try_exists()? {
        return Ok(false);
    }
    std::fs::rename(old, new)?;
    file::sync_parent(new)?;
    file::sync_parent(old)?;
    Ok(true)
}
