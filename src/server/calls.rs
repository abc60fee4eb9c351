//! Answers other peers. Their certificate says which peer calls; all else that they say is checked.

use std::sync::Arc;

use axum::response::Response;
use futures_util::{StreamExt, TryStreamExt, future::ready};
use serde::Serialize;
use voms::PeerId;

use super::body;
use crate::{
    audit::Event,
    auth,
    authority::HostedAuthority,
    backend::{Place, Step},
    error::{Kind, Result},
    peer::Peer,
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
    stream_of([Frame::json(&Reply { seen: peer.replica.snapshot().head, value })])
}

fn seat(peer: &Peer) -> Result<&Arc<HostedAuthority>> {
    peer.authority_client
        .seat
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
    let Call { seen, token, limit, request } =
        frames.try_next().await?.ok_or_else(frame::unexpected)?.parse()?;
    let caller = match (caller, &request) {
        (_, Request::Enrol(request)) => {
            return Ok(reply(peer, seat(peer)?.enrol(request.clone()).await?));
        }
        (None, _) => {
            return Err(Kind::Unauthenticated.because("this call needs a peer's certificate"));
        }
        (Some(caller), _) if peer.replica.snapshot().state.is_removed(caller) => {
            return Err(auth::removed());
        }
        (Some(_), Request::Ping) => return Ok(reply(peer, ())),
        (Some(caller), _) => caller,
    };
    // The news that this peer lacks may be a revocation.
    if !peer.replica.catch_up(seen).await {
        return Err(Kind::Unavailable
            .because("the other peer is behind on the VO's policy: try again shortly"));
    }
    let subject =
        Arc::new(peer.auth.delegated(&peer.replica.snapshot().state, caller, token, limit)?);
    let answered = serve(peer, &subject, request, frames).await;
    if let Err(error) = &answered
        && error.kind == Kind::Denied
    {
        peer.audit.record(
            &subject.user,
            caller,
            &Event::Denied { action: "call", reason: &error.message },
        );
    }
    answered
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
            let changes = peer.owner_state.watchers.listen(subject.peer, wire::HEARTBEAT);
            reply(peer, ()).chain(changes.map_ok(|places| Frame::json(&places))).boxed()
        }
        Request::Probe => reply(peer, peer.answer_probe(subject.peer).await),
        Request::Neighbours => reply(peer, peer.gossip.live_neighbours().await?),
        Request::Audit(query) => reply(peer, peer.read_audit(subject, query).await?),
        Request::Offers => reply(peer, peer.offers.cards().await?),
        Request::Branch(call) => {
            let body = frames.and_then(|frame| ready(frame.into_data())).boxed();
            let (answer, rest) = peer.offers.serve(&peer.borrower(subject)?, call, body).await?;
            reply(peer, answer).chain(rest).boxed()
        }
        Request::Invite(pool) => reply(peer, peer.answer_invitation(subject, pool).await?),
        Request::Descriptor(pool) => reply(peer, peer.give_deed(subject, pool).await?),
        Request::Dismiss(pool) => reply(peer, peer.answer_dismissal(subject, pool).await?),
        Request::PoolStatus(path) => reply(peer, peer.own_pool_status(subject, &path).await?),
        Request::Change(change) => reply(peer, seat(peer)?.change(subject, change).await?),
        Request::SignIn { user, password } => {
            peer.auth.relayed.admit(subject.peer, &user)?;
            reply(peer, seat(peer)?.sign_in(subject.peer, user, password).await?)
        }
        Request::RenewToken(token) => reply(peer, seat(peer)?.renew_token(subject.peer, &token)?),
        Request::Unexpose(path)
            if subject.user == peer.auth.own.user && subject.token.is_none() =>
        {
            reply(peer, peer.exposures.unexpose_here(&path).await?)
        }
        Request::Unexpose(_) => {
            return Err(Kind::Denied.because("only a user's own peers withdraw their exposures"));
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
    let (local, is_pool) =
        (peer.files.own_backend(&permit), permit.layer().exposure.pool.is_some());
    // Before the answer is made, so that no change can fall between the two.
    let watched = match operation {
        Operation::List if watch => Some(permit.clone()),
        Operation::Read(_) if watch => Some(permit.parent().unwrap_or_else(|| permit.clone())),
        _ => None,
    };
    if let Some(folder) = watched {
        local.watch(&folder).await;
    }
    let target_at = |place: &Place| {
        let to = permit_at(place)?;
        let is_apart =
            (is_pool || to.layer().exposure.pool.is_some()) && !to.layer().is(permit.layer());
        if is_apart {
            Err(Kind::Invalid.because("a pool is copied from and to, as another owner is"))
        } else {
            Ok(to)
        }
    };
    Ok(match operation {
        Operation::Replay { to, replay } | Operation::ConditionalReplay { to, replay } => {
            // The answer describes the target, on which only a move checks the rights.
            let to = to.filter(|_| matches!(replay.step, Step::Move { .. }));
            let to = to.as_ref().map(target_at).transpose()?;
            let body = frames.and_then(|frame| ready(frame.into_data())).boxed();
            reply(peer, local.replay(&permit, to.as_ref(), replay, body).await?)
        }
        Operation::Search(search) => {
            let found = local.search(&permit, &search).await?.ok_or_else(frame::unexpected)?;
            reply(peer, ()).chain(found.map_ok(|one| Frame::json(&one))).boxed()
        }
        Operation::Stat => reply(peer, local.stat(&permit).await?),
        Operation::Space => reply(peer, local.space(&permit).await?),
        Operation::Checksum => reply(peer, local.checksum(&permit).await?),
        Operation::List => {
            let (entry, batches) = local.list(&permit).await?;
            reply(peer, entry).chain(batches.map_ok(|batch| Frame::json(&batch))).boxed()
        }
        Operation::Read(request) => {
            let (opened, bytes) = local.read(&permit, request).await?;
            reply(peer, opened).chain(bytes.map_ok(Frame::Data)).boxed()
        }
        Operation::Write(request) => {
            let body = frames.and_then(|frame| ready(frame.into_data())).boxed();
            reply(peer, local.write(&permit, request, body).await?)
        }
        Operation::Edit { conditions, edit } => {
            reply(peer, local.edit(&permit, conditions, edit).await?)
        }
        Operation::Transfer { to, request } => {
            reply(peer, local.transfer(&permit, &target_at(&to)?, request).await?)
        }
        Operation::Export(request) => {
            let pieces = local.export(&permit, request).await?;
            reply(peer, ()).chain(pieces.map_ok(Frame::from)).boxed()
        }
        Operation::Import(request) => {
            let pieces = frames.and_then(|frame| ready(frame.into_piece())).boxed();
            reply(peer, local.import(&permit, request, pieces).await?)
        }
    })
}
