//! Decides, for one name, whether what happens to it is an editor's save. This does no IO.
//!
//! Editors save in three ways: they write in place, they rename a new file over the old one, or they
//! move the old one aside and then write. The last differs from a rename that frees the name for
//! another file only in what becomes of the old file: it gets a backup's name, or is soon deleted.

use jiff::{SignedDuration, Timestamp};

use crate::{
    backend::{FileIdentity, Lineage},
    owner::PathKey,
};

/// The time that an editor has for each step of a save.
const STEP_TIME: SignedDuration = SignedDuration::from_secs(30);
const BACKUP_PREFIXES: [&str; 3] = [".", "~", "#"];
const BACKUP_SUFFIXES: [&str; 7] = ["~", ".bak", ".backup", ".old", ".orig", ".save", ".tmp"];

/// Something that happened to a name.
#[derive(Debug, Clone)]
pub enum NameEvent {
    Removed,
    /// It was renamed, to this path if that is known.
    MovedAway(Option<PathKey>),
    /// Something was created under the name, or was renamed to it.
    Taken,
    Edited,
}

/// What is known of a lineage after a look at its name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    Present,
    Absent,
    Ended,
}

/// What a look at a name found.
#[derive(Debug, Clone, Copy)]
pub enum Sighting {
    Found {
        identity: FileIdentity,
        is_folder: bool,
        /// See [`NameTrack::is_ambiguous`].
        is_ambiguous: bool,
    },
    Free,
    /// A folder on the way is missing, as when its disk is unplugged.
    NoParent,
}

struct Aside {
    to: Option<PathKey>,
    /// When the last step was taken.
    since: Timestamp,
    is_name_taken: bool,
    is_backup: bool,
}

impl Aside {
    fn is_save(&self) -> bool {
        self.is_name_taken && self.is_backup
    }

    fn is_overdue(&self, now: Timestamp) -> bool {
        !self.is_save() && now.duration_since(self.since) > STEP_TIME
    }
}

fn is_backup_name(from: &PathKey, to: &PathKey) -> bool {
    let name = to.as_str().rsplit('/').next().unwrap_or_default().to_lowercase();
    from.ancestors().next() == to.ancestors().next()
        && (BACKUP_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
            || BACKUP_SUFFIXES.iter().any(|suffix| name.ends_with(suffix))
            || name.contains(".conflict-"))
}

pub struct NameTrack {
    pub lineage: Lineage,
    pub is_folder: bool,
    /// The identity was taken within one tick of the disk's clock after a change, so a replacement
    /// could have the same. Only events can then show that there was none.
    pub is_ambiguous: bool,
    /// No event has been missed since the identity was last compared.
    is_followed: bool,
    /// A save or an edit explains a new identity.
    may_differ: bool,
    aside: Option<Aside>,
    /// When an identity that is not unique was found changed. An edit is reported only once it is
    /// done, so its event may still come.
    doubted_since: Option<Timestamp>,
}

impl NameTrack {
    /// Events count only after the first [`NameTrack::look`].
    pub fn new(lineage: Lineage, is_folder: bool, is_ambiguous: bool) -> Self {
        Self {
            lineage,
            is_folder,
            is_ambiguous,
            is_followed: false,
            may_differ: false,
            aside: None,
            doubted_since: None,
        }
    }

    /// Whether a look at the name would change nothing, unless an event was missed.
    pub fn is_settled(&self) -> bool {
        self.is_followed && !self.may_differ && self.aside.is_none() && self.doubted_since.is_none()
    }

    /// Whether the name holds the lineage according to the events alone.
    pub fn is_in_place(&self) -> bool {
        self.is_followed
            && self.doubted_since.is_none()
            && self.aside.as_ref().is_none_or(Aside::is_save)
    }

    pub fn miss_events(&mut self) {
        *self = Self::new(self.lineage, self.is_folder, self.is_ambiguous);
    }

    /// Applies an event at the name `key` itself, and returns whether the lineage goes on.
    pub fn apply(&mut self, key: &PathKey, event: &NameEvent, now: Timestamp) -> bool {
        let is_disproved =
            |since| !matches!(event, NameEvent::Edited) || now.duration_since(since) > STEP_TIME;
        if self.aside.as_ref().is_some_and(|aside| aside.is_overdue(now))
            || self.doubted_since.take().is_some_and(is_disproved)
        {
            return false;
        }
        match event {
            NameEvent::Edited => {
                self.may_differ |= self.is_followed && !self.lineage.identity.is_unique;
            }
            NameEvent::Removed => return false,
            _ if self.is_folder => return false,
            NameEvent::Taken => {
                self.may_differ = self.is_followed;
                if let Some(aside) = self.aside.as_mut().filter(|aside| !aside.is_name_taken) {
                    aside.is_name_taken = true;
                    aside.since = now;
                }
            }
            NameEvent::MovedAway(to) => {
                let to = match self.aside.take() {
                    // One rename can be reported several times, and not always with its target.
                    Some(same) if !same.is_name_taken => to.clone().or(same.to),
                    Some(earlier) if !earlier.is_save() => return false,
                    _ => to.clone(),
                };
                let is_backup = to.as_ref().is_some_and(|to| is_backup_name(key, to));
                self.aside = Some(Aside { to, since: now, is_name_taken: false, is_backup });
            }
        }
        true
    }

