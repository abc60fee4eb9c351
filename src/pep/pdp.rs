//! The policy decision point.
//!
//! The default policy is evaluated first. What it does not permit is decided by the ACL entries and
//! the admins' custom policies, combined by XACML's deny-overrides.

use std::{fmt, ops::Range};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use voms::{
    AclEntry, ReservedRights, Right, Rights, User, VoPath, VoState,
    repository::{self, AclPolicy},
};
use xacml::Policy;

use super::pip::{Pip, Question};

/// Only `Permit` grants access.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Decision {
    Permit,
    Deny,
    NotApplicable,
    /// A policy that might apply could not be evaluated.
    Indeterminate,
    /// The policies themselves could not be read.
    Error,
}

/// The decision on one right, and its reason in words.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ruling {
    pub right: char,
    pub action: String,
    pub decision: Decision,
    pub reason: String,
}

pub(super) struct Verdict {
    pub rights: Rights,
    /// The time span in which this verdict stays valid.
    pub holds: Range<Timestamp>,
}

#[derive(Clone, Copy)]
enum Source<'a> {
    Default,
    Entry(&'a AclEntry),
    Custom(&'a str),
}

impl fmt::Display for Source<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Default => f.write_str("the default policy"),
            Self::Entry(entry) => entry.fmt(f),
            Self::Custom(name) => write!(f, "the policy {name}"),
        }
    }
}

/// The policy that settled a decision, and what went wrong in it, if anything did.
type DecidingPolicy<'a> = (Source<'a>, Option<String>);

struct Evaluation<'a> {
    pip: Pip<'a>,
    policies: Vec<(Source<'a>, &'a Policy)>,
    /// The reserved folder that contains the path. It is private, so it does not inherit the
    /// reserve right (`v`) from above.
    reserved: Option<&'a VoPath>,
}

impl<'a> Evaluation<'a> {
    /// Collects the policies that apply. `Err` holds the decision for every right, when that is
    /// known without evaluating any policy.
    fn prepare(
        state: &'a VoState,
        question: Question<'a>,
        now: Timestamp,
    ) -> Result<Self, (Decision, String)> {
        if let Some(fault) = state.fault() {
            return Err((Decision::Error, fault.into()));
        }
        let user = state.user(question.user);
        let user =
            user.ok_or_else(|| (Decision::Deny, format!("{} is not a member", question.user)))?;
        if let Some(claim) =
            state.claim_over(question.path).filter(|c| Some(c.id) != question.claim)
        {
            return Err((
                Decision::Deny,
                format!("{} lies under {}'s claim", claim.path, claim.holder),
            ));
        }
        let pip = Pip::new(state, user, question, now);
        let mut policies = Vec::new();
        // An exposure without a claim is private, even from the admins' entries.
        if question.claim.is_some() || question.owner.is_none() {
            for acl in state.repository().applying(question.path, &pip.subjects) {
                let acl: &AclPolicy = acl;
                let policy = acl
                    .policy()
                    .map_err(|cause| (Decision::Error, format!("{}: {cause}", acl.entry)))?;
                policies.push((Source::Entry(&acl.entry), policy));
            }
            let custom = state.repository().custom();
            policies
                .extend(custom.map(|custom| (Source::Custom(&custom.source.name), &custom.policy)));
        }
        let reserved = state.repository().reservation(question.path.ancestor_keys().skip(1));
        Ok(Self { pip, policies, reserved: reserved.map(|(folder, _)| folder) })
    }

    fn decide(&self, right: Right) -> (Decision, Option<DecidingPolicy<'a>>) {
        self.pip.action.set(right);
        if repository::DEFAULT.evaluate(&self.pip).decision == xacml::Decision::Permit {
            return (Decision::Permit, Some((Source::Default, None)));
        }
        let mut permit = None;
        let mut might_deny = None;
        let mut might_permit = None;
        for (source, policy) in self.asked_for(right) {
            let outcome = policy.evaluate(&self.pip);
            match (outcome.decision, outcome.obligations.first()) {
                (xacml::Decision::NotApplicable, _) => {}
                (xacml::Decision::Deny, _) => return (Decision::Deny, Some((*source, None))),
                (xacml::Decision::Permit, None) => permit = permit.or(Some((*source, None))),
                (xacml::Decision::Permit, Some(obligation)) => {
                    let cause = format!("VOFS cannot fulfil the obligation {}", obligation.id);
                    return (Decision::Deny, Some((*source, Some(cause))));
                }
                (xacml::Decision::Indeterminate, _) => {
                    let doubt =
                        if outcome.might_deny() { &mut might_deny } else { &mut might_permit };
                    *doubt = Some((*source, outcome.cause().map(Into::into)));
                }
            }
        }
        match (might_deny, permit, might_permit) {
            (Some(deciding), ..) | (None, None, Some(deciding)) => {
                (Decision::Indeterminate, Some(deciding))
            }
            (None, Some(deciding), _) => (Decision::Permit, Some(deciding)),
            (None, None, None) => (Decision::NotApplicable, None),
        }
    }

