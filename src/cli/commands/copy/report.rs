//! How far a copy has come, and how it ended.

use std::{io::IsTerminal, time::Duration};

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use serde::Serialize;

use super::endpoint::CopyEndpoint;
use crate::{
    cli::output,
    error::{Error, Result},
    units::bytes,
};

/// How often progress is written where it cannot be redrawn.
const LOG_PERIOD: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Default, Serialize)]
pub struct Tally {
    pub copied: u64,
    /// Of those copied.
    pub bytes: u64,
    /// Those copied that the user may not read back.
    pub unverified: u64,
    /// Already there.
    pub skipped: u64,
    /// Links, pipes and devices.
    pub left_out: u64,
    pub failed: u64,
    #[serde(skip)]
    expected: u64,
}

pub struct Report {
    /// Counts bytes.
    pub bar: ProgressBar,
    tally: Mutex<Tally>,
}

impl Report {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template(
            "{msg}  {wide_bar} {bytes}/{total_bytes}  {bytes_per_sec}  {eta}",
        );
        let bar =
            ProgressBar::new(0).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
        Self { bar, tally: Mutex::default() }
    }

    pub fn count(&self, change: impl FnOnce(&mut Tally)) {
        let mut tally = self.tally.lock();
        change(&mut tally);
        self.bar.set_message(format!(
            "{} of {} files",
            tally.copied + tally.skipped,
            tally.expected
        ));
    }

    pub fn expect(&self, size: u64) {
        self.bar.inc_length(size);
        self.count(|tally| tally.expected += 1);
    }

    pub fn leave_out(&self, endpoint: &CopyEndpoint) {
        self.count(|tally| tally.left_out += 1);
        self.bar.suspend(|| {
            output::note(&format!("{endpoint} is left out: it is a link or a special file"))
        });
    }

    pub fn fail(&self, error: Error) {
        self.count(|tally| tally.failed += 1);
        self.bar.suspend(|| output::note(&error.message));
    }

    pub fn unless_failed<T>(&self, result: Result<T>) -> Option<T> {
        result.map_err(|error| self.fail(error)).ok()
    }

    /// Never ends.
    pub async fn keep_log(&self) {
        loop {
            tokio::time::sleep(LOG_PERIOD).await;
            if !std::io::stderr().is_terminal() {
                let (done, all) = (self.bar.position(), self.bar.length().unwrap_or(0));
                output::note(&format!("{}, {} of {}", self.bar.message(), bytes(done), bytes(all)));
            }
        }
    }

    pub fn finish(&self) -> Tally {
        self.bar.finish_and_clear();
        *self.tally.lock()
    }
}

impl std::fmt::Display for Tally {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let files = if self.copied == 1 { "file" } else { "files" };
        let how = if self.unverified == 0 && self.copied > 0 { " and verified" } else { "" };
        write!(f, "{} {files} ({}) copied{how}", self.copied, bytes(self.bytes))?;
        let others = [
            (self.unverified, "not verified, since you may not read there"),
            (self.skipped, "skipped as already there"),
            (self.left_out, "left out"),
            (self.failed, "failed"),
        ];
        others
            .iter()
            .filter(|(count, _)| *count > 0)
            .try_for_each(|(count, what)| write!(f, ", {count} {what}"))
    }
}
