//! Tests how requests are parsed, and which values a designator selects from them.

use xacml::{Attributes, DataType, Designator, Request, Value, ids};

use crate::build::*;

fn category(content: &str) -> String {
    format!(r#"<Attributes Category="{}">{content}</Attributes>"#, ids::ENVIRONMENT)
}

fn attribute(id: &str, extra: &str, values: &[String]) -> String {
    format!(r#"<Attribute AttributeId="{id}" {extra}>{}</Attribute>"#, values.concat())
}

fn request(content: &str) -> Request {
    Request::parse(&tag("Request", &category(content))).expect("the request should load")
}

fn bag(request: &Request, id: &str, data_type: DataType, issuer: Option<&str>) -> Vec<Value> {
    let designator = Designator {
        category: ids::ENVIRONMENT.into(),
        id: id.into(),
        data_type,
        issuer: issuer.map(Into::into),
        must_be_present: false,
    };
    request.bag(&designator).into_owned()
}

#[test]
fn a_bag_is_chosen_by_id_type_and_issuer() {
    let request = request(
        &[
            attribute("a", r#"Issuer="lab""#, &[integer(1), string("x"), integer(2)]),
            attribute("a", "", &[integer(3)]),
            attribute("b", "", &[integer(4)]),
        ]
        .concat(),
    );
    assert_eq!(bag(&request, "a", DataType::Integer, None), [1, 2, 3].map(Value::Integer));
    assert_eq!(bag(&request, "a", DataType::Integer, Some("lab")), [1, 2].map(Value::Integer));
    assert_eq!(bag(&request, "a", DataType::Integer, Some("other")), []);
    assert_eq!(bag(&request, "a", DataType::Double, None), []);

    for (issuer, expected) in [("lab", true), ("other", false)] {
        let from = designator("string", "a", &format!(r#"Issuer="{issuer}""#));
        let policy = load(&permit_if(&apply("string-is-in", &[string("x"), from])));
        assert_eq!(as_boolean(&policy.evaluate(&request)), Some(expected));
    }
}

#[test]
fn content_and_unknown_types_are_ignored() {
    let content = tag("Content", r#"<x:y xmlns:x="urn:x">text</x:y>"#);
    let request =
        request(&(content + &attribute("a", "", &[value("urn:shape", "<circle/>"), integer(1)])));
    assert_eq!(bag(&request, "a", DataType::Integer, None), [Value::Integer(1)]);
}

#[test]
fn the_clock_fills_in_only_what_is_missing() {
    let given = attribute(ids::CURRENT_TIME, "", &[value("time", "01:02:03Z")]);
    let request = request(&given).at("2030-05-06T07:08:09Z".parse().unwrap());
    for (id, data_type, text) in [
        (ids::CURRENT_TIME, DataType::Time, "01:02:03Z"),
        (ids::CURRENT_DATE, DataType::Date, "2030-05-06"),
        (ids::CURRENT_DATE_TIME, DataType::DateTime, "2030-05-06T07:08:09Z"),
    ] {
        assert_eq!(bag(&request, id, data_type, None), [Value::parse(data_type, text).unwrap()]);
    }
}

#[test]
fn a_bad_request_is_refused() {
    for (content, expected) in [
        (category(&attribute("a", "", &[value("integer", "x")])), "not a valid integer"),
        (category(&tag("Attribute", &integer(1))), "needs AttributeId"),
        (category("").repeat(2), "repeat of category"),
        (tag("MultiRequests", ""), "<MultiRequests>"),
    ] {
        let error = Request::parse(&tag("Request", &content)).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}
