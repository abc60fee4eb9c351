//! Spare copies of the small files without which a peer cannot start. Everything here blocks.

use std::{fs, path::PathBuf};

use voms::{Authority, file};

use super::{Home, Settings};
use crate::error::{Error, Kind, Result};

/// A file that has a spare copy.
#[derive(Clone, Copy)]
pub struct SparedFile<'a> {
    home: &'a Home,
    pub name: &'static str,
}

fn all(home: &Home) -> impl Iterator<Item = SparedFile<'_>> {
    Home::ESSENTIAL.into_iter().map(move |name| SparedFile { home, name })
}

pub fn damaged(home: &Home) -> impl Iterator<Item = SparedFile<'_>> {
    all(home).filter(|file| file.is_damaged())
}

/// Fails, with the way back, if one of the files is damaged.
pub fn check(home: &Home) -> Result<()> {
    damaged(home).next().map_or(Ok(()), |file| Err(file.damage()))
}

/// Brings the spare copy of each sound file up to date.
pub fn update(home: &Home) -> Result<()> {
    all(home).try_for_each(SparedFile::update_spare)
}

impl SparedFile<'_> {
    pub fn path(self) -> PathBuf {
        self.home.file(self.name)
    }

    fn spare(self) -> PathBuf {
        self.home.file(Home::SPARES).join(self.name)
    }

    fn holds_nothing(self, path: &std::path::Path) -> bool {
        if self.name == Home::SETTINGS {
            fs::read(path).is_ok_and(|bytes| bytes.iter().all(|byte| *byte == 0))
        } else {
            file::is_damaged(path)
        }
    }

    fn is_damaged(self) -> bool {
        if self.name == Home::SETTINGS {
            // Users may delete this file, and may create it empty before the first run.
            return self.home.file(Home::IDENTITY).exists() && self.holds_nothing(&self.path());
        }
        self.holds_nothing(&self.path()) || (!self.path().exists() && self.spare().exists())
    }

    fn has_sound_spare(self) -> bool {
        self.spare().exists() && !self.holds_nothing(&self.spare())
    }

    pub fn damage(self) -> Error {
        const RESTORE: &str = "run `vofs restore` with a backup in a new home";
        const KEEP_QUEUE: &str = "and move the folder queue there";
        let way_back = match self.name {
            _ if self.has_sound_spare() => "with the peer stopped, run `vofs repair`".into(),
            Home::SETTINGS => "delete it, and give `vofs up` its flags again".into(),
            Home::OFFERS => format!("delete it and run `vofs offer` again, or {RESTORE}"),
            Home::KEY | Home::IDENTITY => format!("{RESTORE}, or join again in one, {KEEP_QUEUE}"),
            _ => format!("{RESTORE}, {KEEP_QUEUE}"),
        };
        Kind::Internal
            .because(format_args!("{} is damaged or missing: {way_back}", self.path().display()))
    }

    fn update_spare(self) -> Result<()> {
        let path = self.path();
        let contents = match self.name {
            // The keys never change, and password hashes are kept in one file only.
            Home::AUTHORITY if self.has_sound_spare() => None,
            Home::AUTHORITY => Authority::keys_only(&path).ok().flatten(),
            Home::SETTINGS if Settings::load(&path).is_err() => None,
            _ => fs::read(&path).ok(),
        };
        match contents {
            Some(bytes)
                if !self.is_damaged() && fs::read(self.spare()).ok().as_ref() != Some(&bytes) =>
            {
                file::create_dir(&self.home.file(Home::SPARES))?;
                Ok(file::write(&self.spare(), &bytes)?)
            }
            _ => Ok(()),
        }
    }

    /// Replaces the file with its spare copy. What is left of it gets the suffix `.damaged`.
    pub fn repair(self) -> Result<()> {
        if !self.has_sound_spare() {
            return Err(self.damage());
        }
        let path = self.path();
        let bytes = fs::read(self.spare())
            .map_err(|cause| Error::of_own_io(&cause, self.spare().display()))?;
        let _ = fs::rename(&path, path.with_added_extension("damaged"));
        Ok(file::write(&path, &bytes)?)
    }
}
