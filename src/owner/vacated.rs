//! Remembers which denied paths were moved or deleted through VOFS. A denial on any other missing
//! path suggests a rename on the owner's disk, which the denial could not follow.

use voms::VoPath;

use crate::{
    error::Result,
    pep::Permit,
    store::{Batch, Store, Table},
};

/// Notes that what was at `path` has been deleted, or has moved to `to`.
pub(super) fn note_gone(
    store: &Store,
    permit: &Permit,
    path: &VoPath,
    to: Option<&VoPath>,
    rows: &mut Batch,
) {
    for denial in permit.at(path).entries_within().iter().filter(|entry| entry.negative) {
        rows.put(Table::Vacated, denial.folder.key(), &denial.folder);
        if let Some(moved) = to.and_then(|to| denial.folder.rebase(path, to).ok()) {
            match is_vacated(store, &denial.folder) {
                Ok(true) => rows.put(Table::Vacated, moved.key(), &moved),
                _ => rows.delete(Table::Vacated, moved.key()),
            }
        }
    }
}

/// Notes that something is at `path` now.
pub(super) fn note_present(permit: &Permit, path: &VoPath, rows: &mut Batch) {
    if permit.at(path).has_own_acl() {
        rows.delete(Table::Vacated, path.key());
    }
}

/// Forgets every path but the `missing` ones, and returns those of them that VOFS did not vacate.
pub(super) fn unexplained(store: &Store, mut missing: Vec<VoPath>) -> Result<Vec<VoPath>> {
    let mut rows = Batch::default();
    for (key, path) in store.load::<VoPath>(Table::Vacated)? {
        match missing.iter().position(|other| *other == path) {
            Some(index) => drop(missing.remove(index)),
            None => rows.delete(Table::Vacated, key),
        }
    }
    // Rows that stay do no harm, and the report must work on a full disk too.
    let _ = store.apply(rows);
    Ok(missing)
}

fn is_vacated(store: &Store, path: &VoPath) -> Result<bool> {
    Ok(store.get::<VoPath>(Table::Vacated, path.key())?.is_some())
}
