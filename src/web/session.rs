//! Routes that sign a browser in and out.

use axum::{
    Extension, Json,
    extract::State,
    response::{IntoResponse, Response},
};
use http::{header, request::Parts};
use serde::{Deserialize, Serialize};
use voms::{Role, Secret, UserName};

use super::{
    credentials::{self, ClientAddress, session_cookie},
    request::is_cross_origin,
};
use crate::{
    api::{
        PREFIX, PeerState,
        callers::HomeSecret,
        types::{Notes, Ticket},
    },
    auth::{AccessLevel, AuthenticatedClient, BrowserCredentials, is_admin},
    dav::WithHeader,
    error::{Kind, Result},
    peer::Peer,
};

#[derive(Deserialize)]
#[serde(untagged, expecting = "give user and password, or ticket")]
pub enum SignIn {
    Password { user: String, password: Secret },
    Ticket { ticket: Secret },
}

#[derive(Serialize)]
struct SignedIn {
    key: Secret,
}

#[derive(Serialize)]
pub struct SessionInfo {
    user: UserName,
    roles: Vec<Role>,
    /// This is false for a session that a device password started.
    manages: bool,
    admin: bool,
    /// This is the user's own peer.
    own: bool,
    may_expose: bool,
    peer_user: UserName,
}

/// Returns `null`, and not an error, if the browser is not signed in.
pub async fn show(
    State(peer): PeerState,
    Extension(address): Extension<ClientAddress>,
    head: Parts,
) -> Result<Json<Option<SessionInfo>>> {
    let client = credentials::by_cookie(&peer, &head, address).await.transpose()?;
    let state = &peer.network.state();
    let session = |AuthenticatedClient { subject, access }: AuthenticatedClient| {
        if access == AccessLevel::ReadOnly || peer.membership.check_not_removed().is_err() {
            return None;
        }
        Some(SessionInfo {
            roles: state.user(&subject.user)?.roles_at(peer.clock.now()).collect(),
            user: subject.user.clone(),
            manages: subject.check_manages(state, peer.clock.now()).is_ok(),
            admin: is_admin(&peer.pep, &subject),
            own: access >= AccessLevel::OwnUser,
            may_expose: access >= AccessLevel::Machine,
            peer_user: peer.auth.own_subject.user.clone(),
        })
    };
    Ok(Json(client.and_then(session)))
}

fn refuse_cross_origin(head: &Parts) -> Result<()> {
    if is_cross_origin(head) {
        return Err(Kind::Denied.because("another site's page cannot sign you in or out here"));
    }
    Ok(())
}

fn end_session(peer: &Peer, head: &Parts) {
    if let Some(cookie) = session_cookie(peer, head) {
        peer.auth.browsers.sign_out(&cookie);
    }
}

fn set_cookie(peer: &Peer, value: &str, seconds: i64) -> String {
    let name = credentials::cookie_name(peer);
    format!("{name}={value}; Max-Age={seconds}; Path=/; Secure; HttpOnly; SameSite=Strict")
}

pub async fn sign_in(
    State(peer): PeerState,
    Extension(address): Extension<ClientAddress>,
    head: Parts,
    Json(request): Json<SignIn>,
) -> Result<Response> {
    refuse_cross_origin(&head)?;
    peer.membership.check_not_removed()?;
    let subject = match request {
        SignIn::Password { user, password } => {
            peer.auth.by_password(&user, &password, address.ip).await?
        }
        SignIn::Ticket { ticket } if peer.auth.browsers.redeem_ticket(&ticket) => {
            peer.auth.own_subject.clone()
        }
        SignIn::Ticket { .. } => {
            return Err(Kind::Unauthenticated
                .because("this link was used or has expired: run `vofs web` again"));
        }
    };
    end_session(&peer, &head);
    let BrowserCredentials { cookie, key } = peer.auth.browsers.sign_in(&subject);
    let cookie = set_cookie(&peer, cookie.reveal(), BrowserCredentials::LIFETIME.as_secs());
    Ok(Json(SignedIn { key }).into_response().with_header(header::SET_COOKIE, cookie))
}

pub async fn sign_out(State(peer): PeerState, head: Parts) -> Result<Response> {
    refuse_cross_origin(&head)?;
    end_session(&peer, &head);
    Ok(Json(Notes::default())
        .into_response()
        .with_header(header::SET_COOKIE, set_cookie(&peer, "", 0)))
}

/// The ticket goes in the fragment of the URL, which a browser never sends to a server.
pub async fn create_ticket(State(peer): PeerState, _: HomeSecret) -> Json<Ticket> {
    let address = peer.presence.location.local();
    let ticket = peer.auth.browsers.create_ticket();
    Json(Ticket { url: format!("https://{address}{PREFIX}#/welcome/{}", ticket.reveal()).into() })
}
