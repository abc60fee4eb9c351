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
    /// No event has been missed since the identity was last compared.
    is_followed: bool,
    /// A save or an edit explains a new identity.
    may_differ: bool,
    aside: Option<Aside>,
}

impl NameTrack {
    /// Events count only after the first [`NameTrack::look`].
    pub fn new(lineage: Lineage, is_folder: bool) -> Self {
        Self { lineage, is_folder, is_followed: false, may_differ: false, aside: None }
    }

    /// Whether a look at the name would change nothing, unless an event was missed.
    pub fn is_settled(&self) -> bool {
        self.is_followed && !self.may_differ && self.aside.is_none()
    }

    /// Whether the name holds the lineage according to the events alone.
    pub fn is_in_place(&self) -> bool {
        self.is_followed && self.aside.as_ref().is_none_or(Aside::is_save)
    }

    pub fn miss_events(&mut self) {
        *self = Self::new(self.lineage, self.is_folder);
    }

    /// Applies an event at the name `key` itself, and returns whether the lineage goes on.
    pub fn apply(&mut self, key: &PathKey, event: &NameEvent, now: Timestamp) -> bool {
        if self.aside.as_ref().is_some_and(|aside| aside.is_overdue(now)) {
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

    /// Notes that another name, which may hold the file that was moved aside, has been deleted.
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
        let identity = match sighting {
            Sighting::Found { identity, .. } if identity == known && known.is_unique => identity,
            _ if is_waiting => return Standing::Absent,
            Sighting::NoParent if known.is_unique => {
                self.miss_events();
                return Standing::Absent;
            }
            Sighting::Found { identity, is_folder } if is_folder == self.is_folder => {
                let is_saved = self.may_differ && identity.folder == known.folder;
                if !(identity == known || is_saved)
                    || !self.aside.as_ref().is_none_or(Aside::is_save)
                {
                    return Standing::Ended;
                }
                identity
            }
            _ => return Standing::Ended,
        };
        let lineage = Lineage { identity, ..self.lineage };
        *self = Self { is_followed: true, ..Self::new(lineage, self.is_folder) };
        Standing::Present
    }
}
