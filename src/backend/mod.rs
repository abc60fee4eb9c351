//! The operations that every file store supports. A backend knows nothing of HTTP fronts or of
//! other backends.
//!
//! Each operation is one call, with its conditions, so that the owner can check and act in one
//! step, and a small operation costs one round trip.

mod attributes;
mod conditions;
mod delta;
mod etag;
mod incoming;
mod range_lock;
mod replay;
mod same_file;
mod search;
mod tracking;
mod types;

use std::{fs::File, ops::Range};

use async_trait::async_trait;
pub use attributes::{Attributes, Inspection, LeftOut, LocalAttributes, Omissions, precise_time};
use bytes::Bytes;
pub use conditions::{Conditions, IfItem, IfTest, RequestId, Tags, Validator};
pub use delta::Delta;
pub use etag::ETag;
use futures_util::{StreamExt, TryStreamExt};
pub use incoming::{TreeItem, malformed_copy, next_data, read_tree, split_upload, verify_body};
pub use range_lock::{HoldLocks, LockAnswer, LockFamily, RangeLock};
pub use replay::{BatchedWrite, Conflict, FileDetails, Replay, Replayed, Step, UploadPart};
pub use search::{Search, Tag};
pub use tracking::{FileIdentity, Lineage, Track, Tracked};
pub use types::*;
use voms::{PeerId, VoPath};

use crate::{
    error::{Cause, Kind, Result},
    pep::{Move, Permit},
    streams::{ByteStream, TryStream, into_blocking_sink, stream_of},
};

/// The rights needed to begin each operation; any one in a list is enough. The entry peer and the
/// owner both check these, and the owner then checks what depends on its disk.
pub mod needs {
    use voms::Right::{self, *};

    /// A user with only the insert right sees only the uploads that they have begun.
    pub const STAT: &[Right] = &[List, Insert];
    pub const LIST: &[Right] = &[List];
    pub const READ: &[Right] = &[Read];
    pub const WRITE: &[Right] = &[Write, Insert];
    pub const CREATE: &[Right] = &[Insert];
    pub const MAKE_FOLDER: &[Right] = &[Insert, Reserve];
    pub const DELETE: &[Right] = &[Delete];
    pub const LOCK: &[Right] = &[Read, Write, Insert];
    /// Whoever could have made a change may cancel it.
    pub const CANCEL: &[Right] = &[Write, Insert, Delete];
}

#[async_trait]
pub trait Backend: Send + Sync {
    async fn stat(&self, permit: &Permit) -> Result<Entry>;

    /// Returns the path's own entry and, for a folder, the children that the user may list, in
    /// batches.
    async fn list(&self, permit: &Permit) -> Result<(Entry, TryStream<Vec<Entry>>)>;

    async fn space(&self, permit: &Permit) -> Result<Space>;

    async fn read(&self, permit: &Permit, request: Read) -> Result<(Opened, ByteStream)>;

    /// Opens the current version as a file on this machine, if it is one or can cheaply become one.
    async fn open_local(&self, _: &Permit) -> Result<Option<(Meta, File)>> {
        Ok(None)
    }

    /// Reads `range`, which is within the file, of the version `meta`.
    async fn read_range(&self, permit: &Permit, meta: Meta, range: Range<u64>) -> Result<Bytes> {
        read_range_at_owner(self, permit, meta, range).await
    }

    /// Takes, renews or releases the locks of a mount.
    async fn hold_locks(&self, permit: &Permit, _: HoldLocks) -> Result<LockAnswer> {
        Err(Cause::Protocol.because(format_args!("nothing keeps locks on {}", permit.path())))
    }

    /// Computes the checksum where the file is stored, so that its contents need not be
    /// transferred.
    async fn checksum(&self, permit: &Permit) -> Result<Checksum> {
        checksum_by_reading(self, permit).await
    }

    async fn inspect(&self, _: &Permit) -> Result<Inspection> {
        Ok(Inspection::default())
    }

    /// Returns the paths below the folder that match `search` and that the user may list. `None`
    /// means that there is no index, and the caller must walk the folders.
    async fn search(&self, _: &Permit, _: &Search) -> Result<Option<TryStream<(VoPath, Meta)>>> {
        Ok(None)
    }

