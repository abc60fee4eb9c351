//! Evaluates rules, policies and policy sets, as section 7 of the standard specifies.

mod bags;
mod combine;
mod error;
mod expression;
mod higher_order;
mod logic;

use std::cell::{Cell, RefCell};

use crate::error::one_line;
use crate::tree::{Body, Directive, Effect, Match, Node, Target};
use crate::{Assignment, Attributes, Decision, Extended, Obligation, Outcome, limits};
use error::EvalError;
use logic::{all, any};

type EvalResult<'a, T> = Result<T, EvalError<'a>>;

/// The result of one rule, policy or policy set.
#[derive(Copy, Clone)]
enum Verdict<'a> {
    Decided(Effect),
    NotApplicable,
    Indeterminate(Extended, EvalError<'a>),
}

impl<'a> Verdict<'a> {
    /// Indeterminate{D} or Indeterminate{P}: without `error`, the only possible effect was
    /// `effect`.
    fn indeterminate(effect: Effect, error: EvalError<'a>) -> Verdict<'a> {
        Verdict::Indeterminate(effect.into(), error)
    }
}

impl From<Effect> for Extended {
    fn from(effect: Effect) -> Extended {
        match effect {
            Effect::Permit => Extended::Permit,
            Effect::Deny => Extended::Deny,
        }
    }
}

/// The state of one evaluation.
struct Context<'a> {
    attributes: &'a dyn Attributes,
    /// The steps that are left, or `None` once the limit has been exceeded.
    steps: Cell<Option<usize>>,
    /// The obligations and advice collected so far, less those that an enclosing node has
    /// overridden.
    pending: RefCell<Vec<(&'a Directive, Obligation)>>,
}

pub fn evaluate(root: &Node, attributes: &dyn Attributes) -> Outcome {
    let steps = Cell::new(Some(limits::STEPS));
    let context = Context { attributes, steps, pending: RefCell::default() };
    let mut verdict = context.node(root);
    let mut pending = context.pending.take();
    // Running out of steps overrides every result. permit-unless-deny ignores errors, so a request
    // could otherwise gain a Permit by using up the steps before a Deny rule.
    if context.steps.get().is_none() {
        verdict = Verdict::Indeterminate(Extended::Either, EvalError::OutOfSteps);
        pending.clear();
    }
    let (decision, failure) = match verdict {
        Verdict::Decided(Effect::Permit) => (Decision::Permit, None),
        Verdict::Decided(Effect::Deny) => (Decision::Deny, None),
        Verdict::NotApplicable => (Decision::NotApplicable, None),
        Verdict::Indeterminate(extended, error) => {
            (Decision::Indeterminate, Some((extended, one_line(&error.to_string()))))
        }
    };
    let mut outcome = Outcome { decision, obligations: Vec::new(), advice: Vec::new(), failure };
    for (directive, evaluated) in pending {
        if directive.is_obligation {
            outcome.obligations.push(evaluated);
        } else {
            outcome.advice.push(evaluated);
        }
    }
    outcome
}

impl<'a> Context<'a> {
    fn charge_steps(&self, steps: usize) -> EvalResult<'a, ()> {
        let left = self.steps.get().and_then(|left| left.checked_sub(steps));
        self.steps.set(left);
        if left.is_some() { Ok(()) } else { Err(EvalError::OutOfSteps) }
    }

    fn node(&self, node: &'a Node) -> Verdict<'a> {
        let applies = self.target(&node.target);
        if let Ok(false) = applies {
            return Verdict::NotApplicable;
        }
        let start = self.pending.borrow().len();
        let verdict = match (&node.body, applies) {
            (Body::Rule(effect, _), Err(error)) => Verdict::indeterminate(*effect, error),
            (Body::Rule(effect, condition), Ok(_)) => {
                match condition.as_ref().map_or(Ok(true), |expr| self.boolean(expr)) {
                    Ok(true) => Verdict::Decided(*effect),
                    Ok(false) => Verdict::NotApplicable,
                    Err(error) => Verdict::indeterminate(*effect, error),
                }
            }
            (Body::Combine(algorithm, children), Ok(_)) => self.combine(*algorithm, children),
            // Section 7.14: if the target fails, the children are still evaluated, to find which
            // kind of Indeterminate this is.
            (Body::Combine(algorithm, children), Err(error)) => {
                match self.combine(*algorithm, children) {
                    Verdict::Decided(effect) => Verdict::indeterminate(effect, error),
                    other => other,
                }
            }
        };
        let verdict = match verdict {
            Verdict::Decided(effect) => match self.evaluate_directives(&node.directives, effect) {
                Ok(()) => verdict,
                Err(error) => Verdict::indeterminate(effect, error),
            },
            other => other,
        };
        self.drop_overridden_directives(start, verdict);
        verdict
    }

    fn target(&self, target: &'a Target) -> EvalResult<'a, bool> {
        all(target, |any_of| any(any_of, |all_of| all(all_of, |m| self.matches(m))))
    }

    fn matches(&self, m: &'a Match) -> EvalResult<'a, bool> {
        let bag = self.lookup_attribute(&m.designator)?;
        any(bag.iter(), |value| self.call_predicate(&m.function, &[&m.literal, value]))
    }

    fn evaluate_directives(
        &self,
        directives: &'a [Directive],
        effect: Effect,
    ) -> EvalResult<'a, ()> {
        for directive in directives.iter().filter(|directive| directive.on == effect) {
            let mut assignments = Vec::new();
            for assignment in &directive.assignments {
                let names = [
                    Some(&assignment.id),
                    assignment.category.as_ref(),
                    assignment.issuer.as_ref(),
                ];
                let bytes = names.into_iter().flatten().map(String::len).sum::<usize>();
                for value in self.values(&assignment.expr)?.iter() {
                    self.charge_steps(value.steps() + (size_of::<Assignment>() + bytes) / 16)?;
                    assignments.push(Assignment {
                        id: assignment.id.clone(),
                        category: assignment.category.clone(),
                        issuer: assignment.issuer.clone(),
                        value: value.clone(),
                    });
                }
            }
            let evaluated = Obligation { id: directive.id.clone(), assignments };
            self.pending.borrow_mut().push((directive, evaluated));
        }
        Ok(())
    }

    /// Drops the pending obligations and advice from index `start` on that do not apply to
    /// `verdict`. By section 7.18, one is returned only if every level above it has the same
    /// effect.
    fn drop_overridden_directives(&self, start: usize, verdict: Verdict<'a>) {
        let mut pending = self.pending.borrow_mut();
        if pending.len() > start {
            let agrees = |on| matches!(verdict, Verdict::Decided(effect) if effect == on);
            let added = pending.split_off(start);
            pending.extend(added.into_iter().filter(|(directive, _)| agrees(directive.on)));
        }
    }
}
