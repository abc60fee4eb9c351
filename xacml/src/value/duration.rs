//! The text forms of XML Schema's two durations.

use jiff::SignedDuration;

use super::{digits, split_fraction};

/// `-P1Y2M`, in months.
pub fn year_month(text: &str) -> Option<i64> {
    let (sign, mut rest) = after_prefix(text)?;
    let months = take(&mut rest, 'Y', 12)?.checked_add(take(&mut rest, 'M', 1)?)?;
    rest.is_empty().then_some(sign * months)
}

/// `-P1DT2H3M4.5S`.
pub fn day_time(text: &str) -> Option<SignedDuration> {
    let (sign, mut rest) = after_prefix(text)?;
    let mut seconds = take(&mut rest, 'D', 86_400)?;
    let mut nanos = 0;
    if !rest.is_empty() {
        rest = rest.strip_prefix('T').filter(|rest| !rest.is_empty())?;
        seconds = seconds.checked_add(take(&mut rest, 'H', 3600)?)?;
        seconds = seconds.checked_add(take(&mut rest, 'M', 60)?)?;
    }
    if !rest.is_empty() {
        let (whole, fraction) = split_fraction(rest.strip_suffix('S')?)?;
        seconds = seconds.checked_add(digits(whole)?)?;
        nanos = i64::from(fraction);
    }
    SignedDuration::from_secs(sign * seconds).checked_add(SignedDuration::from_nanos(sign * nanos))
}

fn after_prefix(text: &str) -> Option<(i64, &str)> {
    let (sign, text) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
    Some((sign, text.strip_prefix('P').filter(|rest| !rest.is_empty())?))
}

/// Takes the count that ends in `unit` off the front of `rest`. An absent one is zero.
fn take(rest: &mut &str, unit: char, scale: i64) -> Option<i64> {
    let Some((count, after)) = rest.split_once(unit) else {
        return Some(0);
    };
    *rest = after;
    digits::<i64>(count)?.checked_mul(scale)
}
