//! What peers ask of each other. A call is a POST whose first frame is a [`Call`], and the first
//! frame of the answer is a [`Reply`] or an error.

use serde::{Deserialize, Serialize};
use voms::{Change, Enrolment, Secret, Serial, Token, UserName, VoPath};

use super::branch::BranchCall;
use crate::{
    audit,
    backend::{Conditions, Edit, Place, Read, Replay, Search, Transfer, Write},
    pep::{Limit, Subject},
    state::Capability,
};

/// Ends in the version of everything in this file.
pub const CALL_PATH: &str = "/.vofs/peer/1";
pub const HEARTBEAT: std::time::Duration = std::time::Duration::from_secs(10);

#[derive(Debug, Serialize, Deserialize)]
pub struct Call {
    /// The caller's position in the authority's log. A peer that is behind waits for it briefly.
    pub seen: u64,
    /// Without a token, the caller acts as its own user, whom its certificate proves.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token: Option<Token>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub limit: Option<Limit>,
    pub request: Request,
}

impl Call {
    pub fn new(seen: u64, subject: Option<&Subject>, request: Request) -> Self {
        let token = subject.and_then(|subject| subject.token.clone()).map(|(token, _)| token);
        Self { seen, token, limit: subject.and_then(|subject| subject.limit.clone()), request }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Reply<T> {
    pub seen: u64,
    pub value: T,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Ping,
    /// To an owner.
    File {
        at: Place,
        operation: Box<Operation>,
        /// The caller caches the answer, and wants to hear when its folder changes.
        #[serde(default)]
        watch: bool,
    },
    /// To an owner: keep telling me which of the folders that I watch have changed.
    Changes,
    /// To another peer of the same user: withdraw what you expose at and below this path.
    Unexpose(VoPath),
    /// To any peer: call me back, and say what time it is.
    Probe,
    /// To any peer: which peers do you gossip with now?
    Neighbours,
    /// To any peer, for an admin: a page of your audit log.
    Audit(audit::AuditQuery),
    /// To any peer: what space do you offer now?
    Offers,
    /// To a peer that offers space. The bytes of a put follow.
    #[serde(rename = "shelf")]
    Branch(BranchCall),
    /// From a pool's keeper to a peer that it has invited to be a standby. The answer is whether it now is one.
    Invite(Serial),
    /// From that peer to the keeper.
    #[serde(rename = "deed")]
    Descriptor(Serial),
    /// From the keeper to a standby, which is to forget the key.
    Dismiss(Serial),
    /// To a pool's keeper or standby.
    PoolStatus(VoPath),
    /// To the authority, as are the rest.
    Change(Change),
    SignIn {
        user: UserName,
        password: Secret,
    },
    RenewToken(Token),
    /// The only request that needs no certificate.
    Enrol(Enrolment),
}

/// The methods of [`Backend`](crate::backend::Backend) and of [`Owners`](crate::backend::Owners).
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Operation {
    Stat,
    List,
    Space,
    Read(Read),
    Checksum,
    Search(Search),
    Write(Write),
    Edit {
        conditions: Conditions,
        edit: Edit,
    },
    Transfer {
        to: Place,
        request: Transfer,
    },
    Export(Transfer),
    Import(Transfer),
    Replay {
        to: Option<Place>,
        replay: Replay,
    },
    /// As `Replay`, for one that [`Replay::is_conditional`].
    ConditionalReplay {
        to: Option<Place>,
        replay: Replay,
    },
}

impl Request {
    /// What a peer must announce before it is sent this.
    pub fn capability(&self) -> Option<Capability> {
        match self {
            Self::File { operation, .. } => operation.capability(),
            _ => None,
        }
    }
}

impl Operation {
    fn capability(&self) -> Option<Capability> {
        match self {
            Self::ConditionalReplay { .. } => Some(Capability::ConditionalReplay),
            _ => None,
        }
    }

    pub fn only_reads(&self) -> bool {
        match self {
            Self::Stat
            | Self::List
            | Self::Space
            | Self::Read(_)
            | Self::Checksum
            | Self::Search(_) => true,
            Self::Export(request) => !request.moving,
            _ => false,
        }
    }
}
