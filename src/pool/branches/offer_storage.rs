//! A branch that lies on a member's offer.

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, future::ready};
use voms::{PeerId, Secret, Serial};

use crate::pool::PoolContext;
use crate::{
    error::Result,
    offer::Borrower,
    rpc::{
        branch::{Action, NAMES_AT_ONCE, ShelfAnswer, ShelfCall, object},
        frame::{self, Frame},
        wire::Request,
    },
    shard::{Group, Name, Room, Shelf},
    streams::{TryStream, stream_of},
};

pub struct OfferShelf {
    pub context: PoolContext,
    pub peer: PeerId,
    pub offer: Serial,
    pub pass: Secret,
}

impl OfferShelf {
    async fn call(
        &self,
        action: Action,
        body: Option<Bytes>,
    ) -> Result<(ShelfAnswer, TryStream<Frame>)> {
        let call = ShelfCall { offer: self.offer, pass: self.pass.clone(), action };
        if self.peer == self.context.rpc.me {
            return self.context.offers.serve(&Borrower::Owner, call, stream_of(body)).await;
        }
        let answer = self
            .context
            .rpc
            .call(self.peer, None, Request::Shelf(call), stream_of(body.map(Frame::Data)))
            .await?;
        Ok((answer.value, answer.rest))
    }

    /// Reading to the end frees the connection.
    async fn ask(&self, action: Action, body: Option<Bytes>) -> Result<ShelfAnswer> {
        let (answer, mut rest) = self.call(action, body).await?;
        rest.try_next().await?.map_or(Ok(answer), |_| Err(frame::unexpected()))
    }
}

#[async_trait]
impl Shelf for OfferShelf {
    async fn put(&self, name: &Name, bytes: Bytes) -> Result<()> {
        self.ask(Action::Put(name.clone(), bytes.len()), Some(bytes)).await.map(drop)
    }

    async fn get(&self, name: &Name) -> Result<Option<Bytes>> {
        let (answer, rest) = self.call(Action::Get(name.clone()), None).await?;
        let bytes = rest.and_then(|frame| ready(frame.into_data())).boxed();
        match answer {
            ShelfAnswer::Found(length) => object(bytes, length).await.map(Some),
            ShelfAnswer::Missing => object(bytes, 0).await.map(|_| None),
            _ => Err(frame::unexpected()),
        }
    }

    async fn delete(&self, names: Vec<Name>) -> Result<()> {
        for some in names.chunks(NAMES_AT_ONCE) {
            self.ask(Action::Delete(some.into()), None).await?;
        }
        Ok(())
    }

    async fn list(&self, group: Group) -> Result<TryStream<Vec<Name>>> {
        Ok(self
            .call(Action::List(group), None)
            .await?
            .1
            .and_then(|frame| ready(frame.parse()))
            .boxed())
    }

    async fn room(&self) -> Result<Room> {
        let ShelfAnswer::Room(room) = self.ask(Action::Room, None).await? else {
            return Err(frame::unexpected());
        };
        Ok(room)
    }
}
