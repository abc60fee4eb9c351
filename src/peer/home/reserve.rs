//! Holds back some of the home's disk, so that the peer can start when the rest is full. It has to
//! start in order to send its queued writes, which may be what fills the disk. Everything here blocks.

use std::fs;

use super::Home;
use crate::error::Result;

/// This is less than the database leaves free, so the space goes to starting and not to new rows.
const BYTES: usize = 512 << 10;
const FULL_BELOW: u64 = 1 << 20;
const ROOM_ABOVE: u64 = 4 << 20;

fn free_bytes(home: &Home) -> Option<u64> {
    fs4::available_space(home.path()).ok()
}

pub fn release(home: &Home) {
    let _ = fs::remove_file(home.file(Home::RESERVE));
}

pub fn release_if_full(home: &Home) {
    if free_bytes(home).is_some_and(|free| free < FULL_BELOW) {
        release(home);
    }
}

/// Takes the space again, if there is room.
pub fn keep(home: &Home) -> Result<()> {
    let path = home.file(Home::RESERVE);
    let is_kept = path.metadata().is_ok_and(|found| found.len() == BYTES as u64);
    if is_kept || free_bytes(home).is_none_or(|free| free < ROOM_ABOVE) {
        return Ok(());
    }
    // A disk that compresses would store zeros in no space.
    let mut bytes = vec![0; BYTES];
    fastrand::fill(&mut bytes);
    Ok(voms::file::write(&path, &bytes)?)
}
