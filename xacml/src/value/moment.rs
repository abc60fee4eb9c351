//! Times, dates and dateTimes, compared as XML Schema compares them.

use std::cmp::Ordering;

use jiff::civil::{self, Date, DateTime, Time};
use jiff::tz::Offset;
use jiff::{SignedDuration, Span};

use super::{digits, split_fraction};

/// XPath compares times by putting them all on this day.
const REFERENCE_DAY: Date = civil::date(1972, 12, 31);
const DAY: SignedDuration = SignedDuration::from_hours(24);

/// A time, date or dateTime, with its UTC offset if one was given. A date stands for its first
/// instant.
///
/// Two moments are compared as instants, and one with no offset is taken to be in UTC.
#[derive(Copy, Clone, Debug)]
pub struct Moment {
    civil: DateTime,
    offset: Option<Offset>,
}

impl Moment {
    pub(super) fn new(civil: DateTime, offset: Option<Offset>) -> Moment {
        Moment { civil, offset }
    }

    pub(super) fn time(time: Time, offset: Option<Offset>) -> Moment {
        Moment::new(REFERENCE_DAY.to_datetime(time), offset)
    }

    pub fn civil(&self) -> DateTime {
        self.civil
    }

    pub fn offset(&self) -> Option<Offset> {
        self.offset
    }

    pub(super) fn parse_time(text: &str) -> Option<Moment> {
        let (text, offset) = split_zone(text)?;
        Some(Moment::time(parse_time_of_day(text)?.0, offset))
    }

    pub(super) fn parse_date(text: &str) -> Option<Moment> {
        let (text, offset) = split_zone(text)?;
        Some(Moment::new(parse_day(text)?.to_datetime(Time::midnight()), offset))
    }

    pub(super) fn parse_date_time(text: &str) -> Option<Moment> {
        let (text, offset) = split_zone(text)?;
        let (date, time) = text.split_once('T')?;
        let (time, ends_day) = parse_time_of_day(time)?;
        let date = if ends_day { parse_day(date)?.tomorrow().ok()? } else { parse_day(date)? };
        Some(Moment::new(date.to_datetime(time), offset))
    }

    pub(crate) fn add(self, duration: SignedDuration) -> Option<Moment> {
        Some(Moment::new(self.civil.checked_add(duration).ok()?, self.offset))
    }

    /// Adds months. A day that the new month does not have becomes that month's last day.
    pub(crate) fn add_months(self, months: i64) -> Option<Moment> {
        let span = Span::new().try_months(months).ok()?;
        Some(Moment::new(self.civil.checked_add(span).ok()?, self.offset))
    }

    /// The standard's `time-in-range`. Both bounds are inclusive, and `end` is taken to be less
    /// than a day after `start`. A bound with no zone takes the zone of `self`.
    pub(crate) fn in_range(self, start: Moment, end: Moment) -> bool {
        let zone = self.offset.unwrap_or(Offset::UTC);
        let start = start.instant(zone);
        let since_start =
            |m: Moment| (m.instant(zone) - start).as_nanos().rem_euclid(DAY.as_nanos());
        since_start(self) <= since_start(end)
    }

    /// The time since the reference day, using `default` if there is no offset. This is not a
    /// `Timestamp`, because that cannot represent the last civil day.
    fn instant(self, default: Offset) -> SignedDuration {
        let offset = self.offset.unwrap_or(default).seconds();
        self.civil.duration_since(REFERENCE_DAY.to_datetime(Time::midnight()))
            - SignedDuration::from_secs(offset.into())
    }
}

impl PartialEq for Moment {
    fn eq(&self, other: &Moment) -> bool {
        self.instant(Offset::UTC) == other.instant(Offset::UTC)
    }
}

impl PartialOrd for Moment {
    fn partial_cmp(&self, other: &Moment) -> Option<Ordering> {
        Some(self.instant(Offset::UTC).cmp(&other.instant(Offset::UTC)))
    }
}

fn split_zone(text: &str) -> Option<(&str, Option<Offset>)> {
    if let Some(rest) = text.strip_suffix('Z') {
        return Some((rest, Some(Offset::UTC)));
    }
    let (rest, zone) = text.split_at_checked(text.len().saturating_sub("+00:00".len()))?;
    let sign = match zone.as_bytes() {
        [b'+', _, _, b':', _, _] => 1,
        [b'-', _, _, b':', _, _] => -1,
        _ => return Some((text, None)),
    };
    let hours = i32::from(two_digits(zone.get(1..3)?)?);
    let minutes = i32::from(two_digits(zone.get(4..)?)?);
    let total = hours * 60 + minutes;
    if minutes > 59 || total > 14 * 60 {
        return None;
    }
    Some((rest, Some(Offset::from_seconds(sign * total * 60).ok()?)))
}

fn parse_day(text: &str) -> Option<Date> {
    let (sign, text) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
    let (year, rest) = text.split_once('-').filter(|(year, _)| year.len() == 4)?;
    let (month, day) = rest.split_once('-')?;
    Date::new(sign * digits::<i16>(year)?, two_digits(month)?, two_digits(day)?).ok()
}

/// Parses a time of day. Also returns whether it was written as 24:00:00, the end of the day.
fn parse_time_of_day(text: &str) -> Option<(Time, bool)> {
    let (text, nanos) = split_fraction(text)?;
    if text == "24:00:00" && nanos == 0 {
        return Some((Time::midnight(), true));
    }
    let (hour, rest) = text.split_once(':')?;
    let (minute, second) = rest.split_once(':')?;
    let time = Time::new(two_digits(hour)?, two_digits(minute)?, two_digits(second)?, nanos);
    Some((time.ok()?, false))
}

fn two_digits(text: &str) -> Option<i8> {
    if text.len() == 2 { digits(text) } else { None }
}
