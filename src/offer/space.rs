//! One offer: its terms, its folder, and the accounting that keeps it within its size. Whatever
//! touches the disk here blocks.

use std::{collections::BTreeSet, path::PathBuf};

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use voms::{Role, Secret, Serial, file};

use super::inheritance::{self, Inherited};
use crate::{
    error::{Error, Kind, Result},
    keyed::KeyedLocks,
    shard::{Capacity, ObjectFolder, ObjectGroup, ObjectName},
    state::OfferCard,
};

/// The space that is left to the disk's other users, whatever size was offered.
const MIN_DISK_FREE: u64 = 16 << 20;
pub const ROOT_PREFIX: &str = "vofs-";
const MARKER: &str = "README.txt";
const MARKER_TEXT: &str =
    "Encrypted shards of VOFS pools. To get the space back, run `vofs offer withdraw`.\n";

#[derive(Clone, Serialize, Deserialize)]
pub struct Terms {
    pub id: Serial,
    pub folder: PathBuf,
    pub size: u64,
    /// The roles whose pools may store here.
    pub to: BTreeSet<Role>,
    pub withdrawn: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub inherited: Vec<Inherited>,
}

pub struct Offer {
    pub terms: RwLock<Terms>,
    /// The bytes in use, or `None` until the folder has been measured.
    used: Mutex<Option<u64>>,
    /// An object's lock is held from measuring its size until `used` is updated.
    object_locks: KeyedLocks<ObjectName, Mutex<()>>,
    /// Every put and delete holds this for reading, so that a withdrawal can wait for them.
    writes: RwLock<()>,
}

impl Terms {
    /// The folder that VOFS owns, inside the offered folder.
    pub fn root(&self) -> PathBuf {
        self.root_of(self.id)
    }

    /// The root that the offer `id` has, or had, in the same folder.
    pub fn root_of(&self, id: Serial) -> PathBuf {
        self.folder.join(format!("{ROOT_PREFIX}{id}"))
    }

    pub fn create_root(&self) -> Result<()> {
        let root = self.root();
        file::create_dir(&root)?;
        Ok(file::write(&root.join(MARKER), MARKER_TEXT.as_bytes())?)
    }
}

impl Offer {
    pub fn new(terms: Terms) -> Self {
        Self {
            terms: terms.into(),
            used: Mutex::default(),
            object_locks: KeyedLocks::default(),
            writes: RwLock::default(),
        }
    }

    pub fn id(&self) -> Serial {
        self.terms.read().id
    }

    pub fn root(&self) -> PathBuf {
        self.terms.read().root()
    }

    /// Returns the root if it exists. A missing root is never recreated automatically, because its
    /// disk may only be unplugged.
    pub fn existing_root(&self) -> Result<PathBuf> {
        let root = self.root();
        if !root.join(MARKER).is_file() {
            *self.used.lock() = None;
            return Err(Kind::Unavailable
                .because("the offered folder is missing: its lender should check the disk"));
        }
        Ok(root)
    }

    /// The folder of the branch with this secret.
    pub fn pool_folder(&self, secret: &Secret) -> Result<ObjectFolder> {
        let name = inheritance::folder_name(secret);
        let folder = self.existing_root()?.join(&name);
        let inherited = self.terms.read().inherited_folder(&name);
        if let Some(old) = inherited.filter(|old| old.exists()) {
            let _no_writes = self.writes.write();
            let moved = inheritance::take_over(&old, &folder).map_err(|cause| {
                Error::of_own_io(&cause, "the lender cannot take over the folder's earlier shards")
            })?;
            if moved {
                *self.used.lock() = None;
            }
        }
        Ok(ObjectFolder(folder))
    }

    fn pool_folders(&self) -> Vec<ObjectFolder> {
        let entries = self.root().read_dir().into_iter().flatten().flatten();
        entries.map(|entry| entry.path()).filter(|path| path.is_dir()).map(ObjectFolder).collect()
    }

    /// Lets `update` read and change the used bytes, after measuring them if they are not known.
    fn with_used<T>(&self, update: impl FnOnce(&mut u64) -> T) -> Result<T> {
        let mut known = self.used.lock();
        let used = match *known {
            Some(used) => used,
            None => self.measure()?,
        };
        Ok(update(known.insert(used)))
    }

    fn measure(&self) -> Result<u64> {
        self.pool_folders().iter().map(ObjectFolder::clean_and_measure).sum()
    }

