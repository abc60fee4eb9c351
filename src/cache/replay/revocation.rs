//! Finds the queued writes whose credentials were revoked after they were made.

use crate::{
    cache::stores::{QueuedWrite, SignIn},
    pep::{Pep, Subjects},
};

/// Returns why `write` must be refused, if its credential was revoked.
///
/// Users also change their main password as a routine. So a write that was made with the old one is
/// refused once, and is sent if the peer's own user then retries it with `vofs sync`. After all of a
/// user's credentials were revoked, there is no such retry.
pub fn revocation_of(write: &QueuedWrite, pep: &Pep, subjects: &dyn Subjects) -> Option<String> {
    if let Some(limit) = &write.limit {
        // The first release forgot a token when it expired.
        let may_be_forgotten = write.sign_in.is_none() && limit.expires <= pep.now();
        if !may_be_forgotten && !subjects.has_token(&write.user, limit) {
            return Some("the token that made it was revoked".into());
        }
    }
    let state = &pep.snapshot().state;
    let has_ended = |password| !state.has_credential(&write.user, password);
    let have_all_ended = state
        .user(&write.user)
        .is_some_and(|user| user.credentials_ended > write.credentials_ended);
    match write.sign_in? {
        SignIn::Password(_) | SignIn::Ticket if have_all_ended => {
            Some(format!("all of {}'s credentials were revoked", write.user))
        }
        SignIn::Device(password) if has_ended(password) => {
            Some("the device password that made it was revoked".into())
        }
        SignIn::Password(password) if has_ended(password) && write.limit.is_some() => {
            Some("the token that made it ended with its user's password".into())
        }
        SignIn::Password(password) if has_ended(password) && !write.is_refused() => Some(format!(
            "{}'s password has changed since: if the write is still wanted, run `vofs sync`",
            write.user
        )),
        _ => None,
    }
}
