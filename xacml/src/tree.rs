//! The syntax tree of a loaded policy. Its names are resolved, its types are checked and its depth
//! is bounded.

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

/// A combining algorithm. Where a variant holds an effect, that is the effect that wins.
///
/// Children are always evaluated in document order, so the `ordered-` algorithms need no variants
/// of their own.
#[derive(Copy, Clone, Debug)]
pub enum Algorithm {
    Overrides(Effect),
    /// Gives this effect if any child has it, and the opposite effect otherwise.
    Unless(Effect),
    FirstApplicable,
    OnlyOneApplicable,
    LegacyRuleOverrides(Effect),
    LegacyPolicyDenyOverrides,
    LegacyPolicyPermitOverrides,
}

/// A target matches when all of its parts do, so the empty target matches everything.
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
    pub is_obligation: bool,
    /// The decision that the directive applies to: its `FulfillOn` or `AppliesTo`.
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
