//! A pool's settings. They are part of its directory, so standbys and a recovery get them too.

use jiff::SignedDuration;
use serde::{Deserialize, Serialize};
use voms::{PeerId, Serial};
use wildmatch::WildMatch;

use crate::{
    backend::Search,
    error::{Kind, Result},
    namespace::MAX_STANDBYS,
    shard::{Blob, BranchNo, Bucket, Layout},
    units::Size,
};

const MAX_BRANCHES: usize = 256;
/// The limit on branches, counting those that have left the pool.
pub const MAX_BRANCH_RECORDS: usize = 16 * MAX_BRANCHES;
/// The most offers of one peer that a pool ever adds automatically. As many places are also kept
/// free for branches that the user names.
const MAX_AUTOMATIC_OFFERS: usize = 16;
const MAX_RULES: usize = 64;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Config {
    pub keeper: PeerId,
    pub standbys: Vec<PeerId>,
    /// The peers that become standbys when they ask for the key.
    pub invited: Vec<PeerId>,
    /// The first rule that matches a file applies. The last rule matches every file.
    pub rules: Vec<Rule>,
    /// A branch's number is its index here, so no record is ever removed.
    pub branches: Vec<BranchRecord>,
    /// Every offer that is open to the keeper's user becomes a branch.
    pub takes_offers: bool,
    #[serde(flatten)]
    pub maintenance: MaintenanceConfig,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct MaintenanceConfig {
    /// How long a branch may be down before its shards are rebuilt elsewhere.
    pub grace: SignedDuration,
    pub audit_every: SignedDuration,
    /// The bytes a second that an audit may read, and that a repair may move.
    pub rate: Size,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Selector {
    /// A pattern for the file's name without its folder. It may use `*` and `?`, and ignores case.
    pub name: Option<String>,
    pub min_size: Option<u64>,
    pub max_size: Option<u64>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Rule {
    #[serde(flatten)]
    pub selector: Selector,
    #[serde(flatten)]
    pub layout: Layout,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct BranchRecord {
    #[serde(rename = "site")]
    pub location: BranchLocation,
    pub state: BranchState,
    /// The branch was drained because its lender closed it, and is taken back if they reopen it.
    #[serde(default)]
    pub was_closed: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BranchLocation {
    Offer { peer: PeerId, offer: Serial },
    Bucket(Bucket),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BranchState {
    Active,
    /// The branch has been down for longer than the grace period. It becomes active again if it
    /// ever answers.
    Lost,
    /// The branch's shards are being moved to other branches.
    Draining,
    /// No file uses the branch or can start to, and what is left on it is being deleted.
    Emptied,
    /// The branch has left the pool.
    Gone,
}

impl Default for MaintenanceConfig {
    fn default() -> Self {
        Self {
            grace: SignedDuration::from_hours(24),
            audit_every: SignedDuration::from_hours(7 * 24),
            rate: Size(50 << 20),
        }
    }
}

impl BranchRecord {
    pub fn active(location: BranchLocation) -> Self {
        Self { location, state: BranchState::Active, was_closed: false }
    }
}

impl BranchLocation {
    /// Whether both are the same offer or the same bucket, even if the credentials differ.
    pub fn is_same_as(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Offer { peer, offer }, Self::Offer { peer: other_peer, offer: other_offer }) => {
                peer == other_peer && offer == other_offer
            }
            (Self::Bucket(bucket), Self::Bucket(other)) => bucket.is_same_as(other),
            _ => false,
        }
    }

    /// Whether both are equal in every detail, including a bucket's URL and credentials.
    pub fn is_identical_to(&self, other: &Self) -> bool {
        serde_json::to_value(self).ok() == serde_json::to_value(other).ok()
    }

    /// The peer that offers the space, or `None` for a bucket.
    fn lender(&self) -> Option<PeerId> {
        match self {
            Self::Offer { peer, .. } => Some(*peer),
            Self::Bucket(_) => None,
        }
    }
}

impl Selector {
    fn matches(&self, name: &str, size: u64) -> bool {
        (self.min_size.unwrap_or(0)..=self.max_size.unwrap_or(u64::MAX)).contains(&size)
            && self.name.as_ref().is_none_or(|pattern| {
                WildMatch::new(&Search::fold(pattern)).matches(&Search::fold(name))
            })
    }
}

impl Config {
    pub fn new(keeper: PeerId, takes_offers: bool, maintenance: MaintenanceConfig) -> Self {
        Self {
            keeper,
            standbys: Vec::new(),
            invited: Vec::new(),
            rules: Vec::new(),
            branches: Vec::new(),
            takes_offers,
            maintenance,
        }
    }

    /// The other methods assume this, so it must be checked when another peer wrote the settings.
    pub fn is_valid(&self) -> bool {
        self.rules.last().is_some_and(|rule| rule.selector == Selector::default())
            && self.rules.iter().all(|rule| rule.layout.is_valid())
            && self.rules.len() <= MAX_RULES
            && self.branches.len() <= MAX_BRANCH_RECORDS
    }

    /// Whether `peer` is the keeper or a standby, and so is meant to have the key.
    pub fn is_key_holder(&self, peer: PeerId) -> bool {
        self.keeper == peer || self.standbys.contains(&peer)
    }

    /// The keeper, followed by the standbys.
    pub fn key_holders(&self) -> Vec<PeerId> {
        [&[self.keeper][..], &self.standbys].concat()
    }

    pub fn invite(&mut self, peer: PeerId) -> Result<()> {
        if !self.standbys.contains(&peer) && !self.invited.contains(&peer) {
            self.invited.push(peer);
        }
        if self.standbys.len() + self.invited.len() > MAX_STANDBYS {
            return Err(Kind::Full.because(format_args!(
                "a pool can have at most {MAX_STANDBYS} standbys: remove one first"
            )));
        }
        Ok(())
    }

    /// Removes `peer` from the standbys and the invited peers, and returns whether it was one.
    pub fn dismiss(&mut self, peer: PeerId) -> bool {
        let was_listed = self.standbys.contains(&peer) || self.invited.contains(&peer);
        self.standbys.retain(|other| *other != peer);
        self.invited.retain(|other| *other != peer);
        was_listed
    }

    pub fn numbered(&self) -> impl Iterator<Item = (BranchNo, &BranchRecord)> {
        (0..).zip(&self.branches)
    }

    pub fn in_state(&self, states: &[BranchState]) -> impl Iterator<Item = BranchNo> {
        self.numbered()
            .filter(|(_, branch)| states.contains(&branch.state))
            .map(|(number, _)| number)
    }

    pub fn layout_for(&self, name: &str, size: u64) -> &Layout {
        let rule = self.rules.iter().find(|rule| rule.selector.matches(name, size));
        &rule.expect("the last rule matches every file, and is never removed").layout
    }

    /// Whether a file called `name` is stored differently from what its rule says.
    pub fn needs_migration(&self, name: &str, blob: &Blob) -> bool {
        blob.size > 0 && *self.layout_for(name, blob.size) != blob.layout
    }

    /// The number of failure domains that must hold a change to the directory, for it to survive
    /// every loss that some file survives.
    pub fn log_copies(&self) -> usize {
        1 + self.rules.iter().map(|rule| rule.layout.level.tolerance()).max().unwrap_or(0)
    }

    /// Whether another branch can be added while `reserved` places stay free.
    fn can_add_branch(&self, reserved: usize) -> bool {
        let present = self.branches.len() - self.in_state(&[BranchState::Gone]).count();
        present + reserved < MAX_BRANCHES
            && self.branches.len() + 16 * reserved < MAX_BRANCH_RECORDS
    }

    /// Whether an open offer should become a branch automatically.
    pub fn should_add_offer(&self, location: &BranchLocation) -> bool {
        let same_lender =
            self.branches.iter().filter(|known| known.location.lender() == location.lender());
        let is_wanted = match self.branches.iter().find(|known| known.location.is_same_as(location))
        {
            Some(known) => known.was_closed && known.state == BranchState::Gone,
            None => same_lender.count() < MAX_AUTOMATIC_OFFERS,
        };
        self.takes_offers && is_wanted && self.can_add_branch(MAX_AUTOMATIC_OFFERS)
    }

    /// Adds a branch, or makes it active again if the pool already has a record of it.
    pub fn add_branch(&mut self, location: BranchLocation) -> Result<()> {
        let can_add = self.can_add_branch(0);
        match self.branches.iter_mut().find(|known| known.location.is_same_as(&location)) {
            Some(known) if known.state == BranchState::Emptied => {
                return Err(Kind::Conflict.because(
                    "that branch is being cleared: add it when it has left `vofs pool status`",
                ));
            }
            Some(known) => *known = BranchRecord::active(location),
            None if can_add => self.branches.push(BranchRecord::active(location)),
            None => {
                return Err(Kind::Full.because(format_args!(
                    "a pool can have at most {MAX_BRANCHES} branches: drain one first"
                )));
            }
        }
        Ok(())
    }

    /// Replaces the rule that has the same selector, or else adds a rule before all others. With no
    /// layout, it removes the rule instead.
    pub fn set_rule(&mut self, selector: Selector, layout: Option<Layout>) -> Result<()> {
        let refuse = |reason: &str| Err(Kind::Invalid.because(reason));
        if selector
            .name
            .as_ref()
            .is_some_and(|name| name.contains('/') || name.is_empty() || name.len() > 255)
        {
            return refuse(
                "a pattern must match a file's name without its folder, such as '*.csv'",
            );
        }
        if selector.min_size.zip(selector.max_size).is_some_and(|(min, max)| min > max) {
            return refuse("--min-size is above --max-size, so no file would match");
        }
        match (self.rules.iter().position(|rule| rule.selector == selector), layout) {
            (_, Some(layout)) if !layout.is_valid() => {
                return refuse(
                    "a stripe size is from 16K to 4M, and at most 16M for all of a stripe's data together",
                );
            }
            (_, Some(layout)) if ![0, layout.level.parity()].contains(&layout.parity_on.len()) => {
                return refuse("name as many branches for parity as the level has parity shards");
            }
            (Some(index), Some(layout)) => self.rules[index].layout = layout,
            (None, Some(layout)) if self.rules.len() < MAX_RULES => {
                self.rules.insert(0, Rule { selector, layout })
            }
            (None, Some(_)) => {
                return Err(Kind::Full.because(format_args!(
                    "a pool can have at most {MAX_RULES} rules: remove one first"
                )));
            }
            (Some(_), None) if selector == Selector::default() => {
                return refuse("the rule for all other files can be changed, but not removed");
            }
            (Some(index), None) => {
                self.rules.remove(index);
            }
            (None, None) => {
                return Err(Kind::NotFound.because("there is no such rule: see `vofs pool rule`"));
            }
        }
        Ok(())
    }
}
