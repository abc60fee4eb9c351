//! The arithmetic functions. Integer overflow and division by zero have no result, which makes the
//! expression Indeterminate.

use super::{DOUBLE, Function, INTEGER};
use crate::Value;

pub fn resolve(name: &str) -> Option<Function> {
    let integers = |f| Function::compute(&[INTEGER, INTEGER], INTEGER, f);
    let doubles = |f| Function::compute(&[DOUBLE, DOUBLE], DOUBLE, f);
    let unary = |from, to, f| Function::compute(&[from], to, f);
    Some(match name {
        "integer-add" => integers(|args| fold_integers(args, i64::checked_add)).variadic(INTEGER),
        "integer-multiply" => {
            integers(|args| fold_integers(args, i64::checked_mul)).variadic(INTEGER)
        }
        "integer-subtract" => integers(|args| fold_integers(args, i64::checked_sub)),
        "integer-divide" => integers(|args| fold_integers(args, i64::checked_div)),
        "integer-mod" => integers(|args| fold_integers(args, i64::checked_rem)),
        "integer-abs" => unary(INTEGER, INTEGER, |args| {
            integer(args.first()?)?.checked_abs().map(Value::Integer)
        }),
        "double-add" => doubles(|args| fold_doubles(args, |a, b| Some(a + b))).variadic(DOUBLE),
        "double-multiply" => {
            doubles(|args| fold_doubles(args, |a, b| Some(a * b))).variadic(DOUBLE)
        }
        "double-subtract" => doubles(|args| fold_doubles(args, |a, b| Some(a - b))),
        "double-divide" => doubles(|args| fold_doubles(args, |a, b| (b != 0.0).then(|| a / b))),
        "double-abs" => unary(DOUBLE, DOUBLE, |args| map_double(args, f64::abs)),
        "floor" => unary(DOUBLE, DOUBLE, |args| map_double(args, f64::floor)),
        // The standard defers to IEEE 754, which rounds a half to even.
        "round" => unary(DOUBLE, DOUBLE, |args| map_double(args, f64::round_ties_even)),
        "integer-to-double" => {
            unary(INTEGER, DOUBLE, |args| Some(Value::Double(integer(args.first()?)? as f64)))
        }
        "double-to-integer" => unary(DOUBLE, INTEGER, |args| {
            let whole = double(args.first()?)?.trunc();
            let fits = (i64::MIN as f64..i64::MAX as f64).contains(&whole);
            fits.then_some(Value::Integer(whole as i64))
        }),
        _ => return None,
    })
}

fn integer(value: &Value) -> Option<i64> {
    match value {
        Value::Integer(n) => Some(*n),
        _ => None,
    }
}

fn double(value: &Value) -> Option<f64> {
    match value {
        Value::Double(x) => Some(*x),
        _ => None,
    }
}

fn fold_integers(args: &[&Value], f: fn(i64, i64) -> Option<i64>) -> Option<Value> {
    let (first, rest) = args.split_first()?;
    rest.iter().try_fold(integer(first)?, |a, b| f(a, integer(b)?)).map(Value::Integer)
}

fn fold_doubles(args: &[&Value], f: fn(f64, f64) -> Option<f64>) -> Option<Value> {
    let (first, rest) = args.split_first()?;
    rest.iter().try_fold(double(first)?, |a, b| f(a, double(b)?)).map(Value::Double)
}

fn map_double(args: &[&Value], f: fn(f64) -> f64) -> Option<Value> {
    Some(Value::Double(f(double(args.first()?)?)))
}
