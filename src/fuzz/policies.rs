//! XACML: policies, requests, values and functions.

use std::{borrow::Cow, sync::LazyLock};

use xacml::{Attributes, DataType, Decision, Designator, Outcome, Policy, Request, Value};

use super::{Parser, seeds, text};

pub const POLICY: Parser = Parser {
    check: policy,
    seeds: || seeds(POLICIES),
    words: &[
        "Permit",
        "Deny",
        "permit-overrides",
        "ordered-deny-overrides",
        "deny-unless-permit",
        "permit-unless-deny",
        "first-applicable",
        "only-one-applicable",
        "<Target/>",
        "<Rule RuleId=\"r\" Effect=\"Deny\"/>",
        "<VariableReference VariableId=\"v\"/>",
        " Issuer=\"i\"",
        "<!DOCTYPE a>",
        "&#10;",
        "\n",
    ],
};

pub const REQUEST: Parser = Parser {
    check: request,
    seeds: || seeds([include_str!("seeds/request.xml")]),
    words: &["<Content/>", "<RequestDefaults/>", "<![CDATA[", "]]>", "<!--", "-->"],
};

/// The name of a type, a space, and the text of a value.
pub const VALUE: Parser = Parser {
    check: value,
    seeds: || seeds(DataType::ALL.map(|data_type| format!("{data_type} {}", sample(data_type)))),
    words: &["9223372036854775807", "-", "+14:00", "Z", "24:00:00", "9999", "NaN", "INF", "\\,"],
};

/// The name of a function, and then a line for each argument: a value, `bag` and a value, or the
/// name of a function.
pub const FUNCTION: Parser = Parser {
    check: function,
    seeds: || seeds(include_str!("seeds/calls.txt").trim_end().split("\n\n")),
    words: &[
        "-9223372036854775808",
        "\ninteger -1",
        "\nbag string a",
        "-subtract",
        "-multiply",
        "-divide",
        "-from-string",
        "-less-than",
        "-intersection",
        "-set-equals",
        "all-of",
        "{9,99}",
        "\\p{L}",
        "[a-[b]]",
    ],
};

const POLICIES: [&str; 4] = [
    include_str!("../../policies/default.xml"),
    include_str!("../../policies/course.xml"),
    include_str!("../../policies/lab.xml"),
    include_str!("seeds/policy.xml"),
];

fn sample(data_type: DataType) -> &'static str {
    match data_type {
        DataType::String => "read",
        DataType::Boolean => "true",
        DataType::Integer => "-42",
        DataType::Double => "1.5e3",
        DataType::Time => "09:30:00.5+01:00",
        DataType::Date => "2024-02-29",
        DataType::DateTime => "2026-12-31T23:59:59Z",
        DataType::DayTimeDuration => "P1DT2H3M4.5S",
        DataType::YearMonthDuration => "-P1Y2M",
        DataType::AnyUri => "urn:a",
        DataType::HexBinary => "0fB7",
        DataType::Base64Binary => "dm9m cw==",
        DataType::X500Name => "CN=Bob+UID=b, O=\"A, B\", C=SE",
        DataType::Rfc822Name => "bob@Example.org",
    }
}

/// Every bag holds this many values.
struct Bags(usize);

impl Attributes for Bags {
    fn bag(&self, designator: &Designator) -> Cow<'_, [Value]> {
        let value = Value::parse(designator.data_type, sample(designator.data_type));
        vec![value.expect("a sample is valid"); self.0].into()
    }
}

/// Fails on an attribute that the policy did not declare, as the decision cache relies on that
/// list.
struct DeclaredOnly<'a>(Vec<&'a Designator>, &'a dyn Attributes);

impl Attributes for DeclaredOnly<'_> {
    fn bag(&self, designator: &Designator) -> Cow<'_, [Value]> {
        assert!(self.0.binary_search(&designator).is_ok(), "{designator:?} is not declared");
        self.1.bag(designator)
    }
}

fn assert_fit_for_a_log(message: &str) {
    assert!(!message.contains(char::is_control) && message.chars().count() < 500, "{message:?}");
}

fn load<T>(xml: &str, parse: fn(&str) -> Result<T, xacml::Error>) -> Option<T> {
    let refused = |error: &xacml::Error| {
        assert_fit_for_a_log(&error.to_string());
        assert!((1..=xml.split('\n').count()).contains(&(error.line() as usize)));
    };
    parse(xml).inspect_err(refused).ok()
}

