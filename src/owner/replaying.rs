//! Receives the writes that other peers replay, one at a time or in batches.

use futures_util::StreamExt;

use super::{
    Location, Owner, Receipt, Storage,
    rules::{ReplayRequest, plan_replay},
};
use crate::{
    backend::{
        BatchedWrite, Content, Delta, ETag, Meta, Replay, Replayed, Step, UploadPart, needs,
        split_upload, verify_body,
    },
    error::{Cause, Kind, Result},
    pep::{Permit, while_permitted},
    streams::{ByteStream, TryStream, stream_of},
};

fn request_for(permit: &Permit, to: Option<&Permit>, mut replay: Replay) -> Result<ReplayRequest> {
    // The owner takes no time from the future. It is fixed here, so that each plan is the same.
    replay.made = replay.made.clamp(jiff::Timestamp::UNIX_EPOCH, permit.now());
    permit.require_any(replay.step.needs())?;
    Ok(ReplayRequest { permit: permit.clone(), to: to.cloned(), replay })
}

impl<S: Storage> Owner<S> {
    pub(super) async fn replay_one(
        &self,
        permit: &Permit,
        to: Option<&Permit>,
        replay: Replay,
        body: ByteStream,
    ) -> Result<Replayed> {
        let mut request = request_for(permit, to, replay)?;
        let staged = self.stage_replayed(&mut request, body).await?;
        self.commit_replay(request, staged).await
    }

    pub(super) async fn replay_after_contents(
        &self,
        permit: &Permit,
        parts: TryStream<UploadPart>,
    ) -> Result<Replayed> {
        permit.require_any(needs::WRITE)?;
        let at = Location::of(permit);
        self.storage.check_takes_changes(&at).await?;
        // A larger file is sent again with its length, and so cannot fill the disk to no purpose.
        let top = Location::of(&permit.root());
        let top = self.storage.view(&top.clone(), move |tree| tree.resolve(&top)).await?;
        let max_bytes = self.storage.space(top).await?.available / 2;
        let parts = while_permitted(parts, permit, needs::WRITE);
        let (body, replay) = split_upload(parts, &at.path, max_bytes);
        let (staged, _) = self.storage.stage_file(&at, None, body).await?;
        let replay = replay.await.map_err(|_| Step::damaged(&at.path))?;
        self.commit_replay(request_for(permit, None, replay)?, Some(staged)).await
    }

    async fn commit_replay(
        &self,
        request: ReplayRequest,
        staged: Option<S::Staged>,
    ) -> Result<Replayed> {
        let planned = request.clone();
        let committed = self
            .commit(&request.permits(), staged, move |tree, locks| {
                plan_replay(tree, locks, &planned)
            })
            .await?;
        Ok(self.finish_replay(&request, committed).await)
    }

    pub(super) async fn replay_all(&self, writes: Vec<BatchedWrite>) -> Vec<Result<Replayed>> {
        let mut requests: Vec<Result<ReplayRequest>> = Vec::new();
        let mut commits = Vec::new();
        for BatchedWrite { permit, to, replay, body } in writes {
            let prepare = async {
                let mut request = request_for(&permit, to.as_ref(), replay)?;
                let staged = self.stage_replayed(&mut request, stream_of([body])).await?;
                let planned = request.clone();
                commits.push(self.prepare_commit(
                    &request.permits(),
                    staged,
                    move |tree, locks| plan_replay(tree, locks, &planned),
                ));
                Ok(request)
            };
            requests.push(prepare.await);
        }
        let mut results = self.storage.commit_all(commits).await.into_iter();
        let mut answers = Vec::new();
        for request in requests {
            let answer = async {
                let request = request?;
                let missing = || Err(Kind::Internal.because("a batch of writes was cut short"));
                let (receipt, result, tracked) = results.next().unwrap_or_else(missing)?;
                self.settle_tracked(tracked).await;
                Ok(self.finish_replay(&request, (receipt, result)).await)
            };
            answers.push(answer.await);
        }
        answers
    }

