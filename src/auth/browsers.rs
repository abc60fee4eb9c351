//! Browsers that have signed in on the web page. They are kept in memory, so a restart signs them out.
//!
//! A browser sends its cookie to every port of a host, and on behalf of other pages. So the cookie
//! alone only reads; all else also needs a key that the page keeps and sends itself.

use std::collections::HashMap;

use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use voms::{Secret, Serial, UserName};

use crate::{clock::Clock, pep::Subject};

const MAX_PER_USER: usize = 32;
const TICKET_LIFE: SignedDuration = SignedDuration::from_mins(10);

/// What a browser is given when it signs in.
pub struct Pass {
    pub cookie: Secret,
    pub key: Secret,
}

impl Pass {
    pub const LIFE: SignedDuration = SignedDuration::from_hours(7 * 24);
}

struct Browser {
    user: UserName,
    /// The password with which it signed in, and with which it ends. None after a ticket.
    credential: Option<Serial>,
    key_fingerprint: String,
    expires: Timestamp,
}

pub struct Browsers {
    clock: Clock,
    /// By the cookie's fingerprint.
    all: Mutex<HashMap<String, Browser>>,
    /// The fingerprint and the expiry of the latest ticket.
    ticket: Mutex<Option<(String, Timestamp)>>,
}

impl Browsers {
    pub fn new(clock: Clock) -> Self {
        Self { clock, all: Mutex::default(), ticket: Mutex::default() }
    }

    /// One too many signs the user's oldest browser out.
    pub fn sign_in(&self, subject: &Subject) -> Pass {
        let (pass, now) =
            (Pass { cookie: Secret::random(), key: Secret::random() }, self.clock.now());
        let mut all = self.all.lock();
        all.retain(|_, browser| now < browser.expires);
        let theirs = || all.iter().filter(|(_, browser)| browser.user == subject.user);
        let oldest = theirs().min_by_key(|(_, browser)| browser.expires).map(|(id, _)| id.clone());
        if let Some(oldest) = oldest.filter(|_| theirs().count() >= MAX_PER_USER) {
            all.remove(&oldest);
        }
        let browser = Browser {
            user: subject.user.clone(),
            credential: subject.credential,
            key_fingerprint: pass.key.fingerprint(),
            expires: now + Pass::LIFE,
        };
        all.insert(pass.cookie.fingerprint(), browser);
        pass
    }

    pub fn sign_out(&self, cookie: &Secret) {
        self.all.lock().remove(&cookie.fingerprint());
    }

    /// The credential behind a cookie, and whether `key` belongs to it.
    pub(super) fn find(
        &self,
        cookie: &Secret,
        key: Option<&Secret>,
    ) -> Option<(Option<Serial>, bool)> {
        let all = self.all.lock();
        let browser = all.get(&cookie.fingerprint()).filter(|b| self.clock.now() < b.expires)?;
        let has_key = key.is_some_and(|key| key.fingerprint() == browser.key_fingerprint);
        Some((browser.credential, has_key))
    }

    /// A secret with which one browser signs in as the peer's own user. It replaces any earlier one.
    pub fn make_ticket(&self) -> Secret {
        let ticket = Secret::random();
        *self.ticket.lock() = Some((ticket.fingerprint(), self.clock.now() + TICKET_LIFE));
        ticket
    }

    pub fn take_ticket(&self, ticket: &Secret) -> bool {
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
        let browsers = Browsers::new(Clock::system());
        let ada = browsers.sign_in(&subject("ada"));
        let bobs: Vec<_> = (0..100).map(|_| browsers.sign_in(&subject("bob"))).collect();
        assert_eq!(browsers.all.lock().len(), MAX_PER_USER + 1);
        assert_eq!(browsers.find(&ada.cookie, Some(&ada.key)), Some((None, true)));
        assert_eq!(browsers.find(&bobs[99].cookie, Some(&ada.key)), Some((None, false)));
    }
}
