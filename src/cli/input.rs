//! Reads the files, and parses the times, that commands are given.

use std::{fs::File, io::Read, path::Path};

use jiff::{
    Timestamp, ZonedDateTime,
    civil::{Date, DateTime, Time},
    tz::TimeZone,
};
use voms::{Secret, text::DecodeError};

use crate::{
    clock::Clock,
    error::{Error, Kind, Result},
};

const MAX_TEXT_BYTES: u64 = 8 << 20;

/// `-` is standard input.
pub fn read(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let failed = |cause| Error::of_io(&cause, format_args!("cannot read {}", path.display()));
    let source: Box<dyn Read> = if path == "-" {
        Box::new(std::io::stdin())
    } else {
        Box::new(File::open(path).map_err(failed)?)
    };
    let mut bytes = Vec::new();
    if source.take(limit.saturating_add(1)).read_to_end(&mut bytes).map_err(failed)? as u64 > limit
    {
        return Err(Kind::TooLarge.because(format_args!(
            "{} is over {} MiB: is it the right file?",
            path.display(),
            limit >> 20
        )));
    }
    Ok(bytes)
}

/// A path that is sent to the peer must be absolute, because its working folder is different.
pub fn absolute(path: &Path) -> Result<std::path::PathBuf> {
    std::path::absolute(path).map_err(|cause| Error::of_io(&cause, path.display()))
}

pub fn text(path: &Path) -> Result<String> {
    voms::text::decode(&read(path, MAX_TEXT_BYTES)?, None)
        .map_err(|cause| Kind::Invalid.because(cause).about(path.display()))
}

/// As [`text`], for a command that has the flag `--encoding`.
pub fn text_with_encoding(path: &Path, encoding: Option<&str>) -> Result<String> {
    voms::text::decode(&read(path, MAX_TEXT_BYTES)?, encoding).map_err(|cause| {
        let advice = match cause {
            DecodeError::Malformed { .. } => {
                ", or name its code page, as in --encoding windows-1252"
            }
            _ => "",
        };
        Kind::Invalid.because(format_args!("{}: {cause}{advice}", path.display()))
    })
}

pub fn password(path: Option<&Path>) -> Result<Option<Secret>> {
    let Some(path) = path else { return Ok(None) };
    let password = Secret::from(text(path)?.trim_end_matches('\n').to_owned());
    voms::password::check(&password)
        .map_err(|cause| Kind::Invalid.because(cause).about(path.display()))?;
    Ok(Some(password))
}

/// Parses `9:30`, `09:30:00`, or `24:00` for the end of the day.
pub fn time_of_day(text: &str) -> Result<Time, String> {
    let parts: Option<Vec<i8>> = text.split(':').map(|part| part.parse().ok()).collect();
    let time = match parts.as_deref() {
        Some([24, 0] | [24, 0, 0]) => Time::new(23, 59, 59, 0).ok(),
        Some(&[hour, minute]) => Time::new(hour, minute, 0, 0).ok(),
        Some(&[hour, minute, second]) => Time::new(hour, minute, second, 0).ok(),
        _ => None,
    };
    time.ok_or_else(|| "write a time of day as 13:00 or 13:00:00".into())
}

/// Only year-month-day is accepted, because every other order is ambiguous.
pub fn date(text: &str) -> Result<Date, String> {
    Date::strptime("%Y-%m-%d", text)
        .ok()
        .filter(|date| date.year() >= 1000)
        .ok_or_else(|| "write a date as 2027-01-31".into())
}

/// The zone defaults to the user's, and the date to today.
pub fn instant(text: &str) -> Result<Timestamp, String> {
    let today = TimeZone::system().to_datetime(Clock::system().now()).date();
    let civil = time_of_day(text)
        .map(|time| today.to_datetime(time))
        .ok()
        .or_else(|| text.parse::<DateTime>().ok());
    let zoned = text.parse::<ZonedDateTime>().ok().map(|zoned| zoned.timestamp());
    let found =
        text.parse().ok().or(zoned).or_else(|| TimeZone::system().to_timestamp(civil?).ok());
    found.ok_or_else(|| "write a time as 14:30, \"2027-01-31 14:30\" or 2027-01-31T13:30Z".into())
}

/// As [`instant`], but a date means the end of that day.
pub fn end(text: &str) -> Result<Timestamp, String> {
    match date(text).ok().and_then(|date| date.tomorrow().ok()) {
        Some(next) => instant(&next.to_string()),
        None => instant(text),
    }
}

/// Parses a [`Size`](crate::units::Size), and also accepts zero.
pub fn bytes(text: &str) -> Result<crate::units::Size, &'static str> {
    if text == "0" { Ok(crate::units::Size(0)) } else { text.parse() }
}
