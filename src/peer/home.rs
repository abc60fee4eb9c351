//! The folder that holds everything of one peer.

use std::{
    fs::{self, File},
    net::SocketAddr,
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};
use voms::{PeerId, PrivateKey, PublicKey, Secret, UserName, ca::Certificate, file};

use crate::{
    error::{Kind, Result},
    mounting, platform,
};

/// Who the peer is, and which VO it belongs to. A home is a member's once it has this file.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Identity {
    pub user: UserName,
    pub certificate: Certificate,
    pub ca: Certificate,
    /// Verifies the VO state and the tokens.
    pub authority: PublicKey,
    /// The peer that hosts the authority, and where the invitation said that it was.
    pub founder: PeerId,
    pub founder_addresses: Vec<String>,
    /// The authority has said that this peer is no longer a member.
    pub removed: bool,
    /// When the authority was restored from a backup, until it has caught up with another peer.
    pub restored: Option<jiff::Timestamp>,
}

impl file::Document for Identity {
    const FORMAT: u32 = 1;
}

/// How commands reach the running peer. Whoever can read it acts as the peer's user.
#[derive(Debug, Serialize, Deserialize)]
pub struct Control {
    pub address: SocketAddr,
    pub peer: PeerId,
    pub secret: Secret,
}

impl file::Document for Control {
    const FORMAT: u32 = 1;
}

#[derive(Serialize, Deserialize)]
struct KeyFile {
    key: PrivateKey,
}

impl file::Document for KeyFile {
    const FORMAT: u32 = 1;
}

#[derive(Debug, Clone)]
pub struct Home(PathBuf);

/// Keeps a second peer out of the home while it lives.
pub struct HomeLock {
    _file: File,
    /// The outermost folder that was made for the home, if any was.
    made: Option<PathBuf>,
}

impl Home {
    pub const SETTINGS: &str = "settings.toml";
    pub const KEY: &str = "key.json";
    pub const IDENTITY: &str = "identity.json";
    pub const AUTHORITY: &str = "authority.json";
    pub const CA: &str = "ca.pem";
    pub const DAVFS: &str = "davfs2.conf";
    pub const CONTROL: &str = "control.json";
    pub const MOUNT: &str = "mount.json";
    pub const OFFERS: &str = "offers.json";
    pub const DEEDS: &str = "pools.json";
    pub const POOLS: &str = "pools";
    pub const DATABASE: &str = "db";
    pub const POLICIES: &str = "policies";
    pub const STAGING: &str = "staging";
    pub const CACHE: &str = "cache";
    pub const QUEUE: &str = "queue";
    const LOCK: &str = "lock";

    /// With no `path`, the platform's data folder.
    pub fn at(path: Option<PathBuf>) -> Result<Self> {
        let path = path.or_else(|| Some(dirs::data_local_dir()?.join("vofs")));
        let path = path.ok_or_else(|| {
            Kind::Invalid.because("this system has no data folder: give --home DIR")
        })?;
        let resolved = path.canonicalize().or_else(|_| std::path::absolute(&path));
        resolved.map(Self).map_err(|cause| {
            Kind::Invalid.because(format_args!("--home {}: {cause}", path.display()))
        })
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// Makes the home if it is missing, and locks it.
    pub fn lock(&mut self) -> Result<HomeLock> {
        let made = self.0.ancestors().take_while(|folder| !folder.exists()).last().map(Into::into);
        file::create_dir(&self.0)?;
        let failed = |cause| {
            Kind::Internal
                .because(format_args!("cannot use the home {}: {cause}", self.0.display()))
        };
        let path = self.0.canonicalize().map_err(failed)?;
        let ours = [
            Self::CA,
            Self::DAVFS,
            Self::CONTROL,
            Self::DATABASE,
            Self::POLICIES,
            Self::STAGING,
            Self::CACHE,
            Self::QUEUE,
            Self::POOLS,
            Self::OFFERS,
            Self::DEEDS,
        ];
        if let Some(name) = ours
            .iter()
            .find(|name| path.join(name).exists())
            .filter(|_| ![Self::KEY, Self::IDENTITY].iter().any(|name| path.join(name).exists()))
        {
            return Err(Kind::Conflict.because(format_args!(
                "{} is not a VOFS home, and VOFS would overwrite {name} in it: give a new folder as --home",
                path.display()
            )));
        }
        // A folder that has other things in it keeps its mode; each of our files is private anyway.
        if path.read_dir().map_err(failed)?.next().is_none() {
            platform::set_mode(&path, 0o700).map_err(failed)?;
        }
        let file = platform::private_file()
            .write(true)
            .create(true)
            .open(path.join(Self::LOCK))
            .map_err(failed)?;
        file.try_lock().map_err(|cause| match cause {
            fs::TryLockError::WouldBlock => Kind::Conflict.because(format_args!(
                "a peer is running in {} already: stop it, or give another --home",
                path.display()
            )),
            fs::TryLockError::Error(cause) => failed(cause),
        })?;
        self.0 = path;
        Ok(HomeLock { _file: file, made })
    }

    /// Takes back the lock file and the folders that [`Home::lock`] made, if nothing else is there.
    pub fn abandon(&self, lock: HomeLock) {
        let _ = fs::remove_file(self.file(Self::LOCK));
        let levels = lock
            .made
            .map_or(0, |made| self.0.iter().count().saturating_sub(made.iter().count()) + 1);
        self.0.ancestors().take(levels).for_each(|folder| drop(fs::remove_dir(folder)));
    }

    pub fn identity(&self) -> Result<Option<Identity>> {
        Ok(file::load(&self.file(Self::IDENTITY))?)
    }

    pub fn save_identity(&self, identity: &Identity) -> Result<()> {
        Ok(file::save(&self.file(Self::IDENTITY), identity)?)
    }

    pub fn key(&self) -> Result<Option<PrivateKey>> {
        Ok(file::load::<KeyFile>(&self.file(Self::KEY))?.map(|file| file.key))
    }

    pub fn create_key(&self) -> Result<PrivateKey> {
        let key = PrivateKey::generate()?;
        file::save(&self.file(Self::KEY), &KeyFile { key: key.clone() })?;
        Ok(key)
    }

    /// Writes what clients need to trust the peer. Neither file is secret.
    pub fn write_trust(&self, ca: &Certificate) -> Result<()> {
        let davfs = mounting::davfs_settings(Some(ca)).join("\n") + "\n";
        for (path, text) in [(self.file(Self::CA), ca.pem()), (self.file(Self::DAVFS), davfs)] {
            if fs::read_to_string(&path).ok().as_ref() != Some(&text) {
                file::write(&path, text.as_bytes())?;
                platform::set_mode(&path, 0o644)
                    .map_err(|cause| Kind::Internal.because(cause).about(path.display()))?;
            }
        }
        Ok(())
    }
}
