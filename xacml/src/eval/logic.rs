//! Three-valued logic for `and`, `or`, `n-of` and targets. An error in one operand is the result
//! only if the other operands do not decide the answer.

use super::{EvalError, EvalResult};
use crate::Value;
use crate::function::{Function, Quantifier};

pub fn quantify<'a, T>(
    quantifier: Quantifier,
    items: impl IntoIterator<Item = T>,
    mut test: impl FnMut(T) -> EvalResult<'a, bool>,
) -> EvalResult<'a, bool> {
    let decisive = quantifier == Quantifier::Any;
    let mut undecided_result = Ok(!decisive);
    for item in items {
        match test(item) {
            Ok(answer) if answer == decisive => return Ok(decisive),
            Ok(_) => {}
            // Stop at once: evaluating more operands is the work that the limit exists to prevent.
            Err(EvalError::OutOfSteps) => return Err(EvalError::OutOfSteps),
            Err(error) => undecided_result = undecided_result.and(Err(error)),
        }
    }
    undecided_result
}

pub fn any<'a, T>(
    items: impl IntoIterator<Item = T>,
    test: impl FnMut(T) -> EvalResult<'a, bool>,
) -> EvalResult<'a, bool> {
    quantify(Quantifier::Any, items, test)
}

pub fn all<'a, T>(
    items: impl IntoIterator<Item = T>,
    test: impl FnMut(T) -> EvalResult<'a, bool>,
) -> EvalResult<'a, bool> {
    quantify(Quantifier::All, items, test)
}

/// Whether at least `wanted` of `items` pass `test`. It is an error to want more than there are.
pub fn n_of<'a, T>(
    function: &'a Function,
    wanted: &Value,
    items: impl ExactSizeIterator<Item = T>,
    mut test: impl FnMut(T) -> EvalResult<'a, bool>,
) -> EvalResult<'a, bool> {
    let mut possible = items.len();
    let wanted = match wanted {
        Value::Integer(n) => usize::try_from(*n).ok().filter(|&n| n <= possible),
        _ => None,
    };
    let wanted = wanted.ok_or(EvalError::Undefined(function))?;
    let mut passed = 0;
    let mut first_error = None;
    for item in items {
        if passed >= wanted || possible < wanted {
            break;
        }
        match test(item) {
            Ok(true) => passed += 1,
            Ok(false) => possible -= 1,
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    match first_error {
        Some(error) if passed < wanted && possible >= wanted => Err(error),
        _ => Ok(passed >= wanted),
    }
}

pub fn as_boolean<'a>(value: &Value) -> EvalResult<'a, bool> {
    match value {
        Value::Boolean(b) => Ok(*b),
        _ => Err(EvalError::IllTyped),
    }
}
