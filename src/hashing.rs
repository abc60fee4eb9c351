//! Limits how much of the machine the slow hashing of passwords can take.

use tokio::sync::Semaphore;

use crate::error::{Kind, Result, blocking};

/// One hash at a time leaves the other cores, and all but 19 MiB, to everyone else.
static HASHER: Semaphore = Semaphore::const_new(1);
static WAITING: Semaphore = Semaphore::const_new(512);

/// Runs `work`, which hashes passwords, when its turn comes.
pub async fn hashing<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let busy = || Kind::Throttled.because("too many sign-ins are under way: try again shortly");
    let _place = WAITING.try_acquire().map_err(|_| busy())?;
    let turn = HASHER.acquire().await.map_err(|_| busy())?;
    blocking(move || {
        let _turn = turn;
        work()
    })
    .await
}
