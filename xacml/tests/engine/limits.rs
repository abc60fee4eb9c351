//! Tests that hostile policies and requests are stopped by the engine's limits.

use xacml::{Decision, ErrorKind, Extended, Request, Value, ids, limits};

use crate::build::*;

#[track_caller]
fn check_limit(xml: &str, expected: &str) {
    let error = refusal(xml);
    assert_eq!(error.kind(), ErrorKind::Limit, "{error}");
    assert!(error.to_string().contains(expected), "{error}");
}

/// Defines `v0` as `first`, and each later variable as `next` applied to the previous one.
fn chain(length: usize, first: &str, next: impl Fn(String) -> String) -> Vec<String> {
    let later =
        (1..=length).map(|n| define(&format!("v{n}"), &next(reference(&format!("v{}", n - 1)))));
    [define("v0", first)].into_iter().chain(later).collect()
}

#[test]
fn size() {
    let padded = |bytes: usize| policy(&" ".repeat(bytes - policy("").len()));
    assert_eq!(run(&padded(limits::DOCUMENT_BYTES)).decision, Decision::NotApplicable);
    check_limit(&padded(limits::DOCUMENT_BYTES + 1), "larger than");
}

#[test]
fn nesting() {
    let deep = "<a>".repeat(100_000);
    check_limit(&deep, "nested");
    assert_eq!(Request::parse(&deep).unwrap_err().kind(), ErrorKind::Limit);
}

#[test]
fn the_deepest_policy_fits_the_stack_of_a_thread() {
    let pattern = format!("{}a{}", "(".repeat(45), ")".repeat(45));
    let first = apply("string-regexp-match", &[string(&pattern), string("a")]);
    let mut content = chain(limits::DEPTH - 3, &first, |before| before);
    content.push(rule_if("Permit", &reference(&format!("v{}", limits::DEPTH - 3))));
    content.reverse();
    let wrap = |inner: String, _| policy_set("3.0:deny-overrides", &inner);
    let xml = (0..limits::DEPTH - 4).fold(policy(&content.concat()), wrap);
    assert_eq!(run(&xml).decision, Decision::Permit);
    check_limit(&wrap(xml, 0), "nested");
}

#[test]
fn xml_attributes_and_namespaces() {
    let many = |prefix: &str, count| {
        (0..count).map(|n| format!(" {prefix}{n}='urn:x'")).collect::<String>()
    };
    check_limit(&format!("<a{}/>", many("x", 1000)), "XML attributes");
    check_limit(
        &format!("<a{}><b{}/></a>", many("xmlns:a", 40), many("xmlns:b", 40)),
        "namespaces",
    );
}

#[test]
fn a_long_chain_of_variables_in_either_order() {
    let mut content = chain(5000, &boolean(true), |before| before);
    check_limit(&policy(&content.concat()), "nested");
    content.reverse();
    check_limit(&policy(&content.concat()), "nested");
}

#[test]
fn variables_that_double() {
    let content = chain(30, &boolean(true), |before| apply("and", &[before.clone(), before]));
    check_limit(&policy(&content.concat()), "expressions");
}

#[test]
fn strings_that_double() {
    let double = |before: String| apply("string-concatenate", &[before.clone(), before]);
    let mut content = chain(13, &string(&"x".repeat(500_000)), double);
    content.push(rule_if("Permit", &apply("string-equal", &[reference("v13"), string("")])));
    assert!(run(&policy(&content.concat())).cause().unwrap().contains("steps"));
}

#[test]
fn running_out_of_steps_cannot_become_a_permit() {
    let request = (0..2000).fold(Request::default(), |request, n| {
        request.with(ids::ENVIRONMENT, "n", Value::Integer(n))
    });
    let bag = || designator("integer", "n", "");
    let costly = apply("integer-subset", &[bag(), bag()]);
    let policy = load(&policy_with("3.0:permit-unless-deny", &rule_if("Deny", &costly)));
    assert_eq!(policy.evaluate(&request).extended(), Some(Extended::Either));
}

#[test]
fn a_product_of_many_bags() {
    let mut args = vec![function("or")];
    args.resize(100, apply("boolean-bag", &[boolean(false), boolean(false)]));
    assert!(run(&permit_if(&apply("any-of-any", &args))).cause().unwrap().contains("steps"));
}

#[test]
fn regular_expressions() {
    let test =
        |pattern: &str, text: &str| apply("string-regexp-match", &[string(pattern), string(text)]);
    assert_eq!(evaluate_condition(&test("^(a+)+$", &("a".repeat(5000) + "b"))), Some(false));
    for (pattern, expected) in [
        ("((a{1000}){1000}){1000}".to_owned(), "when compiled"),
        ("a".repeat(limits::PATTERN_BYTES + 1), "longer than"),
        (r"\w{0}".repeat(500), "categories"),
        ("(".repeat(1000) + &")".repeat(1000), "nested"),
    ] {
        let error = refusal(&permit_if(&test(&pattern, ""))).to_string();
        assert!(error.contains(expected) && error.len() < 500, "{error}");
    }
    check_limit(&permit_if(&apply("or", &vec![test("a{10000}", ""); 100])), "compile to");
}
