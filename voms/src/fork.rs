//! Makes a removal win when the authority's log forks.
//!
//! The log forks when an older copy of the founder's home makes a change before it has caught up.
//! The plain merge keeps the later write of each row. But a user's row is written whole, so granting
//! one role on the older branch would also bring back the user, their old password and every role
//! that was revoked on the other.
//!
//! A row is therefore merged as a set of *facts*: that the user exists, has a role, has a password.
//! Each fact is dated with the update that first stated it. A branch that includes that update and
//! lacks the fact has removed it, and the merge leaves it out.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Claim, PeerRecord, Role, Serial, User, file};

/// What one branch of the log knows of one row.
pub struct RowVersion<'a> {
    /// The row, and the sequence number of the update that wrote it.
    pub row: Option<(u64, &'a [u8])>,
    /// The update that deleted the row, if the branch remembers it.
    pub deleted_at: Option<u64>,
    /// Whether the update with a given sequence number went into the branch.
    pub includes: Box<dyn Fn(u64) -> bool + 'a>,
}

/// A record that is merged as a set of facts.
trait Facts: file::Document + Clone {
    /// The fact that the record exists. One that is made again under its key has another.
    fn existence(&self) -> String;

    fn details(&self) -> Vec<String> {
        Vec::new()
    }

    /// Adds the details of `earlier`, and then keeps only those that `stand`.
    fn merge(&mut self, _earlier: &Self, _stands: &dyn Fn(&str) -> bool) {}
}

fn role_fact(role: &Role, until: Option<jiff::Timestamp>) -> String {
    until.map_or_else(|| format!("role {role}"), |until| format!("role {role} {until}"))
}

fn password_fact(id: Serial) -> String {
    format!("password {id}")
}

impl Facts for User {
    fn existence(&self) -> String {
        format!("user {}", self.id)
    }

    fn details(&self) -> Vec<String> {
        let roles = self.roles.iter().map(|(role, until)| role_fact(role, *until));
        roles.chain(self.credentials().map(password_fact)).collect()
    }

    fn merge(&mut self, earlier: &Self, stands: &dyn Fn(&str) -> bool) {
        self.credentials_ended = self.credentials_ended.max(earlier.credentials_ended);
        // Of two end times for one role, the later row's is collected last, and wins.
        let roles = earlier.roles.clone().into_iter().chain(std::mem::take(&mut self.roles));
        self.roles = roles.filter(|(role, until)| stands(&role_fact(role, *until))).collect();
        let mut passwords = self.password.into_iter().chain(earlier.password);
        self.password = passwords.find(|id| stands(&password_fact(*id)));
        self.devices.retain(|device| stands(&password_fact(device.id)));
        for device in earlier.devices.iter().filter(|device| stands(&password_fact(device.id))) {
            if self.devices.iter().all(|other| other.name != device.name) {
                self.devices.push(device.clone());
            }
        }
    }
}

impl Facts for Claim {
    fn existence(&self) -> String {
        format!("claim {}", self.id)
    }
}

/// A record as it is stored. Releases that do not know `stated_at` ignore it.
#[derive(Serialize, Deserialize)]
struct Dated<T> {
    #[serde(flatten)]
    record: T,
    /// The update that first stated each fact. A fact that is left out is as old as the row.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    stated_at: BTreeMap<String, u64>,
}

impl<T: Facts> file::Document for Dated<T> {
    const FORMAT: u32 = T::FORMAT;

    fn format(&self) -> u32 {
        self.record.format()
    }
}

fn facts_of(record: &impl Facts) -> impl Iterator<Item = String> {
    record.details().into_iter().chain([record.existence()])
}

impl<T: Facts> Dated<T> {
    /// Reads a row that the update `seq` wrote, with a date for each of its facts.
    fn read((seq, row): (u64, &[u8])) -> Option<Self> {
        let Self { record, stated_at } = file::decode(row, "a row").ok()?;
        let dated = |fact: String| (fact.clone(), stated_at.get(&fact).copied().unwrap_or(seq));
        Some(Self { stated_at: facts_of(&record).map(dated).collect(), record })
    }

