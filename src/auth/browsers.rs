//! The sessions of browsers that have signed in on the web page. They are kept in memory, so a
//! restart signs them out.
//!
//! A browser sends its cookie to every port of a host, and also with requests that other pages
//! cause. So the cookie alone can only read files. Everything else also needs a session key, which
//! the page stores and sends itself.

use std::collections::HashMap;

use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use voms::{Secret, Serial, UserName};

use crate::{clock::Clock, pep::Subject};

const MAX_PER_USER: usize = 32;
const TICKET_LIFETIME: SignedDuration = SignedDuration::from_mins(10);

/// The secrets that a browser receives when it signs in.
pub struct BrowserCredentials {
    pub cookie: Secret,
    pub key: Secret,
}

impl BrowserCredentials {
    pub const LIFETIME: SignedDuration = SignedDuration::from_hours(7 * 24);
}

struct BrowserSession {
    user: UserName,
    /// The password that started the session, or `None` for a ticket. Changing or revoking that
    /// password ends the session.
    credential: Option<Serial>,
    key_fingerprint: String,
    expires: Timestamp,
}

pub struct BrowserSessions {
    clock: Clock,
    /// The keys are the fingerprints of the cookies.
    by_cookie: Mutex<HashMap<String, BrowserSession>>,
    /// The fingerprint and the expiry of the latest ticket.
    ticket: Mutex<Option<(String, Timestamp)>>,
    /// The value that [`BrowserSessions::end_tickets_if_changed`] was last given.
    credentials_ended: Mutex<Option<Timestamp>>,
}

impl BrowserSessions {
    pub fn new(clock: Clock) -> Self {
        Self {
            clock,
            by_cookie: Mutex::default(),
            ticket: Mutex::default(),
            credentials_ended: Mutex::default(),
        }
    }

    /// If the user already has the most sessions allowed, their oldest one ends.
    pub fn sign_in(&self, subject: &Subject) -> BrowserCredentials {
        let credentials = BrowserCredentials { cookie: Secret::random(), key: Secret::random() };
        let now = self.clock.now();
        let mut sessions = self.by_cookie.lock();
        sessions.retain(|_, session| now < session.expires);
        let of_user = || sessions.iter().filter(|(_, session)| session.user == subject.user);
        if of_user().count() >= MAX_PER_USER
            && let Some((oldest, _)) = of_user().min_by_key(|(_, session)| session.expires)
        {
            let oldest = oldest.clone();
            sessions.remove(&oldest);
        }
        let session = BrowserSession {
            user: subject.user.clone(),
            credential: subject.credential,
            key_fingerprint: credentials.key.fingerprint(),
            expires: now + BrowserCredentials::LIFETIME,
        };
        sessions.insert(credentials.cookie.fingerprint(), session);
        credentials
    }

    pub fn sign_out(&self, cookie: &Secret) {
        self.by_cookie.lock().remove(&cookie.fingerprint());
    }

    /// Returns the credential that started the cookie's session, and whether `key` is its key.
    pub(super) fn find(
        &self,
        cookie: &Secret,
        key: Option<&Secret>,
    ) -> Option<(Option<Serial>, bool)> {
        let sessions = self.by_cookie.lock();
        let session = sessions
            .get(&cookie.fingerprint())
            .filter(|session| self.clock.now() < session.expires)?;
        let has_key = key.is_some_and(|key| key.fingerprint() == session.key_fingerprint);
        Some((session.credential, has_key))
    }

    /// The password and the expiry of each session of `user`.
    pub(super) fn of_user(&self, user: &UserName) -> Vec<(Option<Serial>, Timestamp)> {
        let sessions = self.by_cookie.lock();
        let theirs =
            sessions.values().filter(|one| one.user == *user && self.clock.now() < one.expires);
        theirs.map(|session| (session.credential, session.expires)).collect()
    }

    /// Ends the ticket, and the sessions that tickets started, if the own user's
    /// [`voms::User::credentials_ended`] has changed. Other sessions end with their password.
    pub(super) fn end_tickets_if_changed(&self, credentials_ended: Option<Timestamp>) {
        let mut known = self.credentials_ended.lock();
        if *known < credentials_ended {
            *known = credentials_ended;
            self.ticket.lock().take();
            self.by_cookie.lock().retain(|_, session| session.credential.is_some());
        }
    }

    /// Creates a single-use secret that signs a browser in as the peer's own user. It replaces any
    /// earlier ticket.
    pub fn create_ticket(&self) -> Secret {
        let ticket = Secret::random();
        *self.ticket.lock() = Some((ticket.fingerprint(), self.clock.now() + TICKET_LIFETIME));
        ticket
    }

    pub fn redeem_ticket(&self, ticket: &Secret) -> bool {
        let taken = self.ticket.lock().take_if(|(known, _)| *known == ticket.fingerprint());
        taken.is_some_and(|(_, expires)| self.clock.now() < expires)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signing_in_again_and_again_pushes_out_only_ones_own_browsers() {
        let subject = |name: &str| Subject::of_peer(name.parse().unwrap(), voms::PeerId([0; 16]));
        let browsers = BrowserSessions::new(Clock::system());
        let ada = browsers.sign_in(&subject("ada"));
        let bobs: Vec<_> = (0..100).map(|_| browsers.sign_in(&subject("bob"))).collect();
        assert_eq!(browsers.by_cookie.lock().len(), MAX_PER_USER + 1);
        assert_eq!(browsers.find(&ada.cookie, Some(&ada.key)), Some((None, true)));
        assert_eq!(browsers.find(&bobs[99].cookie, Some(&ada.key)), Some((None, false)));
    }
}
