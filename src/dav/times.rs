//! Formats and parses the times of HTTP and WebDAV. A time that they cannot express shows as 1970.

use jiff::{
    Timestamp,
    fmt::{rfc2822, temporal},
};

pub fn http_date(seconds: i64) -> String {
    let mut date = String::with_capacity(29);
    push_http_date(&mut date, seconds);
    date
}

pub fn push_http_date(out: &mut String, seconds: i64) {
    let _ =
        rfc2822::DateTimePrinter::new().print_timestamp_rfc9110(&printable_timestamp(seconds), out);
}

pub fn push_rfc_3339(out: &mut String, seconds: i64) {
    let _ = temporal::DateTimePrinter::new().print_timestamp(&printable_timestamp(seconds), out);
}

fn printable_timestamp(seconds: i64) -> Timestamp {
    const YEAR_0: i64 = -62_167_219_200;
    if seconds < YEAR_0 {
        return Timestamp::default();
    }
    Timestamp::from_second(seconds).unwrap_or_default()
}

pub fn parse_date(text: &str) -> Option<i64> {
    let obsolete = || Timestamp::try_from(httpdate::parse_http_date(text).ok()?).ok();
    rfc2822::DateTimeParser::new()
        .parse_timestamp(text)
        .ok()
        .or_else(obsolete)
        .map(|time| time.as_second())
}

/// Parses seconds since 1970, and drops any fraction. Returns `None` for a time out of range.
pub fn parse_seconds(text: &str) -> Option<i64> {
    text.split('.').next()?.parse().ok().filter(|time| Timestamp::from_second(*time).is_ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_before_1970_and_beyond_the_calendar_print() {
        assert_eq!(http_date(-86_400), "Wed, 31 Dec 1969 00:00:00 GMT");
        assert_eq!(parse_date("Wed, 31 Dec 1969 00:00:00 GMT"), Some(-86_400));
        assert_eq!(parse_date("Sun Nov  6 08:49:37 1994"), Some(784_111_777));
        assert_eq!([i64::MAX, -70_000_000_000].map(http_date), [0; 2].map(http_date));
    }
}
