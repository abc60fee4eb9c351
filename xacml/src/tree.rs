//! A policy as the loader leaves it: names resolved, types checked, depth bounded.

use std::sync::Arc;

use crate::function::{Function, HigherOrder};
use crate::{Designator, Value};

/// A policy set, a policy or a rule.
#[derive(Debug)]
pub struct Node {
    pub target: Target,
    pub body: Body,
    pub directives: Vec<Directive>,
}

#[derive(Debug)]
pub enum Body {
    Rule(Effect, Option<Expr>),
    Combine(Algorithm, Vec<Node>),
}

#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    Permit,
    Deny,
}

impl Effect {
    pub fn opposite(self) -> Effect {
        match self {
            Effect::Permit => Effect::Deny,
            Effect::Deny => Effect::Permit,
        }
    }
}

/// Children are always evaluated in document order, so the ordered variants need no case of
/// their own. Each effect is the one that wins.
#[derive(Copy, Clone, Debug)]
pub enum Algorithm {
    Overrides(Effect),
    /// The opposite effect, unless a child has this one.
    Unless(Effect),
    FirstApplicable,
    OnlyOneApplicable,
    LegacyRuleOverrides(Effect),
    LegacyPolicyDenyOverrides,
    LegacyPolicyPermitOverrides,
}

/// Matches when all of its parts do, so the empty target matches everything.
pub type Target = Vec<AnyOf>;
pub type AnyOf = Vec<AllOf>;
pub type AllOf = Vec<Match>;

#[derive(Debug)]
pub struct Match {
    pub function: Function,
    pub literal: Value,
    pub designator: Arc<Designator>,
}

#[derive(Debug)]
pub enum Expr {
    Literal(Value),
    Designator(Arc<Designator>),
    Variable(Arc<Expr>),
    Apply(Box<Function>, Vec<Expr>),
    HigherOrder(HigherOrder, Box<Function>, Vec<Expr>),
}

impl Expr {
    pub fn literal(&self) -> Option<&Value> {
        match self {
            Expr::Literal(value) => Some(value),
            Expr::Variable(definition) => definition.literal(),
            _ => None,
        }
    }
}

/// An obligation expression or an advice expression.
#[derive(Debug)]
pub struct Directive {
    pub id: String,
    pub binding: bool,
    pub on: Effect,
    pub assignments: Vec<AssignmentExpr>,
}

#[derive(Debug)]
pub struct AssignmentExpr {
    pub id: String,
    pub category: Option<String>,
    pub issuer: Option<String>,
    pub expr: Expr,
}
