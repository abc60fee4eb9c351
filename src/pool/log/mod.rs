//! The replicated log in which a pool's directory is stored.
//!
//! The log is a snapshot of the directory followed by one *record* for each change. Both are stored
//! as sealed *segments*, in the keeper's home and on the branches. Each takeover by a keeper starts
//! a new *epoch*.
//!
//! - [`ReplicatedLog`] holds the directory and this peer's role, and writes the log.
//! - [`Follower`] reads what another keeper, or an earlier run of this one, has written.
//! - [`Succession`] confirms that this peer is still the keeper, or makes it the keeper.
//! - [`Lease`] keeps a keeper that was replaced from answering with its old directory.
//!
//! Locks are taken in this order: the follower's, `snapshot_lock`, `send_lock`, `commit_lock`, and
//! then the directory's.

mod follow;
mod lease;
mod local_copy;
mod markers;
mod replication;
mod role;
mod segment;
mod succession;
mod survey;

use std::{collections::HashSet, path::Path, sync::Arc};

use parking_lot::{
    MappedRwLockReadGuard, MappedRwLockWriteGuard, Mutex, MutexGuard, RwLock, RwLockReadGuard,
    RwLockWriteGuard,
};
use voms::{PeerId, VoPath};

pub use self::{
    follow::Follower,
    lease::Lease,
    role::PoolRole,
    succession::{Succession, Takeover},
};
use self::{local_copy::LocalCopy, replication::SendState};
use super::{
    BranchState, Config, PoolContext, PoolDescriptor,
    branches::Branches,
    directory::{Directory, NodeId, Op, Position, ROOT, config::BranchRecord},
};
use crate::{
    error::{Error, Kind, Result, blocking},
    shard::{BlobStore, BranchNo},
};

pub struct ReplicatedLog {
    path: VoPath,
    context: PoolContext,
    branches: Arc<Branches>,
    role: Mutex<PoolRole>,
    directory: RwLock<DirectoryState>,
    local_copy: LocalCopy,
    send_state: Mutex<SendState>,
    /// Held from the checks of a change until the change is in the directory.
    commit_lock: Mutex<()>,
    /// Held while records or a snapshot are sent, until enough branches have them.
    send_lock: tokio::sync::Mutex<()>,
    /// Held while a snapshot is written, until what it makes obsolete has been deleted.
    snapshot_lock: tokio::sync::Mutex<()>,
}

enum DirectoryState {
    /// Neither the home nor the branches have provided the directory yet.
    Unread {
        reason: String,
    },
    Read(Box<Directory>),
}

impl DirectoryState {
    fn get(&self) -> Option<&Directory> {
        match self {
            Self::Read(directory) => Some(directory),
            Self::Unread { .. } => None,
        }
    }

    fn get_mut(&mut self) -> Option<&mut Directory> {
        match self {
            Self::Read(directory) => Some(directory),
            Self::Unread { .. } => None,
        }
    }
}

impl ReplicatedLog {
    /// Loads the local copy from the pool's `folder` in the home, if there is one. This blocks.
    pub fn open(
        descriptor: &PoolDescriptor,
        folder: &Path,
        branches: Arc<Branches>,
        context: PoolContext,
    ) -> Arc<Self> {
        let local_copy = LocalCopy::new(folder.join("directory"), descriptor.key.clone());
        let is_own = descriptor.is_own;
        let mut role = PoolRole::not_keeper(is_own);
        let directory = match local_copy.load() {
            Ok(directory) => {
                if directory.config.keeper == context.rpc.me {
                    role = PoolRole::Keeper { is_confirmed: false, is_own };
                }
                branches.connect(&directory.config.branches);
                DirectoryState::Read(directory.into())
            }
            // Whatever is wrong with the local copy, the branches have another.
            Err(error) => DirectoryState::Unread { reason: error.message },
        };
        Arc::new(Self {
            path: descriptor.path.clone(),
            context,
            branches,
            role: role.into(),
            directory: directory.into(),
            local_copy,
            send_state: Mutex::default(),
            commit_lock: Mutex::default(),
            send_lock: Default::default(),
            snapshot_lock: Default::default(),
        })
    }

    /// Gives a new pool its first directory, from the ops of a snapshot, with this peer as its
    /// keeper. Nothing is written until the first checkpoint.
    pub fn initialize(&self, snapshot: Vec<Op>) {
        if let Some(directory) = Directory::from_snapshot(Position { epoch: 1, seq: 0 }, snapshot) {
            *self.directory.write() = DirectoryState::Read(directory.into());
        }
        *self.role.lock() = PoolRole::NEW_KEEPER;
    }

    fn me(&self) -> PeerId {
        self.context.rpc.me
    }

