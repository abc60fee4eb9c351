//! Resolves the identifiers of the combining algorithms. Unlike with functions, the version
//! matters: `deny-overrides` treats errors differently in 1.0 and in 3.0.

use crate::Error;
use crate::tree::Algorithm;
use crate::tree::Effect::{Deny, Permit};
use crate::xml::Element;

pub fn for_rules(policy: Element<'_>) -> Result<Algorithm, Error> {
    let id = policy.required_attribute("RuleCombiningAlgId")?;
    let algorithm = split(id, ":rule-combining-algorithm:").and_then(|name| match name {
        ("1.0", "deny-overrides") | ("1.1", "ordered-deny-overrides") => {
            Some(Algorithm::LegacyRuleOverrides(Deny))
        }
        ("1.0", "permit-overrides") | ("1.1", "ordered-permit-overrides") => {
            Some(Algorithm::LegacyRuleOverrides(Permit))
        }
        _ => common(name),
    });
    algorithm.ok_or_else(|| policy.unsupported("rule-combining algorithm", id))
}

pub fn for_policies(set: Element<'_>) -> Result<Algorithm, Error> {
    let id = set.required_attribute("PolicyCombiningAlgId")?;
    let algorithm = split(id, ":policy-combining-algorithm:").and_then(|name| match name {
        ("1.0", "only-one-applicable") => Some(Algorithm::OnlyOneApplicable),
        ("1.0", "deny-overrides") | ("1.1", "ordered-deny-overrides") => {
            Some(Algorithm::LegacyPolicyDenyOverrides)
        }
        ("1.0", "permit-overrides") | ("1.1", "ordered-permit-overrides") => {
            Some(Algorithm::LegacyPolicyPermitOverrides)
        }
        _ => common(name),
    });
    algorithm.ok_or_else(|| set.unsupported("policy-combining algorithm", id))
}

/// Splits an algorithm's identifier into its version and its name.
fn split<'a>(id: &'a str, kind: &str) -> Option<(&'a str, &'a str)> {
    id.strip_prefix("urn:oasis:names:tc:xacml:")?.split_once(kind)
}

/// Resolves the algorithms that are the same for rules and for policies.
fn common(name: (&str, &str)) -> Option<Algorithm> {
    Some(match name {
        ("3.0", "deny-overrides" | "ordered-deny-overrides") => Algorithm::Overrides(Deny),
        ("3.0", "permit-overrides" | "ordered-permit-overrides") => Algorithm::Overrides(Permit),
        ("3.0", "deny-unless-permit") => Algorithm::Unless(Permit),
        ("3.0", "permit-unless-deny") => Algorithm::Unless(Deny),
        ("1.0", "first-applicable") => Algorithm::FirstApplicable,
        _ => return None,
    })
}
