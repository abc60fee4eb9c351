//! Tests that invalid or unsupported policies are refused at load, with a message and a line.

use xacml::{ErrorKind, Policy, ids};

use crate::build::*;

/// Checks that each policy is refused on line 2, with this `kind` and a message that contains the
/// given text.
#[track_caller]
fn check(kind: ErrorKind, cases: &[(String, &str)]) {
    for (xml, expected) in cases {
        let error = refusal(xml);
        let shown = error.to_string();
        assert!(shown.starts_with("line 2: ") && shown.contains(expected), "{expected}: {shown}");
        assert_eq!((error.kind(), shown.lines().count()), (kind, 1), "{shown}");
    }
}

fn on_next_line(xml: &str) -> String {
    format!("\n{xml}")
}

fn condition(expr: &str) -> String {
    permit_if(&on_next_line(expr))
}

#[test]
fn what_the_engine_lacks_is_refused_by_name() {
    let set = |content: &str| policy_set("3.0:deny-overrides", &on_next_line(content));
    let selector = matcher("string-equal", &string("x"), &on_next_line("<AttributeSelector/>"));
    check(
        ErrorKind::Unsupported,
        &[
            (condition(&apply("xpath-node-count", &[])), "function:xpath-node-count"),
            (condition(&apply("boolean-less-than", &[])), "boolean-less-than"),
            (condition(&apply("any-of", &[function("nope")])), "function:nope"),
            (condition(&value("urn:shape", "x")), "data type urn:shape"),
            (condition(&designator("urn:shape", "a", "")), "data type urn:shape"),
            (policy(&target(&selector)), "<AttributeSelector>"),
            (policy(&on_next_line("<CombinerParameters/>")), "<CombinerParameters>"),
            (policy(&on_next_line("<PolicyIssuer/>")), "<PolicyIssuer>"),
            (policy(&rule("Permit", &on_next_line("<Conditon/>"))), "<Conditon>"),
            (set("<PolicyIdReference>x</PolicyIdReference>"), "<PolicyIdReference>"),
            (set(&policy_with("1.0:only-one-applicable", "")), "only-one-applicable"),
            (set(&policy_set("3.0:majority", "")), "majority"),
            (on_next_line(&policy("").replace(ids::NAMESPACE, "urn:older")), "urn:older"),
            (on_next_line("<!DOCTYPE Policy [<!ENTITY a 'b'>]>") + &policy(""), "DTD"),
        ],
    );
}

#[test]
fn type_errors_are_found_at_load() {
    let bag = || designator("string", "a", "");
    check(
        ErrorKind::Type,
        &[
            (
                condition(&apply("string-equal", &[string("x"), bag()])),
                "argument 2 of string-equal must be string, not bag of string",
            ),
            (condition(&apply("not", &[])), "not takes 1 argument(s), not 0"),
            (condition(&apply("or", &[boolean(true), integer(1)])), "argument 2 of or"),
            (condition(&apply("any-of", &[string("x"), bag()])), "needs a <Function>"),
            (
                condition(&apply("any-of", &[function("string-equal"), bag(), bag()])),
                "exactly one bag",
            ),
            (condition(&apply("map", &[function("string-bag"), bag()])), "works on bags"),
            (policy(&on_next_line(&rule_if("Permit", &integer(1)))), "must be boolean"),
            (
                policy(&on_next_line(&target(&matcher("string-equal", &integer(1), &bag())))),
                "argument 1",
            ),
            (
                policy(&on_next_line(&target(&matcher("string-concatenate", &string(""), &bag())))),
                "must return boolean",
            ),
        ],
    );
}

#[test]
fn malformed_policies_are_refused() {
    let regexp = |pattern| condition(&apply("string-regexp-match", &[string(pattern), string("")]));
    let defined = policy(&define("v", &boolean(true)));
    check(
        ErrorKind::Malformed,
        &[
            (policy(&on_next_line("<Rule>")), "malformed XML"),
            (on_next_line("<Request/>"), "expected <Policy> or <PolicySet>"),
            (policy(&on_next_line(&rule("Allow", ""))), "Permit or Deny"),
            (policy(&on_next_line(&rule_if("Permit", ""))), "exactly one expression"),
            (policy(&on_next_line(&rule("Permit", "false"))), "cannot hold text"),
            (policy(&on_next_line("<Target/><Target/>")), "a second <Target>"),
            (policy(&on_next_line(&target(""))), "at least one <Match>"),
            (condition(&value("integer", "1\n2")), "not a valid integer"),
            (condition(&designator("string", "a", r#"issuer="x""#)), "no XML attribute issuer"),
            (regexp("(a"), "unclosed group"),
            (regexp(r"(a)\1"), r"escape \1"),
            (
                policy_set("3.0:deny-overrides", &(defined + &condition(&reference("v")))),
                "v is not defined",
            ),
            (policy(&on_next_line(&define("v", &integer(1)).repeat(2))), "v is defined twice"),
            (
                policy(&on_next_line(
                    &(define("a", &reference("b")) + &define("b", &reference("a"))),
                )),
                "in terms of itself",
            ),
        ],
    );
}

#[test]
fn the_declared_encoding_and_a_byte_order_mark_are_ignored() {
    let xml = format!("\u{feff}<?xml version=\"1.0\" encoding=\"UTF-16\"?>{}", policy(""));
    assert_eq!(load(&xml).id(), "p");
}

#[test]
fn a_policy_cut_short_anywhere_is_refused() {
    let xml = policy(&(indeterminate_target() + &rule_if("Permit", &indeterminate())));
    assert!((0..xml.len()).all(|end| Policy::parse(&xml[..end]).is_err()));
}
