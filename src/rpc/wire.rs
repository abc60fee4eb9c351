//! What peers ask of each other. A call is a POST whose first frame is a [`Call`], and the first
//! frame of the answer is a [`Reply`] or an error.

use serde::{Deserialize, Serialize};
use voms::{Change, Enrolment, Secret, Serial, Token, UserName, VoPath};

use super::branch::BranchCall;
use crate::{
    audit,
    backend::{Conditions, Edit, HoldLocks, Place, Read, Replay, Search, Track, Transfer, Write},
    pep::{Limit, Subject},
    state::Capability,
};

/// The last segment is the version of every message in this file.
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
    /// See [`Subject::is_mount`].
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_mount: bool,
    pub request: Request,
}

impl Call {
    pub fn new(seen: u64, subject: Option<&Subject>, request: Request) -> Self {
        let token = subject.and_then(|subject| subject.token.clone()).map(|(token, _)| token);
        let limit = subject.and_then(|subject| subject.limit.clone());
        let is_mount = subject.is_some_and(|subject| subject.is_mount) || request.fills_a_cache();
        Self { seen, token, limit, is_mount, request }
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
    /// Asks an owner for a file operation.
    File {
        at: Place,
        operation: Box<Operation>,
        /// The caller caches the answer, and wants to hear when its folder changes.
        #[serde(default)]
        watch: bool,
    },
    /// Asks an owner for a stream of the changes to the folders that the caller watches.
    Changes,
    /// Asks another peer of the same user to withdraw its exposures at and below this path.
    Unexpose(VoPath),
    /// Asks any peer to connect back to the caller, and to report its time.
    Probe,
    /// Asks any peer which peers it gossips with now.
    Neighbours,
    /// Asks any peer for a page of its audit log, on behalf of an admin.
    Audit(audit::AuditQuery),
    /// Asks any peer which credentials it holds for a user, on behalf of that user or an admin.
    Credentials(UserName),
    /// Asks any peer what space it offers now.
    Offers,
    /// Asks a peer that offers space to act on an object. The bytes of a put follow the call.
    #[serde(rename = "shelf")]
    Branch(BranchCall),
    /// A pool's keeper invites a peer to be a standby. The answer is whether that peer now is one.
    Invite(Serial),
    /// The invited peer asks the keeper for the pool's descriptor.
    #[serde(rename = "deed")]
    Descriptor(Serial),
    /// The keeper tells a standby to forget the pool's key.
    Dismiss(Serial),
    /// Asks a pool's keeper or standby for the pool's status.
    PoolStatus(VoPath),
    /// Asks the authority to change the VO state. The remaining requests go to the authority too.
    Change(Change),
    SignIn {
        user: UserName,
        password: Secret,
    },
    RenewToken(Token),
    /// This is the only request that needs no certificate.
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
    Inspect,
    Search(Search),
    Locks,
    LiftLocks,
    Track(Track),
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
    /// Takes the place of `Replay` when [`Replay::is_conditional`] is set.
    ConditionalReplay {
        to: Option<Place>,
        replay: Replay,
    },
    /// Takes the place of both when [`Step::needs_mount_support`](crate::backend::Step) says so.
    MountReplay {
        to: Option<Place>,
        replay: Replay,
    },
    /// The writes are in the call's exposure. Their bodies follow one after another.
    ReplayBatch(Vec<BatchItem>),
    /// The contents follow, and then their [`Replay`].
    ReplayUpload,
    HoldLocks(HoldLocks),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct BatchItem {
    pub path: VoPath,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<VoPath>,
    pub replay: Replay,
}

impl Request {
    /// A cache serves mounts too, so it has to know of symbolic links whoever asks.
    fn fills_a_cache(&self) -> bool {
        matches!(self, Self::File { operation, watch: true, .. }
            if matches!(**operation, Operation::Stat | Operation::List | Operation::Read(_)))
    }

    /// The capability that a peer must have announced before it is sent this request.
    pub fn capability(&self) -> Option<Capability> {
        match self {
            Self::File { operation, .. } => operation.capability(),
            Self::Credentials(_) | Self::Change(Change::EndCredentials { .. }) => {
                Some(Capability::Credentials)
            }
            _ => None,
        }
    }
}

impl Operation {
    fn capability(&self) -> Option<Capability> {
        match self {
            Self::ConditionalReplay { .. } => Some(Capability::ConditionalReplay),
            Self::Inspect => Some(Capability::Attributes),
            Self::Locks | Self::LiftLocks => Some(Capability::LockAdministration),
            Self::Track(_) => Some(Capability::Tracking),
            Self::MountReplay { .. }
            | Self::ReplayBatch(_)
            | Self::ReplayUpload
            | Self::HoldLocks(_)
            | Self::Edit { edit: Edit::DeleteEmptyFolder, .. } => Some(Capability::Mounts),
            _ => None,
        }
    }

    pub fn is_read_only(&self) -> bool {
        match self {
            Self::Stat
            | Self::List
            | Self::Space
            | Self::Read(_)
            | Self::Checksum
            | Self::Inspect
            | Self::Search(_) => true,
            Self::Export(request) => !request.moving,
            _ => false,
        }
    }
}
