//! Answers calls from other peers. The certificate proves which peer is calling. Nothing else in a
//! call is trusted.

use std::sync::Arc;

use axum::response::Response;
use futures_util::{StreamExt, TryStreamExt, future::ready};
use serde::Serialize;
use voms::PeerId;

use super::{batch, body};
use crate::{
    audit::Event,
    auth,
    authority::HostedAuthority,
    backend::Place,
    error::{Error, Kind, Result},
    peer::{Peer, credentials},
    pep::Subject,
    rpc::{
        frame::{self, Frame},
        wire::{self, Call, Operation, Reply, Request},
    },
    streams::{ByteStream, TryStream, stream_of},
};

const MAX_ENROLMENT_BYTES: usize = 32 << 10;

/// `caller` is `None` for a peer that has come for its certificate.
pub async fn answer(
    peer: &Peer,
    caller: Option<PeerId>,
    head: &http::request::Parts,
    body: ByteStream,
) -> Response {
    let body = if caller.is_some() { body } else { body::at_most(body, MAX_ENROLMENT_BYTES) };
    let frames = dispatch(peer, caller, head, frame::decode(body)).await;
    Response::new(frame::encode(
        frames.unwrap_or_else(|error| futures_util::stream::iter([Err(error)]).boxed()),
    ))
}

fn reply(peer: &Peer, value: impl Serialize) -> TryStream<Frame> {
    stream_of([Frame::json(&Reply { seen: peer.network.replica.snapshot().head, value })])
}

fn hosted_authority(peer: &Peer) -> Result<&Arc<HostedAuthority>> {
    peer.authority
        .hosted
        .as_ref()
        .ok_or_else(|| Kind::Invalid.because("this peer does not host the authority"))
}

async fn dispatch(
    peer: &Peer,
    caller: Option<PeerId>,
    head: &http::request::Parts,
    mut frames: TryStream<Frame>,
) -> Result<TryStream<Frame>> {
    if head.uri.path() != wire::CALL_PATH {
        return Err(Kind::Invalid.because(format_args!(
            "the peer that was called runs VOFS {} and takes calls at {} only: upgrade it",
            crate::VERSION,
            wire::CALL_PATH
        )));
    }
    let Call { seen, token, limit, is_mount, request } =
        frames.try_next().await?.ok_or_else(frame::unexpected)?.parse()?;
    let caller = match (caller, &request) {
        (_, Request::Enrol(request)) => {
            return Ok(reply(peer, hosted_authority(peer)?.enrol(request.clone()).await?));
        }
        (None, _) => {
            return Err(Kind::Unauthenticated.because("this call needs a peer's certificate"));
        }
        (Some(caller), _) if peer.network.replica.snapshot().state.is_removed(caller) => {
            return Err(auth::peer_removed());
        }
        (Some(_), Request::Ping) => return Ok(reply(peer, ())),
        (Some(caller), _) => caller,
    };
    // The update that this peer is missing may be a revocation.
    if !peer.network.replica.catch_up(seen).await {
        return Err(Kind::Unavailable.because(
            "the other peer does not have the VO's latest policy yet: try again shortly",
        ));
    }
    let subject = peer.auth.subject_of_call(&peer.network.state(), caller, token, limit)?;
    let subject = Arc::new(Subject { is_mount, ..subject });
    serve(peer, &subject, request, frames)
        .await
        .inspect_err(|error| log_refusal(peer, &subject, error))
}

fn log_refusal(peer: &Peer, subject: &Subject, error: &Error) {
    if error.kind == Kind::Denied {
        let event = Event::Denied { action: "call", reason: &error.message };
        peer.audit.log.record(&subject.user, subject.peer, &event);
    }
}

async fn serve(
    peer: &Peer,
    subject: &Arc<Subject>,
    request: Request,
    frames: TryStream<Frame>,
) -> Result<TryStream<Frame>> {
    Ok(match request {
        Request::File { at, operation, watch } => {
            return serve_file(peer, subject, at, *operation, watch, frames).await;
        }
        Request::Changes => {
            let changes = peer.stores.owner_state.watchers.listen(subject.peer, wire::HEARTBEAT);
            reply(peer, ()).chain(changes.map_ok(|places| Frame::json(&places))).boxed()
        }
        Request::Probe => reply(peer, peer.diagnostics.answer_probe(subject.peer).await),
        Request::Neighbours => reply(peer, peer.network.gossip.live_neighbours().await?),
        Request::Audit(query) => reply(peer, peer.audit.read(subject, query).await?),
        Request::Credentials(user) => reply(peer, credentials::held_here(peer, subject, &user)?),
        Request::Offers => reply(peer, peer.lending.offers().cards().await?),
        Request::Branch(call) => {
            let body = frames.and_then(|frame| ready(frame.into_data())).boxed();
            let (answer, rest) =
                peer.lending.offers().serve(&peer.lending.borrower(subject)?, call, body).await?;
            reply(peer, answer).chain(rest).boxed()
        }
        Request::Invite(pool) => {
            reply(peer, peer.pool_admin.answer_invitation(subject, pool).await?)
        }
        Request::Descriptor(pool) => {
            reply(peer, peer.pool_admin.give_descriptor(subject, pool).await?)
        }
        Request::Dismiss(pool) => {
            reply(peer, peer.pool_admin.answer_dismissal(subject, pool).await?)
        }
        Request::PoolStatus(path) => {
            reply(peer, peer.pool_admin.local_status(subject, &path).await?)
        }
        Request::Change(change) => {
            reply(peer, hosted_authority(peer)?.change(subject, change).await?)
        }
        Request::SignIn { user, password } => {
            peer.auth.forwarded_sign_ins.admit(subject.peer, &user)?;
            reply(peer, hosted_authority(peer)?.sign_in(subject.peer, user, password).await?)
        }
        Request::RenewToken(token) => {
            reply(peer, hosted_authority(peer)?.renew_token(subject.peer, &token)?)
        }
        Request::Unexpose(path)
            if subject.user == peer.auth.own_subject.user && subject.token.is_none() =>
        {
            reply(peer, peer.exposures.unexpose_here(&path).await?)
        }
        Request::Unexpose(_) => {
            return Err(
                Kind::Denied.because("only a user's own peers may withdraw that user's exposures")
            );
        }
        Request::Ping | Request::Enrol(_) => return Err(frame::unexpected()),
    })
}

