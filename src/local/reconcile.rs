//! Which of two versions keeps a file's name. The other is always kept beside it, so a policy
//! cannot lose anything.

use jiff::Timestamp;
use voms::UserName;

#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Version {
    pub user: UserName,
    pub made: Timestamp,
}

pub trait Reconciler: Send + Sync {
    fn incoming_wins(&self, incoming: &Version, present: &Version) -> bool;
}

pub struct LastWriterWins;

impl Reconciler for LastWriterWins {
    fn incoming_wins(&self, incoming: &Version, present: &Version) -> bool {
        (incoming.made, &incoming.user) > (present.made, &present.user)
    }
}

impl Version {
    /// The name under which this version of `name` is kept. `attempt` counts names that were taken.
    pub fn conflict_name(&self, name: &str, attempt: u32) -> String {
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
        let version = Version {
            user: "bob".parse().unwrap(),
            made: "2027-01-31T13:30:05.5Z".parse().unwrap(),
        };
        assert_eq!(version.conflict_name("a.b.tex", 1), "a.b.conflict-bob-20270131T133005Z.tex");
        assert_eq!(version.conflict_name(".bashrc", 2), ".bashrc.conflict-bob-20270131T133005Z-2");
        let long = version.conflict_name(&format!("{}.txt", "\u{e5}".repeat(125)), 1);
        assert!(long.len() <= 255 && long.ends_with("Z.txt"));
    }
}
