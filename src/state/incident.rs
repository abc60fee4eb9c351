//! Events that the peer has dealt with by itself, and that `vofs doctor` reports for a while.

use jiff::{SignedDuration, Timestamp};

use crate::{
    error::Result,
    store::{Batch, Store, Table},
};

#[derive(Debug, Clone, Copy)]
pub enum Incident {
    /// The authority's log had more than one branch.
    Fork,
    /// The home turned out to be a copy, and its tokens and links were ended.
    CopiedHome,
}

impl Incident {
    const REPORTED_FOR: SignedDuration = SignedDuration::from_hours(30 * 24);

    fn key(self) -> &'static str {
        match self {
            Self::Fork => "fork",
            Self::CopiedHome => "copied home",
        }
    }

    pub fn record(self, now: Timestamp, rows: &mut Batch) {
        rows.put(Table::Incidents, self.key(), &now);
    }

    /// When this last happened, unless that is long ago. This blocks.
    pub fn recent(self, store: &Store, now: Timestamp) -> Result<Option<Timestamp>> {
        let time = store.get::<Timestamp>(Table::Incidents, self.key())?;
        Ok(time.filter(|time| now.duration_since(*time) < Self::REPORTED_FOR))
    }
}
