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

/// A call that is silent for `QUIET` has its peer pinged, and fails if that takes `PING` too.
const QUIET: Duration = Duration::from_millis(750);
const PING: Duration = Duration::from_secs(2);
/// A ping waits behind a large upload on a slow line, so such a call outlasts this many failures.
const BULK_PATIENCE: u32 = 10;
const BULK_BYTES: u64 = 256 << 10;
/// Below the time after which a peer closes an idle connection.
const IDLE: Duration = Duration::from_secs(45);
const MAX_IDLE_PER_PEER: usize = 32;

pub struct RpcClient {
    pub me: PeerId,
    tls: Arc<Tls>,
    replica: Arc<Replica>,
    idle: Mutex<HashMap<PeerId, Vec<(Instant, Connection)>>>,
    /// Peers that stopped answering. Calls to them fail at once until a ping gets through.
    hung: Mutex<HashSet<PeerId>>,
}

/// The value of a call, and whatever follows it.
pub struct Answer<T> {
    pub value: T,
    /// The other peer's position in the authority's log.
    pub seen: u64,
    pub rest: TryStream<Frame>,
}

impl RpcClient {
    pub fn new(me: PeerId, tls: Arc<Tls>, replica: Arc<Replica>) -> Arc<Self> {
        Arc::new(Self { me, tls, replica, idle: Mutex::default(), hung: Mutex::default() })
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
        if self.hung.lock().contains(&peer) {
            return Err(self.away(peer, "it does not answer"));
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
            self.watch(peer, &sent, self.exchange(peer, &call, body.boxed())).await?;
        let rest =
            stream::try_unfold((self.clone(), answer.rest), move |(rpc, mut rest)| async move {
                let frame = rpc.watch(peer, &AtomicU64::new(0), rest.try_next()).await?;
                Ok(frame.map(|frame| (frame, (rpc, rest))))
            });
        Ok(Answer { rest: rest.boxed(), ..answer })
    }

    /// A call with nothing after the request or the reply. When it returns, this peer's VO state
    /// has all that the other's had, so a change that it made is in force here.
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

    /// Returns `keeper_answer`, unless `exposure` is a pool and its keeper is unreachable. Then this
    /// calls `ask` for each standby in turn, and returns the answer of the first that is reachable.
    /// If none is, the error is the keeper's. Use it only for requests that change nothing.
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

    /// A call whose answer goes on for good, and says something at least each [`wire::HEARTBEAT`].
    pub async fn subscribe(
        self: &Arc<Self>,
        peer: PeerId,
        request: Request,
    ) -> Result<TryStream<Frame>> {
        let call = Call::new(self.replica.snapshot().head, None, request);
        let answer: Answer<()> =
            self.watch(peer, &AtomicU64::new(0), self.exchange(peer, &call, stream_of([]))).await?;
        let silent = self.away(peer, "it does not answer");
        let frames = stream::try_unfold((answer.rest, silent), async |(mut rest, silent)| {
            let frame = timeout(3 * wire::HEARTBEAT, rest.try_next())
                .await
                .map_err(|_| silent.clone())??;
            Ok(frame.map(|frame| (frame, (rest, silent))))
        });
        Ok(frames.boxed())
    }

    /// Whether `peer` answers, within two seconds. A refusal is an answer.
    pub async fn ping(self: &Arc<Self>, peer: PeerId) -> Result<()> {
        let call = Call::new(0, None, Request::Ping);
        let ping = async { self.exchange::<()>(peer, &call, stream_of([])).await?.finish().await };
        timeout(PING, ping).await.unwrap_or_else(|_| Err(self.away(peer, "it does not answer")))
    }

    pub async fn open_link(&self, peer: PeerId) -> Result<Stream> {
        dial(&self.replica.addresses(peer), &ca::server_name(peer), self.tls.gossip_client()).await
    }

    /// Whether a new connection to `peer` can be made, whatever the open ones say.
    pub async fn knock(&self, peer: PeerId) -> Result<()> {
        self.dial_for_calls(peer).await.map(drop)
    }

    async fn dial_for_calls(&self, peer: PeerId) -> Result<Stream> {
        dial(&self.replica.addresses(peer), &ca::server_name(peer), self.tls.call_client()).await
    }

    /// Which member listens at `address`.
    pub async fn identify(&self, address: &str) -> Result<PeerId> {
        let stream = dial(&[address.into()], ca::ANY_PEER, self.tls.call_client()).await?;
        tls::peer_of(stream.get_ref().1)
            .ok_or_else(|| Kind::Invalid.because(format_args!("{address} is not a peer")))
    }

    /// Closes the connections that nobody has used for a while.
    pub fn sweep(&self) {
        self.idle.lock().retain(|_, connections| {
            connections
                .retain(|(since, connection)| since.elapsed() < IDLE && connection.is_ready());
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
            since.elapsed() < IDLE && connection.is_ready()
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
                connect(stream.map_err(|error| self.away(peer, error))?).await?
            }
        };
        let rpc = self.clone();
        let answer =
            exchange(&mut connection, call, body, move |cause| rpc.away(peer, cause)).await;
        let rpc = self.clone();
        tokio::spawn(async move {
            // Ready again once the reply has been read to its end.
            if connection.ready().await.is_ok() {
                let mut idle = rpc.idle.lock();
                let idle = idle.entry(peer).or_default();
                idle.extend((idle.len() < MAX_IDLE_PER_PEER).then(|| (Instant::now(), connection)));
            }
        });
        answer
    }

    /// Waits for `work` for as long as `peer` is alive, however slow it is. `sent` counts the bytes
    /// that the call has sent.
    async fn watch<T>(
        self: &Arc<Self>,
        peer: PeerId,
        sent: &AtomicU64,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let silence = async {
            let mut failures = 0;
            loop {
                sleep(QUIET).await;
                let before = sent.load(Ordering::Relaxed);
                let away = self.ping(peer).await.err().filter(|error| error.is_offline());
                failures = if sent.load(Ordering::Relaxed) == before && away.is_some() {
                    failures + 1
                } else {
                    0
                };
                if let Some(error) =
                    away.filter(|_| failures > if before > BULK_BYTES { BULK_PATIENCE } else { 0 })
                {
                    self.mark_hung(peer);
                    return error;
                }
            }
        };
        tokio::select! {
            biased;
            done = work => done,
            error = silence => Err(error),
        }
    }

    fn mark_hung(self: &Arc<Self>, peer: PeerId) {
        if !self.hung.lock().insert(peer) {
            return;
        }
        self.idle.lock().remove(&peer);
        let rpc = self.clone();
        tokio::spawn(async move {
            // A quick failure ends this too: callers can then find it out for themselves.
            loop {
                let started = Instant::now();
                if rpc.ping(peer).await.is_ok() || started.elapsed() < QUIET {
                    break;
                }
            }
            rpc.hung.lock().remove(&peer);
        });
    }

    fn away(&self, peer: PeerId, cause: impl std::fmt::Display) -> Error {
        let snapshot = self.replica.snapshot();
        let whose = snapshot
            .state
            .peer(peer)
            .map(|record| format!("{}'s ", record.user))
            .unwrap_or_default();
        Kind::Unavailable.because(format_args!(
            "{whose}peer {peer:.8} is unreachable ({cause}): try again later"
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

/// One call on an open connection. `broken` words a failure of the connection itself.
pub async fn exchange<T: DeserializeOwned>(
    connection: &mut Connection,
    call: &Call,
    body: TryStream<Frame>,
    broken: impl Fn(hyper::Error) -> Error + Send + 'static,
) -> Result<Answer<T>> {
    // The connection would go on sending after a refusal, or after the caller has gone. The body
    // then ends in an error, never cleanly, so that a part is not taken for the whole.
    let ended = tokio_util::sync::CancellationToken::new();
    let _ends = ended.clone().drop_guard();
    let body = stream::try_unfold((body, ended), async |(mut body, ended)| {
        let frame = ended.run_until_cancelled(body.try_next()).await;
        let frame =
            frame.unwrap_or_else(|| Err(Kind::Unavailable.because("the call was given up")))?;
        Ok(frame.map(|frame| (frame, (body, ended))))
    });
    let request = http::Request::post(wire::CALL_PATH).header(http::header::HOST, ca::ANY_PEER);
    let request = request.body(frame::encode(stream_of([Frame::json(call)]).chain(body).boxed()));
    let request = request.map_err(|cause| Kind::Internal.because(cause))?;
    let response = connection.send_request(request).await.map_err(&broken)?;
    let bytes = http_body_util::BodyDataStream::new(response.into_body()).map_err(broken);
    let mut rest = frame::decode(bytes.boxed());
    let Reply { seen, value } = rest.try_next().await?.ok_or_else(frame::unexpected)?.parse()?;
    Ok(Answer { value, seen, rest })
}