    async fn finish_replay(
        &self,
        request: &ReplayRequest,
        (receipt, result): (Receipt, Option<Meta>),
    ) -> Replayed {
        let replayed = receipt.complete(result);
        let removes = matches!(request.replay.step, Step::Delete { .. } | Step::Move { .. });
        let was_moved_aside = request.to.is_some()
            && replayed.conflict.as_ref().is_some_and(|conflict| conflict.kept_as.is_some());
        if removes && (replayed.applied || was_moved_aside) {
            self.state.end_reservations(&request.permit).await;
        }
        replayed
    }

    /// Receives the contents of a queued write, unless it is refused or was applied before. A write
    /// that has to wait is tried again and again, and its contents must not travel each time.
    async fn stage_replayed(
        &self,
        request: &mut ReplayRequest,
        body: ByteStream,
    ) -> Result<Option<S::Staged>> {
        let Step::Write { base, size, hash, delta, .. } = request.replay.step.clone() else {
            return Ok(None);
        };
        let at = Location::of(&request.permit);
        self.storage.check_takes_changes(&at).await?;
        if size > S::BUFFERED_BYTES || delta.is_some() {
            let state = self.state.clone();
            let request = request.clone();
            let is_repeated = self.storage.view(&at, move |tree| {
                plan_replay(tree, &state.locks, &request)?;
                Ok(tree.receipt(&request.receipt_key())?.is_some())
            });
            if is_repeated.await? {
                return Ok(None);
            }
        }
        let body = while_permitted(body, &request.permit, needs::WRITE);
        let Some(delta) = delta else {
            let body = verify_body(body, &at.path, Some(size), Some(hash));
            return Ok(Some(self.storage.stage_file(&at, Some(size), body).await?.0));
        };
        delta.check(&at.path, size)?;
        let body = verify_body(body, &at.path, Some(delta.body_length()), Some(hash));
        let (kept, is_other_version) = self.read_base(&request.permit, base, &delta).await?;
        // Changes that were laid over another version must not take its name.
        request.replay.is_conditional |= is_other_version;
        let contents = delta.apply(size, kept, body);
        let contents = while_permitted(contents.boxed(), &request.permit, needs::WRITE);
        Ok(Some(self.storage.stage_file(&at, Some(size), contents).await?.0))
    }

    /// The bytes that `delta` keeps, and whether they are from another version than `base`. That
    /// is so only if the writer has nothing better to send.
    async fn read_base(
        &self,
        permit: &Permit,
        base: Option<ETag>,
        delta: &Delta,
    ) -> Result<(ByteStream, bool)> {
        let Delta { kept, is_partial, .. } = *delta;
        if kept == 0 {
            return Ok((stream_of([]), false));
        }
        permit.require(voms::Right::Write)?;
        let replaced = Cause::BaseReplaced.because(format_args!(
            "{} was replaced or deleted by someone else while a part of it was edited here",
            permit.path()
        ));
        let refusal = replaced.clone();
        let may_read = permit.require(voms::Right::Read);
        let overwrites = delta.extents.first().is_some_and(|extent| extent.start < kept);
        let select = move |_: &_, meta: &Meta| {
            // Comparing guesses with a version that keeps only some bytes would reveal those.
            if overwrites || kept != meta.size || meta.etag != base {
                may_read?;
            }
            if meta.is_folder() || meta.is_link || (meta.etag != base && !is_partial) {
                return Err(refusal);
            }
            Ok(Content::Part(0..kept.min(meta.size)))
        };
        match self.storage.read(Location::of(permit), select).await {
            Ok((opened, bytes)) => Ok((bytes, opened.meta.etag != base)),
            Err(error) if error.kind == Kind::NotFound => Err(replaced),
            Err(error) => Err(error),
        }
    }
}
