//! The backend for other peers' exposures. It checks each right before it calls the owner, and
//! trusts the owner for its own files only.

use std::sync::Arc;

use async_trait::async_trait;
use futures_util::{StreamExt, TryStreamExt, future::ready, stream};
use serde::de::DeserializeOwned;
use voms::{PeerId, Right, VoPath};

use super::{
    Answer, RpcClient,
    frame::{self, Frame},
    wire::{BatchItem, Operation, Request},
};
use crate::{
    backend::{
        Backend, BatchedWrite, Checksum, Conditions, Done, Edit, Entry, HoldLocks, Inspection,
        Lock, LockAnswer, Meta, Opened, Owners, Piece, Place, Read, Replay, Replayed, Search,
        Space, Track, Tracked, Transfer, UploadPart, Write, needs,
    },
    error::Result,
    pep::{Permit, while_permitted},
    state::Capability,
    streams::{ByteStream, TryStream, stream_of},
};

pub struct Remote {
    pub rpc: Arc<RpcClient>,
    /// This peer caches what it reads, and so asks the owners to report changes.
    pub watch: bool,
}

/// An owner must not choose the name under which its entry appears in someone else's folder.
fn with_requested_name(permit: &Permit, entry: Entry) -> Entry {
    Entry { name: permit.path().name().unwrap_or_default().into(), ..entry }
}

impl Remote {
    async fn call<T: DeserializeOwned>(
        &self,
        permit: &Permit,
        rights: &'static [Right],
        operation: Operation,
        body: TryStream<Frame>,
    ) -> Result<Answer<T>> {
        permit.require_any(rights)?;
        let exposure = &permit.layer().exposure;
        let ask = |peer, operation: Operation, body| {
            let request = Request::File {
                at: Place::of(permit),
                operation: operation.into(),
                watch: self.watch,
            };
            self.rpc.call::<T>(peer, Some(permit.subject()), request, body)
        };
        let for_standbys = operation.is_read_only().then(|| operation.clone());
        let mut answer = ask(exposure.peer, operation, while_permitted(body, permit, rights)).await;
        if let Some(operation) = for_standbys {
            let ask_standby = |standby| ask(standby, operation.clone(), stream_of([]));
            answer = RpcClient::fall_back_to_standbys(exposure, answer, ask_standby).await;
        }
        let answer = answer?;
        Ok(Answer { rest: while_permitted(answer.rest, permit, rights), ..answer })
    }

    /// The locks are at the owner or keeper alone. No one right admits, so the caller has checked.
    async fn call_about_locks<T: DeserializeOwned>(
        &self,
        permit: &Permit,
        operation: Operation,
    ) -> Result<Answer<T>> {
        let request =
            Request::File { at: Place::of(permit), operation: operation.into(), watch: false };
        let owner = permit.layer().exposure.peer;
        self.rpc.call(owner, Some(permit.subject()), request, stream_of([])).await
    }
}

#[async_trait]
impl Backend for Remote {
    async fn stat(&self, permit: &Permit) -> Result<Entry> {
        let entry =
            self.call(permit, needs::STAT, Operation::Stat, stream_of([])).await?.finish().await?;
        Ok(with_requested_name(permit, entry))
    }

    async fn list(&self, permit: &Permit) -> Result<(Entry, TryStream<Vec<Entry>>)> {
        let answer = self.call(permit, needs::STAT, Operation::List, stream_of([])).await?;
        Ok((
            with_requested_name(permit, answer.value),
            answer.rest.and_then(|frame| ready(frame.parse())).boxed(),
        ))
    }

    async fn space(&self, permit: &Permit) -> Result<Space> {
        self.call(permit, needs::STAT, Operation::Space, stream_of([])).await?.finish().await
    }

    async fn read(&self, permit: &Permit, request: Read) -> Result<(Opened, ByteStream)> {
        let answer: Answer<Opened> =
            self.call(permit, needs::READ, Operation::Read(request), stream_of([])).await?;
        let range = answer.value.range();
        if range.start > range.end || range.end > answer.value.meta.size {
            return Err(frame::unexpected());
        }
        if range.is_empty() {
            return Ok((answer.finish().await?, stream_of([])));
        }
        Ok((answer.value, data_of_length(answer.rest, range.end - range.start)))
    }

    async fn checksum(&self, permit: &Permit) -> Result<Checksum> {
        self.call(permit, needs::READ, Operation::Checksum, stream_of([])).await?.finish().await
    }

    async fn inspect(&self, permit: &Permit) -> Result<Inspection> {
        self.call(permit, needs::READ, Operation::Inspect, stream_of([])).await?.finish().await
    }

    async fn track(&self, permit: &Permit, request: Track) -> Result<Tracked> {
        self.call(permit, needs::READ, Operation::Track(request), stream_of([]))
            .await?
            .finish()
            .await
    }

    async fn search(
        &self,
        permit: &Permit,
        search: &Search,
    ) -> Result<Option<TryStream<(VoPath, Meta)>>> {
        if permit.layer().exposure.pool.is_none() {
            return Ok(None);
        }
        let answer: Answer<()> = self
            .call(permit, needs::LIST, Operation::Search(search.clone()), stream_of([]))
            .await?;
        Ok(Some(answer.rest.and_then(|frame| ready(frame.parse())).boxed()))
    }

    async fn locks(&self, permit: &Permit) -> Result<TryStream<Lock>> {
        let answer: Answer<()> = self.call_about_locks(permit, Operation::Locks).await?;
        Ok(answer.rest.and_then(|frame| ready(frame.parse())).boxed())
    }

