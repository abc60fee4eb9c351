//! Backup and restore.
//!
//! A backup is one file from which the peer, and the authority if the peer hosts it, can be started
//! elsewhere. It holds keys and tables, but no exposed files.

use std::{collections::BTreeMap, fs, io, sync::Arc};

use data_encoding::BASE64;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use voms::file;

use super::{Home, Identity, spares};
use crate::{
    error::{Cause, Error, Kind, Result},
    gossip::Gossip,
    store::Store,
};

const OPTIONAL_FILES: [&str; 3] = [Home::AUTHORITY, Home::OFFERS, Home::POOL_DESCRIPTORS];

#[derive(Serialize, Deserialize)]
struct Backup {
    /// Contents, keys and values are base64.
    files: BTreeMap<String, String>,
    rows: Vec<(String, String)>,
    /// Covers the files and the rows, so that a damaged backup is refused instead of restored.
    checksum: String,
}

impl file::Document for Backup {
    const FORMAT: u32 = 1;
}

impl Backup {
    fn of(home: &Home, database: &Store) -> Result<Self> {
        // A backup of a damaged file could replace the last one that has it whole.
        spares::check(home)?;
        let rows = database.dump()?;
        let rows = rows.iter().map(|(key, value)| (BASE64.encode(key), BASE64.encode(value)));
        let mut backup =
            Self { files: BTreeMap::new(), rows: rows.collect(), checksum: String::new() };
        for name in Home::ESSENTIAL {
            match fs::read(home.file(name)) {
                Ok(bytes) => drop(backup.files.insert(name.into(), BASE64.encode(&bytes))),
                Err(cause)
                    if cause.kind() == io::ErrorKind::NotFound
                        && OPTIONAL_FILES.contains(&name) => {}
                Err(cause) => return Err(Error::of_own_io(&cause, home.file(name).display())),
            }
        }
        backup.checksum = backup.compute_checksum();
        Ok(backup)
    }

    fn compute_checksum(&self) -> String {
        blake3::hash(&serde_json::to_vec(&(&self.files, &self.rows)).unwrap_or_default())
            .to_string()
    }

    fn read(bytes: &[u8]) -> Result<Self> {
        let backup: Self = file::decode(bytes, "the backup")?;
        if backup.compute_checksum() != backup.checksum {
            return Err(Kind::Invalid.because("the backup is damaged: its checksum does not match"));
        }
        Ok(backup)
    }
}

pub fn is_backup(bytes: &[u8]) -> bool {
    Backup::read(bytes).is_ok()
}

/// Creates backups of the running peer.
pub struct Backups {
    pub(in crate::peer) home: Home,
    pub(in crate::peer) database: Arc<Store>,
    pub(in crate::peer) gossip: Gossip,
}

impl Backups {
    pub async fn create(&self) -> Result<Vec<u8>> {
        let home = self.home.clone();
        let database = self.database.clone();
        self.gossip.paused(move || Ok(file::encode(&Backup::of(&home, &database)?))).await
    }
}

/// Restores a backup into an unused home.
pub fn restore(mut home: Home, bytes: &[u8], now: Timestamp) -> Result<()> {
    let backup = Backup::read(bytes)?;
    let decode = |text: &String| {
        BASE64
            .decode(text.as_bytes())
            .map_err(|cause| Kind::Invalid.because(cause).about("the backup is damaged"))
    };
    let rows = backup
        .rows
        .iter()
        .map(|(key, value)| Ok((decode(key)?, decode(value)?)))
        .collect::<Result<Vec<_>>>()?;
    let _lock = home.lock()?;
    if [Home::KEY, Home::DATABASE].iter().any(|name| home.file(name).exists()) {
        return Err(Cause::NotEmpty.because(format_args!(
            "{} is in use: restore into a new --home",
            home.path().display()
        )));
    }
    Store::restore(&home.file(Home::DATABASE), rows.into_iter().map(Ok))?;
    for (name, text) in Home::ESSENTIAL.iter().filter_map(|name| backup.files.get_key_value(*name))
    {
        if name != Home::IDENTITY {
            file::write(&home.file(name), &decode(text)?)?;
            continue;
        }
        let restored = backup.files.contains_key(Home::AUTHORITY).then_some(now);
        let identity =
            Identity { restored, ..file::decode(&decode(text)?, "the backup's identity")? };
        home.write_client_files(&identity.ca)?;
        home.save_identity(&identity)?;
    }
    Ok(())
}
