//! One file from which a peer, and the authority if it hosts it, can be brought up elsewhere. It
//! holds keys, and none of the exposed files. A repair is the same, in place and for the tables only.

use std::{collections::BTreeMap, fs, io};

use data_encoding::BASE64;
use serde::{Deserialize, Serialize};
use voms::file;

use super::{Home, Identity, Peer};
use crate::{
    error::{Kind, Result},
    store::{Repaired, Store},
};

/// The identity comes last: a home is not a member's until it has one.
const FILES: [&str; 6] =
    [Home::SETTINGS, Home::KEY, Home::AUTHORITY, Home::OFFERS, Home::DEEDS, Home::IDENTITY];

#[derive(Serialize, Deserialize)]
struct Backup {
    /// Contents, keys and values are base64.
    files: BTreeMap<String, String>,
    rows: Vec<(String, String)>,
    /// Of the two above, since a damaged backup is found out only on the day that it is needed.
    checksum: String,
}

impl file::Document for Backup {
    const FORMAT: u32 = 1;
}

impl Backup {
    fn sum(&self) -> String {
        blake3::hash(&serde_json::to_vec(&(&self.files, &self.rows)).unwrap_or_default())
            .to_string()
    }

    fn read(bytes: &[u8]) -> Result<Self> {
        let backup: Self = file::decode(bytes, "the backup")?;
        if backup.sum() != backup.checksum {
            return Err(Kind::Invalid.because("the backup is damaged: its checksum does not match"));
        }
        Ok(backup)
    }
}

pub fn is_backup(bytes: &[u8]) -> bool {
    Backup::read(bytes).is_ok()
}

pub async fn make(peer: &Peer) -> Result<Vec<u8>> {
    let (home, store) = (peer.home.clone(), peer.store.clone());
    let copy = move || {
        let rows = store
            .dump()?
            .into_iter()
            .map(|(key, value)| (BASE64.encode(&key), BASE64.encode(&value)));
        let mut backup =
            Backup { files: BTreeMap::new(), rows: rows.collect(), checksum: String::new() };
        for name in FILES {
            match fs::read(home.file(name)) {
                Ok(bytes) => drop(backup.files.insert(name.into(), BASE64.encode(&bytes))),
                Err(cause)
                    if cause.kind() == io::ErrorKind::NotFound
                        && [Home::AUTHORITY, Home::OFFERS, Home::DEEDS].contains(&name) => {}
                Err(cause) => {
                    return Err(Kind::Internal.because(cause).about(home.file(name).display()));
                }
            }
        }
        backup.checksum = backup.sum();
        Ok(file::encode(&backup))
    };
    peer.gossip.paused(copy).await
}

/// Fills an unused home.
pub fn restore(mut home: Home, bytes: &[u8]) -> Result<()> {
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
        return Err(Kind::Conflict.because(format_args!(
            "{} is in use: restore into a new --home",
            home.path().display()
        )));
    }
    Store::restore(&home.file(Home::DATABASE), rows.into_iter().map(Ok))?;
    for (name, text) in FILES.iter().filter_map(|name| backup.files.get_key_value(*name)) {
        if name != Home::IDENTITY {
            file::write(&home.file(name), &decode(text)?)?;
            continue;
        }
        let restored = backup.files.contains_key(Home::AUTHORITY).then(jiff::Timestamp::now);
        let identity =
            Identity { restored, ..file::decode(&decode(text)?, "the backup's identity")? };
        home.write_trust(&identity.ca)?;
        home.save_identity(&identity)?;
    }
    Ok(())
}

/// Replaces a damaged database with its spare copy. The rest is learned back as after a restore.
pub fn repair(mut home: Home) -> Result<Repaired> {
    let identity = home.identity()?.ok_or_else(|| {
        Kind::NotFound.because(format_args!("{} is not a peer's home", home.path().display()))
    })?;
    let _lock = home.lock()?;
    let restored = home.file(Home::AUTHORITY).exists().then(jiff::Timestamp::now);
    Store::repair(&home.file(Home::DATABASE), jiff::Timestamp::now(), || {
        home.save_identity(&Identity { restored, ..identity })
    })
}