    async fn lift_locks(&self, permit: &Permit) -> Result<Vec<Lock>> {
        self.call_about_locks(permit, Operation::LiftLocks).await?.finish().await
    }

    async fn hold_locks(&self, permit: &Permit, request: HoldLocks) -> Result<LockAnswer> {
        let operation = Operation::HoldLocks(request);
        self.call(permit, needs::LOCK, operation, stream_of([])).await?.finish().await
    }

    async fn write(&self, permit: &Permit, request: Write, body: ByteStream) -> Result<Done> {
        let body = body.map_ok(Frame::Data).boxed();
        self.call(permit, needs::WRITE, Operation::Write(request), body).await?.finish().await
    }

    async fn edit(&self, permit: &Permit, conditions: Conditions, edit: Edit) -> Result<Done> {
        permit.require_any(edit.needs())?;
        let request = Request::File {
            at: Place::of(permit),
            operation: Operation::Edit { conditions, edit }.into(),
            watch: self.watch,
        };
        // A folder made by the reserve right changes the VO state, and `ask` waits for that.
        self.rpc.ask(permit.layer().exposure.peer, Some(permit.subject()), request).await
    }

    async fn transfer(&self, from: &Permit, to: &Permit, request: Transfer) -> Result<Done> {
        from.require_all(request.source_needs())?;
        to.require_any(needs::CREATE)?;
        let operation = Operation::Transfer { to: Place::of(to), request };
        self.call(from, needs::READ, operation, stream_of([])).await?.finish().await
    }

    async fn export(&self, permit: &Permit, request: Transfer) -> Result<TryStream<Piece>> {
        permit.require_all(request.source_needs())?;
        let answer: Answer<()> =
            self.call(permit, needs::READ, Operation::Export(request), stream_of([])).await?;
        Ok(answer.rest.and_then(|frame| ready(frame.into_piece())).boxed())
    }

    async fn import(
        &self,
        permit: &Permit,
        request: Transfer,
        pieces: TryStream<Piece>,
    ) -> Result<Done> {
        let body = pieces.map_ok(Frame::from).boxed();
        self.call(permit, needs::CREATE, Operation::Import(request), body).await?.finish().await
    }
}

#[async_trait]
impl Owners for Remote {
    async fn replay(
        &self,
        permit: &Permit,
        to: Option<&Permit>,
        replay: Replay,
        body: ByteStream,
    ) -> Result<Replayed> {
        let rights = replay.step.needs();
        let to = to.map(Place::of);
        let operation = if replay.step.needs_mount_support() {
            Operation::MountReplay { to, replay }
        } else if !replay.is_conditional {
            Operation::Replay { to, replay }
        } else if self.rpc.supports(permit.layer().exposure.peer, Capability::ConditionalReplay) {
            Operation::ConditionalReplay { to, replay }
        } else {
            Operation::Replay { to, replay: replay.for_first_release() }
        };
        self.call(permit, rights, operation, body.map_ok(Frame::Data).boxed()).await?.finish().await
    }

    async fn replay_upload(
        &self,
        permit: &Permit,
        parts: TryStream<UploadPart>,
    ) -> Result<Replayed> {
        let body = parts.map_ok(Frame::from).boxed();
        self.call(permit, needs::WRITE, Operation::ReplayUpload, body).await?.finish().await
    }

    fn serves_mounts(&self, owner: PeerId) -> bool {
        self.rpc.supports(owner, Capability::Mounts)
    }

    async fn replay_batch(&self, writes: Vec<BatchedWrite>) -> Result<Vec<Result<Replayed>>> {
        let Some(first) = writes.first().map(|write| write.permit.clone()) else {
            return Ok(Vec::new());
        };
        let count = writes.len();
        let mut body = Vec::new();
        let mut items = Vec::new();
        for write in writes {
            body.extend_from_slice(&write.body);
            let to = write.to.map(|to| to.path().clone());
            items.push(BatchItem { path: write.permit.path().clone(), to, replay: write.replay });
        }
        let operation = Operation::ReplayBatch(items).into();
        let request = Request::File { at: Place::of(&first), operation, watch: false };
        let owner = first.layer().exposure.peer;
        let body = stream_of([Frame::Data(body.into())]);
        let answer = self.rpc.call(owner, Some(first.subject()), request, body).await?;
        let answers: Vec<Result<Replayed>> = answer.finish().await?;
        if answers.len() == count { Ok(answers) } else { Err(frame::unexpected()) }
    }

    async fn ping(&self, owner: PeerId) -> Result<()> {
        self.rpc.ask(owner, None, Request::Ping).await
    }

    async fn changes(&self, owner: PeerId) -> Result<TryStream<Vec<Place>>> {
        Ok(self
            .rpc
            .subscribe(owner, Request::Changes)
            .await?
            .and_then(|frame| ready(frame.parse()))
            .boxed())
    }
}

/// The data in `frames`, which must be `length` bytes. The last of them are held back until the
/// owner has ended its reply, since a reader that has them all stops listening.
fn data_of_length(frames: TryStream<Frame>, length: u64) -> ByteStream {
    let next = async |(mut frames, remaining): (TryStream<Frame>, u64)| {
        if remaining == 0 {
            return Ok(None);
        }
        let data = frames.try_next().await?.ok_or_else(frame::unexpected)?.into_data()?;
        let remaining = remaining.checked_sub(data.len() as u64).ok_or_else(frame::unexpected)?;
        if remaining == 0 && frames.try_next().await?.is_some() {
            return Err(frame::unexpected());
        }
        Ok(Some((data, (frames, remaining))))
    };
    stream::try_unfold((frames, length), next).boxed()
}
