//! Dead properties. They are kept in the peer's database, so that nothing of VOFS lies in a user's
//! folder.

use voms::VoPath;

use super::{Disk, spot::Key};
use crate::{
    backend::Property,
    error::{Kind, Result},
    store::{Batch, Row, Table},
};

pub const MAX_BYTES: usize = 64 << 10;

/// Adds to `batch` the row that makes `properties` those of `key`.
pub fn set(batch: &mut Batch, key: &Key, path: &VoPath, properties: &[Property]) -> Result<()> {
    if properties.iter().map(Property::weight).sum::<usize>() > MAX_BYTES {
        return Err(Kind::Full
            .because(format_args!("the properties of {path} may take {} KiB", MAX_BYTES >> 10)));
    }
    match properties {
        [] => batch.delete(Table::Properties, key.as_str()),
        _ => batch.put(Table::Properties, key.as_str(), &properties),
    }
    Ok(())
}

impl Disk {
    pub(super) fn properties(&self, key: &Key) -> Result<Vec<Property>> {
        Ok(self.store.get(Table::Properties, key.as_str())?.unwrap_or_default())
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
