//! The types of the routes for offers and pools.

use std::{collections::BTreeSet, path::PathBuf};

use jiff::SignedDuration;
use serde::{Deserialize, Serialize};
use voms::{PeerId, Role, VoPath};

use crate::{
    peer::pools::BranchSpec,
    pool::{AuditReport, Selector},
    shard::Level,
    state::OfferCard,
    units::Size,
};

#[derive(Serialize, Deserialize)]
pub struct OfferInfo {
    pub peer: PeerId,
    pub user: String,
    #[serde(flatten)]
    pub card: OfferCard,
    /// This peer's user may store there.
    pub open: bool,
    /// Only the user of the offering peer is shown this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub local: Option<PathBuf>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewOffer {
    pub local: PathBuf,
    pub size: Size,
    /// If this is empty, every member may use the offer.
    #[serde(default)]
    pub to: BTreeSet<Role>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewLayout {
    pub level: Option<Level>,
    pub stripe_size: Option<Size>,
    pub compress: Option<bool>,
    /// Branches of the pool, by number or as they were named.
    #[serde(default)]
    pub parity_on: Vec<String>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NewMaintenance {
    #[serde(deserialize_with = "super::duration")]
    pub grace: Option<SignedDuration>,
    #[serde(deserialize_with = "super::duration")]
    pub audit_every: Option<SignedDuration>,
    pub rate: Option<Size>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewPool {
    pub path: VoPath,
    pub layout: NewLayout,
    /// If this is empty, the pool uses every offer that is open to the user, now or later.
    #[serde(default)]
    pub branches: Vec<BranchSpec>,
    #[serde(default)]
    pub care: NewMaintenance,
}

/// An admin command for an existing pool.
#[derive(Serialize, Deserialize)]
#[serde(tag = "order", rename_all = "snake_case")]
pub enum Order {
    /// Sets the rule for these files, or removes it if there is no layout.
    Rule {
        files: Selector,
        layout: Option<NewLayout>,
    },
    Set {
        care: NewMaintenance,
    },
    Add {
        branch: BranchSpec,
    },
    Drain {
        branch: String,
    },
    Audit,
    Repair,
    Standby {
        peer: String,
        #[serde(default)]
        remove: bool,
    },
    /// Accepts the keeper's invitation to be a standby.
    Accept,
    Promote {
        #[serde(default)]
        force: bool,
    },
    Recover {
        #[serde(default)]
        force: bool,
    },
}

#[derive(Serialize, Deserialize)]
pub struct OrderRequest {
    pub path: VoPath,
    #[serde(flatten)]
    pub order: Order,
}

#[derive(Default, Serialize, Deserialize)]
pub struct OrderOutcome {
    pub notes: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audited: Option<AuditReport>,
}
