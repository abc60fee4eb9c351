//! One queued write: as it is stored, and as `vofs status` shows it.

use std::path::PathBuf;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use voms::{PeerId, Serial, UserName, VoPath, file};

use super::EarlyUpload;
use crate::{
    backend::{ETag, Entry, Place, Step},
    namespace::ExposureId,
    pep::Limit,
};

/// Ends the key of a write to a path's properties or lock, which affects nothing below that path.
pub const ATTRIBUTES_SUFFIX: &str = "/\0";

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct QueuedWrite {
    pub id: Serial,
    /// This is later than the time of every write queued before, so it also gives their order.
    pub made: Timestamp,
    pub user: UserName,
    /// The limit of the token that made the write. It applies to the replay too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub limit: Option<Limit>,
    /// The first release did not record this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sign_in: Option<SignIn>,
    /// [`voms::User::credentials_ended`], as this peer knew it when the write was made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub credentials_ended: Option<Timestamp>,
    pub owner: PeerId,
    /// If the exposure is a pool, the write goes to whichever peer keeps the pool at replay.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pool: Option<Serial>,
    #[serde(flatten)]
    pub place: Place,
    pub step: Step,
    /// The target of a move.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<VoPath>,
    /// For the cancellation at the target of a move, the id under which the move was sent. The
    /// cancellation at its source has that id itself.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cancels: Option<Serial>,
    /// For a deleted folder, everything that the user saw in it, with its base version. Each folder
    /// comes after its contents.
    #[serde(rename = "inside", default, skip_serializing_if = "Vec::is_empty")]
    pub descendants: Vec<(VoPath, Option<ETag>)>,
    #[serde(rename = "tokens", default, skip_serializing_if = "Vec::is_empty")]
    pub lock_tokens: Vec<String>,
    /// See [`Replay`](crate::backend::Replay).
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_conditional: bool,
    /// The change was first sent while connected, under this write's id, and its reply was lost.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub was_sent: bool,
    /// See [`Subject::is_mount`](crate::pep::Subject).
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_from_mount: bool,
    /// The entry that clients see for a new file or folder until its owner has it.
    #[serde(rename = "shows", default, skip_serializing_if = "Option::is_none")]
    pub provisional_entry: Option<Entry>,
    /// Why the owner refused the write. A refused write is hidden from the tree, and delays no
    /// other write.
    #[serde(rename = "refused", default, skip_serializing_if = "Option::is_none")]
    pub refusal: Option<String>,
    #[serde(skip)]
    pub early_upload: Option<EarlyUpload>,
}

/// The credential with which a write was made, or with which its token was created. Each password
/// is given by its id in the VO state.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SignIn {
    /// The secret in the peer's home.
    Home,
    /// A browser session that a ticket started.
    Ticket,
    /// The user's main password, or that of a mount.
    Password(Serial),
    Device(Serial),
}

impl file::Document for QueuedWrite {
    const FORMAT: u32 = 1;
}

#[derive(Debug, Serialize, Deserialize)]
pub struct QueuedInfo {
    pub id: Serial,
    pub made: Timestamp,
    pub user: UserName,
    pub action: String,
    pub path: VoPath,
    pub to: Option<VoPath>,
    pub refused: bool,
    /// Why the write is still queued.
    pub reason: String,
    /// The file on this peer's disk that holds what was written.
    pub contents: Option<PathBuf>,
}

/// The key of a path in the queue's indexes. Within one exposure, keys nest as their paths do.
pub fn index_key(exposure_key: &str, path: &str) -> String {
    [exposure_key, "\0", path.trim_end_matches('/')].concat()
}

/// The start of the index keys in one exposure. That of a pool does not depend on its keeper.
pub fn exposure_key(owner: PeerId, exposure: &ExposureId, pool: Option<Serial>) -> String {
    match pool {
        Some(pool) => format!("{pool}{}", exposure.path.key()),
        None => format!("{owner}{}", exposure.key()),
    }
}

