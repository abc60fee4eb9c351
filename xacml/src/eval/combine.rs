//! The combining algorithms of appendix C of the standard. Each stops at the first child that
//! decides the result.

use super::{Context, EvalError, Verdict};
use crate::Extended;
use crate::tree::{Algorithm, Effect, Node};

impl<'a> Context<'a> {
    pub(super) fn combine(&self, algorithm: Algorithm, children: &'a [Node]) -> Verdict<'a> {
        let mut verdicts = children.iter().map(|child| self.node(child));
        match algorithm {
            Algorithm::Overrides(winner) => overrides(winner, verdicts),
            Algorithm::Unless(winner) => {
                let won = verdicts.any(|v| matches!(v, Verdict::Decided(e) if e == winner));
                Verdict::Decided(if won { winner } else { winner.opposite() })
            }
            Algorithm::FirstApplicable => verdicts
                .find(|verdict| !matches!(verdict, Verdict::NotApplicable))
                .map_or(Verdict::NotApplicable, widen_indeterminate),
            Algorithm::OnlyOneApplicable => self.only_one_applicable(children),
            Algorithm::LegacyRuleOverrides(winner) => match overrides(winner, verdicts) {
                verdict @ Verdict::Indeterminate(kind, _) if kind == winner.into() => {
                    widen_indeterminate(verdict)
                }
                verdict => verdict,
            },
            Algorithm::LegacyPolicyDenyOverrides => overrides(
                Effect::Deny,
                verdicts.map(|verdict| match verdict {
                    Verdict::Indeterminate(..) => Verdict::Decided(Effect::Deny),
                    verdict => verdict,
                }),
            ),
            // In this legacy algorithm a Deny wins over every error. Treating each error as
            // Indeterminate{D} gives that result.
            Algorithm::LegacyPolicyPermitOverrides => widen_indeterminate(overrides(
                Effect::Permit,
                verdicts.map(|verdict| match verdict {
                    Verdict::Indeterminate(_, error) => Verdict::indeterminate(Effect::Deny, error),
                    verdict => verdict,
                }),
            )),
        }
    }

    /// Chooses by targets alone: a policy counts as applicable even if none of its rules applies.
    fn only_one_applicable(&self, children: &'a [Node]) -> Verdict<'a> {
        let mut chosen = None;
        for child in children {
            match self.target(&child.target) {
                Ok(false) => {}
                Ok(true) if chosen.is_none() => chosen = Some(child),
                Ok(true) => {
                    return Verdict::Indeterminate(Extended::Either, EvalError::SeveralApply);
                }
                Err(error) => return Verdict::Indeterminate(Extended::Either, error),
            }
        }
        chosen.map_or(Verdict::NotApplicable, |child| widen_indeterminate(self.node(child)))
    }
}

/// Implements deny-overrides if `winner` is Deny, and permit-overrides if it is Permit.
fn overrides<'a>(winner: Effect, verdicts: impl Iterator<Item = Verdict<'a>>) -> Verdict<'a> {
    let loser = winner.opposite();
    let mut saw_loser = false;
    let mut winner_error = None;
    let mut loser_error = None;
    for verdict in verdicts {
        match verdict {
            Verdict::Decided(effect) if effect == winner => return verdict,
            Verdict::Decided(_) => saw_loser = true,
            Verdict::NotApplicable => {}
            Verdict::Indeterminate(kind, error) => {
                if kind != loser.into() {
                    winner_error.get_or_insert(error);
                }
                if kind != winner.into() {
                    loser_error.get_or_insert(error);
                }
            }
        }
    }
    match (winner_error, saw_loser, loser_error) {
        (Some(error), false, None) => Verdict::indeterminate(winner, error),
        (Some(error), ..) => Verdict::Indeterminate(Extended::Either, error),
        (None, true, _) => Verdict::Decided(loser),
        (None, false, Some(error)) => Verdict::indeterminate(loser, error),
        (None, false, None) => Verdict::NotApplicable,
    }
}

/// Turns any Indeterminate into Indeterminate{DP}, for the algorithms that do not track the
/// extended kinds.
fn widen_indeterminate(verdict: Verdict<'_>) -> Verdict<'_> {
    match verdict {
        Verdict::Indeterminate(_, error) => Verdict::Indeterminate(Extended::Either, error),
        verdict => verdict,
    }
}
