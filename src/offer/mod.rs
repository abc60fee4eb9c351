//! The space that this peer lends to pools. It holds ciphertext under names that say nothing.

mod serve;

use std::{
    collections::{BTreeSet, HashMap},
    fs,
    path::{Path, PathBuf},
    sync::{Arc, Weak},
};

use parking_lot::{Mutex, MutexGuard, RwLock};
use serde::{Deserialize, Serialize};
pub use serve::Borrower;
use tokio::sync::Semaphore;
use voms::{Role, Serial, UserName, file};

use crate::{
    error::{Kind, Result, blocking},
    shard::{Folder, Group, Name, Room},
    state::OfferCard,
    units::Size,
};

const MAX_OFFERS: usize = 8;
const MAX_ROLES: usize = 4;
const LEAST_SIZE: u64 = 1 << 20;
/// Left to the disk's other users, whatever was offered.
const KEEP_FREE: u64 = 16 << 20;
const MARKER: &str = "README.txt";
const MARKER_TEXT: &str =
    "Encrypted shards of VOFS pools. To get the space back, run `vofs offer withdraw`.\n";

/// One is held from the weighing of an object until it is accounted for.
static NAMES: [Mutex<()>; 256] = [const { Mutex::new(()) }; 256];

#[derive(Clone, Serialize, Deserialize)]
struct Terms {
    id: Serial,
    folder: PathBuf,
    size: u64,
    to: BTreeSet<Role>,
    withdrawn: bool,
}

#[derive(Default, Serialize, Deserialize)]
struct Stored {
    offers: Vec<Terms>,
}

pub struct Offer {
    terms: RwLock<Terms>,
    /// None until the folder has been gone through.
    used: Mutex<Option<u64>>,
}

pub struct Offers {
    file: PathBuf,
    all: RwLock<Vec<Arc<Offer>>>,
    changing: Mutex<()>,
    /// For each user who is sending objects, the KiB that may yet be on their way to the disk.
    arriving: Mutex<HashMap<UserName, Weak<Semaphore>>>,
}

/// These block.
impl Offer {
    /// It is never made again unasked: when it is missing, its disk may only be unplugged.
    pub fn root(&self) -> Result<PathBuf> {
        let root = self.path();
        if !root.join(MARKER).is_file() {
            *self.used.lock() = None;
            return Err(Kind::Unavailable.because("its folder is not there"));
        }
        Ok(root)
    }

    fn path(&self) -> PathBuf {
        let terms = self.terms.read();
        terms.folder.join(format!("vofs-{}", terms.id))
    }

    fn pools(&self) -> Vec<Folder> {
        let entries = self.path().read_dir().into_iter().flatten().flatten();
        entries.map(|entry| entry.path()).filter(|path| path.is_dir()).map(Folder).collect()
    }

    /// Lets `change` see and set what is used.
    fn account<T>(&self, change: impl FnOnce(&mut u64) -> T) -> Result<T> {
        let mut known = self.used.lock();
        let count = || self.pools().iter().map(Folder::take_stock).sum::<Result<u64>>();
        let used = known.map_or_else(count, Ok)?;
        Ok(change(known.insert(used)))
    }

    /// Shards leave this to the directories, so that a full pool can still record a deletion.
    fn reserve(&self) -> u64 {
        (self.terms.read().size / 8).min(512 << 20)
    }

