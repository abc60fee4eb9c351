//! What a peer keeps about the files that it answers for, whether they lie on its disk or in a pool.

use std::sync::Arc;

use async_trait::async_trait;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use voms::{UserName, VoPath};

use super::{
    FileWrite, HeldLock, LockChange, LockTable, Mutation, PathKey, Placement, Receipt, Tracker,
    Watchers, vacated,
};
use crate::{
    audit::{Audit, Event},
    backend::{Conflict, Lock},
    error::{Kind, Result},
    pep::Permit,
    platform,
    store::{Batch, Store, Table},
};

/// When a write is acknowledged.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Durability {
    /// Once its data and its directory entry are on the disk
    #[default]
    Strict,
    /// Once the system has it; a power cut can then lose the last seconds of writes
    Relaxed,
}

impl Durability {
    pub fn sync_file(self, file: &std::fs::File) -> std::io::Result<()> {
        if self == Self::Strict { file.sync_all() } else { Ok(()) }
    }

    pub fn sync_dir(self, dir: &cap_std::fs::Dir) -> std::io::Result<()> {
        if self == Self::Strict { platform::sync_dir(dir) } else { Ok(()) }
    }

    pub fn commit(self, store: &Store, rows: Batch) -> Result<()> {
        if self == Self::Strict || rows.is_empty() { store.commit(rows) } else { store.apply(rows) }
    }

    /// Removes rows that do no harm if they stay. Users clear a full disk by deleting files, so
    /// that must not fail for lack of room in the database.
    pub fn commit_removals(self, store: &Store, rows: Batch) -> Result<()> {
        match self.commit(store, rows) {
            Err(error) if error.kind == Kind::Full => Ok(()),
            outcome => outcome,
        }
    }
}

/// Records at the authority which folders the reserve right made.
#[async_trait]
pub trait Reservations: Send + Sync {
    /// With no `maker`, the folder is gone.
    async fn reserve(&self, folder: &VoPath, maker: Option<&UserName>) -> Result<()>;
}

pub struct OwnerState {
    pub locks: LockTable,
    pub watchers: Arc<Watchers>,
    pub tracker: Arc<Tracker>,
    store: Arc<Store>,
    durability: Durability,
    audit: Arc<Audit>,
    reservations: Arc<dyn Reservations>,
}

/// What follows outside the storage from a plan that has been applied.
pub(super) struct Effects {
    lock_changes: Vec<LockChange>,
    changed: Vec<PathKey>,
    audited: Vec<AuditedChange>,
    /// With the key of its receipt.
    conflict: Option<(String, Conflict)>,
}

struct AuditedChange {
    action: &'static str,
    path: VoPath,
    from: Option<VoPath>,
}

impl Effects {
    pub fn of<H>(mutations: &[Mutation<H>], lock_changes: Vec<LockChange>) -> Self {
        let nodes = mutations.iter().flat_map(Mutation::nodes);
        let conflict = match mutations.last() {
            Some(Mutation::Receipt(Receipt { key, answer, .. })) => {
                answer.conflict.clone().map(|conflict| (key.clone(), conflict))
            }
            _ => None,
        };
        Self {
            lock_changes,
            changed: nodes.map(|node| node.key.clone()).collect(),
            audited: mutations.iter().filter_map(AuditedChange::of).collect(),
            conflict,
        }
    }

    pub fn grants_a_lock(&self) -> bool {
        let grants = |change: &_| matches!(change, LockChange::Grant(..) | LockChange::Refresh(..));
        self.lock_changes.iter().any(grants)
    }
}

impl AuditedChange {
    const DELETE: &str = "delete";

    fn of<H>(mutation: &Mutation<H>) -> Option<Self> {
        let (action, node, from) = match mutation {
            Mutation::Write(FileWrite { placement: Placement::Beside(at), .. })
            | Mutation::Write(FileWrite { at, .. }) => ("write", at, None),
            Mutation::Import { at, .. } => ("copy", at, None),
            Mutation::MakeFolder { at, .. } => ("make_folder", at, None),
            Mutation::Rename { from, to, .. } => ("move", to, Some(from.path.clone())),
            Mutation::Remove { at, .. } => (Self::DELETE, at, None),
            Mutation::Patch { at, .. } => ("set_properties", at, None),
            Mutation::Receipt(_) => return None,
        };
        Some(Self { action, path: node.path.clone(), from })
    }
}

