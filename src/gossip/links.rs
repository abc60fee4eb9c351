//! The streams that carry gossip. Either end may have dialled, and both ends send, so a peer that
//! cannot be dialled still receives every update.

use std::{collections::HashMap, io, sync::Arc, time::Duration};

use ::gossip::{Id, MAX_FRAME};
use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufWriter},
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    time::timeout,
};
use tokio_util::{
    codec::{Decoder, LengthDelimitedCodec},
    sync::{CancellationToken, DropGuard},
};
use voms::{PeerId, Serial};

use super::{Gossip, Outbox};
use crate::{jobs::Jobs, rpc::RpcClient, state::Replica};

/// Neighbours send something every few seconds. An idle link is closed, and dialled again for the
/// next frame. After a partition, that recovers sooner than waiting for TCP to time out.
const IDLE_TIMEOUT: Duration = Duration::from_secs(12);
const QUEUE_BYTES: usize = 8 << 20;
const MAX_LINKS_PER_PEER: usize = 3;

struct Outgoing {
    frames: mpsc::UnboundedReceiver<(Bytes, OwnedSemaphorePermit)>,
    /// Cancelled when a newer link to the same peer replaces this one.
    evicted: CancellationToken,
}

struct Link {
    id: Serial,
    queue: mpsc::UnboundedSender<(Bytes, OwnedSemaphorePermit)>,
    capacity: Arc<Semaphore>,
    _evict_on_drop: DropGuard,
}

pub struct Links {
    gossip: Gossip,
    replica: Arc<Replica>,
    rpc: Arc<RpcClient>,
    jobs: Jobs,
    /// The newest link to each peer comes last.
    open: Mutex<HashMap<PeerId, Vec<Link>>>,
}

impl Links {
    pub fn start(
        gossip: Gossip,
        replica: Arc<Replica>,
        rpc: Arc<RpcClient>,
        mut outbox: Outbox,
        jobs: Jobs,
    ) -> Arc<Self> {
        let links = Arc::new(Self { gossip, replica, rpc, jobs, open: Mutex::default() });
        let sender = links.clone();
        links.jobs.spawn(async move {
            while let Some((peer, frame)) = outbox.recv().await {
                sender.send(peer, frame);
            }
        });
        links
    }

    /// Opens a link to `peer`, unless there is one.
    pub fn dial(self: &Arc<Self>, peer: PeerId) {
        if self.open.lock().contains_key(&peer) {
            return;
        }
        let links = self.clone();
        let (id, queue) = self.register(peer);
        self.jobs.spawn(async move {
            match links.rpc.open_link(peer).await {
                Ok(stream) => links.exchange_frames(peer, stream, queue).await,
                Err(error) => tracing::debug!("no gossip with {peer}: {error}"),
            }
            links.close(peer, id).await;
        });
    }

    /// Exchanges gossip on a stream that `peer` opened, until the stream ends.
    pub async fn accept(&self, peer: PeerId, stream: impl AsyncRead + AsyncWrite) {
        let (id, queue) = self.register(peer);
        self.exchange_frames(peer, stream, queue).await;
        self.close(peer, id).await;
    }

    /// If the link's queue is full, the frame is dropped, and the protocol recovers it.
    fn send(self: &Arc<Self>, peer: PeerId, frame: Bytes) {
        self.dial(peer);
        if let Some(link) = self.open.lock().get(&peer).and_then(|links| links.last())
            && let Ok(capacity) =
                link.capacity.clone().try_acquire_many_owned(64 + frame.len() as u32)
        {
            let _ = link.queue.send((frame, capacity));
        }
    }

    fn register(&self, peer: PeerId) -> (Serial, Outgoing) {
        let id = Serial::random();
        let (queue, frames) = mpsc::unbounded_channel();
        let mut open = self.open.lock();
        let links = open.entry(peer).or_default();
        if links.len() >= MAX_LINKS_PER_PEER {
            links.remove(0);
        }
        let evicted = CancellationToken::new();
        links.push(Link {
            id,
            queue,
            capacity: Semaphore::new(QUEUE_BYTES).into(),
            _evict_on_drop: evicted.clone().drop_guard(),
        });
        (id, Outgoing { frames, evicted })
    }

    async fn close(&self, peer: PeerId, id: Serial) {
        let was_last = {
            let mut open = self.open.lock();
            let links = open.entry(peer).or_default();
            links.retain(|link| link.id != id);
            links.is_empty() && open.remove(&peer).is_some()
        };
        if was_last {
            self.gossip.submit(move |driver| driver.node.link_down(driver.now(), Id(peer.0))).await;
        }
    }

    async fn exchange_frames(
        &self,
        peer: PeerId,
        stream: impl AsyncRead + AsyncWrite,
        queue: Outgoing,
    ) {
        let (reader, writer) = tokio::io::split(stream);
        let mut snapshots = self.replica.snapshots();
        let removed =
            async { drop(snapshots.wait_for(|snapshot| snapshot.state.is_removed(peer)).await) };
        tokio::select! {
            biased;
            () = removed => {}
            () = queue.evicted.clone().cancelled_owned() => {}
            ended = write(writer, queue) => tracing::debug!("the link to {peer} ended: {ended:?}"),
            ended = self.read(peer, reader) => tracing::debug!("the link from {peer} ended: {ended:?}"),
        }
    }

    async fn read(&self, peer: PeerId, reader: impl AsyncRead) -> io::Result<()> {
        let from = Id(peer.0);
        self.gossip.submit(move |driver| driver.node.link_up(driver.now(), from)).await;
        // The core counts a frame that is somewhat too long. A far longer one ends the link.
        let mut codec = LengthDelimitedCodec::builder().max_frame_length(2 * MAX_FRAME).new_codec();
        let mut reader = std::pin::pin!(reader);
        let mut buffer = BytesMut::new();
        loop {
            while let Some(frame) = codec.decode(&mut buffer)? {
                self.gossip
                    .submit(move |driver| driver.node.receive(driver.now(), from, &frame))
                    .await;
            }
            buffer.reserve(4096);
            if timeout(IDLE_TIMEOUT, reader.read_buf(&mut buffer)).await?? == 0 {
                return Ok(());
            }
        }
    }
}

async fn write(writer: impl AsyncWrite, mut queue: Outgoing) -> io::Result<()> {
    let mut writer = std::pin::pin!(BufWriter::new(writer));
    while let Some((frame, _capacity)) = queue.frames.recv().await {
        writer.write_u32(frame.len() as u32).await?;
        writer.write_all(&frame).await?;
        if queue.frames.is_empty() {
            writer.flush().await?;
        }
    }
    Ok(())
}
