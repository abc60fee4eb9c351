//! The request fields that several methods share, and dates as HTTP writes them.

use jiff::{Timestamp, fmt::rfc2822};

use super::Request;
use crate::{
    backend::{ByteRange, Conditions, Tags, Validator},
    error::{Kind, Result},
};

/// A request for more ranges gets the whole file, as HTTP allows.
const MAX_RANGES: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    Zero,
    One,
    Infinity,
}

pub fn depth(request: &Request<'_>) -> Result<Option<Depth>> {
    // Office and Windows may add `,noroot`.
    match request.header("depth").and_then(|value| value.split(',').next()) {
        None => Ok(None),
        Some("0") => Ok(Some(Depth::Zero)),
        Some("1") => Ok(Some(Depth::One)),
        Some(value) if value.eq_ignore_ascii_case("infinity") => Ok(Some(Depth::Infinity)),
        Some(_) => Err(Kind::Invalid.because("Depth must be 0, 1 or infinity")),
    }
}

/// A time that has no HTTP form shows as 1970.
pub fn http_date(seconds: i64) -> String {
    let print = |time| rfc2822::DateTimePrinter::new().timestamp_to_rfc9110_string(&time).ok();
    Timestamp::from_second(seconds)
        .ok()
        .and_then(print)
        .unwrap_or_else(|| "Thu, 01 Jan 1970 00:00:00 GMT".into())
}

pub fn parse_date(text: &str) -> Option<i64> {
    let obsolete = || Timestamp::try_from(httpdate::parse_http_date(text).ok()?).ok();
    rfc2822::DateTimeParser::new()
        .parse_timestamp(text)
        .ok()
        .or_else(obsolete)
        .map(|time| time.as_second())
}

/// Seconds since 1970, with any fraction dropped, if the calendar has such a time.
pub fn parse_seconds(text: &str) -> Option<i64> {
    text.split('.').next()?.parse().ok().filter(|time| Timestamp::from_second(*time).is_ok())
}

/// A weak tag keeps its `W/`, and so matches nothing.
pub fn unquote(tag: &str) -> String {
    tag.trim().replace('"', "")
}

/// All but the `If` field.
pub fn conditions(request: &Request<'_>) -> Conditions {
    let tags = |name: &str, weak: bool| {
        let lines = request
            .head
            .headers
            .get_all(name)
            .into_iter()
            .map(|line| line.to_str().unwrap_or_default());
        let given: Vec<_> = lines.flat_map(|line| line.split(',')).map(str::trim).collect();
        let tag = |tag: &&str| unquote(tag.strip_prefix("W/").filter(|_| weak).unwrap_or(tag));
        match given.as_slice() {
            [] => None,
            ["*"] => Some(Tags::Any),
            _ => Some(Tags::These(given.iter().map(tag).collect())),
        }
    };
    Conditions {
        matches: tags("if-match", false),
        none_match: tags("if-none-match", true),
        modified_since: request.header("if-modified-since").and_then(parse_date),
        unmodified_since: request.header("if-unmodified-since").and_then(parse_date),
        ..Conditions::default()
    }
}

pub fn if_range(request: &Request<'_>) -> Option<Validator> {
    request.header("if-range").map(|value| {
        parse_date(value).map_or_else(|| Validator::Tag(unquote(value)), Validator::Modified)
    })
}

/// Empty where the whole file is to be sent: HTTP has a malformed `Range` ignored.
pub fn ranges(value: Option<&str>) -> Vec<ByteRange> {
    let number = |text: &str| {
        let digits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        digits.then(|| text.parse().unwrap_or(u64::MAX))
    };
    let range = |text: &str| match text.trim().split_once('-')? {
        ("", count) => number(count).map(ByteRange::Last),
        (first, "") => Some(ByteRange::From(number(first)?, None)),
        (first, last) => Some((number(first)?, number(last)?))
            .filter(|(a, b)| a <= b)
            .map(|(a, b)| ByteRange::From(a, Some(b))),
    };
    let list = value
        .and_then(|value| value.split_once('='))
        .filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"));
    let ranges = list.and_then(|(_, list)| list.split(',').map(range).collect::<Option<Vec<_>>>());
    ranges.filter(|ranges| ranges.len() <= MAX_RANGES).unwrap_or_default()
}

/// The life that a client asks for a lock. The owner has the last word.
pub fn lock_seconds(request: &Request<'_>) -> u32 {
    let first = request
        .header("timeout")
        .and_then(|value| value.split(',').next())
        .map(str::to_ascii_lowercase);
    first.and_then(|value| value.trim().strip_prefix("second-")?.parse().ok()).unwrap_or(u32::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_before_1970_and_beyond_the_calendar_print() {
        assert_eq!(http_date(-86_400), "Wed, 31 Dec 1969 00:00:00 GMT");
        assert_eq!(parse_date("Wed, 31 Dec 1969 00:00:00 GMT"), Some(-86_400));
        assert_eq!(parse_date("Sun Nov  6 08:49:37 1994"), Some(784_111_777));
        assert_eq!(http_date(i64::MAX), http_date(0));
    }

    #[test]
    fn a_malformed_range_is_ignored() {
        assert_eq!(
            ranges(Some("bytes=0-1, 5-,-3")),
            [ByteRange::From(0, Some(1)), ByteRange::From(5, None), ByteRange::Last(3)]
        );
        for bad in [
            "bytes=2-1",
            "lines=0-1",
            "bytes=-",
            "bytes=+1-2",
            &format!("bytes={}0-0", "0-0,".repeat(32)),
        ] {
            assert_eq!(ranges(Some(bad)), [], "{bad}");
        }
    }
}
