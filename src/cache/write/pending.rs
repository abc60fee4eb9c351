//! A change that has passed the rules, and its conversion to a queued write.

use jiff::Timestamp;
use voms::{Serial, VoPath};

use crate::{
    backend::{Conditions, ETag, Entry, FileDetails, Meta, Place, Step, Transfer},
    cache::{
        owners::{needs_owner, owner_of},
        stores::{EarlyUpload, QueuedWrite, SignIn},
        view::CachedNode,
    },
    error::{Error, Kind, Result},
    namespace::NodeKind,
    pep::Permit,
};

pub struct PendingWrite {
    pub step: Step,
    /// The entry that the write replaces or changes.
    pub old: Option<Entry>,
    /// The id under which the change was sent, if its reply was lost.
    pub sent_as: Option<Serial>,
    /// See [`QueuedWrite`] for this field and the rest.
    pub to: Option<VoPath>,
    pub cancels: Option<Serial>,
    pub descendants: Vec<(VoPath, Option<ETag>)>,
    pub is_conditional: bool,
    pub early_upload: Option<EarlyUpload>,
}

impl PendingWrite {
    pub fn new(step: Step, old: Option<Entry>) -> Self {
        Self {
            step,
            old,
            sent_as: None,
            to: None,
            cancels: None,
            descendants: Vec::new(),
            is_conditional: false,
            early_upload: None,
        }
    }

    pub fn sent_as(self, sent_as: Option<Serial>) -> Self {
        Self { sent_as, ..self }
    }

    /// For a step that must act only on its base version.
    pub fn conditional(self) -> Self {
        Self { is_conditional: true, ..self }
    }

    /// For the step that puts a move or a copy at its target.
    pub fn for_target_of(self, request: &Transfer) -> Self {
        Self { is_conditional: !request.overwrite || request.target.bind_at_replay(), ..self }
    }

    /// The modification time of the entry that the write replaces or changes.
    pub fn old_time(&self) -> Option<Timestamp> {
        Timestamp::from_second(self.old.as_ref()?.meta.modified).ok()
    }

    pub fn into_queued(
        self,
        permit: &Permit,
        conditions: &Conditions,
        id: Serial,
        made: Timestamp,
    ) -> QueuedWrite {
        let Self { step, old, sent_as, to, cancels, descendants, is_conditional, early_upload } =
            self;
        let state = permit.vo_state();
        let user = state.user(permit.user());
        // A mount's password ends with the main one, so its writes are treated alike.
        let is_device = |id| {
            let mut devices = user.iter().flat_map(|user| &user.devices);
            devices.any(|device| device.id == id && !device.is_for_mount())
        };
        QueuedWrite {
            id,
            made,
            user: permit.user().clone(),
            limit: permit.subject().limit.clone(),
            sign_in: Some(match permit.subject().credential {
                None if permit.subject().is_from_ticket => SignIn::Ticket,
                None => SignIn::Home,
                Some(id) if is_device(id) => SignIn::Device(id),
                Some(id) => SignIn::Password(id),
            }),
            credentials_ended: user.and_then(|user| user.credentials_ended),
            owner: owner_of(permit),
            pool: permit.layer().exposure.pool.as_ref().map(|pool| pool.id),
            place: Place::of(permit),
            provisional_entry: provisional_entry(permit.path(), &step, old, id, made),
            step,
            to,
            cancels,
            descendants,
            lock_tokens: conditions.tokens.clone(),
            // A mount names the version that it saw as an editor does, and the last write wins.
            is_conditional: !permit.is_mount() && (is_conditional || conditions.bind_at_replay()),
            is_from_mount: permit.is_mount(),
            was_sent: sent_as.is_some(),
            refusal: None,
            early_upload,
        }
    }
}

/// The entry of the file or folder that `step` makes, if it makes one. Its ETag is the write's id.
fn provisional_entry(
    path: &VoPath,
    step: &Step,
    old: Option<Entry>,
    id: Serial,
    made: Timestamp,
) -> Option<Entry> {
    let (kind, size, modified) = match *step {
        Step::Write { size, modified, .. } => (NodeKind::File, size, modified),
        Step::Touch => (NodeKind::File, 0, None),
        Step::MakeFolder => (NodeKind::Folder, 0, None),
        _ => return None,
    };
    let old = old.unwrap_or_else(|| Entry::placeholder(path, kind, 0));
    let details = match *step {
        Step::Write { details, .. } => details,
        _ => FileDetails::default(),
    };
    let mut meta = Meta {
        kind,
        nanoseconds: details.nanoseconds,
        is_link: details.is_link,
        size,
        modified: modified.unwrap_or(made.as_second()),
        created: made.as_second(),
        etag: Some(ETag(u64::from_le_bytes(id.0))),
        ..old.meta
    };
    if let Some(mode) = details.mode {
        meta.set_mode(mode);
    }
    Some(Entry { meta, locks: Vec::new(), ..old })
}

/// A replay can replace only a file, and only with a file.
pub fn check_replaceable(
    target: &CachedNode,
    is_source_folder: bool,
    offline_error: &Error,
) -> Result<()> {
    if target.exists() && (is_source_folder || target.is_folder()) {
        let operation = "replacing a folder, or replacing a file with one,";
        return Err(needs_owner(offline_error.clone(), operation));
    }
    Ok(())
}

/// The error for a plan that no queued write can express.
pub fn cannot_be_queued(path: &VoPath) -> Error {
    Kind::Internal.because(format_args!(
        "this change to {path} cannot be queued: try again when its owner is reachable"
    ))
}
