//! Attribute values: their types, text forms, equality and order.

mod data_type;
mod duration;
mod moment;
mod name;

use std::cmp::Ordering;

use data_encoding::{BASE64, HEXUPPER_PERMISSIVE};
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp, civil};

pub use data_type::DataType;
pub use moment::Moment;
pub use name::{Rfc822Name, X500Name};

/// An attribute value. `==` implements the standard's `TYPE-equal` functions.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    String(String),
    Boolean(bool),
    Integer(i64),
    Double(f64),
    Time(Moment),
    Date(Moment),
    DateTime(Moment),
    DayTimeDuration(SignedDuration),
    /// The duration in months.
    YearMonthDuration(i64),
    AnyUri(String),
    HexBinary(Vec<u8>),
    Base64Binary(Vec<u8>),
    X500Name(X500Name),
    Rfc822Name(Rfc822Name),
}

impl Value {
    /// Without an offset the time is in UTC.
    pub fn time(t: civil::Time, offset: Option<Offset>) -> Value {
        Value::Time(Moment::time(t, offset))
    }

    /// Without an offset the date is in UTC.
    pub fn date(d: civil::Date, offset: Option<Offset>) -> Value {
        Value::Date(Moment::new(d.to_datetime(civil::Time::midnight()), offset))
    }

    pub fn date_time(t: Timestamp) -> Value {
        Value::DateTime(Moment::new(Offset::UTC.to_datetime(t), Some(Offset::UTC)))
    }

    /// Parses the text of an `<AttributeValue>`. Surrounding white space is ignored, except in a
    /// string.
    pub fn parse(data_type: DataType, text: &str) -> Option<Value> {
        let token = text.trim_matches(is_xml_space);
        Some(match data_type {
            DataType::String => Value::String(text.to_owned()),
            DataType::Boolean => Value::Boolean(match token {
                "true" | "1" => true,
                "false" | "0" => false,
                _ => return None,
            }),
            DataType::Integer => Value::Integer(token.parse().ok()?),
            DataType::Double => Value::Double(parse_double(token)?),
            DataType::Time => Value::Time(Moment::parse_time(token)?),
            DataType::Date => Value::Date(Moment::parse_date(token)?),
            DataType::DateTime => Value::DateTime(Moment::parse_date_time(token)?),
            DataType::DayTimeDuration => Value::DayTimeDuration(duration::day_time(token)?),
            DataType::YearMonthDuration => Value::YearMonthDuration(duration::year_month(token)?),
            DataType::AnyUri => Value::AnyUri(token.to_owned()),
            DataType::HexBinary => {
                Value::HexBinary(HEXUPPER_PERMISSIVE.decode(token.as_bytes()).ok()?)
            }
            DataType::Base64Binary => {
                let packed = token.replace(is_xml_space, "");
                Value::Base64Binary(BASE64.decode(packed.as_bytes()).ok()?)
            }
            DataType::X500Name => Value::X500Name(X500Name::parse(token)?),
            DataType::Rfc822Name => Value::Rfc822Name(Rfc822Name::parse(token)?),
        })
    }

    pub fn data_type(&self) -> DataType {
        match self {
            Value::String(_) => DataType::String,
            Value::Boolean(_) => DataType::Boolean,
            Value::Integer(_) => DataType::Integer,
            Value::Double(_) => DataType::Double,
            Value::Time(_) => DataType::Time,
            Value::Date(_) => DataType::Date,
            Value::DateTime(_) => DataType::DateTime,
            Value::DayTimeDuration(_) => DataType::DayTimeDuration,
            Value::YearMonthDuration(_) => DataType::YearMonthDuration,
            Value::AnyUri(_) => DataType::AnyUri,
            Value::HexBinary(_) => DataType::HexBinary,
            Value::Base64Binary(_) => DataType::Base64Binary,
            Value::X500Name(_) => DataType::X500Name,
            Value::Rfc822Name(_) => DataType::Rfc822Name,
        }
    }

    /// The text of a string, a URI or a name.
    pub fn as_str(&self) -> Option<&str> {
        match self {
            Value::String(text) | Value::AnyUri(text) => Some(text),
            Value::X500Name(name) => Some(name.as_str()),
            Value::Rfc822Name(name) => Some(name.as_str()),
            _ => None,
        }
    }

    /// Orders two values. Returns `None` for NaN and for types that have no order.
    pub(crate) fn compare(&self, other: &Value) -> Option<Ordering> {
        match (self, other) {
            (Value::String(a), Value::String(b)) => Some(a.cmp(b)),
            (Value::Integer(a), Value::Integer(b)) => Some(a.cmp(b)),
            (Value::Double(a), Value::Double(b)) => a.partial_cmp(b),
            (Value::Time(a), Value::Time(b))
            | (Value::Date(a), Value::Date(b))
            | (Value::DateTime(a), Value::DateTime(b)) => a.partial_cmp(b),
            _ => None,
        }
    }

    /// The cost of comparing or copying this value, which counts against
    /// [`STEPS`](crate::limits::STEPS).
    pub(crate) fn steps(&self) -> usize {
        1 + match self {
            Value::HexBinary(bytes) | Value::Base64Binary(bytes) => bytes.len() / 16,
            // A name is stored as many small strings, so it costs a step for each byte.
            Value::X500Name(name) => name.as_str().len(),
            _ => self.as_str().map_or(0, str::len) / 16,
        }
    }
}

pub fn is_xml_space(c: char) -> bool {
    matches!(c, ' ' | '\t' | '\n' | '\r')
}

fn parse_double(token: &str) -> Option<f64> {
    // Rust's parser also accepts "infinity" and "nan" in upper or lower case, which XML Schema does
    // not.
    let special = matches!(token, "INF" | "+INF" | "-INF" | "NaN");
    let numeric = token.bytes().all(|b| b.is_ascii_digit() || b"+-.eE".contains(&b));
    if special || numeric { token.parse().ok() } else { None }
}

/// Parses a number that consists only of ASCII digits, with no sign.
fn digits<T: std::str::FromStr>(text: &str) -> Option<T> {
    if text.bytes().all(|b| b.is_ascii_digit()) { text.parse().ok() } else { None }
}

/// Splits `12.5` into `12` and the fraction in nanoseconds. Digits beyond the ninth are dropped.
fn split_fraction(text: &str) -> Option<(&str, i32)> {
    let Some((whole, fraction)) = text.split_once('.') else {
        return Some((text, 0));
    };
    if fraction.is_empty() || !fraction.bytes().all(|b| b.is_ascii_digit()) {
        return None;
    }
    let padded = fraction.bytes().chain(std::iter::repeat(b'0')).take(9);
    Some((whole, padded.fold(0, |n, digit| n * 10 + i32::from(digit - b'0'))))
}
