//! The errors that make an evaluation Indeterminate.
//!
//! Most are overridden by another result and never shown. So they borrow from the policy, and
//! allocate only when they are displayed.

use crate::function::Function;
use crate::{Designator, limits};

#[derive(Copy, Clone, Debug, thiserror::Error)]
pub enum EvalError<'a> {
    #[error("missing attribute {} ({}) in category {}", .0.id, .0.data_type, .0.category)]
    Missing(&'a Designator),
    #[error("attribute {} has a value that is not of type {}", .0.id, .0.data_type)]
    WrongType(&'a Designator),
    #[error("attribute {} has {} values where exactly one is needed", .0.id, .1)]
    NotOneValue(&'a Designator, usize),
    #[error("{} has no result for its arguments", .0.name)]
    Undefined(&'a Function),
    #[error("{} was given an invalid or oversized regular expression", .0.name)]
    BadPattern(&'a Function),
    #[error("more than one policy applies under only-one-applicable")]
    SeveralApply,
    #[error("the evaluation takes more than {} steps", limits::STEPS)]
    OutOfSteps,
    /// This cannot happen, because the loader checks types.
    #[error("an expression has the wrong type")]
    IllTyped,
}
