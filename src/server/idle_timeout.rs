//! Times out a connection whose other end keeps the peer waiting: it sends no request, never finishes
//! its headers, or does not read the response. Time that the peer itself spends never counts.

use std::{
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use axum::body::Body;
use bytes::Bytes;
use http_body::{Frame, SizeHint};

use crate::net::hooks::StreamHooks;

/// How long the next request's headers may take to arrive.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// How long the other end may take to send or read more of a body.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(120);
const TICK: Duration = Duration::from_secs(5);

#[derive(Default)]
struct Activity {
    has_progressed: AtomicBool,
    /// The number of requests whose response has not been sent completely.
    open: AtomicUsize,
    /// The number of those that are waiting for the peer, and not for the other end.
    busy: AtomicUsize,
}

/// Each connection has one.
#[derive(Clone, Default)]
pub struct IdleTimeout(Arc<Activity>);

impl IdleTimeout {
    /// Completes when the other end has kept the peer waiting for too long.
    pub async fn timed_out(&self) {
        let Activity { has_progressed, open, busy } = &*self.0;
        let mut waited = Duration::ZERO;
        while waited < if open.load(Relaxed) > 0 { STALL_TIMEOUT } else { IDLE_TIMEOUT } {
            tokio::time::sleep(TICK).await;
            let is_alive = has_progressed.swap(false, Relaxed) || busy.load(Relaxed) > 0;
            waited = if is_alive { Duration::ZERO } else { waited + TICK };
        }
    }

    pub fn begin_request(&self) -> ActiveRequest {
        self.0.open.fetch_add(1, Relaxed);
        self.0.busy.fetch_add(1, Relaxed);
        ActiveRequest { activity: self.0.clone(), busy: true, body: Body::empty() }
    }
}

/// Tracks a request while it is handled, and then wraps the body of its response.
pub struct ActiveRequest {
    activity: Arc<Activity>,
    busy: bool,
    body: Body,
}

impl ActiveRequest {
    pub fn respond_with(mut self, body: Body) -> Self {
        self.body = body;
        self.set_busy(false);
        self
    }

    fn set_busy(&mut self, busy: bool) {
        match (std::mem::replace(&mut self.busy, busy), busy) {
            (false, true) => _ = self.activity.busy.fetch_add(1, Relaxed),
            (true, false) => _ = self.activity.busy.fetch_sub(1, Relaxed),
            _ => {}
        }
        self.activity.has_progressed.store(true, Relaxed);
    }
}

impl Drop for ActiveRequest {
    fn drop(&mut self) {
        self.set_busy(false);
        self.activity.open.fetch_sub(1, Relaxed);
    }
}

impl http_body::Body for ActiveRequest {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let frame = Pin::new(&mut self.body).poll_frame(cx);
        self.set_busy(frame.is_pending());
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// Each write to the socket counts as progress, so that a slow reader does not time out. Reads do not
/// count, because a client could then send its headers one byte at a time for ever.
impl StreamHooks for IdleTimeout {
    fn on_write(&self) {
        self.0.has_progressed.store(true, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, stream};
    use http_body_util::BodyExt;
    use tokio::{
        io::AsyncWriteExt,
        time::{Instant, sleep, timeout},
    };

    use super::*;
    use crate::net::hooks::Hooked;

    /// Returns seconds of virtual time, or `None` if there is no timeout within an hour.
    async fn timed_out_after(idle_timeout: &IdleTimeout) -> Option<u64> {
        let start = Instant::now();
        timeout(Duration::from_secs(3600), idle_timeout.timed_out()).await.ok()?;
        Some(start.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn only_the_time_that_the_other_end_takes_counts() {
        let idle_timeout = IdleTimeout::default();
        assert_eq!(timed_out_after(&idle_timeout).await, Some(60));

        let request = idle_timeout.begin_request();
        assert_eq!(timed_out_after(&idle_timeout).await, None);
        let slow_disk = stream::pending::<std::io::Result<Bytes>>();
        let mut answer = request.respond_with(Body::from_stream(slow_disk));
        assert_eq!(timed_out_after(&idle_timeout).await, Some(125));
        assert!(answer.frame().now_or_never().is_none());
        assert_eq!(timed_out_after(&idle_timeout).await, None);

        drop(answer);
        let mut socket = Hooked(tokio::io::sink(), idle_timeout.clone());
        tokio::spawn(async move {
            for _ in 0..10 {
                sleep(Duration::from_secs(49)).await;
                socket.write_all(b"slow").await.unwrap();
            }
        });
        assert!(matches!(timed_out_after(&idle_timeout).await, Some(550..=555)));
    }
}
