//! Tests the parsing, comparison and arithmetic of times, dates and durations.

use jiff::civil;
use jiff::tz::Offset;
use xacml::{DataType, Value};

use crate::build::*;

#[track_caller]
fn check_range(start: &str, end: &str, inside: &[&str], outside: &[&str]) {
    for time in inside.iter().chain(outside) {
        let test = apply("time-in-range", &[time, start, end].map(|t| value("time", t)));
        assert_eq!(evaluate_condition(&test), Some(inside.contains(time)), "{time}");
    }
}

#[test]
fn a_range_includes_both_ends() {
    check_range(
        "09:00:00Z",
        "17:00:00Z",
        &["09:00:00Z", "12:00:00", "17:00:00Z"],
        &["08:59:59Z", "17:00:00.001Z"],
    );
    check_range("09:00:00Z", "09:00:00Z", &["09:00:00Z"], &["09:00:01Z", "08:59:59Z"]);
}

#[test]
fn a_range_may_cross_midnight() {
    check_range(
        "22:00:00",
        "06:00:00",
        &["23:59:59", "00:00:00", "24:00:00", "06:00:00"],
        &["06:00:01", "21:59:59"],
    );
    check_range("18:00:00", "24:00:00", &["23:59:59"], &["00:00:01"]);
}

#[test]
fn a_range_may_cross_midnight_in_another_zone() {
    check_range(
        "09:00:00+10:00",
        "17:00:00+10:00",
        &["23:30:00Z", "06:59:00Z", "20:00:00-05:00"],
        &["12:00:00Z", "22:59:59Z"],
    );
    check_range("09:00:00+01:00", "09:00:00-01:00", &["09:30:00Z"], &["10:30:00Z"]);
}

#[test]
fn ends_without_a_zone_take_that_of_the_time() {
    check_range("09:00:00", "17:00:00", &["09:30:00+10:00"], &["20:00:00+10:00"]);
}

#[test]
fn moments_compare_as_instants() {
    for (t, relation, a, b) in [
        ("time", "equal", "08:00:00-05:00", "13:00:00"),
        ("time", "greater-than", "23:00:00-05:00", "05:00:00Z"),
        ("date", "less-than", "2030-01-01+05:00", "2030-01-01"),
        ("dateTime", "equal", "2030-12-31T24:00:00Z", "2031-01-01T01:00:00.000+01:00"),
        ("dateTime", "less-than", "-9999-01-01T00:00:00+14:00", "9999-12-31T23:59:59-14:00"),
        ("dayTimeDuration", "equal", "-P1DT0.5S", "-PT23H60M0.50S"),
        ("yearMonthDuration", "equal", "P1Y2M", "P14M"),
    ] {
        let test = apply(&format!("{t}-{relation}"), &[value(t, a), value(t, b)]);
        assert_eq!(evaluate_condition(&test), Some(true), "{a} {relation} {b}");
    }
}

#[test]
fn durations_move_dates() {
    for (name, from, by, to) in [
        ("date-add-yearMonthDuration", "2032-01-31", "P1M", Some("2032-02-29")),
        ("date-subtract-yearMonthDuration", "2032-02-29", "P1Y", Some("2031-02-28")),
        ("date-add-yearMonthDuration", "9999-12-01", "P1M", None),
        ("date-subtract-yearMonthDuration", "2030-01-01", "P9223372036854775807M", None),
        (
            "dateTime-subtract-dayTimeDuration",
            "2030-01-01T00:00:00Z",
            "-PT36H",
            Some("2030-01-02T12:00:00Z"),
        ),
        ("dateTime-add-dayTimeDuration", "2030-01-01T23:00:00Z", "PT9223372036854775807.9S", None),
        (
            "dateTime-subtract-dayTimeDuration",
            "2030-01-01T00:00:00Z",
            "PT9223372036854775807.9S",
            None,
        ),
    ] {
        let parts: Vec<_> = name.split('-').collect();
        let moved = apply(name, &[value(parts[0], from), value(parts[2], by)]);
        let test =
            apply(&format!("{}-equal", parts[0]), &[moved, value(parts[0], to.unwrap_or(from))]);
        assert_eq!(evaluate_condition(&test), to.map(|_| true), "{name} {from} {by}");
    }
}

#[test]
fn constructors_agree_with_the_text_forms() {
    let east = Offset::from_hours(2).ok();
    for (built, text) in [
        (Value::time(civil::time(9, 30, 0, 0), east), "07:30:00Z"),
        (Value::time(civil::time(9, 30, 0, 0), None), "09:30:00Z"),
        (Value::date(civil::date(2030, 5, 6), east), "2030-05-06+02:00"),
        (Value::date_time(jiff::Timestamp::UNIX_EPOCH), "1970-01-01T00:00:00"),
    ] {
        assert_eq!(Value::parse(built.data_type(), text), Some(built));
    }
}

#[test]
fn malformed_text_is_no_value() {
    let cases: [(DataType, &[&str]); 5] = [
        (
            DataType::Time,
            &[
                "",
                "9:00:00",
                "09:00",
                "24:00:01",
                "09:00:60",
                "09:00:00+14:01",
                "09:00:00.",
                "09:00:00+é:00",
                "éééaa",
            ],
        ),
        (DataType::Date, &["2030-02-30", "30-01-01", "2030-1-1", "2030-01-01T"]),
        (DataType::DateTime, &["2030-01-01", "2030-01-01 00:00:00", "9999-12-31T24:00:00"]),
        (
            DataType::DayTimeDuration,
            &["P", "PT", "P1DT", "P1M", "P-1D", "PT1S1M", "P999999999999999999D"],
        ),
        (DataType::YearMonthDuration, &["P", "P1D", "P1M1Y", "P999999999999999999Y"]),
    ];
    for (data_type, texts) in cases {
        for text in texts {
            assert_eq!(Value::parse(data_type, text), None, "{data_type} {text}");
        }
    }
}
