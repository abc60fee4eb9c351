//! Offers: the disk space that this peer lends to pools. An offer holds only ciphertext, under
//! names that reveal nothing about the files.

mod inheritance;
mod serve;
mod space;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
};

pub use inheritance::{folder_name, proof};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
pub use serve::Borrower;
use space::{Offer, Terms};
use tokio::sync::Semaphore;
use voms::{PeerId, Role, Serial, UserName, file};

use crate::{
    error::{Kind, Result, blocking},
    keyed::KeyedLocks,
    state::OfferCard,
    units::Size,
};

const MAX_OFFERS: usize = 8;
const MAX_ROLES: usize = 4;
const MIN_SIZE: u64 = 1 << 20;

#[derive(Default, Serialize, Deserialize)]
struct OffersFile {
    offers: Vec<Terms>,
}

impl file::Document for OffersFile {
    const FORMAT: u32 = 1;
}

pub struct Offers {
    file: PathBuf,
    all: RwLock<Vec<Arc<Offer>>>,
    /// Held while an offer is made, changed or withdrawn.
    change_lock: Mutex<()>,
    /// For each user who is sending objects, the KiB that they may still have in memory here.
    upload_budgets: KeyedLocks<UserName, Semaphore>,
}

impl Offers {
    pub fn load(file: PathBuf) -> Result<Arc<Self>> {
        let OffersFile { offers } = file::load(&file)?.unwrap_or_default();
        let all = offers.into_iter().map(|terms| Arc::new(Offer::new(terms)));
        Ok(Arc::new(Self {
            file,
            all: RwLock::new(all.collect()),
            change_lock: Mutex::default(),
            upload_budgets: KeyedLocks::default(),
        }))
    }

    fn get(&self, id: Serial) -> Option<Arc<Offer>> {
        self.all.read().iter().find(|offer| offer.id() == id).cloned()
    }

    fn all_terms(&self) -> Vec<Terms> {
        self.all.read().iter().map(|offer| offer.terms.read().clone()).collect()
    }

    pub fn folder_of(&self, id: Serial) -> Option<PathBuf> {
        Some(self.get(id)?.terms.read().folder.clone())
    }

    pub async fn cards(self: &Arc<Self>) -> Result<Vec<OfferCard>> {
        let all = self.all.read().clone();
        if all.is_empty() {
            return Ok(Vec::new());
        }
        blocking(move || Ok(all.iter().map(|offer| offer.card()).collect())).await
    }

    /// For each offer, the proofs of the shards that it has inherited.
    pub fn proofs(&self) -> BTreeMap<Serial, Vec<Serial>> {
        let mut proofs = BTreeMap::<_, Vec<_>>::new();
        let all = self.all_terms();
        let pairs = all.iter().flat_map(|terms| terms.inherited.iter().map(|one| (terms.id, one)));
        for (id, inherited) in pairs.take(inheritance::MAX_PROOFS) {
            proofs.entry(id).or_default().push(inherited.proof);
        }
        proofs
    }

    /// The folders that hold shards.
    pub fn roots(&self) -> Vec<PathBuf> {
        self.all.read().iter().map(|offer| offer.root()).collect()
    }

    /// The id of the offer of `folder`, if that folder is offered.
    pub fn id_of(&self, folder: &Path) -> Option<Serial> {
        let folder = folder.canonicalize().unwrap_or_else(|_| folder.into());
        self.all_terms().into_iter().find(|terms| terms.folder == folder).map(|terms| terms.id)
    }

    /// Sets the terms of the offer `id`, or removes it if `new` is `None`. The change is saved
    /// before it takes effect.
    fn set_terms(&self, id: Serial, new: Option<Terms>) -> Result<()> {
        let mut offers = self.all_terms();
        offers.retain(|terms| terms.id != id);
        offers.extend(new.clone());
        file::save(&self.file, &OffersFile { offers })?;
        match (self.get(id), new) {
            (Some(offer), Some(new)) => *offer.terms.write() = new,
            (None, Some(new)) => self.all.write().push(Arc::new(Offer::new(new))),
            (_, None) => self.all.write().retain(|offer| offer.id() != id),
        }
        Ok(())
    }

    /// Fails if [`Offers::make`] would refuse these terms. This blocks.
    pub fn check_terms(&self, folder: &Path, size: u64, to: &BTreeSet<Role>) -> Result<()> {
        let refuse = |reason: std::fmt::Arguments<'_>| Err(Kind::Invalid.because(reason));
        if size < MIN_SIZE {
            refuse(format_args!("an offer must be at least {}", String::from(Size(MIN_SIZE))))
        } else if to.len() > MAX_ROLES {
            refuse(format_args!("an offer can be open to at most {MAX_ROLES} roles"))
        } else if self.id_of(folder).is_none() && self.all.read().len() >= MAX_OFFERS {
            refuse(format_args!("a peer can make at most {MAX_OFFERS} offers: withdraw one first"))
        } else {
            Ok(())
        }
    }

    /// Offers `folder`, or changes its terms if it is offered already. `folder` must exist, and its
    /// path must contain no symbolic link. This blocks.
    pub fn create(
        &self,
        me: PeerId,
        folder: PathBuf,
        size: u64,
        to: BTreeSet<Role>,
    ) -> Result<Serial> {
        let _changing = self.change_lock.lock();
        let id = self.id_of(&folder).unwrap_or_else(Serial::random);
        self.check_terms(&folder, size, &to)?;
        let inherited = self.get(id).map(|old| old.terms.read().inherited.clone());
        let inherited = inherited.unwrap_or_default();
        let mut terms = Terms { id, folder, size, to, withdrawn: false, inherited };
        terms.find_inherited(me);
        terms.create_root()?;
        self.set_terms(id, Some(terms))?;
        Ok(id)
    }

    /// Whether the offer's folder held the shards of an earlier offer when it was made.
    pub fn has_inherited(&self, id: Serial) -> bool {
        self.get(id).is_some_and(|offer| !offer.terms.read().inherited.is_empty())
    }

    /// Withdraws an offer, and returns whether it is gone. Unless `now`, the offer stays until its
    /// pools have moved their shards elsewhere. This blocks.
    pub fn withdraw(&self, id: Serial, now: bool) -> Result<bool> {
        let _changing = self.change_lock.lock();
        let Some(offer) = self.get(id) else { return Ok(true) };
        let terms = offer.terms.read().clone();
        if !terms.withdrawn {
            self.set_terms(id, Some(Terms { withdrawn: true, ..terms }))?;
        }
        // A put that began before the withdrawal could otherwise finish after the check below.
        offer.wait_for_writes();
        if !now && !offer.is_empty() {
            return Ok(false);
        }
        let root = offer.root();
        if let Err(cause) = fs::remove_dir_all(&root)
            && cause.kind() != io::ErrorKind::NotFound
        {
            let root = root.display();
            return Err(Kind::Conflict.because(format_args!("cannot delete {root}: {cause}")));
        }
        self.set_terms(id, None)?;
        Ok(true)
    }

    /// Removes the withdrawn offers that their pools have emptied.
    pub async fn remove_withdrawn(self: &Arc<Self>) -> Result<()> {
        for Terms { id, .. } in self.all_terms().into_iter().filter(|terms| terms.withdrawn) {
            let offers = self.clone();
            blocking(move || {
                // The folder may have been offered again in the meantime.
                if offers.get(id).is_some_and(|offer| offer.is_withdrawn()) {
                    offers.withdraw(id, false)?;
                }
                Ok(())
            })
            .await?;
        }
        Ok(())
    }
}
