//! Applying a function across bags.

use std::borrow::Cow;

use super::logic::quantify;
use super::{Context, Eval, Fault};
use crate::Value;
use crate::function::{Function, HigherOrder, Quantifier};
use crate::tree::Expr;

impl<'a> Context<'a> {
    /// A single value is taken as a bag of one, over which both quantifiers agree.
    pub(super) fn across(
        &self,
        kind: HigherOrder,
        function: &'a Function,
        args: &'a [Expr],
    ) -> Eval<'a, bool> {
        let (outer, inner) = match kind {
            HigherOrder::Over(quantifier) => (quantifier, quantifier),
            HigherOrder::AnyOfAny => (Quantifier::Any, Quantifier::Any),
            HigherOrder::Nested(outer, inner) => (outer, inner),
            HigherOrder::Map => return Err(Fault::IllTyped),
        };
        if let [a, b] = args {
            let (a, b) = (self.values(a)?, self.values(b)?);
            return quantify(outer, a.iter(), |a| {
                quantify(inner, b.iter(), |b| self.holds(function, &[a, b]))
            });
        }
        let bags = self.operands(args)?;
        quantify(outer, combinations(&bags), |tuple| self.holds(function, &tuple))
    }

    pub(super) fn map(&self, function: &'a Function, args: &'a [Expr]) -> Eval<'a, Vec<Value>> {
        let bags = self.operands(args)?;
        combinations(&bags).map(|tuple| self.call(function, &tuple)).collect()
    }

    fn operands(&self, args: &'a [Expr]) -> Eval<'a, Vec<Cow<'a, [Value]>>> {
        args.iter().map(|arg| self.values(arg)).collect()
    }
}

/// Every way to take one value from each bag. A count too large to hold is also far more than
/// the steps allow, so saturating loses nothing.
fn combinations<'v>(bags: &'v [Cow<'_, [Value]>]) -> impl Iterator<Item = Vec<&'v Value>> {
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
