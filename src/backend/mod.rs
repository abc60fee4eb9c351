//! What every store of files can do. A backend knows nothing of HTTP fronts or of other backends.
//!
//! Each operation is one call, with its conditions, so that the owner can check and act in one
//! step, and a small operation costs one round trip.

mod conditions;
mod types;

use async_trait::async_trait;
use bytes::Bytes;
pub use conditions::{Conditions, IfItem, IfTest, Tags, Validator};
use futures_util::{StreamExt, stream::BoxStream};
pub use types::*;
use voms::Right;

use crate::{error::Result, pep::Permit};

/// A stream that ends only when it is complete. Anything else is an error item.
pub type Flow<T> = BoxStream<'static, Result<T>>;

/// A flow of what is already at hand.
pub fn flow_of<T: Send + 'static>(
    items: impl IntoIterator<Item = T, IntoIter: Send + 'static>,
) -> Flow<T> {
    futures_util::stream::iter(items.into_iter().map(Ok)).boxed()
}

/// Breaks `flow` off as soon as `permit` has none of `rights`.
pub fn while_permitted<T: 'static>(
    flow: Flow<T>,
    permit: &Permit,
    rights: &'static [Right],
) -> Flow<T> {
    let permit = permit.clone();
    flow.map(move |item| permit.require_any(rights).and(item)).boxed()
}

/// The rights of which one is needed to begin each operation. The entry peer and the owner both
/// check these; the owner then checks what depends on its disk.
pub mod needs {
    use voms::Right::{self, *};

    /// With `i` alone, a user sees only the uploads that they have begun.
    pub const STAT: &[Right] = &[List, Insert];
    pub const LIST: &[Right] = &[List];
    pub const READ: &[Right] = &[Read];
    pub const WRITE: &[Right] = &[Write, Insert];
    pub const CREATE: &[Right] = &[Insert];
    pub const MAKE_FOLDER: &[Right] = &[Insert, Reserve];
    pub const DELETE: &[Right] = &[Delete];
}

#[async_trait]
pub trait Backend: Send + Sync {
    async fn stat(&self, permit: &Permit) -> Result<Entry>;

    /// The entry itself and, for a folder, those in it that the user may list, in batches.
    async fn list(&self, permit: &Permit) -> Result<(Entry, Flow<Vec<Entry>>)>;

    async fn read(&self, permit: &Permit, request: Read) -> Result<(Opened, Flow<Bytes>)>;

    /// Creates or replaces a file, whole and durably, or changes nothing.
    async fn write(&self, permit: &Permit, request: Write, body: Flow<Bytes>) -> Result<Done>;

    async fn edit(&self, permit: &Permit, conditions: Conditions, edit: Edit) -> Result<Done>;

    /// Moves or copies between two paths of this backend.
    async fn transfer(&self, from: &Permit, to: &Permit, request: Transfer) -> Result<Done>;

    /// A file or a tree with its properties, for another backend's [`Backend::import`].
    async fn export(&self, permit: &Permit, request: Transfer) -> Result<Flow<Piece>>;

    /// Builds what was exported out of sight, and puts it in place once it is whole and durable.
    async fn import(&self, permit: &Permit, request: Transfer, pieces: Flow<Piece>)
    -> Result<Done>;
}

/// Moves or copies from one backend to another. The source goes only once the copy is durable, and
/// only if it is still what was copied.
pub async fn relay(
    (source, from): (&dyn Backend, &Permit),
    (target, to): (&dyn Backend, &Permit),
    request: Transfer,
) -> Result<Done> {
    let exported = std::sync::Arc::new(std::sync::OnceLock::new());
    let note = exported.clone();
    let pieces = source.export(from, request.clone()).await?.inspect(move |piece| {
        if let Ok(Piece::End { fingerprint }) = piece {
            note.get_or_init(|| *fingerprint);
        }
    });
    let done = target.import(to, request.clone(), pieces.boxed()).await?;
    if request.moving {
        let kept = format!("{} was copied to {}, and is kept too", from.path(), to.path());
        let fingerprint = exported.get().copied().ok_or_else(|| {
            crate::error::Kind::Conflict.because(format_args!("{kept}: the copy may be incomplete"))
        })?;
        let delete = Edit::Delete { unchanged: Some(fingerprint) };
        source
            .edit(from, request.conditions.tokens_only(), delete)
            .await
            .map_err(|e| e.about(kept))?;
    }
    Ok(done)
}