async fn serve_file(
    peer: &Peer,
    subject: &Arc<Subject>,
    at: Place,
    operation: Operation,
    watch: bool,
    frames: TryStream<Frame>,
) -> Result<TryStream<Frame>> {
    let permit_at = |place: &Place| peer.files.own_permit(subject, &place.exposure, &place.path);
    let permit = permit_at(&at)?;
    let backend = peer.files.own_backend(&permit);
    let is_pool = permit.layer().exposure.pool.is_some();
    // The watch starts before the answer is read, so that no change can be missed in between.
    let watched = match operation {
        Operation::List if watch => Some(permit.clone()),
        Operation::Read(_) if watch => Some(permit.parent().unwrap_or_else(|| permit.clone())),
        _ => None,
    };
    if let Some(folder) = watched {
        backend.watch(&folder).await;
    }
    let target_at = |place: &Place| {
        let to = permit_at(place)?;
        let needs_stream_copy =
            (is_pool || to.layer().exposure.pool.is_some()) && !to.layer().is(permit.layer());
        if needs_stream_copy {
            Err(Kind::Invalid.because(
                "a transfer into or out of a pool must be sent as an export and an import",
            ))
        } else {
            Ok(to)
        }
    };
    Ok(match operation {
        Operation::ReplayBatch(items) => {
            let permit_at = |path| permit_at(&Place { exposure: at.exposure.clone(), path });
            let answers = batch::replay(backend, items, frames, permit_at).await?;
            for error in answers.iter().filter_map(|answer| answer.as_ref().err()) {
                log_refusal(peer, subject, error);
            }
            reply(peer, answers)
        }
        Operation::ReplayUpload => {
            let parts = frames.and_then(|frame| ready(frame.into_upload_part())).boxed();
            reply(peer, backend.replay_upload(&permit, parts).await?)
        }
        Operation::HoldLocks(request) => reply(peer, backend.hold_locks(&permit, request).await?),
        Operation::Replay { to, replay }
        | Operation::ConditionalReplay { to, replay }
        | Operation::MountReplay { to, replay } => {
            // The answer describes the target, but only a move checks the caller's rights there.
            let to = to.filter(|_| replay.step.has_target());
            let to = to.as_ref().map(target_at).transpose()?;
            let body = frames.and_then(|frame| ready(frame.into_data())).boxed();
            reply(peer, backend.replay(&permit, to.as_ref(), replay, body).await?)
        }
        Operation::Search(search) => {
            let found = backend.search(&permit, &search).await?.ok_or_else(frame::unexpected)?;
            reply(peer, ()).chain(found.map_ok(|one| Frame::json(&one))).boxed()
        }
        Operation::Stat => reply(peer, backend.stat(&permit).await?),
        Operation::Space => reply(peer, backend.space(&permit).await?),
        Operation::Checksum => reply(peer, backend.checksum(&permit).await?),
        Operation::Inspect => reply(peer, backend.inspect(&permit).await?),
        Operation::Track(request) => reply(peer, backend.track(&permit, request).await?),
        Operation::List => {
            let (entry, batches) = backend.list(&permit).await?;
            reply(peer, entry).chain(batches.map_ok(|batch| Frame::json(&batch))).boxed()
        }
        Operation::Read(request) => {
            let (opened, bytes) = backend.read(&permit, request).await?;
            reply(peer, opened).chain(bytes.map_ok(Frame::Data)).boxed()
        }
        Operation::Locks => {
            let locks = backend.locks(&permit).await?;
            reply(peer, ()).chain(locks.map_ok(|lock| Frame::json(&lock))).boxed()
        }
        Operation::LiftLocks => reply(peer, backend.lift_locks(&permit).await?),
        Operation::Write(request) => {
            let body = frames.and_then(|frame| ready(frame.into_data())).boxed();
            reply(peer, backend.write(&permit, request, body).await?)
        }
        Operation::Edit { conditions, edit } => {
            reply(peer, backend.edit(&permit, conditions, edit).await?)
        }
        Operation::Transfer { to, request } => {
            reply(peer, backend.transfer(&permit, &target_at(&to)?, request).await?)
        }
        Operation::Export(request) => {
            let pieces = backend.export(&permit, request).await?;
            reply(peer, ()).chain(pieces.map_ok(Frame::from)).boxed()
        }
        Operation::Import(request) => {
            let pieces = frames.and_then(|frame| ready(frame.into_piece())).boxed();
            reply(peer, backend.import(&permit, request, pieces).await?)
        }
    })
}
