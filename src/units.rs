//! Parses and formats sizes and durations for people.

use jiff::{SignedDuration, Span, SpanRelativeTo};
use serde::{Deserialize, Serialize};

/// A number of bytes, written `500M` or `10G`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Size(pub u64);

const UNITS: [&str; 5] = ["", "K", "M", "G", "T"];

impl std::str::FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.to_ascii_uppercase();
        let (number, unit) = text
            .split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
        let power = UNITS
            .iter()
            .position(|known| *known == unit.trim().trim_end_matches('B').trim_end_matches('I'));
        let bytes = number
            .parse::<f64>()
            .ok()
            .zip(power)
            .map(|(number, power)| number * 1024f64.powi(power as i32));
        bytes
            .filter(|bytes| (1.0..1e18).contains(bytes))
            .map(|bytes| Self(bytes as u64))
            .ok_or("write a size as 500M or 10G")
    }
}

impl TryFrom<String> for Size {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Size> for String {
    fn from(Size(bytes): Size) -> Self {
        let power = (bytes.trailing_zeros() as usize / 10).min(UNITS.len() - 1);
        format!("{}{}", bytes >> (10 * power), UNITS[power])
    }
}

/// Formats a size with one decimal, as in `1.5 GiB`.
pub fn bytes(count: u64) -> String {
    let power = count.max(1).ilog(1024).min(4);
    format!(
        "{:.1} {}",
        count as f64 / 1024f64.powi(power as i32),
        ["B", "KiB", "MiB", "GiB", "TiB"][power as usize]
    )
}

/// Parses a duration such as `90s` or `30d`. A day is 24 hours.
pub fn duration(text: &str) -> Result<SignedDuration, String> {
    let found =
        text.parse::<Span>().and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()));
    found.map_err(|_| "write a duration as 90s, 15m, 1h or 30d".into())
}