    /// Notes that another name, which may hold the file that was moved aside, has been deleted or moved back.
    pub fn note_removal(&mut self, removed: &PathKey, now: Timestamp) {
        if let Some(aside) = self.aside.as_mut().filter(|aside| !aside.is_overdue(now)) {
            aside.is_backup |= aside.to.as_ref().is_some_and(|to| to.is_within(removed));
        }
    }

    /// Compares the lineage with what is at its name. No event may have happened since the look.
    pub fn look(&mut self, sighting: Sighting, now: Timestamp) -> Standing {
        let known = self.lineage.identity;
        let is_waiting =
            self.aside.as_ref().is_some_and(|aside| !aside.is_save() && !aside.is_overdue(now));
        let (identity, is_ambiguous) = match sighting {
            Sighting::Found { identity, .. } if identity == known && known.is_unique => {
                (identity, false)
            }
            _ if is_waiting => return Standing::Absent,
            _ if self.is_ambiguous && !self.is_followed => return Standing::Ended,
            Sighting::NoParent if known.is_unique => {
                self.miss_events();
                return Standing::Absent;
            }
            Sighting::Found { identity, is_folder, is_ambiguous }
                if is_folder == self.is_folder =>
            {
                let is_in_same_folder = identity.folder == known.folder;
                if !self.aside.as_ref().is_none_or(Aside::is_save) {
                    return Standing::Ended;
                }
                // A change inside a folder gives it a new time, with no event at its own name.
                let may_differ =
                    self.may_differ || (is_folder && self.is_followed && !known.is_unique);
                if identity != known && !(may_differ && is_in_same_folder) {
                    let may_be_edited = self.is_followed && is_in_same_folder && !known.is_unique;
                    let since = *self.doubted_since.get_or_insert(now);
                    let is_in_time = now.duration_since(since) <= STEP_TIME;
                    return if may_be_edited && is_in_time {
                        Standing::Absent
                    } else {
                        Standing::Ended
                    };
                }
                (identity, is_ambiguous)
            }
            _ => return Standing::Ended,
        };
        let lineage = Lineage { identity, ..self.lineage };
        *self = Self { is_followed: true, ..Self::new(lineage, self.is_folder, is_ambiguous) };
        Standing::Present
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Timestamp = Timestamp::UNIX_EPOCH;

    /// A file on a disk with no times of birth, whose identity changes with each edit.
    fn found(own: u64) -> Sighting {
        Sighting::Found {
            identity: FileIdentity { own, folder: 0, is_unique: false },
            is_folder: false,
            is_ambiguous: false,
        }
    }

    fn new_track() -> NameTrack {
        let identity = FileIdentity { own: 1, folder: 0, is_unique: false };
        NameTrack::new(Lineage { id: voms::Serial([0; 8]), identity }, false, false)
    }

    /// A track that has just found an identity which no event has explained yet.
    fn doubted() -> NameTrack {
        let mut track = new_track();
        assert_eq!(
            [1, 2].map(|own| track.look(found(own), NOW)),
            [Standing::Present, Standing::Absent]
        );
        track
    }

    #[test]
    fn an_ambiguous_identity_is_trusted_only_while_no_event_is_missed() {
        let ambiguous = || {
            let mut track = new_track();
            let identity = track.lineage.identity;
            let sighting = Sighting::Found { identity, is_folder: false, is_ambiguous: true };
            assert_eq!(track.look(sighting, NOW), Standing::Present);
            track
        };
        let mut interrupted = ambiguous();
        interrupted.miss_events();
        assert_eq!(interrupted.look(found(1), NOW), Standing::Ended);

        let mut confirmed = ambiguous();
        assert_eq!(confirmed.look(found(1), NOW), Standing::Present);
        confirmed.miss_events();
        assert_eq!(confirmed.look(found(1), NOW), Standing::Present);
    }

    #[test]
    fn only_the_event_of_an_edit_under_way_explains_an_identity_afterwards() {
        let key = PathKey::of("/d/f".as_ref());
        let mut edited = doubted();
        assert!(edited.apply(&key, &NameEvent::Edited, NOW));
        assert_eq!(edited.look(found(2), NOW), Standing::Present);
        assert!(!doubted().apply(&key, &NameEvent::Taken, NOW));
        assert_eq!(doubted().look(found(2), NOW + 2 * STEP_TIME), Standing::Ended);
    }
}
