//! Dead properties. They are kept in the peer's database, so that nothing of VOFS lies in a user's
//! folder.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use voms::UserName;

use super::Disk;
use crate::{
    backend::{MAX_PROPERTY_BYTES, Property},
    error::{Kind, Result},
    owner::Key,
    pep::Permit,
    store::{Batch, Row, Store, Table},
};

/// Windows leaves about 700 bytes on each file that it copies in.
const MAX_BYTES_PER_USER: usize = 1 << 30;
/// A user who is at the limit cannot have the table read more often.
const RECOUNT: Duration = Duration::from_secs(10);

/// The properties of one file or folder. All of them count against the user who last set one.
#[derive(Serialize, Deserialize)]
struct Stored<P> {
    by: UserName,
    properties: P,
}

/// At least what each user's properties take. Nothing is subtracted: it is counted anew at the limit.
pub struct Allowances {
    limit: usize,
    used: Mutex<Option<(Instant, HashMap<UserName, usize>)>>,
}

impl Default for Allowances {
    fn default() -> Self {
        Self { limit: MAX_BYTES_PER_USER, used: Mutex::new(None) }
    }
}

impl Allowances {
    fn spend(&self, store: &Store, user: &UserName, bytes: usize) -> Result<()> {
        let mut counted = self.used.lock();
        let fits = |used: &HashMap<_, usize>| used.get(user).unwrap_or(&0) + bytes <= self.limit;
        let (_, used) = match &mut *counted {
            Some(count) if fits(&count.1) || count.0.elapsed() < RECOUNT => count,
            stale => stale.insert((Instant::now(), count(store)?)),
        };
        if !fits(used) {
            return Err(Kind::Full.because(format_args!(
                "{user}'s properties may take {} MiB at one owner: remove some",
                self.limit >> 20
            )));
        }
        *used.entry(user.clone()).or_default() += bytes;
        Ok(())
    }
}

fn count(store: &Store) -> Result<HashMap<UserName, usize>> {
    let mut used = HashMap::new();
    for row in store.scan(Table::Properties, "") {
        let (key, value) = row?;
        if let Ok(Stored::<Vec<Property>> { by, properties }) = serde_json::from_slice(&value) {
            *used.entry(by).or_default() += key.len() + weight(&properties);
        }
    }
    Ok(used)
}

fn weight(properties: &[Property]) -> usize {
    properties.iter().map(Property::weight).sum()
}

impl Disk {
    /// The row that makes `properties` those of `key`, which is at the permit's path.
    pub(super) fn set_properties(
        &self,
        key: &Key,
        permit: &Permit,
        properties: &[Property],
    ) -> Result<Batch> {
        let (mut batch, bytes, by) = (Batch::default(), weight(properties), permit.user().clone());
        if bytes > MAX_PROPERTY_BYTES {
            let (path, limit) = (permit.path(), MAX_PROPERTY_BYTES >> 10);
            return Err(
                Kind::Full.because(format_args!("the properties of {path} may take {limit} KiB"))
            );
        }
        if properties.is_empty() {
            batch.delete(Table::Properties, key.as_str());
        } else {
            self.allowances.spend(&self.store, &by, key.as_str().len() + bytes)?;
            batch.put(Table::Properties, key.as_str(), &Stored { by, properties });
        }
        Ok(batch)
    }

    pub(super) fn properties(&self, key: &Key) -> Result<Vec<Property>> {
        let stored: Option<Stored<_>> = self.store.get(Table::Properties, key.as_str())?;
        Ok(stored.map(|stored| stored.properties).unwrap_or_default())
    }

    pub(super) fn has_properties_below(&self, key: &Key) -> bool {
        self.store.scan(Table::Properties, format!("{}/", key.as_str())).next().is_some()
    }

    /// The rows of `key` and of everything below it.
    fn property_rows(&self, key: &Key) -> impl Iterator<Item = Result<Row>> {
        let own = self.store.scan(Table::Properties, key.as_str()).take(1);
        let own = own
            .filter(|row| row.as_ref().map_or(true, |(found, _)| found == key.as_str().as_bytes()));
        own.chain(self.store.scan(Table::Properties, format!("{}/", key.as_str())))
    }

    /// Also used on a free name, which may have rows from a file that was deleted on the disk.
    pub(super) fn forget_properties(&self, key: &Key) -> Result<Batch> {
        let mut batch = Batch::default();
        for row in self.property_rows(key) {
            batch.delete(Table::Properties, row?.0);
        }
        Ok(batch)
    }

    pub(super) fn move_properties(&self, from: &Key, to: &Key) -> Result<Batch> {
        let mut batch = self.forget_properties(to)?;
        for row in self.property_rows(from) {
            let (key, value) = row?;
            batch.set(
                Table::Properties,
                [to.as_str().as_bytes(), &key[from.as_str().len()..]].concat(),
                Some(value),
            );
            batch.delete(Table::Properties, key);
        }
        Ok(batch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::PropertyName;

    #[test]
    fn a_users_properties_are_limited_and_what_was_removed_is_counted_out_again() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path(), true).unwrap();
        let [ada, bob] = ["ada", "bob"].map(|name| name.parse::<UserName>().unwrap());
        let name = PropertyName { namespace: String::new(), name: String::new() };
        let properties = [Property { name, xml: "x".repeat(559) }];
        let mut batch = Batch::default();
        batch.put(Table::Properties, "f", &Stored { by: bob.clone(), properties });
        store.commit(batch).unwrap();

        let allowances = Allowances { limit: 1000, ..Allowances::default() };
        allowances.spend(&store, &bob, 400).unwrap();
        assert_eq!(allowances.spend(&store, &bob, 1).unwrap_err().kind, Kind::Full);
        allowances.spend(&store, &ada, 1000).unwrap();
        allowances.used.lock().as_mut().unwrap().0 -= RECOUNT;
        assert!(allowances.spend(&store, &bob, 401).is_err());
        allowances.spend(&store, &bob, 400).unwrap();
    }
}
