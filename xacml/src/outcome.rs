//! The result of evaluating a policy: the decision, with its obligations and advice.

use std::fmt;

use crate::Value;

#[derive(Copy, Clone, PartialEq, Eq, Debug)]
pub enum Decision {
    Permit,
    Deny,
    NotApplicable,
    Indeterminate,
}

impl fmt::Display for Decision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Decision::Permit => "Permit",
            Decision::Deny => "Deny",
            Decision::NotApplicable => "NotApplicable",
            Decision::Indeterminate => "Indeterminate",
        })
    }
}

/// The standard's "extended Indeterminate": which decision could have been reached without the
/// error. The variants are {D}, {P} and {DP}.
#[derive(Copy, Clone, PartialEq, Eq, Debug)]
pub enum Extended {
    Deny,
    Permit,
    Either,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Outcome {
    pub decision: Decision,
    /// Empty unless the decision is Permit or Deny. A caller that cannot fulfil an obligation must
    /// not act on a Permit.
    pub obligations: Vec<Obligation>,
    pub advice: Vec<Advice>,
    /// The kind and the cause of an Indeterminate. It is `None` for any other decision.
    pub(crate) failure: Option<(Extended, String)>,
}

impl Outcome {
    /// Why the decision is Indeterminate, on one line.
    pub fn cause(&self) -> Option<&str> {
        self.failure.as_ref().map(|(_, cause)| cause.as_str())
    }

    /// Which kind of Indeterminate the decision is.
    pub fn extended(&self) -> Option<Extended> {
        self.failure.as_ref().map(|(extended, _)| *extended)
    }

    /// Whether the decision is Deny, Indeterminate{D} or Indeterminate{DP}.
    pub fn might_deny(&self) -> bool {
        self.decision == Decision::Deny
            || matches!(self.extended(), Some(Extended::Deny | Extended::Either))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Obligation {
    pub id: String,
    pub assignments: Vec<Assignment>,
}

/// An obligation that the caller is free to ignore.
pub type Advice = Obligation;

/// An argument of an obligation. An expression that yields a bag gives one assignment for each
/// value.
#[derive(Clone, Debug, PartialEq)]
pub struct Assignment {
    pub id: String,
    pub category: Option<String>,
    pub issuer: Option<String>,
    pub value: Value,
}
