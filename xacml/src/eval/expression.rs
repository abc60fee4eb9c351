//! Evaluates expressions. Literals and attribute values are borrowed, not copied, wherever
//! possible.

use std::borrow::Cow;

use super::logic::{as_boolean, n_of, quantify};
use super::{Context, EvalError, EvalResult};
use crate::function::{Function, HigherOrder, Op, Pattern};
use crate::tree::Expr;
use crate::{Designator, Value, limits};

/// The steps charged before a pattern is compiled at evaluation time. The charge comes first,
/// because compiling may reach the size limit before it fails.
const COMPILE_STEPS: usize = limits::STEPS / 50;

impl<'a> Context<'a> {
    pub(super) fn lookup_attribute(
        &self,
        designator: &'a Designator,
    ) -> EvalResult<'a, Cow<'a, [Value]>> {
        self.charge_steps(1)?;
        let bag = self.attributes.bag(designator);
        self.charge_steps(bag.len())?;
        if bag.is_empty() && designator.must_be_present {
            return Err(EvalError::Missing(designator));
        }
        if bag.iter().any(|value| value.data_type() != designator.data_type) {
            return Err(EvalError::WrongType(designator));
        }
        Ok(bag)
    }

    pub(super) fn boolean(&self, expr: &'a Expr) -> EvalResult<'a, bool> {
        as_boolean(&*self.value(expr)?)
    }

    pub(super) fn value(&self, expr: &'a Expr) -> EvalResult<'a, Cow<'a, Value>> {
        match expr {
            Expr::Literal(value) => Ok(Cow::Borrowed(value)),
            Expr::Variable(definition) => self.value(definition),
            Expr::Apply(function, args) => self.apply(function, args),
            Expr::HigherOrder(kind, function, args) => {
                self.apply_higher_order(*kind, function, args).map(boolean_value)
            }
            Expr::Designator(_) => Err(EvalError::IllTyped),
        }
    }

    /// Evaluates `expr` as a bag. A single value becomes a bag of one.
    pub(super) fn values(&self, expr: &'a Expr) -> EvalResult<'a, Cow<'a, [Value]>> {
        match expr {
            Expr::Designator(designator) => self.lookup_attribute(designator),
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

    fn apply(&self, function: &'a Function, args: &'a [Expr]) -> EvalResult<'a, Cow<'a, Value>> {
        let value = |expr| self.value(expr);
        match (&function.op, args) {
            (Op::Logic(quantifier), _) => {
                quantify(*quantifier, args, |a| self.boolean(a)).map(boolean_value)
            }
            (Op::NOf, [wanted, rest @ ..]) => {
                n_of(function, &*value(wanted)?, rest.iter(), |a| self.boolean(a))
                    .map(boolean_value)
            }
            (Op::Bag(op), _) => self.query_bag(function, *op, args),
            // One to three arguments are handled separately, to avoid allocating a `Vec`.
            (_, [a]) => self.call(function, &[&*value(a)?]).map(Cow::Owned),
            (_, [a, b]) => self.call(function, &[&*value(a)?, &*value(b)?]).map(Cow::Owned),
            (_, [a, b, c]) => {
                self.call(function, &[&*value(a)?, &*value(b)?, &*value(c)?]).map(Cow::Owned)
            }
            _ => {
                let values = args.iter().map(value).collect::<EvalResult<Vec<_>>>()?;
                let values: Vec<&Value> = values.iter().map(Cow::as_ref).collect();
                self.call(function, &values).map(Cow::Owned)
            }
        }
    }

    /// Calls a function that returns a boolean.
    pub(super) fn call_predicate(
        &self,
        function: &'a Function,
        args: &[&Value],
    ) -> EvalResult<'a, bool> {
        if let (Op::Test(test), [a, b]) = (&function.op, args) {
            self.charge_steps(a.steps() + b.steps())?;
            return Ok(test(a, b));
        }
        as_boolean(&self.call(function, args)?)
    }

    /// Calls a function on single values. The arguments are charged for first. No result is much
    /// larger than its arguments together, so that also bounds memory.
    pub(super) fn call(&self, function: &'a Function, args: &[&Value]) -> EvalResult<'a, Value> {
        for arg in args {
            self.charge_steps(arg.steps())?;
        }
        let answer = match (&function.op, args) {
            (Op::Compute(compute), _) => {
                return compute(args).ok_or(EvalError::Undefined(function));
            }
            (Op::Test(test), [a, b]) => test(a, b),
            (Op::Regexp(Some(pattern)), [_, text]) => self.search(pattern, text)?,
            (Op::Regexp(None), [Value::String(source), text]) => {
                self.charge_steps(COMPILE_STEPS)?;
                let pattern =
                    Pattern::compile(source).map_err(|_| EvalError::BadPattern(function))?;
                self.search(&pattern, text)?
            }
            (Op::Logic(quantifier), _) => quantify(*quantifier, args, |arg| as_boolean(arg))?,
            (Op::NOf, [wanted, rest @ ..]) => {
                n_of(function, wanted, rest.iter(), |arg| as_boolean(arg))?
            }
            _ => return Err(EvalError::IllTyped),
        };
        Ok(Value::Boolean(answer))
    }

    fn search(&self, pattern: &Pattern, text: &Value) -> EvalResult<'a, bool> {
        let text = text.as_str().ok_or(EvalError::IllTyped)?;
        self.charge_steps(pattern.steps(text))?;
        Ok(pattern.is_match(text))
    }
}

pub fn boolean_value<'a>(answer: bool) -> Cow<'a, Value> {
    Cow::Owned(Value::Boolean(answer))
}
