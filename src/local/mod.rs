//! The backend for this peer's own exposures. The owner decides: every right, precondition and
//! lock is checked here at the moment of the change, whatever the entry peer found.

mod chunks;
mod edit;
mod guards;
mod history;
mod import;
mod list;
mod names;
mod properties;
mod read;
mod recent;
mod replay;
mod roots;
mod spot;
mod staging;
mod syncs;
mod transfer;
mod uploads;
mod walk;
mod write;

use std::{io, path::Path, sync::Arc};

use async_trait::async_trait;
use cap_fs_ext::MetadataExt;
pub use roots::{Root, Roots};
use serde::{Deserialize, Serialize};
use voms::{Right, VoPath};

use crate::{
    backend::{
        Backend, Conditions, Conflict, Done, Edit, Entry, Opened, Piece, Read, Replay, Replayed,
        Space, Step, Transfer, Write, copy_across, needs,
    },
    error::{Error, Kind, Result, blocking},
    owner::{Key, OwnerState, locks::LockScope},
    pep::{Permit, while_permitted},
    platform,
    store::{Batch, Store, Table},
    streams::{ByteStream, TryStream},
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

pub struct Local {
    disk: Arc<Disk>,
}

/// The blocking half of [`Local`].
struct Disk {
    roots: Arc<Roots>,
    home: Key,
    home_id: (u64, u64),
    durability: Durability,
    store: Arc<Store>,
    owner_state: Arc<OwnerState>,
    guards: guards::Guards,
    syncs: syncs::Syncs,
    recents: recent::Recents,
    allowances: properties::Allowances,
    journal: staging::Journal,
}

impl Local {
    /// Also clears away what a crash left in users' folders. `home` has no links in it.
    pub fn open(
        home: &Path,
        staging: std::path::PathBuf,
        roots: Arc<Roots>,
        owner_state: Arc<OwnerState>,
        durability: Durability,
    ) -> Result<Self> {
        let metadata = platform::open_root(home).and_then(|dir| dir.dir_metadata());
        let metadata =
            metadata.map_err(|cause| Kind::Internal.because(cause).about(home.display()))?;
        let disk = Disk {
            roots,
            home: Key::of(home),
            home_id: (metadata.dev(), metadata.ino()),
            durability,
            journal: staging::Journal::open(staging)?,
            guards: guards::Guards::default(),
            syncs: syncs::Syncs::default(),
            recents: recent::Recents::default(),
            allowances: properties::Allowances::default(),
            store: owner_state.store.clone(),
            owner_state,
        };
        Ok(Self { disk: disk.into() })
    }

    /// Forgets expired locks and abandoned uploads.
    pub async fn sweep(&self) -> Result<()> {
        let disk = self.disk.clone();
        blocking(move || {
            disk.owner_state.watchers.sweep();
            let mut batch = disk.owner_state.locks.sweep();
            batch.append(disk.sweep_uploads()?);
            disk.store.commit(batch)
        })
        .await
    }

    /// Forgets who wrote what, and which writes were replayed, once that is old.
    pub async fn sweep_history(&self) -> Result<()> {
        let disk = self.disk.clone();
        blocking(move || disk.sweep_history()).await
    }

    /// The conflicts that were settled in this peer's own folders.
    pub fn conflicts(&self) -> Result<Vec<Conflict>> {
        Ok(self
            .disk
            .store
            .load(Table::Conflicts)?
            .into_iter()
            .map(|(_, conflict)| conflict)
            .collect())
    }

    pub fn forget_conflicts(&self, gone: impl Fn(&Conflict) -> bool) -> Result<()> {
        let mut batch = Batch::default();
        for (key, conflict) in self.disk.store.load(Table::Conflicts)? {
            if gone(&conflict) {
                batch.delete(Table::Conflicts, key);
            }
        }
        self.disk.commit(batch)
    }

    /// See [`Owners::replay`](crate::backend::Owners::replay).
    pub async fn replay(
        &self,
        permit: &Permit,
        to: Option<&Permit>,
        replay: Replay,
        body: ByteStream,
    ) -> Result<Replayed> {
        let removes = matches!(replay.step, Step::Delete { .. } | Step::Move { .. });
        let body = while_permitted(body, permit, replay.step.needs());
        let replayed =
            replay::replay(self.disk.clone(), permit.clone(), to.cloned(), replay, body).await?;
        if removes && replayed.applied {
            self.disk.owner_state.end_reservations(permit).await;
        }
        self.announce(permit);
        Ok(replayed)
    }

    /// Has the permit's entry peer told, once, of the next change in the folder at its path.
    pub async fn watch(&self, permit: &Permit) {
        let watchers = self.disk.owner_state.watchers.clone();
        if permit.has(Right::List) && !watchers.has(permit) {
            // A folder that cannot be watched is merely listed again when its listing expires.
            let _ = self
                .on_disk(permit, move |disk, permit| {
                    let spot = disk.locate(&permit)?;
                    match spot.is_folder() {
                        true if spot.name != "." => {
                            watchers.add(spot.folder.path.join(&spot.name), &permit)
                        }
                        false if !permit.is_root() => {}
                        // An exposed file is watched through its folder.
                        _ => watchers.add(spot.folder.path.clone(), &permit),
                    }
                    Ok(())
                })
                .await;
        }
    }

    /// Locks and properties are not on the disk, so the system does not report them.
    fn announce(&self, permit: &Permit) {
        self.disk.key(permit).iter().for_each(|key| self.disk.owner_state.watchers.changed(key));
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        permit: &Permit,
        work: impl FnOnce(Arc<Disk>, Permit) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (disk, permit) = (self.disk.clone(), permit.clone());
        blocking(move || work(disk, permit)).await
    }

    async fn make_reserved_folder(&self, permit: &Permit, conditions: Conditions) -> Result<Done> {
        let done = self
            .on_disk(permit, move |disk, permit| disk.make_reserved_folder(&permit, &conditions))
            .await?;
        if let Err(error) = self.disk.owner_state.reserve(permit).await {
            self.on_disk(permit, |disk, permit| disk.unmake_folder(&permit)).await?;
            return Err(error);
        }
        Ok(done)
    }
}

#[async_trait]
impl Backend for Local {
    async fn stat(&self, permit: &Permit) -> Result<Entry> {
        self.on_disk(permit, |disk, permit| disk.stat(&permit)).await
    }

    async fn list(&self, permit: &Permit) -> Result<(Entry, TryStream<Vec<Entry>>)> {
        let (entry, batches) = self.on_disk(permit, |disk, permit| disk.list(&permit)).await?;
        Ok((entry, while_permitted(batches, permit, needs::STAT)))
    }

    async fn space(&self, permit: &Permit) -> Result<Space> {
        self.on_disk(permit, |disk, permit| disk.space(&permit)).await
    }

    async fn read(&self, permit: &Permit, request: Read) -> Result<(Opened, ByteStream)> {
        match self.disk.read_nowait(permit, &request) {
            Some(reading) => reading,
            None => self.on_disk(permit, move |disk, permit| disk.read(&permit, &request)).await,
        }
    }

    async fn write(&self, permit: &Permit, request: Write, body: ByteStream) -> Result<Done> {
        write::write(
            self.disk.clone(),
            permit.clone(),
            request,
            while_permitted(body, permit, needs::WRITE),
        )
        .await
    }

    async fn edit(&self, permit: &Permit, conditions: Conditions, edit: Edit) -> Result<Done> {
        if matches!(edit, Edit::MakeFolder) && OwnerState::right_to_make(permit)? == Right::Reserve
        {
            return self.make_reserved_folder(permit, conditions).await;
        }
        let deletes = matches!(edit, Edit::Delete { .. });
        let done =
            self.on_disk(permit, move |disk, permit| disk.edit(&permit, &conditions, edit)).await?;
        self.announce(permit);
        if deletes {
            self.disk.owner_state.end_reservations(permit).await;
        }
        Ok(done)
    }

    async fn transfer(&self, from: &Permit, to: &Permit, request: Transfer) -> Result<Done> {
        let (target, asked) = (to.clone(), request.clone());
        match self.on_disk(from, move |disk, from| disk.try_rename(&from, &target, &asked)).await? {
            Some(done) => {
                self.disk.owner_state.end_reservations(from).await;
                Ok(done)
            }
            None => copy_across((self, from), (self, to), request).await,
        }
    }

    async fn export(&self, permit: &Permit, request: Transfer) -> Result<TryStream<Piece>> {
        let pieces =
            self.on_disk(permit, move |disk, permit| disk.export(&permit, &request)).await?;
        Ok(while_permitted(pieces, permit, needs::READ))
    }

    async fn import(
        &self,
        permit: &Permit,
        request: Transfer,
        pieces: TryStream<Piece>,
    ) -> Result<Done> {
        let pieces = while_permitted(pieces, permit, needs::CREATE);
        import::import(self.disk.clone(), permit.clone(), request, pieces).await
    }
}

impl Durability {
    fn sync_file(self, file: &std::fs::File) -> io::Result<()> {
        if self == Self::Strict { file.sync_all() } else { Ok(()) }
    }

    fn sync_dir(self, dir: &cap_std::fs::Dir) -> io::Result<()> {
        if self == Self::Strict { platform::sync_dir(dir) } else { Ok(()) }
    }

    fn commit(self, store: &Store, batch: Batch) -> Result<()> {
        if self == Self::Strict || batch.is_empty() {
            store.commit(batch)
        } else {
            store.apply(batch)
        }
    }
}

impl Disk {
    fn commit(&self, batch: Batch) -> Result<()> {
        self.durability.commit(&self.store, batch)
    }

    /// Removes rows that do no harm if they stay. A full disk is cleared by deleting, so that
    /// must not need room.
    fn tidy(&self, batch: Batch) -> Result<()> {
        self.commit(batch)
            .or_else(|error| if error.kind == Kind::Full { Ok(()) } else { Err(error) })
    }

    fn check_locks(&self, spot: &spot::Spot, scope: LockScope, tokens: &[String]) -> Result<()> {
        self.owner_state.locks.check(&spot.key, &spot.permit, scope, tokens)
    }
}

/// Turns the system's errors into ones that name the VO path, and never the owner's own.
trait At<T> {
    fn at(self, path: &VoPath) -> Result<T>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &VoPath) -> Result<T> {
        use io::ErrorKind::*;
        self.map_err(|cause| {
            let kind = match cause.kind() {
                NotFound | NotADirectory => return Error::not_found(path),
                PermissionDenied | ReadOnlyFilesystem => Kind::Denied,
                StorageFull | QuotaExceeded | FileTooLarge => Kind::Full,
                InvalidFilename | InvalidInput => Kind::Invalid,
                AlreadyExists | DirectoryNotEmpty | IsADirectory | ResourceBusy => Kind::Conflict,
                _ => Kind::Unavailable,
            };
            kind.because(format_args!("{path}: the owner's system says: {cause}"))
        })
    }
}
