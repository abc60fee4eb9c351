//! Evaluation of rules, policies and policy sets, after section 7 of the standard.

mod bags;
mod combine;
mod expression;
mod fault;
mod higher_order;
mod logic;

use std::cell::{Cell, RefCell};

use crate::error::one_line;
use crate::tree::{Body, Directive, Effect, Match, Node, Target};
use crate::{Assignment, Attributes, Decision, Extended, Obligation, Outcome, limits};
use fault::Fault;
use logic::{all, any};

type Eval<'a, T> = Result<T, Fault<'a>>;

#[derive(Copy, Clone)]
enum Verdict<'a> {
    Decided(Effect),
    NotApplicable,
    Indeterminate(Extended, Fault<'a>),
}

impl<'a> Verdict<'a> {
    /// `fault` got in the way of what could only have been `effect`.
    fn failed(effect: Effect, fault: Fault<'a>) -> Verdict<'a> {
        Verdict::Indeterminate(effect.into(), fault)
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
    /// `None` once they have run out.
    steps: Cell<Option<usize>>,
    /// The obligations and advice of nodes that no ancestor has yet overruled.
    pending: RefCell<Vec<(&'a Directive, Obligation)>>,
}

pub fn evaluate(root: &Node, attributes: &dyn Attributes) -> Outcome {
    let steps = Cell::new(Some(limits::STEPS));
    let context = Context { attributes, steps, pending: RefCell::default() };
    let mut verdict = context.node(root);
    let mut pending = context.pending.take();
    // permit-unless-deny ignores errors, so a request could otherwise starve a Deny rule of steps.
    if context.steps.get().is_none() {
        verdict = Verdict::Indeterminate(Extended::Either, Fault::OutOfSteps);
        pending.clear();
    }
    let (decision, failure) = match verdict {
        Verdict::Decided(Effect::Permit) => (Decision::Permit, None),
        Verdict::Decided(Effect::Deny) => (Decision::Deny, None),
        Verdict::NotApplicable => (Decision::NotApplicable, None),
        Verdict::Indeterminate(extended, fault) => {
            (Decision::Indeterminate, Some((extended, one_line(&fault.to_string()))))
        }
    };
    let mut outcome = Outcome { decision, obligations: Vec::new(), advice: Vec::new(), failure };
    for (directive, fulfilled) in pending {
        let list = if directive.binding { &mut outcome.obligations } else { &mut outcome.advice };
        list.push(fulfilled);
    }
    outcome
}

impl<'a> Context<'a> {
    fn spend(&self, steps: usize) -> Eval<'a, ()> {
        let left = self.steps.get().and_then(|left| left.checked_sub(steps));
        self.steps.set(left);
        left.map(drop).ok_or(Fault::OutOfSteps)
    }

    fn node(&self, node: &'a Node) -> Verdict<'a> {
        let applies = self.target(&node.target);
        if let Ok(false) = applies {
            return Verdict::NotApplicable;
        }
        let mark = self.pending.borrow().len();
        let verdict = match (&node.body, applies) {
            (Body::Rule(effect, _), Err(fault)) => Verdict::failed(*effect, fault),
            (Body::Rule(effect, condition), Ok(_)) => {
                match condition.as_ref().map_or(Ok(true), |expr| self.boolean(expr)) {
                    Ok(true) => Verdict::Decided(*effect),
                    Ok(false) => Verdict::NotApplicable,
                    Err(fault) => Verdict::failed(*effect, fault),
                }
            }
            (Body::Combine(algorithm, children), Ok(_)) => self.combine(*algorithm, children),
            // Section 7.14: the children still tell what the decision could have been.
            (Body::Combine(algorithm, children), Err(fault)) => {
                match self.combine(*algorithm, children) {
                    Verdict::Decided(effect) => Verdict::failed(effect, fault),
                    other => other,
                }
            }
        };
        let verdict = match verdict {
            Verdict::Decided(effect) => match self.fulfil(&node.directives, effect) {
                Ok(()) => verdict,
                Err(fault) => Verdict::failed(effect, fault),
            },
            other => other,
        };
        self.keep_agreeing(mark, verdict);
        verdict
    }

    fn target(&self, target: &'a Target) -> Eval<'a, bool> {
        all(target, |any_of| any(any_of, |all_of| all(all_of, |m| self.matches(m))))
    }

    fn matches(&self, m: &'a Match) -> Eval<'a, bool> {
        let bag = self.designate(&m.designator)?;
        any(bag.iter(), |value| self.holds(&m.function, &[&m.literal, value]))
    }

    fn fulfil(&self, directives: &'a [Directive], effect: Effect) -> Eval<'a, ()> {
        for directive in directives.iter().filter(|directive| directive.on == effect) {
            let mut assignments = Vec::new();
            for a in &directive.assignments {
                let names = [Some(&a.id), a.category.as_ref(), a.issuer.as_ref()];
                let bytes = names.into_iter().flatten().map(String::len).sum::<usize>();
                for value in self.values(&a.expr)?.iter() {
                    self.spend(value.steps() + (size_of::<Assignment>() + bytes) / 16)?;
                    assignments.push(Assignment {
                        id: a.id.clone(),
                        category: a.category.clone(),
                        issuer: a.issuer.clone(),
                        value: value.clone(),
                    });
                }
            }
            let fulfilled = Obligation { id: directive.id.clone(), assignments };
            self.pending.borrow_mut().push((directive, fulfilled));
        }
        Ok(())
    }

    /// Section 7.18: an obligation survives only while every level above it has its effect.
    fn keep_agreeing(&self, mark: usize, verdict: Verdict<'a>) {
        let mut pending = self.pending.borrow_mut();
        if pending.len() > mark {
            let agrees = |on| matches!(verdict, Verdict::Decided(effect) if effect == on);
            let added = pending.split_off(mark);
            pending.extend(added.into_iter().filter(|(directive, _)| agrees(directive.on)));
        }
    }
}
