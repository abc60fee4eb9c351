//! Every algorithm against appendix C of the standard, on every list of up to three children.

use xacml::{Decision, Extended, Outcome};

use crate::build::*;
use R::{Deny, ErrD, ErrDP, ErrP, NotApplicable, Permit};

#[derive(Copy, Clone, Debug, PartialEq)]
enum R {
    Permit,
    Deny,
    NotApplicable,
    ErrP,
    ErrD,
    ErrDP,
}

const OF_RULES: &[R] = &[Permit, Deny, NotApplicable, ErrP, ErrD];
const OF_POLICIES: &[R] = &[Permit, Deny, NotApplicable, ErrP, ErrD, ErrDP];

fn result(outcome: &Outcome) -> R {
    match (outcome.decision, outcome.extended()) {
        (Decision::Permit, None) => Permit,
        (Decision::Deny, None) => Deny,
        (Decision::NotApplicable, None) => NotApplicable,
        (Decision::Indeterminate, Some(Extended::Permit)) => ErrP,
        (Decision::Indeterminate, Some(Extended::Deny)) => ErrD,
        (Decision::Indeterminate, Some(Extended::Either)) => ErrDP,
        other => panic!("inconsistent outcome {other:?}"),
    }
}

fn rules_giving(r: R) -> String {
    match r {
        Permit => rule("Permit", ""),
        Deny => rule("Deny", ""),
        NotApplicable => rule_if("Deny", &boolean(false)),
        ErrP => rule_if("Permit", &broken()),
        ErrD => rule("Deny", &broken_target()),
        ErrDP => rules_giving(ErrP) + &rules_giving(ErrD),
    }
}

fn lists(of: &[R]) -> Vec<Vec<R>> {
    let mut lists = vec![vec![]];
    for &a in of {
        lists.push(vec![a]);
        for &b in of {
            lists.push(vec![a, b]);
            lists.extend(of.iter().map(|&c| vec![a, b, c]));
        }
    }
    lists
}

fn check(xml: &str, expected: R, algorithm: &str, children: &[R]) {
    let outcome = run(xml);
    assert_eq!(result(&outcome), expected, "{algorithm} of {children:?}");
    assert_eq!(outcome.might_deny(), [Deny, ErrD, ErrDP].contains(&expected));
    assert_eq!(outcome.cause().is_some(), [ErrP, ErrD, ErrDP].contains(&expected));
}

fn check_rules(algorithms: &[&str], expected: impl Fn(&[R]) -> R) {
    for list in lists(OF_RULES) {
        let rules: String = list.iter().map(|&r| rules_giving(r)).collect();
        for algorithm in algorithms {
            check(&policy_with(algorithm, &rules), expected(&list), algorithm, &list);
        }
    }
}

fn check_policies(algorithms: &[&str], expected: impl Fn(&[R]) -> R) {
    for list in lists(OF_POLICIES) {
        let policies: String = list.iter().map(|&r| policy(&rules_giving(r))).collect();
        for algorithm in algorithms {
            check(&policy_set(algorithm, &policies), expected(&list), algorithm, &list);
        }
    }
}

fn check_both(algorithms: &[&str], expected: impl Fn(&[R]) -> R) {
    check_rules(algorithms, &expected);
    check_policies(algorithms, &expected);
}

/// The result of the first row whose results are all among the children.
fn table(rows: &[(&[R], R)]) -> impl Fn(&[R]) -> R {
    move |children| {
        let fits = |needed: &[R]| needed.iter().all(|r| children.contains(r));
        rows.iter().find(|row| fits(row.0)).map_or(NotApplicable, |row| row.1)
    }
}

#[test]
fn deny_overrides() {
    check_both(
        &["3.0:deny-overrides", "3.0:ordered-deny-overrides"],
        table(&[
            (&[Deny], Deny),
            (&[ErrDP], ErrDP),
            (&[ErrD, ErrP], ErrDP),
            (&[ErrD, Permit], ErrDP),
            (&[ErrD], ErrD),
            (&[Permit], Permit),
            (&[ErrP], ErrP),
        ]),
    );
}

#[test]
fn permit_overrides() {
    check_both(
        &["3.0:permit-overrides", "3.0:ordered-permit-overrides"],
        table(&[
            (&[Permit], Permit),
            (&[ErrDP], ErrDP),
            (&[ErrP, ErrD], ErrDP),
            (&[ErrP, Deny], ErrDP),
            (&[ErrP], ErrP),
            (&[Deny], Deny),
            (&[ErrD], ErrD),
        ]),
    );
}

#[test]
fn the_unless_algorithms_always_decide() {
    check_both(&["3.0:deny-unless-permit"], table(&[(&[Permit], Permit), (&[], Deny)]));
    check_both(&["3.0:permit-unless-deny"], table(&[(&[Deny], Deny), (&[], Permit)]));
}

#[test]
fn first_applicable() {
    check_both(&["1.0:first-applicable"], |children| {
        match children.iter().find(|&&r| r != NotApplicable) {
            None => NotApplicable,
            Some(&r @ (Permit | Deny)) => r,
            Some(_) => ErrDP,
        }
    });
}

#[test]
fn legacy_deny_overrides() {
    let ids = ["1.0:deny-overrides", "1.1:ordered-deny-overrides"];
    check_rules(
        &ids,
        table(&[(&[Deny], Deny), (&[ErrD], ErrDP), (&[Permit], Permit), (&[ErrP], ErrP)]),
    );
    check_policies(
        &ids,
        table(&[
            (&[Deny], Deny),
            (&[ErrD], Deny),
            (&[ErrP], Deny),
            (&[ErrDP], Deny),
            (&[Permit], Permit),
        ]),
    );
}

#[test]
fn legacy_permit_overrides() {
    let ids = ["1.0:permit-overrides", "1.1:ordered-permit-overrides"];
    check_rules(
        &ids,
        table(&[(&[Permit], Permit), (&[ErrP], ErrDP), (&[Deny], Deny), (&[ErrD], ErrD)]),
    );
    check_policies(
        &ids,
        table(&[
            (&[Permit], Permit),
            (&[Deny], Deny),
            (&[ErrD], ErrDP),
            (&[ErrP], ErrDP),
            (&[ErrDP], ErrDP),
        ]),
    );
}

#[test]
fn only_one_applicable_goes_by_targets() {
    let algorithm = "1.0:only-one-applicable";
    check_policies(&[algorithm], |children| match children {
        [] => NotApplicable,
        [r @ (Permit | Deny | NotApplicable)] => *r,
        _ => ErrDP,
    });

    let never = target(&matcher("string-equal", &string("x"), &designator("string", "a", "")));
    let beside_deny = |other: String| {
        result(&run(&policy_set(algorithm, &(policy(&other) + &policy(&rule("Deny", ""))))))
    };
    assert_eq!(beside_deny(never + &rule("Permit", "")), Deny);
    assert_eq!(beside_deny(broken_target()), ErrDP);
}

#[test]
fn a_policy_with_a_broken_target_reports_what_it_could_have_been() {
    let expected = [ErrP, ErrD, NotApplicable, ErrP, ErrD, ErrDP];
    for (&inner, expected) in OF_POLICIES.iter().zip(expected) {
        let rules = rules_giving(inner);
        assert_eq!(result(&run(&policy(&(broken_target() + &rules)))), expected);
        let set = policy_set("3.0:permit-overrides", &(broken_target() + &policy(&rules)));
        assert_eq!(result(&run(&policy_set("3.0:deny-overrides", &set))), expected);
    }
}
