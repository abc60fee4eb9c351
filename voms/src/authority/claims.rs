//! Plans changes to claims. The first user to expose something at a free path gets the claim on it.

use super::{Context, Plan, quota};
use crate::{
    Claim,
    ErrorKind::{Denied, NotFound},
    Placement, Result, Right, Scope, Serial, UserName, VoPath,
    state::Record,
};

pub(super) fn place(cx: &Context<'_>, path: VoPath, stamp: u64) -> Result<Plan> {
    let user = &cx.caller.name;
    let (claim, edit) = match cx.state.claim_over(&path) {
        Some(claim) if claim.holder == *user => (claim.clone(), None),
        Some(claim) => {
            if !cx.host.rights(user, &path).rights.has(Right::Insert) {
                return Err(Denied.because(claim.refusal(user, &path)));
            }
            quota::check(cx, cx.caller)?;
            let is_recorded = cx.state.placement(cx.peer, &path, stamp).is_some();
            let placement = Placement { peer: cx.peer, path, stamp, at: cx.now };
            let edit = if is_recorded { None } else { Some(placement.put()) };
            (claim.clone(), edit)
        }
        None => {
            if path.is_root() {
                cx.require_admin("claim /")?;
            }
            quota::check(cx, cx.caller)?;
            let claim = Claim { id: Serial::random(), path, holder: user.clone(), since: cx.now };
            (claim.clone(), Some(claim.put()))
        }
    };
    let mut plan = Plan::of(edit);
    plan.outcome.claim = Some(claim);
    Ok(plan)
}

pub(super) fn unplace(cx: &Context<'_>, path: &VoPath, stamp: u64) -> Plan {
    Plan::of(cx.state.placement(cx.peer, path, stamp).map(Record::delete))
}

/// Finds the claim at exactly `path`, and checks that the caller is its holder or an admin.
fn claim_to_change<'a>(cx: &Context<'a>, path: &VoPath) -> Result<&'a Claim> {
    let claim = cx.state.claim_over(path).filter(|claim| claim.path == *path).ok_or_else(|| {
        NotFound.because(format!("there is no claim at {path}: see `vofs claim list`"))
    })?;
    cx.require_self_or_admin(&claim.holder, "change another user's claim")?;
    Ok(claim)
}

pub(super) fn release(cx: &Context<'_>, path: &VoPath) -> Result<Plan> {
    let claim = claim_to_change(cx, path)?;
    let entries = cx.state.repository().entries().filter(|e| e.scope == Scope::Claim(claim.id));
    let mut plan = Plan::of([claim.delete()].into_iter().chain(entries.map(Record::delete)));
    if let Some(outer) = path.parent().and_then(|parent| cx.state.claim_over(&parent)) {
        plan.outcome.notes.push(format!(
            "{path} now falls under {}'s claim on {}, so what was exposed there \
             is no longer in the shared tree",
            outer.holder, outer.path
        ));
    }
    Ok(plan)
}

pub(super) fn transfer(cx: &Context<'_>, path: &VoPath, holder: UserName) -> Result<Plan> {
    let claim = claim_to_change(cx, path)?;
    quota::check(cx, cx.user(&holder)?)?;
    let mut plan = Plan::of([Claim { holder, ..claim.clone() }.put()]);
    plan.outcome.notes.push(format!(
        "{}'s exposures under {path} now stay in the shared tree \
         only while that user has the right i (insert) there",
        claim.holder
    ));
    Ok(plan)
}

impl Claim {
    /// The error message for a `user` who may not expose at `path`, which is under this claim.
    pub fn refusal(&self, user: &UserName, path: &VoPath) -> String {
        format!(
            "{} is claimed by {}: choose another path, or ask for `vofs setacl -dir {path} -acl user:{user} i`",
            self.path, self.holder
        )
    }
}
