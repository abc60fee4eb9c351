//! Evaluation of expressions. Literals and attribute values stay borrowed wherever they can.

use std::borrow::Cow;

use super::logic::{n_of, quantify, truth};
use super::{Context, Eval, Fault};
use crate::function::{Function, HigherOrder, Op, Pattern};
use crate::tree::Expr;
use crate::{Designator, Value, limits};

/// Compiling a pattern may fail only after filling its size limit, so it is charged up front.
const COMPILE_STEPS: usize = limits::STEPS / 50;

impl<'a> Context<'a> {
    pub(super) fn designate(&self, designator: &'a Designator) -> Eval<'a, Cow<'a, [Value]>> {
        self.spend(1)?;
        let bag = self.attributes.bag(designator);
        self.spend(bag.len())?;
        if bag.is_empty() && designator.must_be_present {
            return Err(Fault::Missing(designator));
        }
        if bag.iter().any(|value| value.data_type() != designator.data_type) {
            return Err(Fault::WrongType(designator));
        }
        Ok(bag)
    }

    pub(super) fn boolean(&self, expr: &'a Expr) -> Eval<'a, bool> {
        truth(&*self.value(expr)?)
    }

    pub(super) fn value(&self, expr: &'a Expr) -> Eval<'a, Cow<'a, Value>> {
        match expr {
            Expr::Literal(value) => Ok(Cow::Borrowed(value)),
            Expr::Variable(definition) => self.value(definition),
            Expr::Apply(function, args) => self.apply(function, args),
            Expr::HigherOrder(kind, function, args) => {
                self.across(*kind, function, args).map(owned)
            }
            Expr::Designator(_) => Err(Fault::IllTyped),
        }
    }

    /// The members of a bag, or a single value as a bag of one.
    pub(super) fn values(&self, expr: &'a Expr) -> Eval<'a, Cow<'a, [Value]>> {
        match expr {
            Expr::Designator(designator) => self.designate(designator),
            Expr::Variable(definition) => self.values(definition),
            Expr::HigherOrder(HigherOrder::Map, function, args) => {
                self.map(function, args).map(Cow::Owned)
            }
            Expr::Apply(function, args) if function.returns.is_bag() => {
                self.build_bag(function, args).map(Cow::Owned)
            }
            _ => Ok(match self.value(expr)? {
                Cow::Borrowed(value) => Cow::Borrowed(std::slice::from_ref(value)),
                Cow::Owned(value) => Cow::Owned(vec![value]),
            }),
        }
    }

    fn apply(&self, function: &'a Function, args: &'a [Expr]) -> Eval<'a, Cow<'a, Value>> {
        let value = |expr| self.value(expr);
        match (&function.op, args) {
            (Op::Logic(quantifier), _) => {
                quantify(*quantifier, args, |a| self.boolean(a)).map(owned)
            }
            (Op::NOf, [wanted, rest @ ..]) => {
                n_of(function, &*value(wanted)?, rest.iter(), |a| self.boolean(a)).map(owned)
            }
            (Op::Bag(op), _) => self.query_bag(function, *op, args),
            // The usual arities are spelt out to keep their arguments off the heap.
            (_, [a]) => self.call(function, &[&*value(a)?]).map(Cow::Owned),
            (_, [a, b]) => self.call(function, &[&*value(a)?, &*value(b)?]).map(Cow::Owned),
            (_, [a, b, c]) => {
                self.call(function, &[&*value(a)?, &*value(b)?, &*value(c)?]).map(Cow::Owned)
            }
            _ => {
                let values = args.iter().map(value).collect::<Eval<Vec<_>>>()?;
                let values: Vec<&Value> = values.iter().map(Cow::as_ref).collect();
                self.call(function, &values).map(Cow::Owned)
            }
        }
    }

    /// Calls a function that returns a boolean.
    pub(super) fn holds(&self, function: &'a Function, args: &[&Value]) -> Eval<'a, bool> {
        if let (Op::Test(test), [a, b]) = (&function.op, args) {
            self.spend(a.steps() + b.steps())?;
            return Ok(test(a, b));
        }
        truth(&self.call(function, args)?)
    }

    /// Calls a function on single values. No result is much larger than the arguments together,
    /// so charging for those first bounds memory too.
    pub(super) fn call(&self, function: &'a Function, args: &[&Value]) -> Eval<'a, Value> {
        args.iter().try_for_each(|arg| self.spend(arg.steps()))?;
        let answer = match (&function.op, args) {
            (Op::Compute(compute), _) => return compute(args).ok_or(Fault::Undefined(function)),
            (Op::Test(test), [a, b]) => test(a, b),
            (Op::Regexp(Some(pattern)), [_, text]) => self.search(pattern, text)?,
            (Op::Regexp(None), [Value::String(source), text]) => {
                self.spend(COMPILE_STEPS)?;
                let pattern = Pattern::compile(source).map_err(|_| Fault::BadPattern(function))?;
                self.search(&pattern, text)?
            }
            (Op::Logic(quantifier), _) => quantify(*quantifier, args, |arg| truth(arg))?,
            (Op::NOf, [wanted, rest @ ..]) => {
                n_of(function, wanted, rest.iter(), |arg| truth(arg))?
            }
            _ => return Err(Fault::IllTyped),
        };
        Ok(Value::Boolean(answer))
    }

    fn search(&self, pattern: &Pattern, text: &Value) -> Eval<'a, bool> {
        let text = text.as_str().ok_or(Fault::IllTyped)?;
        self.spend(pattern.steps(text))?;
        Ok(pattern.is_match(text))
    }
}

pub fn owned<'a>(answer: bool) -> Cow<'a, Value> {
    Cow::Owned(Value::Boolean(answer))
}
