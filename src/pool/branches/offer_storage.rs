//! Stores a branch's objects on a member's offer, by calling that member's peer.

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, future::ready};
use voms::{PeerId, Secret, Serial};

use crate::{
    error::Result,
    offer::Borrower,
    pool::PoolContext,
    rpc::{
        branch::{BranchAction, BranchAnswer, BranchCall, MAX_NAMES_PER_FRAME, read_object},
        frame::{self, Frame},
        wire::Request,
    },
    shard::{Capacity, ObjectGroup, ObjectName, ObjectStorage},
    streams::{TryStream, stream_of},
};

pub struct OfferStorage {
    pub context: PoolContext,
    pub peer: PeerId,
    pub offer: Serial,
    pub secret: Secret,
}

impl OfferStorage {
    async fn call(
        &self,
        action: BranchAction,
        body: Option<Bytes>,
    ) -> Result<(BranchAnswer, TryStream<Frame>)> {
        let call = BranchCall { offer: self.offer, secret: self.secret.clone(), action };
        if self.peer == self.context.rpc.me {
            return self.context.offers.serve(&Borrower::Owner, call, stream_of(body)).await;
        }
        let answer = self
            .context
            .rpc
            .call(self.peer, None, Request::Branch(call), stream_of(body.map(Frame::Data)))
            .await?;
        Ok((answer.value, answer.rest))
    }

    /// Makes a call whose answer has no body. Reading the answer to its end frees the connection.
    async fn ask(&self, action: BranchAction, body: Option<Bytes>) -> Result<BranchAnswer> {
        let (answer, mut rest) = self.call(action, body).await?;
        match rest.try_next().await? {
            None => Ok(answer),
            Some(_) => Err(frame::unexpected()),
        }
    }
}

#[async_trait]
impl ObjectStorage for OfferStorage {
    async fn put(&self, name: &ObjectName, bytes: Bytes) -> Result<()> {
        self.ask(BranchAction::Put(name.clone(), bytes.len()), Some(bytes)).await?;
        Ok(())
    }

    async fn get(&self, name: &ObjectName) -> Result<Option<Bytes>> {
        let (answer, rest) = self.call(BranchAction::Get(name.clone()), None).await?;
        let bytes = rest.and_then(|frame| ready(frame.into_data())).boxed();
        match answer {
            BranchAnswer::Found(length) => read_object(bytes, length).await.map(Some),
            BranchAnswer::Missing => {
                read_object(bytes, 0).await?;
                Ok(None)
            }
            _ => Err(frame::unexpected()),
        }
    }

    async fn delete(&self, names: Vec<ObjectName>) -> Result<()> {
        for batch in names.chunks(MAX_NAMES_PER_FRAME) {
            self.ask(BranchAction::Delete(batch.into()), None).await?;
        }
        Ok(())
    }

    async fn list(&self, group: ObjectGroup) -> Result<TryStream<Vec<ObjectName>>> {
        let (_, batches) = self.call(BranchAction::List(group), None).await?;
        Ok(batches.and_then(|frame| ready(frame.parse())).boxed())
    }

    async fn capacity(&self) -> Result<Capacity> {
        let BranchAnswer::Capacity(capacity) = self.ask(BranchAction::Capacity, None).await? else {
            return Err(frame::unexpected());
        };
        Ok(capacity)
    }
}
