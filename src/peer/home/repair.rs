//! Finds the damaged files of a home, and repairs them. Everything here blocks.

use jiff::Timestamp;

use super::{Home, Identity, spares};
use crate::{
    cache::CacheFolders,
    error::{Kind, Result},
    store::{Repaired, Store},
};

fn cache_folders(home: &Home) -> CacheFolders {
    CacheFolders { folder: home.file(Home::CACHE), queue_folder: home.file(Home::QUEUE) }
}

/// A line for each damaged file, with the way back. This changes nothing, and takes no lock.
pub fn find_damage(home: &Home) -> Vec<String> {
    let mut found: Vec<_> = spares::damaged(home).map(|file| file.damage().message).collect();
    if home.file(Home::IDENTITY).exists() {
        found.extend(
            Store::check_header(&home.file(Home::DATABASE)).err().map(|error| error.message),
        );
    }
    found.extend(cache_folders(home).damaged().into_iter().map(|path| {
        format!("{} is damaged: with the peer stopped, run `vofs repair`", path.display())
    }));
    found
}

/// A line for each queued write whose contents are damaged. A running peer refuses these writes.
pub fn find_damaged_contents(home: &Home) -> Vec<String> {
    cache_folders(home).damaged_contents().iter().map(ToString::to_string).collect()
}

/// A line for each damaged file that was set aside, and whose loss needs the user's attention.
pub fn find_losses(home: &Home) -> Vec<String> {
    let kept = cache_folders(home).kept_aside();
    kept.iter().map(|damage| format!("{damage}; then delete the damaged file")).collect()
}

/// Rebuilds or sets aside each damaged file, and gives `report` a line about each. Fails if there is
/// none.
pub fn repair(mut home: Home, now: Timestamp, mut report: impl FnMut(&str)) -> Result<()> {
    let not_a_home =
        Kind::NotFound.because(format_args!("{} is not a peer's home", home.path().display()));
    if ![Home::IDENTITY, Home::SPARES].iter().any(|name| home.file(name).exists()) {
        return Err(not_a_home);
    }
    let _lock = home.lock()?;
    let mut is_sound = true;
    let mut report = |line: &str| {
        is_sound = false;
        report(line);
    };
    for file in spares::damaged(&home) {
        file.repair()?;
        report(&format!("{} was rebuilt from its spare copy", file.path().display()));
        if file.name == Home::AUTHORITY {
            report(
                "that copy has no passwords or invitations: set passwords again with `vofs user \
                 passwd`, or run `vofs restore` with a backup in a new home",
            );
        }
    }
    for damage in cache_folders(&home).set_aside()? {
        report(&damage.to_string());
    }
    for line in find_damaged_contents(&home) {
        report(&line);
    }
    if let Some(line) = repair_database(&home, home.identity()?.ok_or(not_a_home)?, now)? {
        report(&line);
    }
    if is_sound {
        return Err(Kind::Conflict
            .because("the database is sound, and `vofs up` needs nothing else repaired: run it"));
    }
    Ok(())
}

/// Replaces a damaged database with its spare copy. As after a restore, the peer then gets the newer
/// changes from other peers.
fn repair_database(home: &Home, identity: Identity, now: Timestamp) -> Result<Option<String>> {
    let restored = home.file(Home::AUTHORITY).exists().then_some(now);
    let repaired = Store::repair(&home.file(Home::DATABASE), now, || {
        home.save_identity(&Identity { restored, ..identity })
    })?;
    Ok(repaired.map(|Repaired { as_of, set_aside }| {
        let aside = set_aside.map(|path| format!(" (the damaged one is now {})", path.display()));
        format!(
            "the database is as it was at {as_of:.0}{}: run `vofs up`, and make new tokens. What \
             changed since is fetched from other peers; if there are none, repeat those changes, \
             including removals and ACLs",
            aside.unwrap_or_default()
        )
    }))
}
