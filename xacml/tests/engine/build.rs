//! Helpers that build XACML documents and evaluate them.

use xacml::{DataType, Decision, Error, Outcome, Policy, Request, ids};

pub fn type_uri(name: &str) -> &str {
    DataType::ALL.into_iter().find(|t| t.name() == name).map_or(name, |t| t.uri())
}

pub fn value(data_type: &str, text: &str) -> String {
    format!(r#"<AttributeValue DataType="{}">{text}</AttributeValue>"#, type_uri(data_type))
}

pub fn string(text: &str) -> String {
    value("string", text)
}

pub fn integer(n: i64) -> String {
    value("integer", &n.to_string())
}

pub fn boolean(b: bool) -> String {
    value("boolean", &b.to_string())
}

/// A boolean expression that is Indeterminate.
pub fn indeterminate() -> String {
    apply("boolean-one-and-only", &[apply("boolean-bag", &[])])
}

/// A designator in the environment category. `extra` holds any further XML attributes.
pub fn designator(data_type: &str, id: &str, extra: &str) -> String {
    let category = ids::ENVIRONMENT;
    let uri = type_uri(data_type);
    format!(
        r#"<AttributeDesignator Category="{category}" AttributeId="{id}" DataType="{uri}" {extra}/>"#
    )
}

/// A string attribute that must be present and that no test supplies.
pub fn missing() -> String {
    designator("string", "absent", r#"MustBePresent="true""#)
}

fn function_id(name: &str) -> String {
    format!("urn:oasis:names:tc:xacml:1.0:function:{name}")
}

pub fn function(name: &str) -> String {
    format!(r#"<Function FunctionId="{}"/>"#, function_id(name))
}

pub fn apply(name: &str, args: &[String]) -> String {
    format!(r#"<Apply FunctionId="{}">{}</Apply>"#, function_id(name), args.concat())
}

pub fn matcher(name: &str, literal: &str, designator: &str) -> String {
    format!(r#"<Match MatchId="{}">{literal}{designator}</Match>"#, function_id(name))
}

pub fn tag(name: &str, content: &str) -> String {
    format!("<{name}>{content}</{name}>")
}

pub fn target(matches: &str) -> String {
    tag("Target", &tag("AnyOf", &tag("AllOf", matches)))
}

pub fn indeterminate_target() -> String {
    target(&matcher("string-equal", &string("x"), &missing()))
}

pub fn define(id: &str, expr: &str) -> String {
    format!(r#"<VariableDefinition VariableId="{id}">{expr}</VariableDefinition>"#)
}

pub fn reference(id: &str) -> String {
    format!(r#"<VariableReference VariableId="{id}"/>"#)
}

pub fn rule(effect: &str, content: &str) -> String {
    format!(r#"<Rule RuleId="r" Effect="{effect}">{content}</Rule>"#)
}

pub fn rule_if(effect: &str, condition: &str) -> String {
    rule(effect, &tag("Condition", condition))
}

/// `algorithm` is a version and a name, such as `3.0:deny-overrides`.
pub fn policy_with(algorithm: &str, content: &str) -> String {
    let id = algorithm.replace(':', ":rule-combining-algorithm:");
    format!(
        r#"<Policy xmlns="{}" PolicyId="p" Version="1" RuleCombiningAlgId="urn:oasis:names:tc:xacml:{id}">{content}</Policy>"#,
        ids::NAMESPACE
    )
}

pub fn policy(content: &str) -> String {
    policy_with("3.0:deny-overrides", content)
}

pub fn policy_set(algorithm: &str, content: &str) -> String {
    let id = algorithm.replace(':', ":policy-combining-algorithm:");
    format!(
        r#"<PolicySet PolicySetId="s" PolicyCombiningAlgId="urn:oasis:names:tc:xacml:{id}">{content}</PolicySet>"#
    )
}

pub fn permit_if(condition: &str) -> String {
    policy(&rule_if("Permit", condition))
}

#[track_caller]
pub fn load(xml: &str) -> Policy {
    Policy::parse(xml).expect("the policy should load")
}

#[track_caller]
pub fn refusal(xml: &str) -> Error {
    Policy::parse(xml).expect_err("the policy should be refused")
}

#[track_caller]
pub fn run(xml: &str) -> Outcome {
    load(xml).evaluate(&Request::default())
}

/// Maps Permit to `Some(true)`, Indeterminate to `None`, and any other decision to `Some(false)`.
pub fn as_boolean(outcome: &Outcome) -> Option<bool> {
    (outcome.decision != Decision::Indeterminate).then_some(outcome.decision == Decision::Permit)
}

#[track_caller]
pub fn evaluate_condition(condition: &str) -> Option<bool> {
    as_boolean(&run(&permit_if(condition)))
}
