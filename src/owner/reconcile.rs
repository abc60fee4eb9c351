//! Which of two conflicting versions keeps a file's name, and the name under which the other is kept.

use jiff::Timestamp;
use voms::UserName;

use crate::{
    error::{Kind, Result},
    pep::{Move, Permit},
};

const MAX_CONFLICT_NAMES: u32 = 1000;

/// Who wrote a version, and when.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Authorship {
    pub user: UserName,
    pub made: Timestamp,
}

impl Authorship {
    /// The last write wins. The user's name breaks a tie, so that every order of replay agrees.
    pub fn wins_over(&self, other: &Self) -> bool {
        (self.made, &self.user) > (other.made, &other.user)
    }

    /// The places beside the permit's path at which this version may be kept, to be tried in turn.
    /// They end with an error.
    pub fn places_beside(&self, permit: &Permit) -> impl Iterator<Item = Result<Permit>> {
        let no_room = |why: &str| {
            Kind::Conflict.because(format_args!(
                "{} was also changed by someone else, and {why}",
                permit.path()
            ))
        };
        (1..).map(move |attempt| match permit.parent() {
            None => Err(no_room("an exposed file has no folder for a second version")),
            Some(_) if permit.has_own_acl() => {
                Err(no_room("a second version beside it would not have its ACL"))
            }
            Some(_) if attempt > MAX_CONFLICT_NAMES => Err(no_room("has too many conflict copies")),
            Some(folder) => {
                let name = self.conflict_name(permit.path().name().unwrap_or_default(), attempt);
                let beside = folder.child(&name)?;
                match Move::new(permit, &beside, false).policy_check().check(permit.path()) {
                    Ok(()) => Ok(beside),
                    Err(_) => Err(no_room("a custom policy would not cover a version beside it")),
                }
            }
        })
    }

    /// The name under which this version of `name` is kept. `attempt` counts names that were taken.
    fn conflict_name(&self, name: &str, attempt: u32) -> String {
        const MAX_BYTES: usize = 255;
        let (stem, extension) = match name.rfind('.') {
            Some(dot @ 1..) if name.len() - dot <= 16 => name.split_at(dot),
            _ => (name, ""),
        };
        let number = if attempt > 1 { format!("-{attempt}") } else { String::new() };
        let rest = format!(
            ".conflict-{}-{}{number}{extension}",
            self.user,
            self.made.strftime("%Y%m%dT%H%M%SZ")
        );
        format!("{}{rest}", &stem[..stem.floor_char_boundary(MAX_BYTES - rest.len())])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_conflict_copy_keeps_its_extension_and_fits_the_disk() {
        let version = Authorship {
            user: "bob".parse().unwrap(),
            made: "2027-01-31T13:30:05.5Z".parse().unwrap(),
        };
        assert_eq!(version.conflict_name("a.b.tex", 1), "a.b.conflict-bob-20270131T133005Z.tex");
        assert_eq!(version.conflict_name(".bashrc", 2), ".bashrc.conflict-bob-20270131T133005Z-2");
        let long = version.conflict_name(&format!("{}.txt", "\u{e5}".repeat(125)), 1);
        assert!(long.len() <= 255 && long.ends_with("Z.txt"));
    }
}
