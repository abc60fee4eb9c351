//! Answers the calls that pools make to an offer.

use std::collections::BTreeSet;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use voms::{Role, UserName};

use super::{Offer, Offers};
use crate::{
    error::{Kind, Result, blocking},
    rpc::{
        branch::{BranchAction, BranchAnswer, BranchCall, MAX_NAMES_PER_FRAME, read_object},
        frame::Frame,
    },
    shard::{Capacity, MAX_OBJECT_BYTES, ObjectName},
    streams::{ByteStream, TryStream, from_blocking_iter, stream_of},
};

/// The memory that one user's objects may take here before they are on the disk.
const UPLOAD_BUDGET_KIB: usize = 16 << 10;

/// The user whose pool makes a call to an offer.
pub enum Borrower {
    /// This peer's own user.
    Owner,
    Other(UserName, BTreeSet<Role>),
}

impl Offers {
    /// Waits for memory to receive an object. Each user has a separate budget, so that one who
    /// sends slowly delays nobody else.
    async fn reserve_memory(
        &self,
        borrower: &Borrower,
        length: usize,
    ) -> Option<OwnedSemaphorePermit> {
        let Borrower::Other(user, _) = borrower else { return None };
        let budget = self.upload_budgets.get_or(user.clone(), || Semaphore::new(UPLOAD_BUDGET_KIB));
        budget.acquire_many_owned((length.min(MAX_OBJECT_BYTES) >> 10) as u32).await.ok()
    }

    pub async fn serve(
        &self,
        borrower: &Borrower,
        call: BranchCall,
        body: ByteStream,
    ) -> Result<(BranchAnswer, TryStream<Frame>)> {
        let offer = self
            .get(call.offer)
            .ok_or_else(|| Kind::Unavailable.because("the lender no longer offers this space"))?;
        // Only puts need this. A user who may no longer store here can still move their shards
        // away.
        let may_store = !offer.is_withdrawn()
            && match borrower {
                Borrower::Owner => true,
                Borrower::Other(_, roles) => offer.is_open_to(roles),
            };
        let mut memory = None;
        let mut object = Bytes::new();
        if let BranchAction::Put(_, length) = call.action {
            if !may_store {
                return Err(Kind::Full
                    .because("the offer is withdrawn, or not open to you: see `vofs offer list`"));
            }
            memory = self.reserve_memory(borrower, length).await;
            object = read_object(body, length).await?;
        }
        blocking(move || {
            let _memory = memory;
            answer(&offer, call, &object, may_store)
        })
        .await
    }
}

/// `object` is the body of a put. This blocks.
fn answer(
    offer: &Offer,
    call: BranchCall,
    object: &[u8],
    may_store: bool,
) -> Result<(BranchAnswer, TryStream<Frame>)> {
    let folder = offer.pool_folder(&call.secret)?;
    let without_body = |answer| Ok((answer, stream_of([])));
    match call.action {
        BranchAction::Put(name, _) => {
            offer.put(&folder, &name, object)?;
            without_body(BranchAnswer::Done)
        }
        BranchAction::Get(name) => match folder.get(&name) {
            Some(bytes) => Ok((BranchAnswer::Found(bytes.len()), stream_of([Frame::Data(bytes)]))),
            None => without_body(BranchAnswer::Missing),
        },
        BranchAction::Delete(names) => {
            for name in &names {
                offer.delete(&folder, name)?;
            }
            without_body(BranchAnswer::Done)
        }
        BranchAction::List(group) => {
            let to_frames = |names: Vec<ObjectName>| {
                let frames = names.chunks(MAX_NAMES_PER_FRAME).map(|batch| Frame::json(&batch));
                stream_of(frames.collect::<Vec<_>>())
            };
            let frames = from_blocking_iter(folder.list(group)?).map_ok(to_frames).try_flatten();
            Ok((BranchAnswer::Done, frames.boxed()))
        }
        BranchAction::Capacity => {
            let capacity = Capacity { withdrawn: !may_store, ..offer.capacity()? };
            without_body(BranchAnswer::Capacity(capacity))
        }
    }
}
