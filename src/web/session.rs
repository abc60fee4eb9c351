//! Signing a browser in and out.

use axum::{
    Extension, Json,
    extract::State,
    response::{IntoResponse, Response},
};
use http::{header, request::Parts};
use serde::{Deserialize, Serialize};
use voms::{Role, Secret, UserName};

use super::{
    PREFIX, Shared, Source, browser,
    types::{Notes, Ticket},
    who::AtHome,
};
use crate::{
    auth::{AccessLevel, AuthenticatedClient, BrowserCredentials},
    dav::With,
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
pub struct Session {
    user: UserName,
    roles: Vec<Role>,
    /// False with a device's password.
    manages: bool,
    admin: bool,
    /// This is the user's own peer.
    own: bool,
    may_expose: bool,
    peer_user: UserName,
}

/// `null` if the browser is not signed in: that is an answer, and no error.
pub async fn show(
    State(peer): Shared,
    Extension(source): Extension<Source>,
    head: Parts,
) -> Result<Json<Option<Session>>> {
    let client = browser::by_cookie(&peer, &head, source).await.transpose()?;
    let state = &peer.replica.snapshot().state;
    let session = |AuthenticatedClient { subject, access }: AuthenticatedClient| {
        peer.presence.check_member().ok().filter(|()| access > AccessLevel::ReadOnly)?;
        Some(Session {
            roles: state.user(&subject.user)?.roles_at(peer.clock.now()).collect(),
            user: subject.user.clone(),
            manages: subject.check_manages(state).is_ok(),
            admin: peer.is_admin(&subject),
            own: access >= AccessLevel::OwnUser,
            may_expose: access >= AccessLevel::Machine,
            peer_user: peer.auth.own_subject.user.clone(),
        })
    };
    Ok(Json(client.and_then(session)))
}

fn refuse_foreign(head: &Parts) -> Result<()> {
    match browser::is_foreign(head) {
        true => Err(Kind::Denied.because("another site's page cannot sign you in or out here")),
        false => Ok(()),
    }
}

fn set_cookie(peer: &Peer, value: &str, seconds: i64) -> String {
    let name = browser::cookie_name(peer);
    format!("{name}={value}; Max-Age={seconds}; Path=/; Secure; HttpOnly; SameSite=Strict")
}

pub async fn sign_in(
    State(peer): Shared,
    Extension(source): Extension<Source>,
    head: Parts,
    Json(asked): Json<SignIn>,
) -> Result<Response> {
    refuse_foreign(&head).and(peer.presence.check_member())?;
    let subject = match asked {
        SignIn::Password { user, password } => {
            peer.auth.by_password(&user, &password, source.address).await?
        }
        SignIn::Ticket { ticket } if peer.auth.browsers.redeem_ticket(&ticket) => {
            peer.auth.own_subject.clone()
        }
        SignIn::Ticket { .. } => {
            return Err(Kind::Unauthenticated
                .because("this link was used or has expired: run `vofs web` again"));
        }
    };
    browser::cookie(&peer, &head).iter().for_each(|old| peer.auth.browsers.sign_out(old));
    let BrowserCredentials { cookie, key } = peer.auth.browsers.sign_in(&subject);
    let cookie = set_cookie(&peer, cookie.reveal(), BrowserCredentials::LIFETIME.as_secs());
    Ok(Json(SignedIn { key }).into_response().with(header::SET_COOKIE, cookie))
}

pub async fn sign_out(State(peer): Shared, head: Parts) -> Result<Response> {
    refuse_foreign(&head)?;
    browser::cookie(&peer, &head).iter().for_each(|cookie| peer.auth.browsers.sign_out(cookie));
    Ok(Json(Notes::default()).into_response().with(header::SET_COOKIE, set_cookie(&peer, "", 0)))
}

/// The secret is in the fragment, which no browser sends or passes on.
pub async fn ticket(State(peer): Shared, _: AtHome) -> Json<Ticket> {
    let (address, ticket) = (peer.presence.location.local(), peer.auth.browsers.create_ticket());
    Json(Ticket { url: format!("https://{address}{PREFIX}#/welcome/{}", ticket.reveal()).into() })
}