/// The id under which the owner keeps the receipt for one part of the write `id`. Part 0 is the
/// write's own step, and the others are its descendants.
pub fn receipt_id(id: Serial, part: usize) -> String {
    format!("{id}-{part}")
}

impl QueuedWrite {
    pub fn is_refused(&self) -> bool {
        self.refusal.is_some()
    }

    pub fn was_made_with(&self, user: &UserName, token: &Limit) -> bool {
        self.user == *user && self.limit.as_ref().is_some_and(|limit| limit.is_same_as(token))
    }

    /// The write's own path, and then the target if it is a move.
    pub fn paths(&self) -> impl Iterator<Item = &VoPath> {
        [&self.place.path].into_iter().chain(&self.to)
    }

    /// Writes that have the same key are replayed in order.
    pub fn exposure_key(&self) -> String {
        exposure_key(self.owner, &self.place.exposure, self.pool)
    }

    /// The index key of each of [`QueuedWrite::paths`].
    pub fn keys(&self) -> impl Iterator<Item = String> {
        let suffix = if self.changes_only_attributes() { ATTRIBUTES_SUFFIX } else { "" };
        self.tree_keys().map(move |key| key + suffix)
    }

    /// As [`QueuedWrite::keys`], but each key covers everything below its path, whatever the step.
    pub fn tree_keys(&self) -> impl Iterator<Item = String> {
        self.paths().map(|path| self.key_of(path))
    }

    /// The index keys of the folders that get a new ETag from this write.
    pub(super) fn folder_keys(&self) -> Vec<String> {
        if self.changes_only_attributes() || self.step.is_cancel() {
            return Vec::new();
        }
        self.paths().filter_map(VoPath::parent).map(|folder| self.key_of(&folder)).collect()
    }

    fn key_of(&self, path: &VoPath) -> String {
        index_key(&self.exposure_key(), path.key())
    }

    /// Later writes must follow a cancellation as they would follow the change that it cancels.
    fn changes_only_attributes(&self) -> bool {
        matches!(self.step, Step::Patch { .. } | Step::Unlock { .. }) && !self.step.is_cancel()
    }

    pub fn writes_a_file(&self) -> bool {
        matches!(self.step, Step::Write { .. } | Step::Touch)
    }

    pub fn backdates_a_file(&self) -> bool {
        let modified = match &self.step {
            Step::Write { modified, .. } => *modified,
            Step::Patch { patch, base: Some(_) } => patch.modified,
            _ => None,
        };
        modified.is_some_and(|seconds| seconds < self.made.as_second() - 1)
    }

    pub fn has_contents(&self) -> bool {
        matches!(self.step, Step::Write { .. })
    }

    /// The ETag that clients see for a new file or folder until its owner has it.
    pub fn provisional_etag(&self) -> Option<ETag> {
        self.provisional_entry.as_ref()?.meta.etag
    }

    /// Whether this gives a file a free name in its own folder, as some editors do when they save.
    pub fn moves_a_file_aside(&self) -> bool {
        matches!(self.step, Step::Move { base: Some(_), replaces: None, .. })
            && self.to.as_ref().is_some_and(|to| to.parent() == self.place.path.parent())
    }

    pub(super) fn bases(&self) -> impl Iterator<Item = ETag> {
        self.step.bases().chain(self.descendants.iter().filter_map(|(_, base)| *base))
    }

    /// The bytes in the data file, without its holes.
    pub(super) fn size(&self) -> u64 {
        match &self.step {
            Step::Write { size, delta: Some(delta), .. } if !delta.is_partial => {
                (delta.kept + delta.body_length()).min(*size)
            }
            step => step.body_length(),
        }
    }

    pub(super) fn action_name(&self) -> &'static str {
        match self.step {
            Step::Write { .. } | Step::Touch => "write",
            Step::MakeFolder => "make_folder",
            Step::Delete { .. } => "delete",
            Step::Move { .. } => "move",
            Step::Patch { .. } => "set_properties",
            Step::Unlock { .. } if self.step.is_cancel() => "cancel",
            Step::Unlock { .. } => "unlock",
        }
    }
}
