//! A home's first run: founding a VO, or joining one.

use std::sync::Arc;

use voms::{
    Enrolled, Enrolment, Host, Invitation, PeerId, PrivateKey, Secret, Token, UserName, password,
};

use crate::{
    authority::{EnrolmentClient, HostedAuthority},
    clock::Clock,
    error::{Kind, Result, blocking},
    peer::{Home, home::Identity, presence::Location},
};

/// Where the password of the peer's user came from.
pub enum InitialPassword {
    /// VOFS generated this password, and cannot show it again later.
    Generated(Secret),
    Given,
    /// The user had a password already.
    Existing,
}

/// What a first run has to tell its user.
pub struct FirstRun {
    pub founded: bool,
    pub user: UserName,
    pub initial_password: InitialPassword,
}

/// The result of a first run.
pub struct Admission {
    pub identity: Identity,
    pub summary: FirstRun,
    pub first_sign_in: Option<FirstSignIn>,
}

/// The token that the authority issued for a new password, to be stored once the peer runs.
pub struct FirstSignIn {
    pub token: Token,
    pub password: Secret,
}

struct Applicant {
    password: Secret,
    is_given: bool,
}

impl Applicant {
    fn new(password: Option<Secret>) -> Self {
        Self { is_given: password.is_some(), password: password.unwrap_or_else(password::generate) }
    }

    fn request(&self, key: &PrivateKey, location: &Location) -> Enrolment {
        Enrolment::new(key, location.hosts()).with_password(self.password.clone(), self.is_given)
    }

    fn admitted(
        self,
        enrolled: Enrolled,
        founder: PeerId,
        founder_addresses: Vec<String>,
    ) -> Admission {
        let Enrolled { user, certificate, ca, authority, token } = enrolled;
        let initial_password = match (&token, self.is_given) {
            (None, _) => InitialPassword::Existing,
            (Some(_), true) => InitialPassword::Given,
            (Some(_), false) => InitialPassword::Generated(self.password.clone()),
        };
        Admission {
            summary: FirstRun {
                founded: founder == certificate.key.id(),
                user: user.clone(),
                initial_password,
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
            first_sign_in: token.map(|token| FirstSignIn { token, password: self.password }),
        }
    }
}

/// Returns the login name if it is a valid VOFS user name, and otherwise `founder`.
fn system_user() -> Result<UserName> {
    let names = ["USER", "USERNAME", "LOGNAME"]
        .into_iter()
        .filter_map(|variable| std::env::var(variable).ok());
    Ok(names.filter_map(|name| name.parse().ok()).next().map_or_else(|| "founder".parse(), Ok)?)
}

pub async fn found(
    hosted: &Arc<HostedAuthority>,
    key: &PrivateKey,
    location: &Location,
    user: Option<UserName>,
    password: Option<Secret>,
) -> Result<Admission> {
    let hosted = hosted.clone();
    let me = hosted.me;
    let applicant = Applicant::new(password);
    let request = applicant.request(key, location);
    let user = user.map_or_else(system_user, Ok)?;
    let enrolled = blocking(move || match hosted.state().founder() {
        None => Ok(hosted.authority.found(&*hosted, user, &request)?),
        // An earlier run founded the VO, but crashed before it saved the identity.
        Some(_) => Ok(hosted.authority.enrol(&*hosted, &request)?),
    });
    Ok(applicant.admitted(enrolled.await?, me, Vec::new()))
}

/// A failed join leaves nothing in the home, unless the authority may have admitted the key and only
/// its answer was lost. The key is then kept, because the same invitation works again with it.
pub async fn join(
    home: &Home,
    location: &Location,
    invitation: Invitation,
    password: Option<Secret>,
    clock: &Clock,
) -> Result<Admission> {
    let client = EnrolmentClient::connect(&invitation.addresses, invitation.fingerprint, clock)
        .await
        .map_err(|cause| {
            Kind::Unavailable.because(format_args!(
                "cannot reach the VO's authority ({cause}): check that its peer runs and can be \
                     reached from here"
            ))
        })?;
    let earlier_key = home.key()?;
    let key = earlier_key.clone().map_or_else(|| home.create_key(), Ok)?;
    let founder = client.founder;
    let applicant = Applicant::new(password);
    match client.enrol(applicant.request(&key, location).with_invitation(&invitation)).await {
        Ok(enrolled) => Ok(applicant.admitted(enrolled, founder, invitation.addresses)),
        Err(error) if error.kind == Kind::Unavailable => {
            Err(error.about("joining was interrupted; run the same command again"))
        }
        Err(error) => {
            if earlier_key.is_none() {
                let _ = std::fs::remove_file(home.file(Home::KEY));
            }
            Err(error)
        }
    }
}
