//! Three-valued logic: an error counts only when the other operands leave the answer open.

use super::{Eval, Fault};
use crate::Value;
use crate::function::{Function, Quantifier};

pub fn quantify<'a, T>(
    quantifier: Quantifier,
    items: impl IntoIterator<Item = T>,
    mut test: impl FnMut(T) -> Eval<'a, bool>,
) -> Eval<'a, bool> {
    let decisive = quantifier == Quantifier::Any;
    let mut otherwise = Ok(!decisive);
    for item in items {
        match test(item) {
            Ok(answer) if answer == decisive => return Ok(decisive),
            Ok(_) => {}
            // Going on would do the very work that the limit is there to stop.
            Err(Fault::OutOfSteps) => return Err(Fault::OutOfSteps),
            Err(fault) => otherwise = otherwise.and(Err(fault)),
        }
    }
    otherwise
}

pub fn any<'a, T>(
    items: impl IntoIterator<Item = T>,
    test: impl FnMut(T) -> Eval<'a, bool>,
) -> Eval<'a, bool> {
    quantify(Quantifier::Any, items, test)
}

pub fn all<'a, T>(
    items: impl IntoIterator<Item = T>,
    test: impl FnMut(T) -> Eval<'a, bool>,
) -> Eval<'a, bool> {
    quantify(Quantifier::All, items, test)
}

/// Whether at least `wanted` of `items` pass. Wanting more than there are is an error.
pub fn n_of<'a, T>(
    function: &'a Function,
    wanted: &Value,
    items: impl ExactSizeIterator<Item = T>,
    mut test: impl FnMut(T) -> Eval<'a, bool>,
) -> Eval<'a, bool> {
    let mut possible = items.len();
    let wanted = match wanted {
        Value::Integer(n) => usize::try_from(*n).ok().filter(|&n| n <= possible),
        _ => None,
    };
    let wanted = wanted.ok_or(Fault::Undefined(function))?;
    let (mut passed, mut first_fault) = (0, None);
    for item in items {
        if passed >= wanted || possible < wanted {
            break;
        }
        match test(item) {
            Ok(true) => passed += 1,
            Ok(false) => possible -= 1,
            Err(fault) => first_fault = first_fault.or(Some(fault)),
        }
    }
    match first_fault {
        Some(fault) if passed < wanted && possible >= wanted => Err(fault),
        _ => Ok(passed >= wanted),
    }
}

pub fn truth<'a>(value: &Value) -> Eval<'a, bool> {
    match value {
        Value::Boolean(b) => Ok(*b),
        _ => Err(Fault::IllTyped),
    }
}