    /// The space that shards must leave to the pools' directories, so that a full pool can still
    /// record a deletion.
    fn metadata_reserve(&self) -> u64 {
        (self.terms.read().size / 8).min(512 << 20)
    }

    /// Returns once every put and delete that began before this call has ended.
    pub fn wait_for_writes(&self) {
        drop(self.writes.write());
    }

    pub fn put(&self, folder: &ObjectFolder, name: &ObjectName, bytes: &[u8]) -> Result<()> {
        let _writing = self.writes.read();
        let object_lock = self.object_locks.get(name.clone());
        let _object = object_lock.lock();
        if self.is_withdrawn() {
            return Err(Kind::Full.because("the offer is withdrawn, and accepts no more data"));
        }
        let new_size = folder.space_needed_for(name, bytes.len());
        let old_size = folder.space_used_by(name);
        self.allocate(name, new_size)?;
        let stored = folder.put(name, bytes);
        let freed = if stored.is_ok() { old_size } else { new_size };
        self.release(freed)?;
        stored
    }

    /// Counts `size` more bytes as used, if both the offer and its disk have space for the object.
    fn allocate(&self, name: &ObjectName, size: u64) -> Result<()> {
        // Shards leave space for log records, and log records leave space for a snapshot.
        let (offer_reserve, disk_reserve) = match name.group() {
            ObjectGroup::Shards => (self.metadata_reserve(), MIN_DISK_FREE),
            ObjectGroup::Metadata if name.as_str().starts_with(ObjectName::LOG_PREFIX) => {
                (self.metadata_reserve() / 2, MIN_DISK_FREE / 2)
            }
            ObjectGroup::Metadata => (0, MIN_DISK_FREE / 4),
        };
        let limit = self.terms.read().size.saturating_sub(offer_reserve);
        let disk_free = fs4::available_space(self.existing_root()?).unwrap_or(0);
        self.with_used(|used| {
            if disk_free < disk_reserve + size {
                return Err(Kind::Full
                    .because("the offer's disk is full: ask its lender to free some space"));
            }
            if *used + size > limit {
                return Err(Kind::Full.because(
                    "the offer is full: delete files from the pool, or ask for a larger offer",
                ));
            }
            *used += size;
            Ok(())
        })?
    }

    fn release(&self, size: u64) -> Result<()> {
        self.with_used(|used| *used = used.saturating_sub(size))
    }

    pub fn delete(&self, folder: &ObjectFolder, name: &ObjectName) -> Result<()> {
        let _writing = self.writes.read();
        let object_lock = self.object_locks.get(name.clone());
        let _object = object_lock.lock();
        // The folder must be measured before the object goes, or its size is subtracted twice.
        self.with_used(|_| ())?;
        self.release(folder.delete(name)?)
    }

    pub fn capacity(&self) -> Result<Capacity> {
        let disk_free = fs4::available_space(self.existing_root()?).unwrap_or(0);
        let unavailable = self.metadata_reserve() + self.with_used(|used| *used)?;
        let offer_free = self.terms.read().size.saturating_sub(unavailable);
        let free = offer_free.min(disk_free.saturating_sub(MIN_DISK_FREE));
        Ok(Capacity { free: Some(free), withdrawn: self.is_withdrawn() })
    }

    pub fn is_withdrawn(&self) -> bool {
        self.terms.read().withdrawn
    }

    pub fn is_open_to(&self, roles: &BTreeSet<Role>) -> bool {
        !self.terms.read().to.is_disjoint(roles)
    }

    /// Whether the offer is known to hold no object. A missing or unreadable folder is not empty.
    pub fn is_empty(&self) -> bool {
        let has_none = |folder: &ObjectFolder, group| {
            folder.list(group).is_ok_and(|mut batches| {
                batches.all(|names| names.is_ok_and(|names| names.is_empty()))
            })
        };
        let is_empty = |folder| ObjectGroup::ALL.into_iter().all(|group| has_none(folder, group));
        self.existing_root().is_ok() && self.pool_folders().iter().all(is_empty)
    }

    pub fn card(&self) -> OfferCard {
        let Terms { id, size, to, withdrawn, .. } = self.terms.read().clone();
        let free = self.capacity().ok().and_then(|capacity| capacity.free).unwrap_or(0);
        OfferCard { id, size, free, to, withdrawn }
    }
}
