//! The bag and set functions.

use std::borrow::Cow;

use super::expression::owned;
use super::logic::{all, any};
use super::{Context, Eval, Fault};
use crate::Value;
use crate::function::{BagOp, Function, Op};
use crate::tree::Expr;

impl<'a> Context<'a> {
    /// The functions that return a single value.
    pub(super) fn query_bag(
        &self,
        function: &'a Function,
        op: BagOp,
        args: &'a [Expr],
    ) -> Eval<'a, Cow<'a, Value>> {
        match (op, args) {
            (BagOp::OneAndOnly, [bag]) => match (self.values(bag)?, bag) {
                (Cow::Borrowed([only]), _) => Ok(Cow::Borrowed(only)),
                (Cow::Owned(mut values), _) if values.len() == 1 => {
                    Ok(Cow::Owned(values.remove(0)))
                }
                (values, Expr::Designator(named)) => Err(Fault::NotOneValue(named, values.len())),
                _ => Err(Fault::Undefined(function)),
            },
            (BagOp::Size, [bag]) => Ok(Cow::Owned(Value::Integer(self.values(bag)?.len() as i64))),
            (_, [a, b]) => self.relate(op, &self.values(a)?, &self.values(b)?).map(owned),
            _ => Err(Fault::IllTyped),
        }
    }

    fn relate(&self, op: BagOp, a: &[Value], b: &[Value]) -> Eval<'a, bool> {
        let subset = |part: &[Value], whole| all(part, |value| self.contains(whole, value));
        match op {
            BagOp::IsIn | BagOp::Overlaps => any(a, |value| self.contains(b, value)),
            BagOp::Subset => subset(a, b),
            BagOp::SetEquals => Ok(subset(a, b)? && subset(b, a)?),
            _ => Err(Fault::IllTyped),
        }
    }

    /// The functions that return a bag.
    pub(super) fn build_bag(
        &self,
        function: &'a Function,
        args: &'a [Expr],
    ) -> Eval<'a, Vec<Value>> {
        let mut bag = Vec::new();
        match (&function.op, args) {
            (Op::Bag(BagOp::Make), _) => {
                for arg in args {
                    let value = self.value(arg)?;
                    self.spend(value.steps())?;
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
                let (a, b) = (self.values(a)?, self.values(b)?);
                for value in a.iter() {
                    if self.contains(&b, value)? {
                        self.insert(&mut bag, value)?;
                    }
                }
            }
            _ => return Err(Fault::IllTyped),
        }
        Ok(bag)
    }

    fn contains(&self, bag: &[Value], value: &Value) -> Eval<'a, bool> {
        self.spend(value.steps().saturating_mul(bag.len() + 1))?;
        Ok(bag.contains(value))
    }

    fn insert(&self, set: &mut Vec<Value>, value: &Value) -> Eval<'a, ()> {
        if !self.contains(set, value)? {
            set.push(value.clone());
        }
        Ok(())
    }
}
