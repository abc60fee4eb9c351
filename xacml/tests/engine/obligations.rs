use xacml::{Decision, Extended, Obligation, Value};

use crate::build::*;

fn oblige(id: &str, on: &str, expr: &str) -> String {
    format!(
        r#"<ObligationExpressions><ObligationExpression ObligationId="{id}" FulfillOn="{on}">
             <AttributeAssignmentExpression AttributeId="a">{expr}</AttributeAssignmentExpression>
           </ObligationExpression></ObligationExpressions>"#
    )
}

fn advise(id: &str, on: &str, expr: &str) -> String {
    oblige(id, on, expr).replace("Obligation", "Advice").replace("FulfillOn", "AppliesTo")
}

fn obliging_rule(id: &str, effect: &str) -> String {
    rule(effect, &oblige(id, effect, &integer(1)))
}

fn ids(list: &[Obligation]) -> Vec<&str> {
    list.iter().map(|obligation| obligation.id.as_str()).collect()
}

#[test]
fn every_level_that_agrees_contributes() {
    let rules = obliging_rule("one", "Permit") + &obliging_rule("two", "Permit");
    let own = oblige("policy", "Permit", &integer(1)) + &advise("hint", "Permit", &integer(1));
    let set = policy(&(rules + &own)) + &oblige("unused", "Deny", &broken());
    let outcome = run(&policy_set("3.0:deny-overrides", &set));
    assert_eq!(outcome.decision, Decision::Permit);
    assert_eq!(ids(&outcome.obligations), ["one", "two", "policy"]);
    assert_eq!(ids(&outcome.advice), ["hint"]);
}

#[test]
fn an_overruled_rule_contributes_nothing() {
    let overruled = policy(&(obliging_rule("lost", "Permit") + &obliging_rule("denied", "Deny")));
    assert_eq!(ids(&run(&overruled).obligations), ["denied"]);

    let both = overruled + &policy(&obliging_rule("won", "Permit"));
    assert_eq!(ids(&run(&policy_set("3.0:permit-overrides", &both)).obligations), ["won"]);
}

#[test]
fn a_bag_gives_one_assignment_for_each_value() {
    let bag = apply("integer-bag", &[integer(1), integer(2)]);
    let outcome = run(&policy(&rule("Deny", &oblige("o", "Deny", &bag))));
    let values: Vec<_> = outcome.obligations[0].assignments.iter().map(|a| &a.value).collect();
    assert_eq!(values, [&Value::Integer(1), &Value::Integer(2)]);
}

#[test]
fn a_failed_assignment_makes_the_result_indeterminate() {
    for directive in [oblige, advise] {
        let content = obliging_rule("dropped", "Permit") + &directive("o", "Permit", &missing());
        let outcome = run(&policy(&content));
        assert_eq!(outcome.extended(), Some(Extended::Permit));
        assert!(outcome.obligations.is_empty() && outcome.advice.is_empty());
    }
}
