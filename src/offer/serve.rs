//! Answers the calls that pools make to an offer.

use std::{
    collections::BTreeSet,
    sync::{Arc, Weak},
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use voms::{Role, UserName};

use super::Offers;
use crate::{
    error::{Kind, Result, blocking},
    rpc::{
        branch::{Action, NAMES_AT_ONCE, ShelfAnswer, ShelfCall, object},
        frame::Frame,
    },
    shard::{Folder, MAX_OBJECT_BYTES, Name, Room},
    streams::{ByteStream, TryStream, from_blocking_iter, stream_of},
};

/// Of one user's objects, on their way to the disk.
const ARRIVING_KIB: usize = 16 << 10;

/// Who asks to store something.
pub enum Borrower {
    Owner,
    Other(UserName, BTreeSet<Role>),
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
        body: ByteStream,
    ) -> Result<(ShelfAnswer, TryStream<Frame>)> {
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
            let just = |answer| (answer, stream_of([]));
            Ok(match call.action {
                Action::Put(name, _) => {
                    offer.put(&folder, &name, &bytes).map(|()| just(ShelfAnswer::Done))?
                }
                Action::Get(name) => match folder.get(&name) {
                    Some(bytes) => {
                        (ShelfAnswer::Found(bytes.len()), stream_of([Frame::Data(bytes)]))
                    }
                    None => just(ShelfAnswer::Missing),
                },
                Action::Delete(names) => {
                    names.iter().try_for_each(|name| offer.delete(&folder, name))?;
                    just(ShelfAnswer::Done)
                }
                Action::List(group) => {
                    let frames = |names: Vec<Name>| {
                        stream_of(
                            names
                                .chunks(NAMES_AT_ONCE)
                                .map(|some| Frame::json(&some))
                                .collect::<Vec<_>>(),
                        )
                    };
                    (
                        ShelfAnswer::Done,
                        from_blocking_iter(folder.list(group)?)
                            .map_ok(frames)
                            .try_flatten()
                            .boxed(),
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
