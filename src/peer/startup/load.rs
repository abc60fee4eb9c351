//! Loads a member's home. A home that is not a member's yet goes through its first run.

use voms::Authority;

use super::{
    StartOptions,
    first_run::{self, Admission, FirstRun, FirstSignIn},
    preflight::Preflight,
    wiring::Core,
};
use crate::{
    error::{Error, Kind, Result},
    peer::{Home, home::Identity},
};

pub struct Loaded {
    pub core: Core,
    pub identity: Identity,
    pub first_sign_in: Option<FirstSignIn>,
}

pub async fn load(
    home: &Home,
    preflight: &Preflight,
    options: StartOptions,
    first_run: &mut Option<FirstRun>,
) -> Result<Loaded> {
    let Preflight { settings, location, clock, .. } = preflight;
    let authority = Authority::open(home.file(Home::AUTHORITY), settings.lifetimes)?;
    let existing_key = || home.key()?.ok_or_else(|| missing_file(home, Home::KEY));
    if let Some(identity) = home.identity()? {
        let identity = check_first_run_flags(home, identity, options)?;
        let key = existing_key()?;
        if identity.founder == key.public().id() && authority.is_none() {
            return Err(missing_file(home, Home::AUTHORITY));
        }
        let core = Core::open(home, preflight, key, identity.authority.clone(), authority, false)?;
        return Ok(Loaded { core, identity, first_sign_in: None });
    }
    let (core, admission) = match options.invitation {
        Some(_) if authority.is_some() => return Err(other_vo(home)),
        Some(invitation) => {
            let admission =
                first_run::join(home, location, invitation, options.password, clock).await?;
            let authority_key = admission.identity.authority.clone();
            (Core::open(home, preflight, existing_key()?, authority_key, None, true)?, admission)
        }
        None => {
            let key = home.key()?.map_or_else(|| home.create_key(), Ok)?;
            let authority = match authority {
                Some(authority) => authority,
                None => {
                    Authority::create(home.file(Home::AUTHORITY), settings.lifetimes, clock.now())?
                }
            };
            let core =
                Core::open(home, preflight, key, authority.key().public(), Some(authority), true)?;
            let hosted = core.hosted.as_ref().ok_or_else(|| missing_file(home, Home::AUTHORITY))?;
            let admission =
                first_run::found(hosted, &core.key, location, options.user, options.password)
                    .await?;
            (core, admission)
        }
    };
    let Admission { identity, first_sign_in, summary } = admission;
    *first_run = Some(summary);
    home.save_identity(&identity)?;
    Ok(Loaded { core, identity, first_sign_in })
}

/// The flags of the first run may be given again, but only for the same user and the same VO.
fn check_first_run_flags(
    home: &Home,
    mut identity: Identity,
    options: StartOptions,
) -> Result<Identity> {
    if options.user.is_some_and(|user| user != identity.user) {
        return Err(Kind::Conflict.because(format_args!(
            "{} is {}'s peer: leave out --user, or give a new --home",
            home.path().display(),
            identity.user
        )));
    }
    match options.invitation {
        Some(invitation) if invitation.fingerprint != identity.ca.fingerprint() => {
            return Err(other_vo(home));
        }
        // A new invitation tells a peer that has lost all contact where the authority has moved.
        Some(invitation) if invitation.addresses != identity.founder_addresses => {
            identity.founder_addresses = invitation.addresses;
            home.save_identity(&identity)?;
        }
        _ => {}
    }
    Ok(identity)
}

fn missing_file(home: &Home, name: &str) -> Error {
    Kind::Internal.because(format_args!(
        "{} is missing: run `vofs restore` in a new home",
        home.file(name).display()
    ))
}

fn other_vo(home: &Home) -> Error {
    Kind::Conflict.because(format_args!(
        "{} belongs to another VO: join with a new --home",
        home.path().display()
    ))
}
