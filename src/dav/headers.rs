//! Parses the request headers that several methods share.

use http::{HeaderName, header};

use super::{DavRequest, times::parse_date};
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

pub fn depth(request: &DavRequest<'_>) -> Result<Option<Depth>> {
    // Office and Windows may add `,noroot`.
    match request.header("depth").and_then(|value| value.split(',').next()) {
        None => Ok(None),
        Some("0") => Ok(Some(Depth::Zero)),
        Some("1") => Ok(Some(Depth::One)),
        Some(value) if value.eq_ignore_ascii_case("infinity") => Ok(Some(Depth::Infinity)),
        Some(_) => Err(Kind::Invalid.because("Depth must be 0, 1 or infinity")),
    }
}

pub fn overwrite(request: &DavRequest<'_>) -> Result<bool> {
    match request.header("overwrite") {
        None | Some("T" | "t") => Ok(true),
        Some("F" | "f") => Ok(false),
        Some(_) => Err(Kind::Invalid.because("Overwrite must be T or F")),
    }
}

/// A weak tag keeps its `W/`, and so matches nothing.
pub fn unquote(tag: &str) -> String {
    tag.trim().replace('"', "")
}

/// Parses all conditional headers except `If` and `If-Range`.
pub fn conditions(request: &DavRequest<'_>) -> Conditions {
    let tags = |name: HeaderName, weak: bool| {
        let lines = request
            .head
            .headers
            .get_all(name)
            .into_iter()
            .map(|line| line.to_str().unwrap_or_default());
        let given: Vec<_> = lines.flat_map(|line| line.split(',')).map(str::trim).collect();
        let tag =
            |tag: &&str| unquote(if weak { tag.strip_prefix("W/").unwrap_or(tag) } else { tag });
        match given.as_slice() {
            [] => None,
            ["*"] => Some(Tags::Any),
            // In `If-None-Match`, a `*` that was taken for a tag would let the file be replaced.
            _ if weak && given.contains(&"*") => Some(Tags::Any),
            _ => Some(Tags::These(given.iter().map(tag).collect())),
        }
    };
    Conditions {
        matches: tags(header::IF_MATCH, false),
        none_match: tags(header::IF_NONE_MATCH, true),
        modified_since: request.header(header::IF_MODIFIED_SINCE).and_then(parse_date),
        unmodified_since: request.header(header::IF_UNMODIFIED_SINCE).and_then(parse_date),
        ..Conditions::default()
    }
}

pub fn if_range(request: &DavRequest<'_>) -> Option<Validator> {
    request.header(header::IF_RANGE).map(|value| {
        parse_date(value).map_or_else(|| Validator::Tag(unquote(value)), Validator::Modified)
    })
}

/// An empty result means the whole file. HTTP requires that a malformed `Range` is ignored.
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

/// The lock timeout that the client asks for. The owner may shorten it.
pub fn lock_seconds(request: &DavRequest<'_>) -> u32 {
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