    pub fn blobs(&self) -> &Arc<BlobStore> {
        &self.branches.blobs
    }

    pub fn directory(&self) -> Result<MappedRwLockReadGuard<'_, Directory>> {
        RwLockReadGuard::try_map(self.directory.read(), DirectoryState::get)
            .map_err(|state| self.unread_error(&state))
    }

    /// The caller must hold [`ReplicatedLog::lock_commits`].
    pub fn directory_mut(&self) -> Result<MappedRwLockWriteGuard<'_, Directory>> {
        RwLockWriteGuard::try_map(self.directory.write(), DirectoryState::get_mut)
            .map_err(|state| self.unread_error(&state))
    }

    fn unread_error(&self, state: &DirectoryState) -> Error {
        let reason = match state {
            DirectoryState::Unread { reason } => reason.as_str(),
            DirectoryState::Read(_) => "try again",
        };
        Kind::Unavailable.because(format_args!(
            "the directory of the pool {} has not been read: {reason}",
            self.path
        ))
    }

    /// Records why an attempt to read the directory failed, if it is still unread.
    pub fn set_unread_reason(&self, error: &Error) {
        if let DirectoryState::Unread { reason } = &mut *self.directory.write() {
            reason.clone_from(&error.message);
        }
    }

    pub fn config(&self) -> Result<Arc<Config>> {
        Ok(self.directory()?.config.clone())
    }

    pub fn position(&self) -> Result<Position> {
        Ok(self.directory()?.position)
    }

    /// Reads both at the same moment.
    pub fn config_and_position(&self) -> Result<(Arc<Config>, Position)> {
        let directory = self.directory()?;
        Ok((directory.config.clone(), directory.position))
    }

    /// The path of a node in the shared tree, if the node still exists.
    pub fn path_of(&self, id: NodeId) -> Option<VoPath> {
        let directory = self.directory().ok()?;
        VoPath::from_segments(self.path.segments().chain(directory.names_between(ROOT, id)?)).ok()
    }

    /// The branches that the directory names or, until it is read, those that are being searched.
    pub fn branch_records(&self) -> Vec<BranchRecord> {
        match self.config() {
            Ok(config) => config.branches.clone(),
            Err(_) => self.branches.records(),
        }
    }

    /// Keeps every other change out of the directory, and stops a takeover or a newer log from
    /// replacing it, while the guard lives.
    pub fn lock_commits(&self) -> MutexGuard<'_, ()> {
        self.commit_lock.lock()
    }

    pub fn role(&self) -> PoolRole {
        *self.role.lock()
    }

    /// Stops this peer from acting as the keeper, and from recovering the pool by itself.
    pub fn resign(&self) {
        *self.role.lock() = PoolRole::Standby;
    }

    fn step_down(&self) {
        self.role.lock().step_down();
    }

    /// This has no effect if the peer has begun a later epoch in the meantime.
    fn step_down_from(&self, epoch: u32) {
        if let Ok(directory) = self.directory()
            && directory.position.epoch == epoch
        {
            self.step_down();
        }
    }

    /// Whether the branches outside `heard` are enough to hold an acknowledged change alone.
    fn could_miss_changes(&self, config: &Config, heard: &HashSet<BranchNo>) -> bool {
        self.blobs().count_domains(unheard_branches(config, heard)) >= config.log_copies()
    }

    pub fn require_keeper(&self) -> Result<()> {
        let keeper = self.config()?.keeper;
        let path = &self.path;
        if self.role().is_keeper() {
            Ok(())
        } else if keeper == self.me() {
            Err(Kind::Unavailable.because(format_args!(
                "{path} is being taken over, by a standby or by a recovery: try again shortly"
            )))
        } else {
            Err(Kind::Unavailable.because(format_args!(
                "only its keeper changes {path}, and that is {}",
                self.context.peer_name(keeper)
            )))
        }
    }

    /// Deletes the local copy if the directory names another peer as the keeper.
    pub async fn delete_outdated_local_copy(self: &Arc<Self>) -> Result<()> {
        let has_other_keeper = self.config().is_ok_and(|config| config.keeper != self.me());
        if !has_other_keeper || !self.local_copy.exists() {
            return Ok(());
        }
        let log = self.clone();
        blocking(move || {
            log.local_copy.delete();
            Ok(())
        })
        .await
    }
}

/// The branches that may have the log, and are not among `heard`.
fn unheard_branches(config: &Config, heard: &HashSet<BranchNo>) -> Vec<BranchNo> {
    let in_use = config.in_state(&[BranchState::Active, BranchState::Draining]);
    in_use.filter(|number| !heard.contains(number)).collect()
}
