//! Checks every combining algorithm against appendix C of the standard, on every list of up to
//! three children.

use xacml::{Decision, Extended, Outcome};

use crate::build::*;
use Verdict::{Deny, ErrD, ErrDP, ErrP, NotApplicable, Permit};

#[derive(Copy, Clone, Debug, PartialEq)]
enum Verdict {
    Permit,
    Deny,
    NotApplicable,
    ErrP,
    ErrD,
    ErrDP,
}

const RULE_VERDICTS: &[Verdict] = &[Permit, Deny, NotApplicable, ErrP, ErrD];
const POLICY_VERDICTS: &[Verdict] = &[Permit, Deny, NotApplicable, ErrP, ErrD, ErrDP];

fn result(outcome: &Outcome) -> Verdict {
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

fn rules_giving(r: Verdict) -> String {
    match r {
        Permit => rule("Permit", ""),
        Deny => rule("Deny", ""),
        NotApplicable => rule_if("Deny", &boolean(false)),
        ErrP => rule_if("Permit", &indeterminate()),
        ErrD => rule("Deny", &indeterminate_target()),
        ErrDP => rules_giving(ErrP) + &rules_giving(ErrD),
    }
}

fn lists(of: &[Verdict]) -> Vec<Vec<Verdict>> {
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

fn check(xml: &str, expected: Verdict, algorithm: &str, children: &[Verdict]) {
    let outcome = run(xml);
    assert_eq!(result(&outcome), expected, "{algorithm} of {children:?}");
    assert_eq!(outcome.might_deny(), [Deny, ErrD, ErrDP].contains(&expected));
    assert_eq!(outcome.cause().is_some(), [ErrP, ErrD, ErrDP].contains(&expected));
}

fn check_rules(algorithms: &[&str], expected: impl Fn(&[Verdict]) -> Verdict) {
    for list in lists(RULE_VERDICTS) {
        let rules: String = list.iter().map(|&r| rules_giving(r)).collect();
        for algorithm in algorithms {
            check(&policy_with(algorithm, &rules), expected(&list), algorithm, &list);
        }
    }
}

fn check_policies(algorithms: &[&str], expected: impl Fn(&[Verdict]) -> Verdict) {
    for list in lists(POLICY_VERDICTS) {
        let policies: String = list.iter().map(|&r| policy(&rules_giving(r))).collect();
        for algorithm in algorithms {
            check(&policy_set(algorithm, &policies), expected(&list), algorithm, &list);
        }
    }
}

fn check_both(algorithms: &[&str], expected: impl Fn(&[Verdict]) -> Verdict) {
    check_rules(algorithms, &expected);
    check_policies(algorithms, &expected);
}

/// Builds the expected results from a table. A row applies if all the results that it lists are
/// among the children, and the first row that applies gives the result.
fn table(rows: &[(&[Verdict], Verdict)]) -> impl Fn(&[Verdict]) -> Verdict {
    move |children| {
        let fits = |needed: &[Verdict]| needed.iter().all(|r| children.contains(r));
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
fn only_one_applicable_chooses_by_targets() {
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
    assert_eq!(beside_deny(indeterminate_target()), ErrDP);
}

#[test]
fn a_policy_with_a_broken_target_reports_what_it_could_have_been() {
    let expected = [ErrP, ErrD, NotApplicable, ErrP, ErrD, ErrDP];
    for (&inner, expected) in POLICY_VERDICTS.iter().zip(expected) {
        let rules = rules_giving(inner);
        assert_eq!(result(&run(&policy(&(indeterminate_target() + &rules)))), expected);
        let set = policy_set("3.0:permit-overrides", &(indeterminate_target() + &policy(&rules)));
        assert_eq!(result(&run(&policy_set("3.0:deny-overrides", &set))), expected);
    }
}
