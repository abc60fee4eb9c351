//! Time windows, which limit when an ACL entry applies.

use std::{fmt, str::FromStr};

use jiff::civil::{Date, Time, Weekday};
use serde::{Deserialize, Serialize};

use crate::{Error, ErrorKind::Invalid, Result, names::serde_as_text, zone};

/// A range of times of day, a range of dates and a set of weekdays, in the local time of one zone.
/// The window is open when all the parts that are given match.
///
/// A time range that crosses midnight belongs to the day on which it starts.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Window {
    /// The window opens at the first time and closes at the second.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time: Option<(Time, Time)>,
    /// The first and the last day.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub date: Option<(Date, Date)>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub days: Option<Days>,
    /// See [`zone::find`].
    pub zone: String,
}

impl Window {
    pub fn check(&self) -> Result<()> {
        zone::check(&self.zone)?;
        if let Some((from, to)) = self.time {
            if from == to {
                return Err(Invalid.because(format!(
                    "a window from {from} to {to} is empty: leave -time out to mean all day"
                )));
            }
            if from.subsec_nanosecond() != 0 || to.subsec_nanosecond() != 0 {
                return Err(Invalid.because("give a window's times in whole seconds"));
            }
        }
        match self.date {
            Some((from, to)) if from > to => {
                Err(Invalid.because(format!("{from} is after {to}: give the earlier date first")))
            }
            Some((from, _)) if from.year() < 1 => {
                Err(Invalid.because("a window's dates must be in year 1 or later"))
            }
            _ => Ok(()),
        }
    }
}

impl fmt::Display for Window {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some((from, to)) = self.time {
            write!(f, "{from}-{to} ")?;
        }
        if let Some(days) = self.days {
            write!(f, "{days} ")?;
        }
        if let Some((from, to)) = self.date {
            write!(f, "{from} to {to} ")?;
        }
        f.write_str(&self.zone)
    }
}

/// A set of weekdays, written `mon-fri` or `sat,sun`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Days(u8);

const DAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

impl Days {
    /// The three-letter name that policies use for a day.
    pub fn name(day: Weekday) -> &'static str {
        &DAYS[day.to_monday_zero_offset() as usize][..3]
    }

    pub(crate) fn names(self) -> impl Iterator<Item = &'static str> {
        (0..7).filter(move |day| self.0 & 1 << day != 0).map(|day| &DAYS[day][..3])
    }

    /// Shifts each day in the set to the day after it.
    pub(crate) fn following(self) -> Self {
        Self((self.0 << 1 | self.0 >> 6) & 0x7f)
    }
}

impl FromStr for Days {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let index = |name: &str| {
            let name = name.trim().to_lowercase();
            let found = DAYS.iter().position(|day| name.len() >= 3 && day.starts_with(&name));
            found.ok_or_else(|| {
                Invalid.because(format!("unknown weekday {name:?}: write mon-fri or sat,sun"))
            })
        };
        let mut days = 0;
        for range in text.split(',') {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            let first = index(first)?;
            let last = index(last)?;
            for step in 0..=(last + 7 - first) % 7 {
                days |= 1 << ((first + step) % 7);
            }
        }
        Ok(Self(days))
    }
}

impl fmt::Display for Days {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.names().collect::<Vec<_>>().join(","))
    }
}

serde_as_text!(Days);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn day_ranges_wrap_around_the_week() {
        let days: Days = "Fri-mon,wednesday".parse().unwrap();
        assert_eq!(days.to_string(), "mon,wed,fri,sat,sun");
        assert_eq!(days.following().to_string(), "mon,tue,thu,sat,sun");
        assert!("mo".parse::<Days>().is_err());
    }
}