    /// The locks on, above and below the path that the user may lift.
    async fn locks(&self, _: &Permit) -> Result<TryStream<Lock>> {
        Ok(stream_of([]))
    }

    /// Releases the locks that cover the path, whoever holds them, and returns them.
    async fn lift_locks(&self, _: &Permit) -> Result<Vec<Lock>> {
        Ok(Vec::new())
    }

    /// Asks whether the path still holds the same file or folder as before. Only its owner can
    /// tell.
    async fn track(&self, permit: &Permit, _: Track) -> Result<Tracked> {
        Err(Cause::Protocol.because(format_args!("nothing keeps track of {}", permit.path())))
    }

    /// Creates or replaces a file atomically and durably.
    async fn write(&self, permit: &Permit, request: Write, body: ByteStream) -> Result<Done>;

    async fn edit(&self, permit: &Permit, conditions: Conditions, edit: Edit) -> Result<Done>;

    /// Moves or copies between two paths of this backend.
    async fn transfer(&self, from: &Permit, to: &Permit, request: Transfer) -> Result<Done>;

    /// Streams a file or a tree with its properties, for another backend's [`Backend::import`].
    async fn export(&self, permit: &Permit, request: Transfer) -> Result<TryStream<Piece>>;

    /// Builds a hidden copy from an export, and puts it in place once it is complete and durable.
    async fn import(
        &self,
        permit: &Permit,
        request: Transfer,
        pieces: TryStream<Piece>,
    ) -> Result<Done>;
}

/// What an owner does for other peers' caches, beyond serving files.
#[async_trait]
pub trait OwnerBackend: Backend {
    /// See [`Owners::replay`].
    async fn replay(
        &self,
        permit: &Permit,
        to: Option<&Permit>,
        replay: Replay,
        body: ByteStream,
    ) -> Result<Replayed>;

    /// See [`Owners::replay_upload`].
    async fn replay_upload(
        &self,
        permit: &Permit,
        parts: TryStream<UploadPart>,
    ) -> Result<Replayed>;

    /// See [`Owners::replay_batch`].
    async fn replay_batch(&self, writes: Vec<BatchedWrite>) -> Result<Vec<Result<Replayed>>>;

    /// Registers a one-shot notification, for the permit's entry peer, of the next change in the
    /// folder at its path.
    async fn watch(&self, permit: &Permit);
}

/// The calls that a cache makes to owners, beyond the file operations.
#[async_trait]
pub trait Owners: Backend {
    /// Applies a write that was queued while the owner was unreachable. `to` is the target of a
    /// move.
    async fn replay(
        &self,
        permit: &Permit,
        to: Option<&Permit>,
        replay: Replay,
        body: ByteStream,
    ) -> Result<Replayed>;

    /// As [`Owners::replay`], for a write whose contents are sent before it is described.
    async fn replay_upload(
        &self,
        permit: &Permit,
        parts: TryStream<UploadPart>,
    ) -> Result<Replayed>;

    /// Whether `owner` has [`Capability::Mounts`](crate::state::Capability).
    fn serves_mounts(&self, owner: PeerId) -> bool;

    /// Applies writes by one user to one exposure, with shared syncs. Each has its own answer.
    async fn replay_batch(&self, writes: Vec<BatchedWrite>) -> Result<Vec<Result<Replayed>>>;

    /// Succeeds if `owner` answers.
    async fn ping(&self, owner: PeerId) -> Result<()>;

    /// The folders of `owner` that have changed since this peer listed them or read from them.
    async fn changes(&self, owner: PeerId) -> Result<TryStream<Vec<Place>>>;
}

/// Fails if the version `meta` has been replaced. A file that was appended to on its owner's disk
/// counts as the same, as it does for a program that has it open there.
pub async fn read_range_at_owner(
    backend: &(impl Backend + ?Sized),
    permit: &Permit,
    meta: Meta,
    range: Range<u64>,
) -> Result<Bytes> {
    let request = Read { range: Some(ByteRange::of(&range)), ..Read::default() };
    let (opened, bytes) = backend.read(permit, request).await?;
    let now = opened.meta;
    let has_only_grown = permit.layer().exposure.pool.is_none()
        && now.created == meta.created
        && now.modified > now.created + 1
        && now.size > meta.size;
    if opened.range() != range || (now.etag != meta.etag && !has_only_grown) {
        return Err(replaced_while_open(permit.path()));
    }
    Ok(bytes.try_collect::<Vec<_>>().await?.concat().into())
}

