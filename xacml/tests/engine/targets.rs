//! Tests how targets match, and how designators are looked up and listed.

use std::borrow::Cow;

use xacml::{Attributes, Decision, Designator, Request, Value, ids};

use crate::build::*;

/// Evaluates a target. `any_ofs` lists the `<AllOf>`s of each `<AnyOf>`. Each `<AllOf>` is a string
/// with one letter for each `<Match>`: `t` for true, `f` for false or `e` for an error.
fn matches(any_ofs: &[&[&str]]) -> Option<bool> {
    let size = designator("integer", "size", "");
    let one = |letter| match letter {
        't' => matcher("integer-less-than", &integer(5), &size),
        'f' => matcher("integer-greater-than", &integer(1), &size),
        _ => matcher("string-equal", &string("x"), &missing()),
    };
    let all_of = |letters: &&str| tag("AllOf", &letters.chars().map(one).collect::<String>());
    let any_of = |all_ofs: &&[&str]| tag("AnyOf", &all_ofs.iter().map(all_of).collect::<String>());
    let target = tag("Target", &any_ofs.iter().map(any_of).collect::<String>());
    let request = Request::default().with(ids::ENVIRONMENT, "size", Value::Integer(1)).with(
        ids::ENVIRONMENT,
        "size",
        Value::Integer(9),
    );
    as_boolean(&load(&policy(&rule("Permit", &target))).evaluate(&request))
}

#[test]
fn targets_follow_the_match_tables() {
    assert_eq!(matches(&[]), Some(true));
    assert_eq!(matches(&[&["tt"]]), Some(true));
    assert_eq!(matches(&[&["ef"]]), Some(false));
    assert_eq!(matches(&[&["te"]]), None);
    assert_eq!(matches(&[&["e", "t"]]), Some(true));
    assert_eq!(matches(&[&["e", "f"]]), None);
    assert_eq!(matches(&[&["e"], &["f"]]), Some(false));
    assert_eq!(matches(&[&["t"], &["e"]]), None);
}

#[test]
fn a_missing_attribute_is_named() {
    let outcome = run(&policy(&rule("Deny", &indeterminate_target())));
    assert!(outcome.cause().unwrap().starts_with("missing attribute absent (string)"));
}

#[test]
fn a_value_of_the_wrong_type_is_indeterminate() {
    struct AlwaysInteger;
    impl Attributes for AlwaysInteger {
        fn bag(&self, _: &Designator) -> Cow<'_, [Value]> {
            vec![Value::Integer(1)].into()
        }
    }
    let outcome = load(&policy(&rule("Deny", &indeterminate_target()))).evaluate(&AlwaysInteger);
    assert_eq!(outcome.decision, Decision::Indeterminate);
    assert_eq!(outcome.cause(), Some("attribute absent has a value that is not of type string"));
}

#[test]
fn a_policy_lists_its_designators_once_each() {
    let flags = apply("boolean-one-and-only", &[designator("boolean", "flag", "")]);
    let content = [
        indeterminate_target(),
        define("v", &flags),
        rule_if("Deny", &reference("v")),
        rule("Deny", &indeterminate_target()),
    ];
    let set = load(&policy_set("3.0:deny-overrides", &policy(&content.concat())));
    let listed: Vec<_> =
        set.designators().iter().map(|d| (d.id.as_str(), d.must_be_present)).collect();
    assert_eq!(listed, [("absent", true), ("flag", false)]);
    assert_eq!(set.id(), "s");
}
