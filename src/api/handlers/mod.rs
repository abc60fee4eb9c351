//! The handlers of the API. Each translates a request into calls to the peer's parts.

pub mod access;
pub mod cache;
pub mod changes;
pub mod conflicts;
pub mod diagnostics;
pub mod exposures;
pub mod files;
pub mod locks;
pub mod mounts;
pub mod offers;
pub mod peers;
pub mod pools;
pub mod public;
pub mod symlinks;
pub mod tokens;
pub mod zip;

use axum::Json;

use super::types::Notes;
use crate::error::{Result, joined};

/// The response of a route that has nothing to report.
fn done() -> Result<Json<Notes>> {
    Ok(Json(Notes::default()))
}

/// Runs `work` in a task of its own, so that it finishes even if the client disconnects.
async fn run_detached<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    joined(tokio::spawn(work)).await
}