    fn asked_for(&self, right: Right) -> impl Iterator<Item = &(Source<'a>, &'a Policy)> {
        let stop = self.reserved.filter(|_| right == Right::Reserve);
        self.policies.iter().filter(move |(source, _)| match (source, stop) {
            (Source::Entry(entry), Some(folder)) => {
                entry.negative || entry.folder.starts_with(folder)
            }
            _ => true,
        })
    }

    fn entries(&self, right: Right) -> impl Iterator<Item = (&'a AclEntry, &'a Policy)> {
        self.asked_for(right).filter_map(|(source, policy)| match source {
            Source::Entry(entry) => Some((*entry, *policy)),
            _ => None,
        })
    }
}

/// Decides all actions at once.
pub(super) fn decide(state: &VoState, question: Question<'_>, now: Timestamp) -> Verdict {
    let Ok(evaluation) = Evaluation::prepare(state, question, now) else {
        return Verdict { rights: Rights::NONE, holds: now..now };
    };
    let permitted = |right: &Right| evaluation.decide(*right).0 == Decision::Permit;
    let rights = Right::ALL.into_iter().filter(permitted).collect();
    Verdict { rights, holds: evaluation.pip.holds() }
}

/// The rights that custom policies deny, might deny, or decide by the time of day or the date,
/// whatever the ACL entries grant.
pub(super) fn restricted_by_custom_policies(
    state: &VoState,
    user: &User,
    question: Question<'_>,
    now: Timestamp,
) -> Rights {
    let pip = Pip::new(state, user, question, now);
    let is_denied = |right: &Right| {
        pip.action.set(*right);
        state.repository().custom().any(|custom| {
            let outcome = custom.policy.evaluate(&pip);
            if pip.read_clock.take() {
                return true;
            }
            match outcome.decision {
                xacml::Decision::NotApplicable => false,
                xacml::Decision::Deny => true,
                xacml::Decision::Permit => !outcome.obligations.is_empty(),
                xacml::Decision::Indeterminate => outcome.might_deny(),
            }
        })
    };
    Right::ALL.into_iter().filter(is_denied).collect()
}

pub(super) fn explain(
    state: &VoState,
    question: Question<'_>,
    right: Right,
    at: Timestamp,
) -> Ruling {
    let (decision, reason) = match Evaluation::prepare(state, question, at) {
        Err(settled) => settled,
        Ok(evaluation) => {
            let (decision, deciding) = evaluation.decide(right);
            (decision, reason(&evaluation, question, right, decision, deciding))
        }
    };
    Ruling { right: right.letter(), action: right.action().into(), decision, reason }
}

fn reason(
    evaluation: &Evaluation<'_>,
    question: Question<'_>,
    right: Right,
    decision: Decision,
    deciding: Option<DecidingPolicy<'_>>,
) -> String {
    let Some((source, cause)) = deciding else {
        let would_grant = |entry: &&AclEntry| {
            !entry.negative && entry.window.is_some() && entry.rights.rights.granting().has(right)
        };
        return match evaluation.entries(right).map(|(entry, _)| entry).find(would_grant) {
            Some(entry) => format!("{entry} is not in force at this time"),
            None if question.claim.is_none() && question.owner.is_some() => {
                "the exposure is private until the authority records its claim".into()
            }
            None => "no ACL entry grants it".into(),
        };
    };
    let verb = match decision {
        Decision::Permit => "grants it",
        Decision::Deny => "denies it",
        _ => "cannot be decided",
    };
    format!("{source} {verb}{}", cause.map(|cause| format!(": {cause}")).unwrap_or_default())
}

/// The rights that the user would get in a folder that they created here with the reserve right.
pub(super) fn reserved_rights(
    state: &VoState,
    question: Question<'_>,
    now: Timestamp,
) -> ReservedRights {
    let evaluation = Evaluation::prepare(state, question, now).ok();
    let Some(evaluation) =
        evaluation.filter(|evaluation| evaluation.decide(Right::Reserve).0 == Decision::Permit)
    else {
        return ReservedRights::default();
    };
    let in_force = evaluation
        .entries(Right::Reserve)
        .filter(|(_, policy)| policy.evaluate(&evaluation.pip).decision == xacml::Decision::Permit);
    ReservedRights::of(&in_force.map(|(entry, _)| entry).collect::<Vec<_>>())
}
