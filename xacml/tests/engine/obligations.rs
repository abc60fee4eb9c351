//! Tests which obligations and advice are returned with a decision.

use xacml::{Decision, Extended, Obligation, Value};

use crate::build::*;

fn obligation(id: &str, on: &str, expr: &str) -> String {
    format!(
        r#"<ObligationExpressions><ObligationExpression ObligationId="{id}" FulfillOn="{on}">
             <AttributeAssignmentExpression AttributeId="a">{expr}</AttributeAssignmentExpression>
           </ObligationExpression></ObligationExpressions>"#
    )
}

fn advice(id: &str, on: &str, expr: &str) -> String {
    obligation(id, on, expr).replace("Obligation", "Advice").replace("FulfillOn", "AppliesTo")
}

fn rule_with_obligation(id: &str, effect: &str) -> String {
    rule(effect, &obligation(id, effect, &integer(1)))
}

fn ids(list: &[Obligation]) -> Vec<&str> {
    list.iter().map(|obligation| obligation.id.as_str()).collect()
}

#[test]
fn every_level_that_agrees_contributes() {
    let rules = rule_with_obligation("one", "Permit") + &rule_with_obligation("two", "Permit");
    let own = obligation("policy", "Permit", &integer(1)) + &advice("hint", "Permit", &integer(1));
    let set = policy(&(rules + &own)) + &obligation("unused", "Deny", &indeterminate());
    let outcome = run(&policy_set("3.0:deny-overrides", &set));
    assert_eq!(outcome.decision, Decision::Permit);
    assert_eq!(ids(&outcome.obligations), ["one", "two", "policy"]);
    assert_eq!(ids(&outcome.advice), ["hint"]);
}

#[test]
fn an_overruled_rule_contributes_nothing() {
    let overruled =
        policy(&(rule_with_obligation("lost", "Permit") + &rule_with_obligation("denied", "Deny")));
    assert_eq!(ids(&run(&overruled).obligations), ["denied"]);

    let both = overruled + &policy(&rule_with_obligation("won", "Permit"));
    assert_eq!(ids(&run(&policy_set("3.0:permit-overrides", &both)).obligations), ["won"]);
}

#[test]
fn a_bag_gives_one_assignment_for_each_value() {
    let bag = apply("integer-bag", &[integer(1), integer(2)]);
    let outcome = run(&policy(&rule("Deny", &obligation("o", "Deny", &bag))));
    let values: Vec<_> = outcome.obligations[0].assignments.iter().map(|a| &a.value).collect();
    assert_eq!(values, [&Value::Integer(1), &Value::Integer(2)]);
}

#[test]
fn a_failed_assignment_makes_the_result_indeterminate() {
    for directive in [obligation, advice] {
        let content =
            rule_with_obligation("dropped", "Permit") + &directive("o", "Permit", &missing());
        let outcome = run(&policy(&content));
        assert_eq!(outcome.extended(), Some(Extended::Permit));
        assert!(outcome.obligations.is_empty() && outcome.advice.is_empty());
    }
}
