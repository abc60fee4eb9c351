//! Notices a connection on which the other end keeps the peer waiting: it asks nothing, never
//! finishes its header, or does not take its answer. Time that the peer itself needs never counts.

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

/// For the next request's header to arrive.
const IDLE: Duration = Duration::from_secs(60);
/// For more of a body to be sent or taken.
pub const STALL: Duration = Duration::from_secs(120);
const TICK: Duration = Duration::from_secs(5);

#[derive(Default)]
struct State {
    moved: AtomicBool,
    /// Requests whose answers are not all handed over, and those of them that the peer is busy with.
    open: AtomicUsize,
    busy: AtomicUsize,
}

/// One for each connection.
#[derive(Clone, Default)]
pub struct IdleTimeout(Arc<State>);

impl IdleTimeout {
    /// Completes when the other end has kept the peer waiting for too long.
    pub async fn too_long(&self) {
        let (State { moved, open, busy }, mut waited) = (&*self.0, Duration::ZERO);
        while waited < if open.load(Relaxed) > 0 { STALL } else { IDLE } {
            tokio::time::sleep(TICK).await;
            let is_alive = moved.swap(false, Relaxed) || busy.load(Relaxed) > 0;
            waited = if is_alive { Duration::ZERO } else { waited + TICK };
        }
    }

    pub fn begin_request(&self) -> Exchange {
        self.0.open.fetch_add(1, Relaxed);
        self.0.busy.fetch_add(1, Relaxed);
        Exchange { state: self.0.clone(), busy: true, body: Body::empty() }
    }
}

/// A request under way, and then the body of its answer.
pub struct Exchange {
    state: Arc<State>,
    busy: bool,
    body: Body,
}

impl Exchange {
    pub fn answer_with(mut self, body: Body) -> Self {
        self.body = body;
        self.set_busy(false);
        self
    }

    fn set_busy(&mut self, busy: bool) {
        match (std::mem::replace(&mut self.busy, busy), busy) {
            (false, true) => _ = self.state.busy.fetch_add(1, Relaxed),
            (true, false) => _ = self.state.busy.fetch_sub(1, Relaxed),
            _ => {}
        }
        self.state.moved.store(true, Relaxed);
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.set_busy(false);
        self.state.open.fetch_sub(1, Relaxed);
    }
}

impl http_body::Body for Exchange {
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

/// Each write to the socket is a sign of life, so that a slow reader is not taken for a stalled one.
/// Reads are not: a header could be dripped in for ever.
impl StreamHooks for IdleTimeout {
    fn on_write(&self) {
        self.0.moved.store(true, Relaxed);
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

    /// In seconds of virtual time; none if it is not given up within an hour.
    async fn given_up_after(silence: &IdleTimeout) -> Option<u64> {
        let start = Instant::now();
        timeout(Duration::from_secs(3600), silence.too_long()).await.ok()?;
        Some(start.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn only_the_time_that_the_other_end_takes_counts() {
        let silence = IdleTimeout::default();
        assert_eq!(given_up_after(&silence).await, Some(60));

        let request = silence.begin_request();
        assert_eq!(given_up_after(&silence).await, None);
        let slow_disk = stream::pending::<std::io::Result<Bytes>>();
        let mut answer = request.answer_with(Body::from_stream(slow_disk));
        assert_eq!(given_up_after(&silence).await, Some(125));
        assert!(answer.frame().now_or_never().is_none());
        assert_eq!(given_up_after(&silence).await, None);

        drop(answer);
        let mut line = Hooked(tokio::io::sink(), silence.clone());
        tokio::spawn(async move {
            for _ in 0..10 {
                sleep(Duration::from_secs(49)).await;
                line.write_all(b"slow").await.unwrap();
            }
        });
        assert!(matches!(given_up_after(&silence).await, Some(550..=555)));
    }
}
