//! A branch on an offer: the calls that a pool makes, and how the offer's peer answers them.

use std::{
    collections::BTreeSet,
    sync::{Arc, Weak},
};

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, TryStreamExt, future::ready};
use serde::{Deserialize, Serialize};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use voms::{PeerId, Role, Secret, Serial, UserName};

use super::{Offers, World};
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
/// Of one user's objects, on their way to the disk.
const ARRIVING_KIB: usize = 16 << 10;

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
    Other(UserName, BTreeSet<Role>),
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

impl Offers {
    /// Each user has a share of their own, so that one who sends slowly holds up no other.
    async fn admit(&self, borrower: &Borrower, length: usize) -> Option<OwnedSemaphorePermit> {
        let Borrower::Other(user, _) = borrower else { return None };
        let share = {
            let mut arriving = self.arriving.lock();
            arriving.retain(|_, share| share.strong_count() > 0);
            let share = arriving.get(user).and_then(Weak::upgrade);
            let share = share.unwrap_or_else(|| Arc::new(Semaphore::new(ARRIVING_KIB)));
            arriving.insert(user.clone(), Arc::downgrade(&share));
            share
        };
        share.acquire_many_owned((length.min(MAX_OBJECT_BYTES) >> 10) as u32).await.ok()
    }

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
            && !matches!(borrower, Borrower::Other(_, roles) if !offer.is_open_to(roles));
        let (bytes, share) = match call.action {
            Action::Put(..) if !is_open => {
                return Err(Kind::Full.because("it is withdrawn, or not open to you"));
            }
            Action::Put(_, length) => {
                let share = self.admit(borrower, length).await;
                (object(body, length).await?, share)
            }
            _ => (Bytes::new(), None),
        };
        blocking(move || {
            let (_share, folder) =
                (share, Folder(offer.root()?.join(&call.pass.fingerprint()[..32])));
            let just = |answer| (answer, flow_of([]));
            Ok(match call.action {
                Action::Put(name, _) => {
                    offer.put(&folder, &name, &bytes).map(|()| just(ShelfAnswer::Done))?
                }
                Action::Get(name) => match folder.get(&name) {
                    Some(bytes) => (ShelfAnswer::Found(bytes.len()), flow_of([Frame::Data(bytes)])),
                    None => just(ShelfAnswer::Missing),
                },
                Action::Delete(names) => {
                    names.iter().try_for_each(|name| offer.delete(&folder, name))?;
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