pub fn replaced_while_open(path: &VoPath) -> crate::error::Error {
    Cause::ChangedWhileRead.because(format_args!("{path} was replaced while it was open"))
}

pub async fn checksum_by_reading(
    backend: &(impl Backend + ?Sized),
    permit: &Permit,
) -> Result<Checksum> {
    let (Opened { meta, .. }, bytes) = backend.read(permit, Read::default()).await?;
    if meta.is_folder() {
        return Err(Cause::IsFolder.because(format_args!("{} is a folder", permit.path())));
    }
    let add = |hasher: &mut blake3::Hasher, chunks: Vec<Bytes>| {
        for chunk in &chunks {
            hasher.update(chunk);
        }
        Ok(())
    };
    let (mut hasher, last) =
        into_blocking_sink(blake3::Hasher::new(), bytes, Bytes::len, add).await?;
    add(&mut hasher, last)?;
    Ok(Checksum::from(&hasher))
}

/// Moves or copies from one backend to another. A move deletes the source only once the copy is
/// durable, and only if the source has not changed since it was copied.
pub async fn copy_across(
    (source, from): (&dyn Backend, &Permit),
    (target, to): (&dyn Backend, &Permit),
    request: Transfer,
) -> Result<Done> {
    if request.overwrite {
        same_file::check_apart((source, from), (target, to)).await?;
    }
    let exported = std::sync::Arc::new(std::sync::OnceLock::new());
    let note = exported.clone();
    let pieces = source.export(from, request.clone()).await?.inspect(move |piece| {
        if let Ok(Piece::End { fingerprint, .. }) = piece {
            note.get_or_init(|| *fingerprint);
        }
    });
    let pieces =
        if request.moving { checked_for_move(pieces.boxed(), from, to) } else { pieces.boxed() };
    let mut copy = request.clone();
    if let Some(request_id) = &mut copy.conditions.request_id {
        request_id.is_first_half = request.moving;
    }
    let done = target.import(to, copy, pieces).await?;
    if request.moving {
        let kept = format!("{} was copied to {}, and is kept too", from.path(), to.path());
        let fingerprint = exported.get().copied().ok_or_else(|| {
            Kind::Conflict.because(format_args!("{kept}: the copy may be incomplete"))
        })?;
        let delete = Edit::Delete { unchanged: Some(fingerprint) };
        let tokens = request.conditions.tokens_only();
        let conditions = Conditions { request_id: request.conditions.request_id, ..tokens };
        source.edit(from, conditions, delete).await.map_err(|e| e.about(kept))?;
    }
    Ok(done)
}

/// Fails the stream if the move would widen anyone's access. The check runs here because neither
/// owner sees both paths.
fn checked_for_move(pieces: TryStream<Piece>, from: &Permit, to: &Permit) -> TryStream<Piece> {
    let from = from.clone();
    let to = to.clone();
    let mut policies = Move::new(&from, &to, true).policy_check();
    let mut folders: Vec<VoPath> = Vec::new();
    let mut is_top_folder = false;
    let mut check = move |piece: &Piece| -> Result<()> {
        match piece {
            Piece::Enter { entry, .. } => {
                let is_folder = entry.meta.is_folder();
                let path = match folders.last() {
                    Some(folder) => folder.join(&entry.name)?,
                    None => {
                        is_top_folder = is_folder;
                        Move::new(&from, &to, is_folder).check_entries()?;
                        from.path().clone()
                    }
                };
                policies.check(&path)?;
                folders.extend(is_folder.then_some(path));
            }
            Piece::Leave => drop(folders.pop()),
            // Check again, in case a denial was added during a long move.
            Piece::End { .. } => Move::new(&from, &to, is_top_folder).check_entries()?,
            Piece::Data(_) => {}
        }
        Ok(())
    };
    pieces.map(move |piece| piece.and_then(|piece| check(&piece).and(Ok(piece)))).boxed()
}