fn decide(policy: &Policy, attributes: &dyn Attributes) -> Outcome {
    let outcome = policy.evaluate(&DeclaredOnly(policy.designators(), attributes));
    assert_eq!(outcome.cause().is_some(), outcome.decision == Decision::Indeterminate);
    if let Some(cause) = outcome.cause() {
        assert_fit_for_a_log(cause);
    }
    let has_effect = matches!(outcome.decision, Decision::Permit | Decision::Deny);
    assert!(has_effect || (outcome.obligations.is_empty() && outcome.advice.is_empty()));
    assert_eq!(policy.evaluate(attributes).decision, outcome.decision);
    outcome
}

fn policy(input: &[u8]) -> Option<()> {
    static REQUEST: LazyLock<Request> = LazyLock::new(|| {
        Request::parse(include_str!("seeds/request.xml")).expect("a seed is valid")
    });
    let policy = load(text(input)?, Policy::parse)?;
    for attributes in [&Bags(0) as &dyn Attributes, &Bags(1), &Bags(3), &*REQUEST] {
        decide(&policy, attributes);
    }
    Some(())
}

fn request(input: &[u8]) -> Option<()> {
    static LOADED: LazyLock<[Policy; 4]> =
        LazyLock::new(|| POLICIES.map(|xml| Policy::parse(xml).expect("a seed is valid")));
    let request = load(text(input)?, Request::parse)?.at(jiff::Timestamp::UNIX_EPOCH);
    for policy in &*LOADED {
        decide(policy, &request);
        for designator in policy.designators() {
            let bag = request.bag(designator);
            assert!(bag.iter().all(|value| value.data_type() == designator.data_type));
        }
    }
    Some(())
}

fn typed(line: &str) -> Option<(DataType, &str)> {
    let (name, text) = line.split_once(' ')?;
    Some((DataType::ALL.into_iter().find(|data_type| data_type.name() == name)?, text))
}

fn value(input: &[u8]) -> Option<()> {
    let (data_type, text) = typed(text(input)?)?;
    let value = Value::parse(data_type, text)?;
    assert_eq!(value.data_type(), data_type);
    if data_type != DataType::String && !matches!(value, Value::Double(x) if x.is_nan()) {
        assert_eq!(Value::parse(data_type, &format!("\n {text}\t")).as_ref(), Some(&value));
    }
    if let Some(text) = value.as_str() {
        assert_eq!(Value::parse(data_type, text).as_ref(), Some(&value));
    }
    Some(())
}

const PREFIX: &str = "urn:oasis:names:tc:xacml:3.0";

fn apply(name: &str, arguments: &str) -> String {
    format!("<Apply FunctionId='{PREFIX}:function:{name}'>{arguments}</Apply>")
}

fn argument(line: &str) -> String {
    let literal = |(data_type, text): (DataType, &str)| {
        let uri = data_type.uri();
        let text = quick_xml::escape::escape(text);
        format!("<AttributeValue DataType='{uri}'>{text}</AttributeValue>")
    };
    match (line.strip_prefix("bag ").and_then(typed), typed(line)) {
        (Some(one), _) => apply(&format!("{}-bag", one.0), &literal(one).repeat(2)),
        (None, Some(one)) => literal(one),
        (None, None) => format!("<Function FunctionId='{PREFIX}:function:{line}'/>"),
    }
}

/// A policy that permits, and hands out the result of `expression`.
fn policy_returning(expression: &str) -> Option<Policy> {
    let xml = format!(
        "<Policy PolicyId='p' RuleCombiningAlgId='{PREFIX}:rule-combining-algorithm:deny-overrides'>\
         <Target/><Rule RuleId='r' Effect='Permit'><AdviceExpressions>\
         <AdviceExpression AdviceId='a' AppliesTo='Permit'><AttributeAssignmentExpression \
         AttributeId='x'>{expression}</AttributeAssignmentExpression></AdviceExpression>\
         </AdviceExpressions></Rule></Policy>"
    );
    load(&xml, Policy::parse)
}

fn function(input: &[u8]) -> Option<()> {
    let mut lines = text(input).filter(|text| !text.contains('\''))?.split('\n');
    let call = apply(lines.next()?, &lines.map(argument).collect::<String>());
    let outcome = decide(&policy_returning(&call)?, &Bags(0));
    if let Some(result) = outcome.advice.first().and_then(|advice| advice.assignments.first()) {
        // The loader accepts only a value or a bag of that type as the argument of these functions.
        let data_type = result.value.data_type();
        let mut uses = ["bag", "bag-size"].iter().map(|name| format!("{data_type}-{name}"));
        assert!(uses.any(|name| policy_returning(&apply(&name, &call)).is_some()));
    }
    Some(())
}
