//! Functions on strings, URIs and names, and conversions to and from strings.

use super::{BOOLEAN, Function, INTEGER, Op, STRING, Type};
use crate::value::is_xml_space;
use crate::{DataType, Value};

const X500: Type = Type::One(DataType::X500Name);
const RFC822: Type = Type::One(DataType::Rfc822Name);

pub fn resolve(name: &str) -> Option<Function> {
    Some(match name {
        "string-equal-ignore-case" => Function::test([STRING, STRING], |a, b| {
            on_texts(a, b, |a, b| {
                if a.is_ascii() && b.is_ascii() {
                    a.eq_ignore_ascii_case(b)
                } else {
                    a.to_lowercase() == b.to_lowercase()
                }
            })
        }),
        "string-normalize-space" => Function::compute(&[STRING], STRING, |args| {
            Some(Value::String(first_text(args)?.trim_matches(is_xml_space).to_owned()))
        }),
        "string-normalize-to-lower-case" => Function::compute(&[STRING], STRING, |args| {
            Some(Value::String(first_text(args)?.to_lowercase()))
        }),
        "string-concatenate" => Function::compute(&[STRING, STRING], STRING, |args| {
            args.iter().map(|arg| arg.as_str()).collect::<Option<_>>().map(Value::String)
        })
        .variadic(STRING),
        "x500Name-match" => Function::test(
            [X500, X500],
            |a, b| matches!((a, b), (Value::X500Name(suffix), Value::X500Name(name)) if name.ends_with(suffix)),
        ),
        "rfc822Name-match" => Function::test(
            [STRING, RFC822],
            |a, b| matches!((a, b), (Value::String(pattern), Value::Rfc822Name(name)) if name.matches(pattern)),
        ),
        _ => match name.strip_prefix("string-from-") {
            Some(type_name) => to_string(DataType::from_name(type_name)?)?,
            None => {
                let (type_name, operation) = name.split_once('-')?;
                resolve_per_type(DataType::from_name(type_name)?, operation)?
            }
        },
    })
}

/// Resolves the text functions named `TYPE-OPERATION`. In `starts-with`, `ends-with` and
/// `contains`, the first argument is the text to look for, and the second is the text to search.
fn resolve_per_type(data_type: DataType, operation: &str) -> Option<Function> {
    use DataType::{AnyUri, Rfc822Name, String, X500Name};

    let text_type = Type::One(data_type);
    let search = |f| Function::test([STRING, text_type], f);
    Some(match (data_type, operation) {
        (String | AnyUri, "starts-with") => search(|a, b| on_texts(a, b, |a, b| b.starts_with(a))),
        (String | AnyUri, "ends-with") => search(|a, b| on_texts(a, b, |a, b| b.ends_with(a))),
        (String | AnyUri, "contains") => search(|a, b| on_texts(a, b, |a, b| b.contains(a))),
        (String | AnyUri, "substring") => {
            Function::compute(&[text_type, INTEGER, INTEGER], STRING, substring)
        }
        (String | AnyUri | X500Name | Rfc822Name, "regexp-match") => {
            Function::new(&[STRING, text_type], BOOLEAN, Op::Regexp(None))
        }
        (_, "from-string") => from_string(data_type)?,
        _ => return None,
    })
}

fn from_string(data_type: DataType) -> Option<Function> {
    // An operation is a plain function pointer, so each type needs a closure of its own.
    macro_rules! parsers {
        ($($name:ident),*) => {
            match data_type {
                $(DataType::$name => |args| Value::parse(DataType::$name, first_text(args)?),)*
                DataType::String | DataType::HexBinary | DataType::Base64Binary => return None,
            }
        };
    }
    let parse: fn(&[&Value]) -> Option<Value> = parsers!(
        Boolean,
        Integer,
        Double,
        Time,
        Date,
        DateTime,
        DayTimeDuration,
        YearMonthDuration,
        AnyUri,
        X500Name,
        Rfc822Name
    );
    Some(Function::compute(&[STRING], Type::One(data_type), parse))
}

fn to_string(data_type: DataType) -> Option<Function> {
    use DataType::{AnyUri, Boolean, Integer, Rfc822Name, X500Name};

    matches!(data_type, Boolean | Integer | AnyUri | X500Name | Rfc822Name).then(|| {
        Function::compute(&[Type::One(data_type)], STRING, |args| {
            Some(Value::String(match args.first()? {
                Value::Boolean(b) => b.to_string(),
                Value::Integer(n) => n.to_string(),
                other => other.as_str()?.to_owned(),
            }))
        })
    })
}

/// Positions count characters from zero, and an end of -1 is the end of the text.
fn substring(args: &[&Value]) -> Option<Value> {
    let [text, Value::Integer(start), Value::Integer(end)] = args else {
        return None;
    };
    let text = text.as_str()?;
    let offset = |position: i64| {
        let mut offsets = text.char_indices().map(|(at, _)| at).chain([text.len()]);
        offsets.nth(usize::try_from(position).ok()?)
    };
    let end = if *end == -1 { text.len() } else { offset(*end)? };
    Some(Value::String(text.get(offset(*start)?..end)?.to_owned()))
}

fn first_text<'a>(args: &[&'a Value]) -> Option<&'a str> {
    args.first()?.as_str()
}

fn on_texts(a: &Value, b: &Value, test: impl Fn(&str, &str) -> bool) -> bool {
    a.as_str().zip(b.as_str()).is_some_and(|(a, b)| test(a, b))
}
