//! The time zones that policies name. Each peer decides for itself, so a name must mean the same
//! at all of them, and what its writer meant.

use std::sync::LazyLock;

use jiff::{
    Timestamp,
    tz::{Offset, TimeZone, TimeZoneDatabase},
};

use crate::{ErrorKind::Invalid, Result};

/// The system's own zones are never used, because systems differ in which names they have.
static BUNDLED: LazyLock<TimeZoneDatabase> = LazyLock::new(TimeZoneDatabase::bundled);

/// `name` is an IANA name, or a POSIX rule such as `CET-1CEST,M3.5.0,M10.5.0/3`.
pub fn find(name: &str) -> Result<TimeZone> {
    let named = BUNDLED.get(name).ok().filter(|zone| !zone.is_unknown());
    named.or_else(|| TimeZone::posix(name).ok()).ok_or_else(|| {
        Invalid.because(format!(
            "unknown time zone {name:?}: give a name such as Europe/Stockholm or UTC"
        ))
    })
}

/// Fails unless a new entry or policy may name this zone.
pub fn check(name: &str) -> Result<()> {
    find(name)?;
    if BUNDLED.get(name).is_err() && misleading_offset(name).is_some() {
        return Err(Invalid.because(format!(
            "the time zone {name:?} could lie east or west of Greenwich: give a name such as \
             Europe/Stockholm"
        )));
    }
    Ok(())
}

/// Says where the zone lies, if its name suggests the other side of Greenwich.
pub fn warning(name: &str) -> Option<String> {
    let offset = misleading_offset(name)?;
    let side = if offset.seconds() < 0 { "west" } else { "east" };
    Some(format!("the time zone {name} lies {side} of Greenwich, at {offset}"))
}

/// The name under which to store the POSIX `rule` that a system's clock follows.
pub fn of_system_rule(rule: &str) -> String {
    misleading_offset(rule).map_or_else(|| rule.into(), fixed_rule)
}

/// POSIX counts hours westwards, so `UTC+2` and `Etc/GMT+2` are both two hours behind UTC.
fn misleading_offset(name: &str) -> Option<Offset> {
    let offset = find(name).ok()?.to_offset(Timestamp::UNIX_EPOCH);
    let is_bare_offset = match BUNDLED.get(name) {
        Ok(_) => name.to_ascii_lowercase().starts_with("etc/gmt"),
        Err(_) => !name.contains(',') && name != fixed_rule(offset),
    };
    (is_bare_offset && !offset.is_zero()).then_some(offset)
}

/// The POSIX rule that also gives the offset in the usual way, such as `<+0530>-5:30`.
fn fixed_rule(offset: Offset) -> String {
    let (usual, posix) = if offset.seconds() < 0 { ("-", "") } else { ("+", "-") };
    let minutes = offset.seconds().unsigned_abs() / 60;
    match (minutes / 60, minutes % 60) {
        (hours, 0) => format!("<{usual}{hours:02}>{posix}{hours}"),
        (hours, minutes) => format!("<{usual}{hours:02}{minutes:02}>{posix}{hours}:{minutes:02}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_systems_fixed_offset_is_stored_under_a_name_that_passes() {
        for (rule, stored) in
            [("JST-9", "<+09>-9"), ("IST-5:30", "<+0530>-5:30"), ("UTC+2", "<-02>2")]
        {
            assert!(check(rule).is_err() && check(stored).is_ok(), "{rule}");
            assert_eq!(of_system_rule(rule), stored);
            let offset = |name| find(name).unwrap().to_offset(Timestamp::UNIX_EPOCH);
            assert_eq!(offset(rule), offset(stored));
        }
        for name in ["UTC0", "EST", "EST5EDT", "Etc/GMT", "CET-1CEST,M3.5.0,M10.5.0/3"] {
            assert!(check(name).is_ok() && warning(name).is_none(), "{name}");
        }
    }
}