impl OwnerState {
    pub fn open(
        store: Arc<Store>,
        durability: Durability,
        audit: Arc<Audit>,
        reservations: Arc<dyn Reservations>,
        tracker: Arc<Tracker>,
    ) -> Result<Arc<Self>> {
        let held = store.load::<HeldLock>(Table::Locks)?;
        let locks = held.into_iter().map(|(_, held)| held).collect();
        Ok(Arc::new(Self {
            locks,
            watchers: Arc::default(),
            tracker,
            store,
            durability,
            audit,
            reservations,
        }))
    }

    /// Fails if a lock could not be stored, for a caller that first makes the file to be locked.
    pub(super) fn check_room_for_lock(&self) -> Result<()> {
        self.store.check_free(0)
    }

    /// The storage still keeps other changes away from the paths. This blocks.
    pub(super) fn apply(&self, permit: &Permit, effects: Effects) -> Result<()> {
        let mut rows = Batch::default();
        for AuditedChange { action, path, from } in &effects.audited {
            match from {
                Some(from) => {
                    vacated::note_gone(&self.store, permit, from, Some(path), &mut rows);
                    vacated::note_present(permit, path, &mut rows);
                }
                None if *action == AuditedChange::DELETE => {
                    vacated::note_gone(&self.store, permit, path, None, &mut rows);
                }
                None => vacated::note_present(permit, path, &mut rows),
            }
            let event = Event::Write { action, path, from: from.as_ref() };
            self.audit.record(permit.user(), permit.subject().peer, &event);
        }
        for change in &effects.lock_changes {
            self.locks.apply(change, permit.now(), &mut rows);
        }
        // The locks of mounts do not show in listings.
        let listed = effects.lock_changes.iter().filter(|one| !matches!(one, LockChange::Hold(..)));
        for key in effects.changed.iter().chain(listed.map(LockChange::key)) {
            self.watchers.changed(key);
        }
        if let Some((key, conflict)) = &effects.conflict {
            rows.put(Table::Conflicts, key, conflict);
        }
        if !effects.grants_a_lock() {
            return self.durability.commit_removals(&self.store, rows);
        }
        let stored = self.durability.commit(&self.store, rows);
        if stored.is_err() {
            // The client gets no token, so nobody could release the new lock.
            for change in effects.lock_changes {
                if let LockChange::Grant(key, lock) = change {
                    let release = LockChange::Release(key, lock.token);
                    self.locks.apply(&release, permit.now(), &mut Batch::default());
                }
            }
        }
        stored
    }

    pub(super) fn record_lifted(&self, permit: &Permit, locks: &[Lock]) {
        for lock in locks {
            let event = Event::Write { action: "lift_lock", path: &lock.root, from: None };
            self.audit.record(permit.user(), permit.subject().peer, &event);
        }
    }

    /// Called once the reserve right has made the folder, which has to go again if this fails.
    pub(super) async fn reserve(&self, permit: &Permit) -> Result<()> {
        let reserved = self.reservations.reserve(permit.path(), Some(permit.user())).await;
        reserved.map_err(|error| error.about(format_args!("cannot reserve {}", permit.path())))
    }

    /// Called once the folder at the permit's path is gone.
    pub(super) async fn end_reservations(&self, permit: &Permit) {
        if permit.holds_reservations()
            && let Err(error) = self.reservations.reserve(permit.path(), None).await
        {
            tracing::warn!("the ACL of the deleted folder {:?} remains: {error}", permit.path());
        }
    }

    /// Those of the `missing` denied paths that were not moved or deleted through VOFS. This blocks.
    pub fn unexplained_absences(&self, missing: Vec<VoPath>) -> Result<Vec<VoPath>> {
        vacated::unexplained(&self.store, missing)
    }

    /// The conflicts that were settled at this peer. This blocks.
    pub fn conflicts(&self) -> Result<Vec<Conflict>> {
        let rows = self.store.load(Table::Conflicts)?;
        Ok(rows.into_iter().map(|(_, conflict)| conflict).collect())
    }

    /// This blocks.
    pub fn forget_conflicts(&self, is_dismissed: impl Fn(&Conflict) -> bool) -> Result<()> {
        let mut rows = Batch::default();
        for (key, conflict) in self.store.load(Table::Conflicts)? {
            if is_dismissed(&conflict) {
                rows.delete(Table::Conflicts, key);
            }
        }
        self.durability.commit(&self.store, rows)
    }

    /// This blocks.
    pub fn forget_old_conflicts(&self, now: Timestamp) -> Result<()> {
        self.forget_conflicts(|conflict| conflict.at < now - Receipt::LIFETIME)
    }

    /// This blocks.
    pub fn forget_expired_locks(&self, now: Timestamp) -> Result<()> {
        let mut rows = Batch::default();
        self.locks.remove_expired(now, &mut rows);
        self.store.commit(rows)
    }
}
