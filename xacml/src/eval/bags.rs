//! Evaluates the bag and set functions.

use std::borrow::Cow;

use super::expression::boolean_value;
use super::logic::{all, any};
use super::{Context, EvalError, EvalResult};
use crate::Value;
use crate::function::{BagOp, Function, Op};
use crate::tree::Expr;

impl<'a> Context<'a> {
    /// Evaluates a bag function that returns a single value.
    pub(super) fn query_bag(
        &self,
        function: &'a Function,
        op: BagOp,
        args: &'a [Expr],
    ) -> EvalResult<'a, Cow<'a, Value>> {
        match (op, args) {
            (BagOp::OneAndOnly, [bag]) => match (self.values(bag)?, bag) {
                (Cow::Borrowed([only]), _) => Ok(Cow::Borrowed(only)),
                (Cow::Owned(mut values), _) if values.len() == 1 => {
                    Ok(Cow::Owned(values.remove(0)))
                }
                (values, Expr::Designator(designator)) => {
                    Err(EvalError::NotOneValue(designator, values.len()))
                }
                _ => Err(EvalError::Undefined(function)),
            },
            (BagOp::Size, [bag]) => Ok(Cow::Owned(Value::Integer(self.values(bag)?.len() as i64))),
            (_, [a, b]) => {
                self.compare_bags(op, &self.values(a)?, &self.values(b)?).map(boolean_value)
            }
            _ => Err(EvalError::IllTyped),
        }
    }

    fn compare_bags(&self, op: BagOp, a: &[Value], b: &[Value]) -> EvalResult<'a, bool> {
        let subset = |part: &[Value], whole| all(part, |value| self.contains(whole, value));
        match op {
            BagOp::IsIn | BagOp::Overlaps => any(a, |value| self.contains(b, value)),
            BagOp::Subset => subset(a, b),
            BagOp::SetEquals => Ok(subset(a, b)? && subset(b, a)?),
            _ => Err(EvalError::IllTyped),
        }
    }

    /// Evaluates a bag function that returns a bag.
    pub(super) fn build_bag(
        &self,
        function: &'a Function,
        args: &'a [Expr],
    ) -> EvalResult<'a, Vec<Value>> {
        let mut bag = Vec::new();
        match (&function.op, args) {
            (Op::Bag(BagOp::Make), _) => {
                for arg in args {
                    let value = self.value(arg)?;
                    self.charge_steps(value.steps())?;
                    bag.push(value.into_owned());
                }
            }
            (Op::Bag(BagOp::Union), _) => {
                for arg in args {
                    for value in self.values(arg)?.iter() {
                        self.insert(&mut bag, value)?;
                    }
                }
            }
            (Op::Bag(BagOp::Intersection), [a, b]) => {
                let a = self.values(a)?;
                let b = self.values(b)?;
                for value in a.iter() {
                    if self.contains(&b, value)? {
                        self.insert(&mut bag, value)?;
                    }
                }
            }
            _ => return Err(EvalError::IllTyped),
        }
        Ok(bag)
    }

    fn contains(&self, bag: &[Value], value: &Value) -> EvalResult<'a, bool> {
        self.charge_steps(value.steps().saturating_mul(bag.len() + 1))?;
        Ok(bag.contains(value))
    }

    fn insert(&self, set: &mut Vec<Value>, value: &Value) -> EvalResult<'a, ()> {
        if !self.contains(set, value)? {
            set.push(value.clone());
        }
        Ok(())
    }
}
