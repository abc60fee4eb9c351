//! Date arithmetic and `time-in-range`.

use super::{BOOLEAN, Function, Type};
use crate::{DataType, Moment, Value};

const TIME: Type = Type::One(DataType::Time);
const DATE: Type = Type::One(DataType::Date);
const DATE_TIME: Type = Type::One(DataType::DateTime);
const SECONDS: Type = Type::One(DataType::DayTimeDuration);
const MONTHS: Type = Type::One(DataType::YearMonthDuration);

pub fn resolve(name: &str) -> Option<Function> {
    let add = |base, by| Function::compute(&[base, by], base, |args| shift(args, 1));
    let subtract = |base, by| Function::compute(&[base, by], base, |args| shift(args, -1));
    Some(match name {
        "dateTime-add-dayTimeDuration" => add(DATE_TIME, SECONDS),
        "dateTime-add-yearMonthDuration" => add(DATE_TIME, MONTHS),
        "date-add-yearMonthDuration" => add(DATE, MONTHS),
        "dateTime-subtract-dayTimeDuration" => subtract(DATE_TIME, SECONDS),
        "dateTime-subtract-yearMonthDuration" => subtract(DATE_TIME, MONTHS),
        "date-subtract-yearMonthDuration" => subtract(DATE, MONTHS),
        "time-in-range" => Function::compute(&[TIME; 3], BOOLEAN, |args| match args {
            [Value::Time(time), Value::Time(start), Value::Time(end)] => {
                Some(Value::Boolean(time.in_range(*start, *end)))
            }
            _ => None,
        }),
        _ => return None,
    })
}

fn shift(args: &[&Value], sign: i32) -> Option<Value> {
    let moved = |moment: &Moment, by: &Value| match by {
        Value::DayTimeDuration(duration) => moment.add(duration.checked_mul(sign)?),
        Value::YearMonthDuration(months) => moment.add_months(months.checked_mul(sign.into())?),
        _ => None,
    };
    match args {
        [Value::Date(moment), by] => moved(moment, by).map(Value::Date),
        [Value::DateTime(moment), by] => moved(moment, by).map(Value::DateTime),
        _ => None,
    }
}
