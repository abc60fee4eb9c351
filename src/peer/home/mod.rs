//! The home: the folder that holds a peer's keys, settings, database and cache.

pub mod backup;
mod overrides;
pub(super) mod policy_files;
pub mod repair;
pub(super) mod reserve;
mod settings;
pub mod spares;

use std::{
    fs::{self, File},
    net::SocketAddr,
    path::{Path, PathBuf},
};

pub use overrides::Overrides;
use serde::{Deserialize, Serialize};
pub use settings::{LogFormat, NeighbourMode, Settings, host_of};
use voms::{PeerId, PrivateKey, PublicKey, Secret, UserName, ca::Certificate, file};

use crate::{
    error::{Cause, Error, Kind, Result, blocking},
    mounting, platform,
};

/// Who the peer is, and which VO it belongs to. Saving this file completes a first run.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Identity {
    pub user: UserName,
    pub certificate: Certificate,
    pub ca: Certificate,
    /// This key verifies the VO state and the tokens.
    pub authority: PublicKey,
    /// The peer that hosts the authority.
    pub founder: PeerId,
    /// The founder's addresses according to the invitation.
    pub founder_addresses: Vec<String>,
    /// The authority has said that this peer is no longer a member.
    pub removed: bool,
    /// When the authority was restored from a backup. It is cleared once the authority has caught up
    /// with another peer.
    pub restored: Option<jiff::Timestamp>,
}

impl file::Document for Identity {
    const FORMAT: u32 = 1;
}

/// Tells commands how to reach the running peer. Anyone who can read it can act as the peer's user.
#[derive(Debug, Serialize, Deserialize)]
pub struct ControlFile {
    pub address: SocketAddr,
    pub peer: PeerId,
    pub secret: Secret,
}

impl file::Document for ControlFile {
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

/// No second peer can start in the home until this is dropped.
pub struct HomeLock {
    _file: File,
    /// The outermost folder that [`Home::lock`] had to create, if any.
    created: Option<PathBuf>,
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
    pub const MOUNTS: &str = "mounts.json";
    pub const OFFERS: &str = "offers.json";
    pub const POOL_DESCRIPTORS: &str = "pools.json";
    pub const POOLS: &str = "pools";
    pub const DATABASE: &str = "db";
    pub const POLICIES: &str = "policies";
    pub const STAGING: &str = "staging";
    pub const CACHE: &str = "cache";
    pub const QUEUE: &str = "queue";
    pub const REVOCATIONS: &str = "revocations";
    const SPARES: &str = "spare";
    const RESERVE: &str = "reserve";
    const LOCK: &str = "lock";
    /// The files that a backup holds, and that have spare copies. The identity comes last, because
    /// its presence marks a home as complete.
    const ESSENTIAL: [&str; 6] = [
        Self::SETTINGS,
        Self::KEY,
        Self::AUTHORITY,
        Self::OFFERS,
        Self::POOL_DESCRIPTORS,
        Self::IDENTITY,
    ];

    /// Without a `path`, the home is in the platform's data folder.
    pub fn at(path: Option<PathBuf>) -> Result<Self> {
        let path = path.or_else(|| Some(dirs::data_local_dir()?.join("vofs")));
        let path = path.ok_or_else(|| {
            Kind::Invalid.because("this system has no data folder: give --home DIR")
        })?;
        let resolved = path.canonicalize().or_else(|_| std::path::absolute(&path));
        resolved
            .map(Self)
            .map_err(|cause| Error::of_io(&cause, format_args!("--home {}", path.display())))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// Creates the home if it is missing, and locks it.
    pub fn lock(&mut self) -> Result<HomeLock> {
        let created =
            self.0.ancestors().take_while(|folder| !folder.exists()).last().map(Into::into);
        file::create_dir(&self.0)?;
        let failed = |cause| {
            Error::of_own_io(&cause, format_args!("cannot use the home {}", self.0.display()))
        };
        let path = self.0.canonicalize().map_err(failed)?;
        let own_files = [
            Self::CA,
            Self::DAVFS,
            Self::CONTROL,
            Self::DATABASE,
            Self::POLICIES,
            Self::STAGING,
            Self::CACHE,
            Self::QUEUE,
            Self::POOLS,
            Self::REVOCATIONS,
            Self::SPARES,
            Self::RESERVE,
            Self::OFFERS,
            Self::POOL_DESCRIPTORS,
        ];
        let exists = |name: &str| path.join(name).exists();
        let is_home = exists(Self::KEY) || exists(Self::IDENTITY);
        if !is_home && let Some(name) = own_files.into_iter().find(|name| exists(name)) {
            return Err(Cause::NotEmpty.because(format_args!(
                "{} is not a VOFS home, and VOFS would overwrite {name} in it: give a new \
                 folder as --home",
                path.display()
            )));
        }
        // A folder that has other files keeps its mode. The peer's own files are private anyway.
        if path.read_dir().map_err(failed)?.next().is_none() {
            platform::set_mode(&path, 0o700).map_err(failed)?;
        }
        let file = platform::private_file()
            .write(true)
            .create(true)
            .open(path.join(Self::LOCK))
            .map_err(failed)?;
        file.try_lock().map_err(|cause| match cause {
            fs::TryLockError::WouldBlock => Cause::Busy.because(format_args!(
                "a peer is running in {} already: stop it, or give another --home",
                path.display()
            )),
            fs::TryLockError::Error(cause) => failed(cause),
        })?;
        self.0 = path;
        Ok(HomeLock { _file: file, created })
    }

    /// Removes the lock file, and the folders that [`Home::lock`] created if they are empty.
    pub fn abandon(&self, lock: HomeLock) {
        let _ = fs::remove_file(self.file(Self::LOCK));
        let levels = lock
            .created
            .map_or(0, |created| self.0.iter().count().saturating_sub(created.iter().count()) + 1);
        for folder in self.0.ancestors().take(levels) {
            let _ = fs::remove_dir(folder);
        }
    }

    /// The free space on the home's disk, or zero if the system does not report it.
    pub async fn free_bytes(&self) -> Result<u64> {
        let path = self.0.clone();
        blocking(move || Ok(fs4::available_space(path).unwrap_or(0))).await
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

    /// Writes the files that clients need in order to trust the peer. Neither is secret.
    pub fn write_client_files(&self, ca: &Certificate) -> Result<()> {
        let davfs = mounting::davfs_settings(Some(ca)).join("\n") + "\n";
        for (path, text) in [(self.file(Self::CA), ca.pem()), (self.file(Self::DAVFS), davfs)] {
            if fs::read_to_string(&path).ok().as_ref() != Some(&text) {
                file::write(&path, text.as_bytes())?;
                platform::set_mode(&path, 0o644)
                    .map_err(|cause| Error::of_own_io(&cause, path.display()))?;
            }
        }
        Ok(())
    }
}
