//! The streams that carry gossip. Either end may have dialled, and both ends send, which is how a
//! peer that cannot be dialled still hears everything.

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

/// Neighbours speak every few seconds. A link silent for this long is closed, and dialled anew
/// when there is something to say, which is quicker than waiting for TCP after a partition.
const SILENCE: Duration = Duration::from_secs(12);
const QUEUE_BYTES: usize = 8 << 20;
const MAX_LINKS_PER_PEER: usize = 3;

struct Queue {
    frames: mpsc::UnboundedReceiver<(Bytes, OwnedSemaphorePermit)>,
    /// A newer link has taken this one's place.
    evicted: CancellationToken,
}

struct Link {
    id: Serial,
    queue: mpsc::UnboundedSender<(Bytes, OwnedSemaphorePermit)>,
    room: Arc<Semaphore>,
    _place: DropGuard,
}

pub struct Links {
    gossip: Gossip,
    replica: Arc<Replica>,
    rpc: Arc<RpcClient>,
    jobs: Jobs,
    /// Newest last.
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
        let (links, (id, queue)) = (self.clone(), self.register(peer));
        self.jobs.spawn(async move {
            match links.rpc.open_link(peer).await {
                Ok(stream) => links.carry(peer, stream, queue).await,
                Err(error) => tracing::debug!("no gossip with {peer}: {error}"),
            }
            links.close(peer, id).await;
        });
    }

    /// Carries gossip on a stream that `peer` opened.
    pub async fn accept(&self, peer: PeerId, stream: impl AsyncRead + AsyncWrite) {
        let (id, queue) = self.register(peer);
        self.carry(peer, stream, queue).await;
        self.close(peer, id).await;
    }

    /// A frame for which the link has no room is lost, and the protocol recovers it.
    fn send(self: &Arc<Self>, peer: PeerId, frame: Bytes) {
        self.dial(peer);
        if let Some(link) = self.open.lock().get(&peer).and_then(|links| links.last())
            && let Ok(room) = link.room.clone().try_acquire_many_owned(64 + frame.len() as u32)
        {
            let _ = link.queue.send((frame, room));
        }
    }

    fn register(&self, peer: PeerId) -> (Serial, Queue) {
        let (id, (queue, frames)) = (Serial::random(), mpsc::unbounded_channel());
        let mut open = self.open.lock();
        let links = open.entry(peer).or_default();
        if links.len() >= MAX_LINKS_PER_PEER {
            links.remove(0);
        }
        let evicted = CancellationToken::new();
        links.push(Link {
            id,
            queue,
            room: Semaphore::new(QUEUE_BYTES).into(),
            _place: evicted.clone().drop_guard(),
        });
        (id, Queue { frames, evicted })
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

    async fn carry(&self, peer: PeerId, stream: impl AsyncRead + AsyncWrite, queue: Queue) {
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
        // A frame somewhat too long is the core's to count. One far too long ends the link.
        let mut codec = LengthDelimitedCodec::builder().max_frame_length(2 * MAX_FRAME).new_codec();
        let (mut reader, mut buffer) = (std::pin::pin!(reader), BytesMut::new());
        loop {
            while let Some(frame) = codec.decode(&mut buffer)? {
                self.gossip
                    .submit(move |driver| driver.node.receive(driver.now(), from, &frame))
                    .await;
            }
            buffer.reserve(4096);
            if timeout(SILENCE, reader.read_buf(&mut buffer)).await?? == 0 {
                return Ok(());
            }
        }
    }
}

async fn write(writer: impl AsyncWrite, mut queue: Queue) -> io::Result<()> {
    let mut writer = std::pin::pin!(BufWriter::new(writer));
    while let Some((frame, _room)) = queue.frames.recv().await {
        writer.write_u32(frame.len() as u32).await?;
        writer.write_all(&frame).await?;
        if queue.frames.is_empty() {
            writer.flush().await?;
        }
    }
    Ok(())
}