    fn hold(name: &Name) -> MutexGuard<'static, ()> {
        NAMES[usize::from(blake3::hash(name.as_str().as_bytes()).as_bytes()[0])].lock()
    }

    pub fn put(&self, folder: &Folder, name: &Name, bytes: &[u8]) -> Result<()> {
        let _held = Self::hold(name);
        if self.is_withdrawn() {
            return Err(Kind::Full.because("it is withdrawn"));
        }
        let (new, old) = (folder.weight_of_new(name, bytes.len()), folder.weight_of(name));
        let (kept_back, kept_free) = match name.group() {
            Group::Shards => (self.reserve(), KEEP_FREE),
            Group::Notes if name.as_str().starts_with(Group::LOG) => {
                (self.reserve() / 2, KEEP_FREE / 2)
            }
            Group::Notes => (0, KEEP_FREE / 4),
        };
        let limit = self.terms.read().size.saturating_sub(kept_back);
        let has_disk = fs4::available_space(self.root()?).unwrap_or(0) >= kept_free + new;
        if !self
            .account(|used| (has_disk && *used + new <= limit).then(|| *used += new).is_some())?
        {
            return Err(Kind::Full.because("it is full"));
        }
        let stored = folder.put(name, bytes);
        let freed = if stored.is_ok() { old } else { new };
        self.account(|used| *used = used.saturating_sub(freed)).and(stored)
    }

    pub fn delete(&self, folder: &Folder, name: &Name) -> Result<()> {
        let _held = Self::hold(name);
        self.account(|_| ())?;
        let weight = folder.delete(name)?;
        self.account(|used| *used = used.saturating_sub(weight))
    }

    pub fn room(&self) -> Result<Room> {
        let on_disk = fs4::available_space(self.root()?).unwrap_or(0).saturating_sub(KEEP_FREE);
        let taken = self.reserve() + self.account(|used| *used)?;
        let free = self.terms.read().size.saturating_sub(taken).min(on_disk);
        Ok(Room { free: Some(free), withdrawn: self.is_withdrawn() })
    }

    pub fn is_withdrawn(&self) -> bool {
        self.terms.read().withdrawn
    }

    pub fn is_open_to(&self, roles: &BTreeSet<Role>) -> bool {
        !self.terms.read().to.is_disjoint(roles)
    }

    fn is_empty(&self) -> bool {
        let has_none = |folder: &Folder, group| {
            folder
                .list(group)
                .is_ok_and(|mut some| some.all(|names| names.is_ok_and(|names| names.is_empty())))
        };
        self.root().is_ok()
            && self
                .pools()
                .iter()
                .all(|folder| has_none(folder, Group::Shards) && has_none(folder, Group::Notes))
    }

    fn card(&self) -> OfferCard {
        let Terms { id, size, to, withdrawn, .. } = self.terms.read().clone();
        OfferCard {
            id,
            size,
            free: self.room().ok().and_then(|room| room.free).unwrap_or(0),
            to,
            withdrawn,
        }
    }
}

impl Offers {
    pub fn load(file: PathBuf) -> Result<Arc<Self>> {
        let Stored { offers } = file::load(&file)?.unwrap_or_default();
        let all = offers
            .into_iter()
            .map(|terms| Arc::new(Offer { terms: terms.into(), used: Mutex::default() }));
        Ok(Arc::new(Self {
            file,
            all: RwLock::new(all.collect()),
            changing: Mutex::default(),
            arriving: Mutex::default(),
        }))
    }

    fn get(&self, id: Serial) -> Option<Arc<Offer>> {
        self.all.read().iter().find(|offer| offer.terms.read().id == id).cloned()
    }

    pub fn folder_of(&self, id: Serial) -> Option<PathBuf> {
        Some(self.get(id)?.terms.read().folder.clone())
    }

    pub async fn cards(self: &Arc<Self>) -> Result<Vec<OfferCard>> {
        let all = self.all.read().clone();
        if all.is_empty() {
            Ok(Vec::new())
        } else {
            blocking(move || Ok(all.iter().map(|offer| offer.card()).collect())).await
        }
    }

    /// The folders that hold shards.
    pub fn roots(&self) -> Vec<PathBuf> {
        self.all.read().iter().map(|offer| offer.path()).collect()
    }

    /// The id of the offer of `folder`.
    pub fn at(&self, folder: &Path) -> Option<Serial> {
        let folder = folder.canonicalize().unwrap_or_else(|_| folder.into());
        self.all
            .read()
            .iter()
            .map(|offer| offer.terms.read().clone())
            .find(|terms| terms.folder == folder)
            .map(|terms| terms.id)
    }

