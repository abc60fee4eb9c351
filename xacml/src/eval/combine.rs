//! The combining algorithms of appendix C. Each stops at the first child that settles the result.

use super::{Context, Fault, Verdict};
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
                .map_or(Verdict::NotApplicable, untracked),
            Algorithm::OnlyOneApplicable => self.only_one_applicable(children),
            Algorithm::LegacyRuleOverrides(winner) => match overrides(winner, verdicts) {
                verdict @ Verdict::Indeterminate(kind, _) if kind == winner.into() => {
                    untracked(verdict)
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
            // A Deny beats every error here, as it beats an Indeterminate{D} in 3.0.
            Algorithm::LegacyPolicyPermitOverrides => untracked(overrides(
                Effect::Permit,
                verdicts.map(|verdict| match verdict {
                    Verdict::Indeterminate(_, fault) => Verdict::failed(Effect::Deny, fault),
                    verdict => verdict,
                }),
            )),
        }
    }

    /// Goes by targets alone: a policy whose rules turn out not to apply still counts.
    fn only_one_applicable(&self, children: &'a [Node]) -> Verdict<'a> {
        let mut chosen = None;
        for child in children {
            match self.target(&child.target) {
                Ok(false) => {}
                Ok(true) if chosen.is_none() => chosen = Some(child),
                Ok(true) => return Verdict::Indeterminate(Extended::Either, Fault::SeveralApply),
                Err(fault) => return Verdict::Indeterminate(Extended::Either, fault),
            }
        }
        chosen.map_or(Verdict::NotApplicable, |child| untracked(self.node(child)))
    }
}

fn overrides<'a>(winner: Effect, verdicts: impl Iterator<Item = Verdict<'a>>) -> Verdict<'a> {
    let loser = winner.opposite();
    let (mut lost, mut might_win, mut might_lose) = (false, None, None);
    for verdict in verdicts {
        match verdict {
            Verdict::Decided(effect) if effect == winner => return verdict,
            Verdict::Decided(_) => lost = true,
            Verdict::NotApplicable => {}
            Verdict::Indeterminate(kind, fault) => {
                if kind != loser.into() {
                    might_win.get_or_insert(fault);
                }
                if kind != winner.into() {
                    might_lose.get_or_insert(fault);
                }
            }
        }
    }
    match (might_win, lost, might_lose) {
        (Some(fault), false, None) => Verdict::failed(winner, fault),
        (Some(fault), ..) => Verdict::Indeterminate(Extended::Either, fault),
        (None, true, _) => Verdict::Decided(loser),
        (None, false, Some(fault)) => Verdict::failed(loser, fault),
        (None, false, None) => Verdict::NotApplicable,
    }
}

/// The Indeterminate of an algorithm that does not track the extended kinds counts as {DP}.
fn untracked(verdict: Verdict<'_>) -> Verdict<'_> {
    match verdict {
        Verdict::Indeterminate(_, fault) => Verdict::Indeterminate(Extended::Either, fault),
        verdict => verdict,
    }
}