    fn encode(record: T, date: impl Fn(&str) -> Option<u64>) -> Vec<u8> {
        let dated = |fact: String| date(&fact).map(|seq| (fact, seq));
        file::encode(&Self { stated_at: facts_of(&record).filter_map(dated).collect(), record })
    }
}

/// Returns the row `new`, in which each fact that is already in the row `old` keeps its date.
pub fn keep_dates(key: &str, old: (u64, &[u8]), new: Vec<u8>) -> Vec<u8> {
    fn dated<T: Facts>(old: (u64, &[u8]), new: &[u8]) -> Option<Vec<u8>> {
        let old = Dated::<T>::read(old)?;
        let new: T = file::decode(new, "a row").ok()?;
        Some(Dated::encode(new, |fact| old.stated_at.get(fact).copied()))
    }
    let dated = match key.split('/').next() {
        Some("user") => dated::<User>(old, &new),
        Some("claim") => dated::<Claim>(old, &new),
        _ => None,
    };
    dated.unwrap_or(new)
}

/// Merges a row on which the branches differ. `versions[latest]` has the latest write of it.
/// Returns `None` if the row is removed.
pub fn merge_row(key: &str, latest: usize, versions: &[RowVersion<'_>]) -> Option<Vec<u8>> {
    let winner = versions.get(latest)?;
    let (_, row) = winner.row?;
    match key.split('/').collect::<Vec<_>>()[..] {
        ["user", ..] => merge_facts::<User>(row, versions),
        ["claim", ..] => merge_facts::<Claim>(row, versions),
        ["peer", ..] => {
            let is_removed = |row: &&[u8]| {
                file::decode::<PeerRecord>(row, "a row").is_ok_and(|peer| peer.removed)
            };
            let mut rows = versions.iter().filter_map(|version| Some(version.row?.1));
            Some(rows.find(is_removed).unwrap_or(row).into())
        }
        // An ACL entry can hold no dates, because a peer refuses one that has an unknown field.
        ["acl", _, effect, ..] if effect.starts_with("allow") => {
            let has_deleted = |other: &RowVersion<'_>| {
                other.row.is_none() && other.deleted_at.is_some_and(|seq| !(winner.includes)(seq))
            };
            (!versions.iter().any(has_deleted)).then(|| row.into())
        }
        _ => Some(row.into()),
    }
}

fn merge_facts<T: Facts>(latest: &[u8], versions: &[RowVersion<'_>]) -> Option<Vec<u8>> {
    let mut rows = Vec::new();
    for version in versions {
        match version.row.map(Dated::<T>::read) {
            // Peers refuse all access while a row is unreadable, and merging must not hide that.
            Some(None) => return Some(latest.into()),
            row => rows.push((version, row.flatten())),
        }
    }
    rows.sort_by_key(|(version, _)| std::cmp::Reverse(version.row.map(|(seq, _)| seq)));
    let date_in = |row: &Option<Dated<T>>, fact: &str| row.as_ref()?.stated_at.get(fact).copied();
    let dates = |fact: &str| -> Vec<u64> {
        rows.iter().filter_map(|(_, row)| date_in(row, fact)).collect()
    };
    // A fact that was granted again after a removal has a second date, at which it stands.
    let standing_date = |fact: &str| {
        let is_removed = |seq: &u64| {
            rows.iter().any(|(other, row)| date_in(row, fact).is_none() && (other.includes)(*seq))
        };
        dates(fact).into_iter().filter(|seq| !is_removed(seq)).min()
    };
    let stands = |fact: &str| standing_date(fact).is_some();
    let records = || rows.iter().filter_map(|(_, row)| Some(&row.as_ref()?.record));
    let mut merged = records().find(|record| stands(&record.existence()))?.clone();
    let existence = merged.existence();
    for earlier in records().filter(|record| record.existence() == existence) {
        merged.merge(earlier, &stands);
    }
    Some(Dated::encode(merged, standing_date))
}

#[cfg(test)]
mod tests;
