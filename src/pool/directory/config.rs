//! A pool's settings. They are part of its directory, so standbys and a recovery get them too.

use jiff::SignedDuration;
use serde::{Deserialize, Serialize};
use voms::{PeerId, Serial};
use wildmatch::WildMatch;

use crate::{
    backend::Search,
    error::{Kind, Result},
    namespace::MAX_STANDBYS,
    shard::{BranchNo, Bucket, Layout},
    units::Size,
};

const MAX_BRANCHES: usize = 256;
/// With those that are gone.
pub const MAX_RECORDS: usize = 16 * MAX_BRANCHES;
/// How many of one peer's offers a pool ever takes unasked.
const MAX_UNASKED: usize = 16;
const MAX_RULES: usize = 64;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Config {
    pub keeper: PeerId,
    pub standbys: Vec<PeerId>,
    /// Those that become standbys when they ask for the key.
    pub invited: Vec<PeerId>,
    /// The first that fits a file counts. The last fits all.
    pub rules: Vec<Rule>,
    /// A branch's number is its place here, so none is ever taken out.
    pub branches: Vec<BranchRecord>,
    /// Every offer that is open to the keeper's user becomes a branch.
    pub takes_offers: bool,
    #[serde(flatten)]
    pub care: Care,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Care {
    /// How long a branch may be silent before its shards are made anew elsewhere.
    pub grace: SignedDuration,
    pub audit_every: SignedDuration,
    /// Bytes a second, for the auditor and for the replicator.
    pub rate: Size,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Selector {
    /// Of the file's own name, with `*` and `?`, in any letter case.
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
    pub site: Site,
    pub state: BranchState,
    /// It was drained because its lender closed it, and is taken back if they open it again.
    #[serde(default)]
    pub was_closed: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Site {
    Offer { peer: PeerId, offer: Serial },
    Bucket(Bucket),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BranchState {
    Active,
    /// Silent past the grace period. It is active again if it ever answers.
    Lost,
    Draining,
    /// No file needs it or may come to, and what is left on it is being deleted.
    Emptied,
    Gone,
}

impl Default for Care {
    fn default() -> Self {
        Self {
            grace: SignedDuration::from_hours(24),
            audit_every: SignedDuration::from_hours(7 * 24),
            rate: Size(50 << 20),
        }
    }
}

impl BranchRecord {
    pub fn active(site: Site) -> Self {
        Self { site, state: BranchState::Active, was_closed: false }
    }
}

impl Site {
    pub fn is(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Offer { peer, offer }, Self::Offer { peer: p, offer: o }) => {
                (peer, offer) == (p, o)
            }
            (Self::Bucket(one), Self::Bucket(other)) => one.is_same_as(other),
            _ => false,
        }
    }
}

impl Selector {
    fn fits(&self, name: &str, size: u64) -> bool {
        (self.min_size.unwrap_or(0)..=self.max_size.unwrap_or(u64::MAX)).contains(&size)
            && self.name.as_ref().is_none_or(|pattern| {
                WildMatch::new(&Search::fold(pattern)).matches(&Search::fold(name))
            })
    }
}

impl Config {
    pub fn new(keeper: PeerId, takes_offers: bool, care: Care) -> Self {
        let (standbys, invited, rules, branches) = Default::default();
        Self { keeper, standbys, invited, rules, branches, takes_offers, care }
    }

    /// To be asked of what another peer wrote.
    pub fn is_sound(&self) -> bool {
        self.rules.last().is_some_and(|rule| rule.selector == Selector::default())
            && self.rules.iter().all(|rule| rule.layout.is_valid())
            && self.rules.len() <= MAX_RULES
            && self.branches.len() <= MAX_RECORDS
    }

    /// Whether `peer` is meant to have the key.
    pub fn names(&self, peer: PeerId) -> bool {
        self.keeper == peer || self.standbys.contains(&peer)
    }

    pub fn invite(&mut self, peer: PeerId) -> Result<()> {
        if !self.standbys.contains(&peer) && !self.invited.contains(&peer) {
            self.invited.push(peer);
        }
        let is_modest = self.standbys.len() + self.invited.len() <= MAX_STANDBYS;
        is_modest.then_some(()).ok_or_else(|| {
            Kind::Full.because(format_args!("a pool may have {MAX_STANDBYS} standbys"))
        })
    }

    /// Returns whether `peer` was a standby, or invited to be one.
    pub fn dismiss(&mut self, peer: PeerId) -> bool {
        let lists = [&mut self.standbys, &mut self.invited];
        lists.map(|list| list.extract_if(.., |other| *other == peer).count()) != [0, 0]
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
        let rule = self.rules.iter().find(|rule| rule.selector.fits(name, size));
        &rule.expect("the last rule fits all, and is never removed").layout
    }

    /// At so many sites a change of the directory has to be, to outlast what any file does.
    pub fn log_copies(&self) -> usize {
        1 + self.rules.iter().map(|rule| rule.layout.level.tolerance()).max().unwrap_or(0)
    }

    fn has_room(&self, spare: usize) -> bool {
        let present = self.branches.len() - self.in_state(&[BranchState::Gone]).count();
        present + spare < MAX_BRANCHES && self.branches.len() + 16 * spare < MAX_RECORDS
    }

    /// Whether an open offer is to become a branch unasked. Some places are left for those that are named.
    pub fn welcomes(&self, site: &Site) -> bool {
        let peer_of =
            |site: &Site| if let Site::Offer { peer, .. } = site { Some(*peer) } else { None };
        let from_there = self.branches.iter().filter(|known| peer_of(&known.site) == peer_of(site));
        let is_wanted = match self.branches.iter().find(|known| known.site.is(site)) {
            Some(known) => known.was_closed && known.state == BranchState::Gone,
            None => from_there.count() < MAX_UNASKED,
        };
        self.takes_offers && is_wanted && self.has_room(MAX_UNASKED)
    }

    /// A branch that is there already becomes active again.
    pub fn add_branch(&mut self, site: Site) -> Result<()> {
        let has_room = self.has_room(0);
        match self.branches.iter_mut().find(|known| known.site.is(&site)) {
            Some(known) if known.state == BranchState::Emptied => {
                return Err(Kind::Conflict.because(
                    "that branch is being cleared: add it when it has left `vofs pool status`",
                ));
            }
            Some(known) => *known = BranchRecord::active(site),
            None if has_room => self.branches.push(BranchRecord::active(site)),
            None => {
                return Err(
                    Kind::Full.because(format_args!("a pool may have {MAX_BRANCHES} branches"))
                );
            }
        }
        Ok(())
    }

    /// Replaces the rule with the same selector, or else goes first. With no layout, removes it.
    pub fn set_rule(&mut self, selector: Selector, layout: Option<Layout>) -> Result<()> {
        let refuse = |why: &str| Err(Kind::Invalid.because(why));
        if selector
            .name
            .as_ref()
            .is_some_and(|name| name.contains('/') || name.is_empty() || name.len() > 255)
        {
            return refuse("a pattern is for a file's own name, such as '*.csv'");
        }
        if selector.min_size.zip(selector.max_size).is_some_and(|(least, most)| least > most) {
            return refuse("--min-size is above --max-size, so no file would fit");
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
            (Some(at), Some(layout)) => self.rules[at].layout = layout,
            (None, Some(layout)) if self.rules.len() < MAX_RULES => {
                self.rules.insert(0, Rule { selector, layout })
            }
            (None, Some(_)) => {
                return Err(Kind::Full.because(format_args!("a pool may have {MAX_RULES} rules")));
            }
            (Some(_), None) if selector == Selector::default() => {
                return refuse("the rule for all other files can be changed, and not removed");
            }
            (Some(at), None) => drop(self.rules.remove(at)),
            (None, None) => {
                return Err(Kind::NotFound.because("there is no such rule: see `vofs pool rule`"));
            }
        }
        Ok(())
    }
}
