//! Shows a copy's progress, and counts its results.

use std::{io::IsTerminal, sync::OnceLock, time::Duration};

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use serde::Serialize;

use crate::{
    cli::output,
    error::{Error, Result},
    units::bytes,
};

/// How often progress is printed if standard error is not a terminal.
const LOG_PERIOD: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Default, Serialize)]
pub struct CopyTotals {
    pub copied: u64,
    /// The size of the copied files.
    pub bytes: u64,
    /// The copied files that the user may not read back.
    pub unverified: u64,
    /// The files that the target already had.
    pub skipped: u64,
    /// Pipes and devices, which are never copied, and links and attributes that a copy could not get.
    pub left_out: u64,
    pub failed: u64,
    #[serde(skip)]
    expected: u64,
}

pub struct CopyReport {
    /// The bar counts bytes.
    pub bar: ProgressBar,
    totals: Mutex<CopyTotals>,
    /// Why the attributes of some source could not be read.
    unknown_attributes: OnceLock<Error>,
}

impl CopyReport {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template(
            "{msg}  {wide_bar} {bytes}/{total_bytes}  {bytes_per_sec}  {eta}",
        );
        let bar =
            ProgressBar::new(0).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
        Self { bar, totals: Mutex::default(), unknown_attributes: OnceLock::new() }
    }

    pub fn count(&self, change: impl FnOnce(&mut CopyTotals)) {
        let mut totals = self.totals.lock();
        change(&mut totals);
        self.bar.set_message(format!(
            "{} of {} files",
            totals.copied + totals.skipped,
            totals.expected
        ));
    }

    pub fn add_file(&self, size: u64) {
        self.bar.inc_length(size);
        self.count(|totals| totals.expected += 1);
    }

    pub fn leave_out(&self, line: &str) {
        self.count(|totals| totals.left_out += 1);
        self.bar.suspend(|| output::note(line));
    }

    /// The cause is mostly the same for every file, so only the first is kept.
    pub fn record_unknown_attributes(&self, cause: Error) {
        self.unknown_attributes.get_or_init(|| cause);
    }

    pub fn fail(&self, error: Error) {
        self.count(|totals| totals.failed += 1);
        self.bar.suspend(|| output::note(&error.message));
    }

    pub fn ok_or_report<T>(&self, result: Result<T>) -> Option<T> {
        result.map_err(|error| self.fail(error)).ok()
    }

    /// This never returns.
    pub async fn log_progress(&self) {
        loop {
            tokio::time::sleep(LOG_PERIOD).await;
            if !std::io::stderr().is_terminal() {
                let done = self.bar.position();
                let all = self.bar.length().unwrap_or(0);
                output::note(&format!("{}, {} of {}", self.bar.message(), bytes(done), bytes(all)));
            }
        }
    }

    pub fn finish(&self) -> CopyTotals {
        self.bar.finish_and_clear();
        let totals = *self.totals.lock();
        if let Some(cause) = self.unknown_attributes.get().filter(|_| totals.copied > 0) {
            output::note(&format!("modes, extended attributes and links may be left out: {cause}"));
        }
        totals
    }
}

impl std::fmt::Display for CopyTotals {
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
        for (count, what) in others.iter().filter(|(count, _)| *count > 0) {
            write!(f, ", {count} {what}")?;
        }
        Ok(())
    }
}
