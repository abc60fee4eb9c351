//! Parses XML Schema's two duration types.

use jiff::SignedDuration;

use super::{digits, split_fraction};

/// Parses a yearMonthDuration such as `-P1Y2M` into a number of months.
pub fn year_month(text: &str) -> Option<i64> {
    let (sign, mut rest) = strip_sign_and_prefix(text)?;
    let months =
        take_component(&mut rest, 'Y', 12)?.checked_add(take_component(&mut rest, 'M', 1)?)?;
    rest.is_empty().then_some(sign * months)
}

/// Parses a dayTimeDuration such as `-P1DT2H3M4.5S`.
pub fn day_time(text: &str) -> Option<SignedDuration> {
    let (sign, mut rest) = strip_sign_and_prefix(text)?;
    let mut seconds = take_component(&mut rest, 'D', 86_400)?;
    let mut nanos = 0;
    if !rest.is_empty() {
        rest = rest.strip_prefix('T').filter(|rest| !rest.is_empty())?;
        seconds = seconds.checked_add(take_component(&mut rest, 'H', 3600)?)?;
        seconds = seconds.checked_add(take_component(&mut rest, 'M', 60)?)?;
    }
    if !rest.is_empty() {
        let (whole, fraction) = split_fraction(rest.strip_suffix('S')?)?;
        seconds = seconds.checked_add(digits(whole)?)?;
        nanos = i64::from(fraction);
    }
    SignedDuration::from_secs(sign * seconds).checked_add(SignedDuration::from_nanos(sign * nanos))
}

/// Strips the optional minus sign and the `P`. Returns the sign and the rest of the text.
fn strip_sign_and_prefix(text: &str) -> Option<(i64, &str)> {
    let (sign, text) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
    Some((sign, text.strip_prefix('P').filter(|rest| !rest.is_empty())?))
}

/// Removes the number that ends in `unit` from the front of `rest`, and returns it times `scale`.
/// Returns zero if `rest` has no such unit.
fn take_component(rest: &mut &str, unit: char, scale: i64) -> Option<i64> {
    let Some((count, after)) = rest.split_once(unit) else {
        return Some(0);
    };
    *rest = after;
    digits::<i64>(count)?.checked_mul(scale)
}