    /// Saves the offers with `id` set to `new` or taken out, and then puts that in force.
    fn set(&self, id: Serial, new: Option<Terms>) -> Result<()> {
        let others = self
            .all
            .read()
            .iter()
            .map(|offer| offer.terms.read().clone())
            .filter(|terms| terms.id != id)
            .collect::<Vec<_>>();
        file::save(
            &self.file,
            &Stored { offers: others.into_iter().chain(new.clone()).collect() },
        )?;
        match (self.get(id), new) {
            (Some(offer), Some(new)) => *offer.terms.write() = new,
            (None, Some(new)) => {
                self.all.write().push(Arc::new(Offer { terms: new.into(), used: Mutex::default() }))
            }
            (_, None) => self.all.write().retain(|offer| offer.terms.read().id != id),
        }
        Ok(())
    }

    /// This blocks.
    pub fn check_terms(&self, folder: &Path, size: u64, to: &BTreeSet<Role>) -> Result<()> {
        let refuse = |why: std::fmt::Arguments<'_>| Err(Kind::Invalid.because(why));
        if size < LEAST_SIZE {
            refuse(format_args!("an offer is of at least {}", String::from(Size(LEAST_SIZE))))
        } else if to.len() > MAX_ROLES {
            refuse(format_args!("an offer may be to {MAX_ROLES} roles"))
        } else if self.at(folder).is_none() && self.all.read().len() >= MAX_OFFERS {
            refuse(format_args!("a peer may make {MAX_OFFERS} offers: withdraw one first"))
        } else {
            Ok(())
        }
    }

    /// Offering a folder again changes its terms. `folder` exists, and has no link in it. This blocks.
    pub fn make(&self, folder: PathBuf, size: u64, to: BTreeSet<Role>) -> Result<Serial> {
        let _changing = self.changing.lock();
        let known = self.at(&folder);
        self.check_terms(&folder, size, &to)?;
        let terms =
            Terms { id: known.unwrap_or_else(Serial::random), folder, size, to, withdrawn: false };
        let (id, root) =
            (terms.id, Offer { terms: terms.clone().into(), used: Mutex::default() }.path());
        file::create_dir(&root)
            .and_then(|()| file::write(&root.join(MARKER), MARKER_TEXT.as_bytes()))?;
        self.set(id, Some(terms)).map(|()| id)
    }

    /// Returns whether it is gone. Unless `now`, it stays until its pools have moved their shards. This blocks.
    pub fn withdraw(&self, id: Serial, now: bool) -> Result<bool> {
        let _changing = self.changing.lock();
        let Some(offer) = self.get(id) else { return Ok(true) };
        let terms = offer.terms.read().clone();
        if !terms.withdrawn {
            self.set(id, Some(Terms { withdrawn: true, ..terms }))?;
        }
        // Waits for the puts that began before that.
        NAMES.iter().for_each(|name| drop(name.lock()));
        if !now && !offer.is_empty() {
            return Ok(false);
        }
        match fs::remove_dir_all(offer.path()) {
            Err(cause) if cause.kind() != std::io::ErrorKind::NotFound => {
                Err(Kind::Conflict.because(cause).about(offer.path().display()))
            }
            _ => self.set(id, None).map(|()| true),
        }
    }

    /// Forgets the withdrawn offers that have been emptied.
    pub async fn sweep(self: &Arc<Self>) -> Result<()> {
        let withdrawn: Vec<_> = self
            .all
            .read()
            .iter()
            .filter(|offer| offer.is_withdrawn())
            .map(|offer| offer.terms.read().id)
            .collect();
        for id in withdrawn {
            let offers = self.clone();
            blocking(move || {
                if offers.get(id).is_some_and(|offer| offer.is_withdrawn()) {
                    offers.withdraw(id, false)
                } else {
                    Ok(false)
                }
            })
            .await?;
        }
        Ok(())
    }
}
