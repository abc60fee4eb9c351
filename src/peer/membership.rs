//! A home's first run: founding a VO, or joining one.

use std::sync::Arc;

use voms::{
    Enrolled, Enrolment, Host, Invitation, PeerId, PrivateKey, Secret, Token, UserName, password,
};

use super::{Home, Identity, presence::Location};
use crate::{
    authority::{EnrolmentClient, HostedAuthority},
    clock::Clock,
    error::{Kind, Result, blocking},
};

/// What the peer's user signs in with.
pub enum Login {
    /// VOFS made this password, and cannot show it again.
    Made(Secret),
    Given,
    /// The user had a password already.
    Kept,
}

/// What a first run has to tell its user.
pub struct Welcome {
    pub founded: bool,
    pub user: UserName,
    pub login: Login,
}

/// The result of a first run.
pub struct Admission {
    pub identity: Identity,
    pub welcome: Welcome,
    /// The user's first sign-in at this peer.
    pub session: Option<(Token, Secret)>,
}

struct Applicant {
    password: Secret,
    given: bool,
}

impl Applicant {
    fn new(password: Option<Secret>) -> Self {
        Self { given: password.is_some(), password: password.unwrap_or_else(password::generate) }
    }

    fn request(&self, key: &PrivateKey, location: &Location) -> Enrolment {
        Enrolment::new(key, location.hosts()).with_password(self.password.clone(), self.given)
    }

    fn admitted(
        self,
        enrolled: Enrolled,
        founder: PeerId,
        founder_addresses: Vec<String>,
    ) -> Admission {
        let Enrolled { user, certificate, ca, authority, token } = enrolled;
        let login = match (&token, self.given) {
            (None, _) => Login::Kept,
            (Some(_), true) => Login::Given,
            (Some(_), false) => Login::Made(self.password.clone()),
        };
        Admission {
            welcome: Welcome {
                founded: founder == certificate.key.id(),
                user: user.clone(),
                login,
            },
            identity: Identity {
                user,
                certificate,
                ca,
                authority,
                founder,
                founder_addresses,
                removed: false,
                restored: None,
            },
            session: token.map(|token| (token, self.password)),
        }
    }
}

/// The login name, if it can be a VOFS user's.
fn system_user() -> Result<UserName> {
    let names = ["USER", "USERNAME", "LOGNAME"]
        .into_iter()
        .filter_map(|variable| std::env::var(variable).ok());
    Ok(names.filter_map(|name| name.parse().ok()).next().map_or_else(|| "founder".parse(), Ok)?)
}

pub async fn found(
    seat: &Arc<HostedAuthority>,
    key: &PrivateKey,
    location: &Location,
    user: Option<UserName>,
    password: Option<Secret>,
) -> Result<Admission> {
    let (seat, applicant) = (seat.clone(), Applicant::new(password));
    let (me, request, user) =
        (seat.me, applicant.request(key, location), user.map_or_else(system_user, Ok)?);
    let enrolled = blocking(move || match seat.state().founder() {
        None => Ok(seat.authority.found(&*seat, user, &request)?),
        // A crash came between founding the VO and saving the identity.
        Some(_) => Ok(seat.authority.enrol(&*seat, &request)?),
    });
    Ok(applicant.admitted(enrolled.await?, me, Vec::new()))
}

/// Leaves nothing in the home if it fails, except when the authority may have admitted the key and
/// only its answer was lost: the same code then works again with that key.
pub async fn join(
    home: &Home,
    location: &Location,
    invitation: Invitation,
    password: Option<Secret>,
    clock: &Clock,
) -> Result<Admission> {
    let counter = EnrolmentClient::connect(&invitation.addresses, invitation.fingerprint, clock).await.map_err(|cause| {
        Kind::Unavailable.because(format_args!(
            "cannot reach the VO's authority ({cause}): check that its peer runs and can be reached from here"
        ))
    })?;
    let earlier = home.key()?;
    let key = earlier.clone().map_or_else(|| home.create_key(), Ok)?;
    let (founder, applicant) = (counter.founder, Applicant::new(password));
    match counter.enrol(applicant.request(&key, location).with_invitation(&invitation)).await {
        Ok(enrolled) => Ok(applicant.admitted(enrolled, founder, invitation.addresses)),
        Err(error) if error.kind == Kind::Unavailable => {
            Err(error.about("joining broke off; run the same command again"))
        }
        Err(error) => {
            if earlier.is_none() {
                let _ = std::fs::remove_file(home.file(Home::KEY));
            }
            Err(error)
        }
    }
}
