//! Calls between peers: their messages, the client that sends them, and the backend for other
//! peers' exposures. `server` answers them.

pub mod branch;
pub mod frame;
mod remote;
pub mod wire;

use std::{
    collections::{HashMap, HashSet},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use frame::Frame;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
pub use remote::Remote;
use serde::de::DeserializeOwned;
use tokio::time::{sleep, timeout};
use voms::{PeerId, ca};
use wire::{Call, Reply, Request};

use crate::{
    error::{Cause, Error, Kind, Result},
    namespace::{Exposure, MAX_STANDBYS},
    net::{
        Connection, Stream, connect, dial,
        tls::{self, Tls},
    },
    pep::Subject,
    state::{Capability, Replica},
    streams::{TryStream, stream_of},
};

/// When a call has been silent for this long, its peer is pinged. The call fails if the ping does.
const SILENCE_BEFORE_PING: Duration = Duration::from_millis(750);
const PING_TIMEOUT: Duration = Duration::from_secs(2);
/// A ping waits behind a large upload on a slow line, so such a call survives this many failed
/// pings.
const LARGE_UPLOAD_FAILED_PINGS: u32 = 10;
const LARGE_UPLOAD_BYTES: u64 = 256 << 10;
/// This must be shorter than the time after which the other peer closes an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(45);
const MAX_IDLE_PER_PEER: usize = 32;

pub struct RpcClient {
    pub me: PeerId,
    tls: Arc<Tls>,
    replica: Arc<Replica>,
    idle: Mutex<HashMap<PeerId, Vec<(Instant, Connection)>>>,
    /// Peers that stopped answering. Calls to them fail at once until a ping gets through.
    unresponsive: Mutex<HashSet<PeerId>>,
}

/// The value that a call returns, and the frames that follow it.
pub struct Answer<T> {
    pub value: T,
    /// The other peer's position in the authority's log.
    pub seen: u64,
    pub rest: TryStream<Frame>,
}

impl RpcClient {
    pub fn new(me: PeerId, tls: Arc<Tls>, replica: Arc<Replica>) -> Arc<Self> {
        Arc::new(Self { me, tls, replica, idle: Mutex::default(), unresponsive: Mutex::default() })
    }

    pub fn supports(&self, peer: PeerId, capability: Capability) -> bool {
        self.replica.has_capability(peer, capability)
    }

    /// Sends `request` on behalf of `subject`, or of this peer's own user, with `body` after it.
    pub async fn call<T: DeserializeOwned>(
        self: &Arc<Self>,
        peer: PeerId,
        subject: Option<&Subject>,
        request: Request,
        body: TryStream<Frame>,
    ) -> Result<Answer<T>> {
        if self.unresponsive.lock().contains(&peer) {
            return Err(self.unsent_error(peer, "it does not answer"));
        }
        if request.capability().is_some_and(|needed| !self.supports(peer, needed)) {
            return Err(Cause::Protocol.because(format_args!(
                "the peer {peer:.8} runs an earlier VOFS that cannot do this: upgrade it"
            )));
        }
        let call = Call::new(self.replica.snapshot().head, subject, request);
        let sent = Arc::new(AtomicU64::new(0));
        let counter = sent.clone();
        let body = body
            .inspect_ok(move |frame| _ = counter.fetch_add(frame.len() as u64, Ordering::Relaxed));
        let answer: Answer<T> =
            self.while_peer_responds(peer, &sent, self.exchange(peer, &call, body.boxed())).await?;
        let rest =
            stream::try_unfold((self.clone(), answer.rest), move |(rpc, mut rest)| async move {
                let frame =
                    rpc.while_peer_responds(peer, &AtomicU64::new(0), rest.try_next()).await?;
                Ok(frame.map(|frame| (frame, (rpc, rest))))
            });
        Ok(Answer { rest: rest.boxed(), ..answer })
    }

    /// Makes a call that has no frames after the request or the reply. It then waits for this
    /// peer's VO state to catch up with the other's, so that a change made by the call is in force
    /// here.
    pub async fn ask<T: DeserializeOwned>(
        self: &Arc<Self>,
        peer: PeerId,
        subject: Option<&Subject>,
        request: Request,
    ) -> Result<T> {
        let answer = self.call(peer, subject, request, stream_of([])).await?;
        let seen = answer.seen;
        let value = answer.finish().await?;
        self.replica.catch_up(seen).await;
        Ok(value)
    }

    /// Returns `keeper_answer`, unless `exposure` is a pool and its keeper is unreachable. Then
    /// this calls `ask` for each standby in turn, and returns the answer of the first that is
    /// reachable. If none is, the error is the keeper's. Use it only for requests that change
    /// nothing.
    pub async fn fall_back_to_standbys<T, F: Future<Output = Result<T>>>(
        exposure: &Exposure,
        keeper_answer: Result<T>,
        ask: impl Fn(PeerId) -> F,
    ) -> Result<T> {
        let keeper_error = match keeper_answer {
            Err(error) if error.is_offline() => error,
            answer => return answer,
        };
        let standbys = exposure.pool.as_ref().map_or(&[][..], |pool| &pool.standbys);
        for standby in standbys.iter().take(MAX_STANDBYS) {
            match ask(*standby).await {
                Err(error) if error.is_offline() => {}
                answer => return answer,
            }
        }
        Err(keeper_error)
    }

    /// Makes a call whose answer never ends. The other peer sends a frame at least once in each
    /// [`wire::HEARTBEAT`].
    pub async fn subscribe(
        self: &Arc<Self>,
        peer: PeerId,
        request: Request,
    ) -> Result<TryStream<Frame>> {
        let call = Call::new(self.replica.snapshot().head, None, request);
        let answer: Answer<()> = self
            .while_peer_responds(
                peer,
                &AtomicU64::new(0),
                self.exchange(peer, &call, stream_of([])),
            )
            .await?;
        let timeout_error = self.unreachable_error(peer, "it does not answer");
        let frames =
            stream::try_unfold((answer.rest, timeout_error), async |(mut rest, timeout_error)| {
                let frame = timeout(3 * wire::HEARTBEAT, rest.try_next())
                    .await
                    .map_err(|_| timeout_error.clone())??;
                Ok(frame.map(|frame| (frame, (rest, timeout_error))))
            });
        Ok(frames.boxed())
    }

    /// Checks that `peer` answers within two seconds. A refusal counts as an answer.
    pub async fn ping(self: &Arc<Self>, peer: PeerId) -> Result<()> {
        let call = Call::new(0, None, Request::Ping);
        let ping = async { self.exchange::<()>(peer, &call, stream_of([])).await?.finish().await };
        timeout(PING_TIMEOUT, ping)
            .await
            .unwrap_or_else(|_| Err(self.unreachable_error(peer, "it does not answer")))
    }

    pub async fn open_link(&self, peer: PeerId) -> Result<Stream> {
        dial(&self.replica.addresses(peer), &ca::server_name(peer), self.tls.gossip_client()).await
    }

    /// Checks that a new connection to `peer` can be made, even if some are open already.
    pub async fn check_connectable(&self, peer: PeerId) -> Result<()> {
        self.dial_for_calls(peer).await.map(drop)
    }

    async fn dial_for_calls(&self, peer: PeerId) -> Result<Stream> {
        dial(&self.replica.addresses(peer), &ca::server_name(peer), self.tls.call_client()).await
    }

    /// Finds out which peer listens at `address`.
    pub async fn identify(&self, address: &str) -> Result<PeerId> {
        let stream = dial(&[address.into()], ca::ANY_PEER, self.tls.call_client()).await?;
        tls::peer_of(stream.get_ref().1)
            .ok_or_else(|| Kind::Invalid.because(format_args!("{address} is not a peer")))
    }

    /// Closes the connections that nobody has used for a while.
    pub fn sweep(&self) {
        self.idle.lock().retain(|_, connections| {
            connections.retain(|(since, connection)| {
                since.elapsed() < IDLE_TIMEOUT && connection.is_ready()
            });
            !connections.is_empty()
        });
    }

    async fn exchange<T: DeserializeOwned>(
        self: &Arc<Self>,
        peer: PeerId,
        call: &Call,
        body: TryStream<Frame>,
    ) -> Result<Answer<T>> {
        let usable = |(since, connection): &(Instant, Connection)| {
            since.elapsed() < IDLE_TIMEOUT && connection.is_ready()
        };
        let pooled = self
            .idle
            .lock()
            .get_mut(&peer)
            .and_then(|idle| std::iter::from_fn(|| idle.pop()).find(usable));
        let mut connection = match pooled {
            Some((_, connection)) => connection,
            None => {
                let stream = self.dial_for_calls(peer).await;
                connect(stream.map_err(|error| self.unsent_error(peer, error))?).await?
            }
        };
        let rpc = self.clone();
        let answer =
            exchange(&mut connection, call, body, move |cause| rpc.unreachable_error(peer, cause))
                .await;
        let rpc = self.clone();
        tokio::spawn(async move {
            // The connection is ready again once the reply has been read to its end.
            if connection.ready().await.is_ok() {
                let mut idle = rpc.idle.lock();
                let idle = idle.entry(peer).or_default();
                if idle.len() < MAX_IDLE_PER_PEER {
                    idle.push((Instant::now(), connection));
                }
            }
        });
        // The other peer may pass on the failure of a call of its own, but this call was sent.
        answer.map_err(|error| Error {
            cause: error.cause.filter(|cause| *cause != Cause::NotSent),
            ..error
        })
    }

    /// Waits for `work` for as long as `peer` is alive, however slow it is. `sent` counts the bytes
    /// that the call has sent.
    async fn while_peer_responds<T>(
        self: &Arc<Self>,
        peer: PeerId,
        sent: &AtomicU64,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let unresponsive = async {
            let mut failed_pings = 0;
            loop {
                sleep(SILENCE_BEFORE_PING).await;
                let sent_before = sent.load(Ordering::Relaxed);
                let ping = self.ping(peer).await;
                let is_stalled = sent.load(Ordering::Relaxed) == sent_before;
                match ping {
                    Err(error) if error.is_offline() && is_stalled => {
                        failed_pings += 1;
                        if sent_before <= LARGE_UPLOAD_BYTES
                            || failed_pings > LARGE_UPLOAD_FAILED_PINGS
                        {
                            self.mark_unresponsive(peer);
                            return error;
                        }
                    }
                    _ => failed_pings = 0,
                }
            }
        };
        tokio::select! {
            biased;
            done = work => done,
            error = unresponsive => Err(error),
        }
    }

    fn mark_unresponsive(self: &Arc<Self>, peer: PeerId) {
        if !self.unresponsive.lock().insert(peer) {
            return;
        }
        self.idle.lock().remove(&peer);
        let rpc = self.clone();
        tokio::spawn(async move {
            // A ping that fails quickly ends this too, because calls then fail quickly by
            // themselves.
            loop {
                let started = Instant::now();
                if rpc.ping(peer).await.is_ok() || started.elapsed() < SILENCE_BEFORE_PING {
                    break;
                }
            }
            rpc.unresponsive.lock().remove(&peer);
        });
    }

    fn unsent_error(&self, peer: PeerId, cause: impl std::fmt::Display) -> Error {
        self.unreachable_error(peer, cause).with_cause(Cause::NotSent)
    }

    fn unreachable_error(&self, peer: PeerId, cause: impl std::fmt::Display) -> Error {
        let snapshot = self.replica.snapshot();
        let user_prefix = snapshot
            .state
            .peer(peer)
            .map(|record| format!("{}'s ", record.user))
            .unwrap_or_default();
        Kind::Unavailable.because(format_args!(
            "{user_prefix}peer {peer:.8} is unreachable ({cause}): try again later"
        ))
    }
}

impl<T> Answer<T> {
    /// The value of a call that sends nothing more. Reading to the end frees the connection.
    pub async fn finish(mut self) -> Result<T> {
        match self.rest.try_next().await? {
            None => Ok(self.value),
            Some(_) => Err(frame::unexpected()),
        }
    }
}

/// Makes one call on an open connection. `connection_error` converts a failure of the connection.
pub async fn exchange<T: DeserializeOwned>(
    connection: &mut Connection,
    call: &Call,
    body: TryStream<Frame>,
    connection_error: impl Fn(hyper::Error) -> Error + Send + 'static,
) -> Result<Answer<T>> {
    // Without this, the connection would go on sending after a refusal, or after the caller has
    // gone. A cancelled body ends in an error, so that the other peer does not take a part for the
    // whole.
    let cancelled = tokio_util::sync::CancellationToken::new();
    let _cancel_on_return = cancelled.clone().drop_guard();
    let body = stream::try_unfold((body, cancelled), async |(mut body, cancelled)| {
        let frame = cancelled.run_until_cancelled(body.try_next()).await;
        let frame =
            frame.unwrap_or_else(|| Err(Kind::Unavailable.because("the call was cancelled")))?;
        Ok(frame.map(|frame| (frame, (body, cancelled))))
    });
    let request = http::Request::post(wire::CALL_PATH).header(http::header::HOST, ca::ANY_PEER);
    let request = request.body(frame::encode(stream_of([Frame::json(call)]).chain(body).boxed()));
    let request = request.map_err(|cause| Kind::Internal.because(cause))?;
    let response = connection.send_request(request).await.map_err(&connection_error)?;
    let bytes = http_body_util::BodyDataStream::new(response.into_body()).map_err(connection_error);
    let mut rest = frame::decode(bytes.boxed());
    let Reply { seen, value } = rest.try_next().await?.ok_or_else(frame::unexpected)?.parse()?;
    Ok(Answer { value, seen, rest })
}
