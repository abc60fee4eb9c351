//! The dead properties of files on a disk, in the peer's database.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use voms::UserName;

use crate::{
    backend::Property,
    error::Result,
    owner::PathKey,
    store::{Batch, Row, Store, Table},
};

/// Each user's quota for properties. Windows sets about 700 bytes on each file that it copies in.
const QUOTA_BYTES: usize = 1 << 30;
/// The minimum time between recounts, so that a user near their quota cannot force constant scans.
const RECOUNT: Duration = Duration::from_secs(10);

/// The properties of one file or folder. All of them count against the user who last set one.
#[derive(Serialize, Deserialize)]
struct PropertyRow<P> {
    by: UserName,
    properties: P,
}

/// An upper bound on each user's property bytes. Removals show only after a recount.
struct Usage {
    counted: Instant,
    by_user: HashMap<UserName, usize>,
}

/// The methods that change something add rows to a batch, which the caller commits.
pub struct Properties {
    store: Arc<Store>,
    quota: usize,
    usage: Mutex<Option<Usage>>,
}

impl Properties {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, quota: QUOTA_BYTES, usage: Mutex::new(None) }
    }

    pub fn get(&self, key: &PathKey) -> Result<Vec<Property>> {
        let row: Option<PropertyRow<_>> = self.store.get(Table::Properties, key.as_str())?;
        Ok(row.map(|row| row.properties).unwrap_or_default())
    }

    pub fn any_below(&self, key: &PathKey) -> bool {
        self.store.scan(Table::Properties, format!("{}/", key.as_str())).next().is_some()
    }

    pub fn quota_left(&self, user: &UserName) -> Result<usize> {
        let left =
            |usage: &Usage| self.quota.saturating_sub(*usage.by_user.get(user).unwrap_or(&0));
        let mut usage = self.usage.lock();
        Ok(match &*usage {
            Some(known) if left(known) > self.quota / 8 || known.counted.elapsed() < RECOUNT => {
                left(known)
            }
            _ => left(usage.insert(self.count()?)),
        })
    }

    fn count(&self) -> Result<Usage> {
        let mut by_user = HashMap::new();
        for row in self.store.scan(Table::Properties, "") {
            let (key, value) = row?;
            if let Ok(PropertyRow::<Vec<Property>> { by, properties }) =
                serde_json::from_slice(&value)
            {
                *by_user.entry(by).or_default() += key.len() + Property::total_size(&properties);
            }
        }
        Ok(Usage { counted: Instant::now(), by_user })
    }

    pub fn set(&self, key: &PathKey, by: &UserName, properties: &[Property], rows: &mut Batch) {
        if properties.is_empty() {
            return rows.delete(Table::Properties, key.as_str());
        }
        if let Some(usage) = &mut *self.usage.lock() {
            let size = key.as_str().len() + Property::total_size(properties);
            *usage.by_user.entry(by.clone()).or_default() += size;
        }
        rows.put(Table::Properties, key.as_str(), &PropertyRow { by: by.clone(), properties });
    }

    /// The rows of `key` and of everything below it.
    fn rows(&self, key: &PathKey) -> impl Iterator<Item = Result<Row>> {
        let own = self.store.scan(Table::Properties, key.as_str()).take(1);
        let own = own
            .filter(|row| row.as_ref().map_or(true, |(found, _)| found == key.as_str().as_bytes()));
        own.chain(self.store.scan(Table::Properties, format!("{}/", key.as_str())))
    }

    /// Also called for an unused name, which may have rows from a file deleted directly on the
    /// disk.
    pub fn remove_tree(&self, key: &PathKey, rows: &mut Batch) -> Result<()> {
        for row in self.rows(key) {
            rows.delete(Table::Properties, row?.0);
        }
        Ok(())
    }

    pub fn copy_tree(&self, from: &PathKey, to: &PathKey, rows: &mut Batch) -> Result<()> {
        self.remove_tree(to, rows)?;
        for row in self.rows(from) {
            let (key, value) = row?;
            let moved = [to.as_str().as_bytes(), &key[from.as_str().len()..]].concat();
            rows.set(Table::Properties, moved, Some(value));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::PropertyName;

    #[test]
    fn a_users_properties_are_limited_and_what_was_removed_is_counted_out_again() {
        let folder = tempfile::tempdir().unwrap();
        let store = Arc::new(Store::open(folder.path(), true).unwrap());
        let [ada, bob] = ["ada", "bob"].map(|name| name.parse::<UserName>().unwrap());
        let properties = Properties { quota: 1000, ..Properties::new(store.clone()) };
        let set = |path: &str, bytes: usize| {
            let name = PropertyName { namespace: String::new(), name: String::new() };
            let property = Property { name, xml: "x".repeat(bytes - 42) };
            let mut rows = Batch::default();
            properties.set(&PathKey::of(path.as_ref()), &bob, &[property], &mut rows);
            rows
        };
        store.commit(set("f", 600)).unwrap();
        assert_eq!(properties.quota_left(&bob), Ok(400));

        let _never_committed = set("g", 400);
        assert_eq!(properties.quota_left(&bob), Ok(0));
        assert_eq!(properties.quota_left(&ada), Ok(1000));
        properties.usage.lock().as_mut().unwrap().counted -= RECOUNT;
        assert_eq!(properties.quota_left(&bob), Ok(400));
    }
}
