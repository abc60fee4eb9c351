//! Calls an owner's backend directly, unless the test says that the call or its reply is lost.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use async_trait::async_trait;
use futures_util::StreamExt;
use parking_lot::Mutex;
use voms::PeerId;

use crate::{
    backend::{
        Backend, BatchedWrite, Conditions, Done, Edit, Entry, Opened, OwnerBackend, Owners, Piece,
        Place, Read, Replay, Replayed, Space, Transfer, UploadPart, Write,
    },
    error::{Cause, Kind, Result},
    local::DiskStorage,
    owner::Owner,
    pep::Permit,
    streams::{ByteStream, TryStream},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Loss {
    Request,
    Reply,
}

pub struct SimulatedNetwork {
    owners: HashMap<PeerId, Arc<Owner<DiskStorage>>>,
    /// These peers reach nobody, and nobody reaches them.
    pub partitioned: Mutex<HashSet<PeerId>>,
    /// After this many more changes, the next one suffers this loss, and its caller is cut off.
    pub planned_loss: Mutex<Option<(usize, Loss)>>,
}

impl SimulatedNetwork {
    pub fn new(owners: impl Iterator<Item = (PeerId, Arc<Owner<DiskStorage>>)>) -> Self {
        Self {
            owners: owners.collect(),
            partitioned: Mutex::default(),
            planned_loss: Mutex::default(),
        }
    }
}

pub struct FaultyTransport {
    pub net: Arc<SimulatedNetwork>,
    pub from: PeerId,
}

impl FaultyTransport {
    fn peer(&self, owner: PeerId) -> Result<&Owner<DiskStorage>> {
        let cut = self.net.partitioned.lock();
        if cut.contains(&self.from) || cut.contains(&owner) {
            Err(Cause::NotSent.because("cut off"))
        } else {
            Ok(&self.net.owners[&owner])
        }
    }

    fn owner(&self, permit: &Permit) -> Result<&Owner<DiskStorage>> {
        self.peer(permit.layer().exposure.peer)
    }

    async fn change<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        let loss = {
            let mut planned_loss = self.net.planned_loss.lock();
            let due = planned_loss.take_if(|(before, _)| *before == 0);
            if let Some((before, _)) = &mut *planned_loss {
                *before -= 1;
            }
            due
        };
        let Some((_, loss)) = loss else { return call.await };
        self.net.partitioned.lock().insert(self.from);
        if loss == Loss::Reply {
            let _ = call.await;
        }
        Err(Kind::Unavailable.because("lost"))
    }
}

#[async_trait]
impl Backend for FaultyTransport {
    async fn stat(&self, permit: &Permit) -> Result<Entry> {
        self.owner(permit)?.stat(permit).await
    }

    async fn list(&self, permit: &Permit) -> Result<(Entry, TryStream<Vec<Entry>>)> {
        self.owner(permit)?.list(permit).await
    }

    async fn space(&self, permit: &Permit) -> Result<Space> {
        self.owner(permit)?.space(permit).await
    }

    async fn read(&self, permit: &Permit, request: Read) -> Result<(Opened, ByteStream)> {
        self.owner(permit)?.read(permit, request).await
    }

    async fn write(&self, permit: &Permit, request: Write, body: ByteStream) -> Result<Done> {
        self.change(self.owner(permit)?.write(permit, request, body)).await
    }

    async fn edit(&self, permit: &Permit, conditions: Conditions, edit: Edit) -> Result<Done> {
        self.change(self.owner(permit)?.edit(permit, conditions, edit)).await
    }

    async fn transfer(&self, from: &Permit, to: &Permit, request: Transfer) -> Result<Done> {
        self.change(self.owner(from)?.transfer(from, to, request)).await
    }

    async fn export(&self, permit: &Permit, request: Transfer) -> Result<TryStream<Piece>> {
        self.owner(permit)?.export(permit, request).await
    }

    async fn import(
        &self,
        permit: &Permit,
        request: Transfer,
        pieces: TryStream<Piece>,
    ) -> Result<Done> {
        self.change(self.owner(permit)?.import(permit, request, pieces)).await
    }
}

#[async_trait]
impl Owners for FaultyTransport {
    async fn replay(
        &self,
        permit: &Permit,
        to: Option<&Permit>,
        replay: Replay,
        body: ByteStream,
    ) -> Result<Replayed> {
        self.change(self.owner(permit)?.replay(permit, to, replay, body)).await
    }

    async fn replay_upload(
        &self,
        permit: &Permit,
        parts: TryStream<UploadPart>,
    ) -> Result<Replayed> {
        self.change(self.owner(permit)?.replay_upload(permit, parts)).await
    }

    fn serves_mounts(&self, _: PeerId) -> bool {
        true
    }

    async fn replay_batch(&self, writes: Vec<BatchedWrite>) -> Result<Vec<Result<Replayed>>> {
        self.change(self.owner(&writes[0].permit)?.replay_batch(writes)).await
    }

    async fn ping(&self, owner: PeerId) -> Result<()> {
        self.peer(owner).map(drop)
    }

    /// Change notifications are only hints, so this sends none.
    async fn changes(&self, _: PeerId) -> Result<TryStream<Vec<Place>>> {
        Ok(futures_util::stream::pending().boxed())
    }
}
