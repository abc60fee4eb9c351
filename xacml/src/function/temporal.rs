//! Date arithmetic and `time-in-range`.

use super::{BOOLEAN, Function, Type};
use crate::{DataType, Moment, Value};

const TIME: Type = Type::One(DataType::Time);
const DATE: Type = Type::One(DataType::Date);
const DATE_TIME: Type = Type::One(DataType::DateTime);
const DAY_TIME_DURATION: Type = Type::One(DataType::DayTimeDuration);
const YEAR_MONTH_DURATION: Type = Type::One(DataType::YearMonthDuration);

pub fn resolve(name: &str) -> Option<Function> {
    let add = |base, duration| Function::compute(&[base, duration], base, |args| shift(args, 1));
    let subtract =
        |base, duration| Function::compute(&[base, duration], base, |args| shift(args, -1));
    Some(match name {
        "dateTime-add-dayTimeDuration" => add(DATE_TIME, DAY_TIME_DURATION),
        "dateTime-add-yearMonthDuration" => add(DATE_TIME, YEAR_MONTH_DURATION),
        "date-add-yearMonthDuration" => add(DATE, YEAR_MONTH_DURATION),
        "dateTime-subtract-dayTimeDuration" => subtract(DATE_TIME, DAY_TIME_DURATION),
        "dateTime-subtract-yearMonthDuration" => subtract(DATE_TIME, YEAR_MONTH_DURATION),
        "date-subtract-yearMonthDuration" => subtract(DATE, YEAR_MONTH_DURATION),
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
    let shifted = |moment: &Moment, duration: &Value| match duration {
        Value::DayTimeDuration(time) => moment.add(time.checked_mul(sign)?),
        Value::YearMonthDuration(months) => moment.add_months(months.checked_mul(sign.into())?),
        _ => None,
    };
    match args {
        [Value::Date(moment), duration] => shifted(moment, duration).map(Value::Date),
        [Value::DateTime(moment), duration] => shifted(moment, duration).map(Value::DateTime),
        _ => None,
    }
}
