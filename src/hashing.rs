//! Limits how much of the machine the slow hashing of passwords can take.

use tokio::sync::Semaphore;

use crate::error::{Kind, Result, blocking};

/// A hash takes one core and 19 MiB, so only one runs at a time in the process.
static RUNNING: Semaphore = Semaphore::const_new(1);
static WAITING: Semaphore = Semaphore::const_new(512);

/// Runs `work`, which hashes passwords, once no other hash is running.
pub async fn run_hash<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let busy = || Kind::Throttled.because("too many sign-ins are in progress: try again shortly");
    let _queued = WAITING.try_acquire().map_err(|_| busy())?;
    let permit = RUNNING.acquire().await.map_err(|_| busy())?;
    blocking(move || {
        let _permit = permit;
        work()
    })
    .await
}
