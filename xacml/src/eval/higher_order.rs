//! Evaluates the higher-order functions, which apply another function to the values in bags.

use std::borrow::Cow;

use super::logic::quantify;
use super::{Context, EvalError, EvalResult};
use crate::Value;
use crate::function::{Function, HigherOrder, Quantifier};
use crate::tree::Expr;

impl<'a> Context<'a> {
    /// Evaluates a higher-order function other than `map`. A single value is treated as a bag of
    /// one, for which "any" and "all" give the same answer.
    pub(super) fn apply_higher_order(
        &self,
        kind: HigherOrder,
        function: &'a Function,
        args: &'a [Expr],
    ) -> EvalResult<'a, bool> {
        let (outer, inner) = match kind {
            HigherOrder::Over(quantifier) => (quantifier, quantifier),
            HigherOrder::AnyOfAny => (Quantifier::Any, Quantifier::Any),
            HigherOrder::Nested(outer, inner) => (outer, inner),
            HigherOrder::Map => return Err(EvalError::IllTyped),
        };
        if let [a, b] = args {
            let a = self.values(a)?;
            let b = self.values(b)?;
            return quantify(outer, a.iter(), |a| {
                quantify(inner, b.iter(), |b| self.call_predicate(function, &[a, b]))
            });
        }
        let bags = self.operands(args)?;
        quantify(outer, cartesian_product(&bags), |tuple| self.call_predicate(function, &tuple))
    }

    pub(super) fn map(
        &self,
        function: &'a Function,
        args: &'a [Expr],
    ) -> EvalResult<'a, Vec<Value>> {
        let bags = self.operands(args)?;
        cartesian_product(&bags).map(|tuple| self.call(function, &tuple)).collect()
    }

    fn operands(&self, args: &'a [Expr]) -> EvalResult<'a, Vec<Cow<'a, [Value]>>> {
        args.iter().map(|arg| self.values(arg)).collect()
    }
}

/// The Cartesian product of `bags`. The count may saturate, which is harmless because the step
/// limit ends the evaluation long before that many tuples.
fn cartesian_product<'v>(bags: &'v [Cow<'_, [Value]>]) -> impl Iterator<Item = Vec<&'v Value>> {
    let count = bags.iter().fold(1_usize, |count, bag| count.saturating_mul(bag.len()));
    (0..count).map(move |mut n| {
        let pick = |bag: &'v Cow<'_, [Value]>| {
            let value = &bag[n % bag.len()];
            n /= bag.len();
            value
        };
        bags.iter().map(pick).collect()
    })
}
