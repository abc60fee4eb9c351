//! A branch on an offer: the calls that a pool makes, and how the offer's peer answers them.

use std::collections::BTreeSet;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, TryStreamExt, future::ready};
use serde::{Deserialize, Serialize};
use voms::{PeerId, Role, Secret, Serial};

use super::{Offers, World, offers::Offer};
use crate::{
    backend::{Flow, flow_of, pull},
    error::{Kind, Result, blocking},
    mesh::{
        frame::{self, Frame},
        wire::Request,
    },
    shard::{Folder, Group, MAX_OBJECT_BYTES, Name, Room, Shelf},
};

const NAMES_AT_ONCE: usize = 1000;
/// Objects on their way to the disk, in KiB.
static ARRIVING: tokio::sync::Semaphore = tokio::sync::Semaphore::const_new(64 << 10);

#[derive(Debug, Serialize, Deserialize)]
pub struct ShelfCall {
    offer: Serial,
    /// Its hash names the pool's folder, so only those with the pool's key get at that.
    pass: Secret,
    action: Action,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Action {
    /// With the length of the bytes that follow.
    Put(Name, usize),
    Get(Name),
    Delete(Vec<Name>),
    List(Group),
    Room,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ShelfAnswer {
    /// After a list, its batches follow.
    Done,
    /// The bytes follow.
    Found(usize),
    Missing,
    Room(Room),
}

/// Who asks to store something.
pub enum Borrower {
    Owner,
    With(BTreeSet<Role>),
}

/// Exactly `length` bytes.
async fn object(mut bytes: Flow<Bytes>, length: usize) -> Result<Bytes> {
    let mut object = BytesMut::with_capacity(length.min(MAX_OBJECT_BYTES));
    while let Some(chunk) = bytes.try_next().await? {
        if object.len() + chunk.len() > length.min(MAX_OBJECT_BYTES) {
            return Err(frame::unexpected());
        }
        object.extend_from_slice(&chunk);
    }
    (object.len() == length).then(|| object.freeze()).ok_or_else(frame::unexpected)
}

fn put(offer: &Offer, folder: &Folder, name: &Name, bytes: &[u8]) -> Result<()> {
    let (new, old) = (folder.weight_of_new(name, bytes.len()), folder.weight_of(name));
    let (limit, has_disk) = (
        offer.limit(name.group()),
        name.group() == Group::Notes || offer.room()?.free >= Some(new),
    );
    if !offer.account(|used| (has_disk && *used + new <= limit).then(|| *used += new).is_some())? {
        return Err(Kind::Full.because("it is full"));
    }
    let stored = folder.put(name, bytes);
    offer
        .account(|used| *used = used.saturating_sub(if stored.is_ok() { old } else { new }))
        .and(stored)
}

impl Offers {
    pub async fn serve(
        &self,
        borrower: &Borrower,
        call: ShelfCall,
        body: Flow<Bytes>,
    ) -> Result<(ShelfAnswer, Flow<Frame>)> {
        let offer = self
            .get(call.offer)
            .ok_or_else(|| Kind::Unavailable.because("it is no longer offered"))?;
        // Whoever may no longer store here can still take their shards away.
        let is_open = !offer.is_withdrawn()
            && !matches!(borrower, Borrower::With(roles) if !offer.is_open_to(roles));
        let (bytes, share) = match call.action {
            Action::Put(..) if !is_open => {
                return Err(Kind::Full.because("it is withdrawn, or not open to you"));
            }
            Action::Put(_, length) => {
                let share =
                    ARRIVING.acquire_many((length.min(MAX_OBJECT_BYTES) >> 10) as u32).await;
                (object(body, length).await?, share.ok())
            }
            _ => (Bytes::new(), None),
        };
        blocking(move || {
            let (_share, folder) =
                (share, Folder(offer.root()?.join(&call.pass.fingerprint()[..32])));
            let just = |answer| (answer, flow_of([]));
            Ok(match call.action {
                Action::Put(name, _) => {
                    put(&offer, &folder, &name, &bytes).map(|()| just(ShelfAnswer::Done))?
                }
                Action::Get(name) => match folder.get(&name)? {
                    Some(bytes) => (ShelfAnswer::Found(bytes.len()), flow_of([Frame::Data(bytes)])),
                    None => just(ShelfAnswer::Missing),
                },
                Action::Delete(names) => {
                    offer.account(|_| ())?;
                    for name in names {
                        let weight = folder.delete(&name)?;
                        offer.account(|used| *used = used.saturating_sub(weight))?;
                    }
                    just(ShelfAnswer::Done)
                }
                Action::List(group) => {
                    let frames = |names: Vec<Name>| {
                        flow_of(
                            names
                                .chunks(NAMES_AT_ONCE)
                                .map(|some| Frame::json(&some))
                                .collect::<Vec<_>>(),
                        )
                    };
                    (
                        ShelfAnswer::Done,
                        pull(folder.list(group)?).map_ok(frames).try_flatten().boxed(),
                    )
                }
                Action::Room => {
                    just(ShelfAnswer::Room(Room { withdrawn: !is_open, ..offer.room()? }))
                }
            })
        })
        .await
    }
}

pub struct OfferShelf {
    pub world: World,
    pub peer: PeerId,
    pub offer: Serial,
    pub pass: Secret,
}

impl OfferShelf {
    async fn call(
        &self,
        action: Action,
        body: Option<Bytes>,
    ) -> Result<(ShelfAnswer, Flow<Frame>)> {
        let call = ShelfCall { offer: self.offer, pass: self.pass.clone(), action };
        if self.peer == self.world.mesh.me {
            return self.world.offers.serve(&Borrower::Owner, call, flow_of(body)).await;
        }
        let answer = self
            .world
            .mesh
            .call(self.peer, None, Request::Shelf(call), flow_of(body.map(Frame::Data)))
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

    async fn list(&self, group: Group) -> Result<Flow<Vec<Name>>> {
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
