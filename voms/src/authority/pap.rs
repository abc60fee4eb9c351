//! The policy administration point: plans changes to ACL entries and to the custom XACML policies
//! that admins add.

use jiff::Timestamp;

use super::{Context, Plan, SetAcl, quota};
use crate::{
    AclEntry,
    ErrorKind::{Denied, Invalid, NotFound},
    Grant, ReservedRights, Result, Right, Rights, Scope, User, UserName, VoPath, VoState, Who,
    repository::{CustomPolicy, DEFAULT_NAME, PolicySource, attribute::Attribute},
    state::Record,
    zone,
};

const MAX_POLICY_BYTES: usize = 256 << 10;
const MAX_POLICIES: usize = 256;

fn scope(cx: &Context<'_>, folder: &VoPath) -> Result<Scope> {
    let rights = cx.host.rights(&cx.caller.name, folder).rights;
    acl_scope(cx.state, cx.caller, rights, folder, cx.now)
}

/// Checks that `caller`, who has `rights` on `folder`, may set ACL entries there. Returns the scope
/// that the entries get.
pub fn acl_scope(
    state: &VoState,
    caller: &User,
    rights: Rights,
    folder: &VoPath,
    now: Timestamp,
) -> Result<Scope> {
    let user = &caller.name;
    let claim = state.claim_over(folder);
    if caller.is_admin(now) {
        // Within their own claim an admin acts as an ordinary holder, so that a user with the right
        // `a` there may change the entries. The entries cover the same files either way, because no
        // claim lies below the folder and none can be made below another claim.
        let own = claim.filter(|claim| claim.holder == *user && !state.has_claim_below(folder));
        return Ok(own.map_or(Scope::Admin, |claim| Scope::Claim(claim.id)));
    }
    match claim {
        Some(claim) if rights.has(Right::Administer) => Ok(Scope::Claim(claim.id)),
        Some(claim) => Err(Denied.because(format!(
            "{user} lacks the right {} on {folder}: ask {} or an admin",
            Right::Administer,
            claim.holder
        ))),
        None => Err(Denied.because(format!(
            "nobody has claimed {folder}: expose something there first, or ask an admin"
        ))),
    }
}

pub(super) fn set_acl(cx: &Context<'_>, request: SetAcl) -> Result<Plan> {
    let scope = scope(cx, &request.folder)?;
    set_entries(cx, request, scope)
}

pub(super) fn set_claim_acl(cx: &Context<'_>, request: SetAcl) -> Result<Plan> {
    let allowed = scope(cx, &request.folder)?;
    let claim = cx.state.claim_over(&request.folder);
    let scope = claim.map_or(allowed, |claim| Scope::Claim(claim.id));
    set_entries(cx, request, scope)
}

fn set_entries(cx: &Context<'_>, request: SetAcl, scope: Scope) -> Result<Plan> {
    let SetAcl { folder, entries, negative, window } = request;
    // An entry of the first release may have a zone that is refused now, and must follow a move.
    if let Some(Err(error)) = window.as_ref().map(|window| window.check())
        && cx.state.repository().entries().all(|entry| entry.window != window)
    {
        return Err(error);
    }
    if entries.iter().any(|(_, grant)| !grant.rights.is_empty()) {
        quota::check(cx, cx.caller)?;
    }
    let mut plan = Plan::default();
    plan.outcome.notes.extend(window.as_ref().and_then(|window| zone::warning(&window.zone)));
    let roles = cx.state.roles();
    // Entries that the creator of a reserved folder sets in it must be deleted with the folder.
    let is_admin_or_holder = cx.is_admin()
        || cx.state.claim_over(&folder).is_some_and(|claim| claim.holder == cx.caller.name);
    let reservation = if is_admin_or_holder {
        None
    } else {
        cx.state.repository().reservation(folder.ancestor_keys())
    };
    let mut named = std::collections::HashSet::new();
    for (who, rights) in entries {
        if !named.insert(who.clone()) {
            return Err(
                Invalid.because(format!("{who} is named twice: give all its rights at once"))
            );
        }
        let old =
            cx.state.repository().entries_for(&folder, &who).filter(|old| old.negative == negative);
        let old: Vec<_> = old.collect();
        if let Some(admin_entry) =
            old.iter().find(|old| old.scope == Scope::Admin && !cx.is_admin())
        {
            return Err(Denied.because(format!("an admin set {admin_entry}: ask one to change it")));
        }
        let new = AclEntry {
            folder: folder.clone(),
            who,
            rights,
            negative,
            scope,
            window: window.clone(),
            by: cx.caller.name.clone(),
            reserved_at: reservation.map(|(_, owner)| owner.clone()),
            only_on: None,
        };
        if rights.rights.is_empty() {
            if old.is_empty() {
                let kind = if negative { "negative entry" } else { "entry" };
                plan.outcome.notes.push(format!("{} had no {kind} on {folder}", new.who));
            }
            plan.edits.extend(old.into_iter().map(Record::delete));
            continue;
        }
        match &new.who {
            Who::User(user) => {
                cx.user(user)?;
            }
            Who::Role(role) if roles.contains(role) => {}
            Who::Role(role) => {
                let mut note = format!("nobody has the role {role} yet");
                if role.as_str().parse().is_ok_and(|name| cx.state.user(&name).is_some()) {
                    note += &format!("; for the user, write user:{role}");
                }
                plan.outcome.notes.push(note);
            }
        }
        if rights.rights.has(Right::Reserve) && rights.reserve.is_empty() && !negative {
            return Err(Invalid.because(
                "v must list the rights that a new folder's creator gets, as in v(rwid)",
            ));
        }
        plan.edits.extend(old.into_iter().filter(|old| old.key() != new.key()).map(Record::delete));
        plan.edits.push(new.put());
    }
    plan.require_atomic("entries")
}

/// Gives `creator` their rights in a folder that they created with the reserve right. With no
/// `creator`, removes the entries of a reserved folder that no longer exists.
///
/// Only the owner's peer knows that a folder is new, so the authority trusts its report. But the
/// report must not grant more than the owner could: unless the owner may set the ACL there, the new
/// entry covers only the owner's own exposures.
pub(super) fn reserve(
    cx: &Context<'_>,
    folder: &VoPath,
    creator: Option<&UserName>,
) -> Result<Plan> {
    let owner = &cx.caller.name;
    let repository = cx.state.repository();
    // Delete the entries of any earlier folder at this path, so that they do not apply to the new
    // one.
    let stale = repository.on(folder.key()).chain(repository.below(folder));
    let stale = stale.filter(|entry| entry.reserved_at.as_ref() == Some(owner));
    let Some(creator) = creator else {
        return Ok(Plan::of(stale.map(Record::delete)));
    };
    let refused =
        || Denied.because(format!("{creator} may not reserve {folder} at {owner}'s peer"));
    let claim = cx.state.claim_over(folder).ok_or_else(refused)?;
    let ReservedRights { rights, window } = cx.host.reserved_rights(creator, folder);
    let administers = cx.host.rights(owner, folder).rights.has(Right::Administer);
    let exposes = cx.state.placements_of(cx.peer).any(|placed| folder.starts_with(&placed.path));
    if rights.is_empty() || !(administers || exposes) {
        return Err(refused());
    }
    quota::check(cx, cx.user(creator)?)?;
    let new = AclEntry {
        folder: folder.clone(),
        who: Who::User(creator.clone()),
        rights: Grant { rights, reserve: Rights::NONE },
        negative: false,
        scope: Scope::Claim(claim.id),
        window,
        by: creator.clone(),
        reserved_at: Some(owner.clone()),
        only_on: (!administers).then(|| owner.clone()),
    };
    Ok(Plan::of(stale.filter(|old| old.key() != new.key()).map(Record::delete).chain([new.put()])))
}

pub(super) fn add_policy(cx: &Context<'_>, name: String, xml: String) -> Result<Plan> {
    cx.require_admin("add policies")?;
    // Every peer uses the name as a file name.
    let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "-_".contains(c);
    if !(1..=64).contains(&name.len()) || !name.chars().all(is_allowed) {
        return Err(Invalid.because(
            "a policy's name must be 1 to 64 of the characters a-z, 0-9, - and _: \
             give one with --name",
        ));
    }
    if name == DEFAULT_NAME || name.starts_with("acl-") {
        return Err(
            Invalid.because(format!("the name {name} is reserved: give another with --name"))
        );
    }
    let others = cx.state.repository().custom().filter(|other| other.source.name != name).count();
    if serde_json::Value::from(xml.as_str()).to_string().len() > MAX_POLICY_BYTES
        || others >= MAX_POLICIES
    {
        return Err(Invalid.because(format!(
            "a VO may have at most {MAX_POLICIES} custom policies, of at most {} KiB each",
            MAX_POLICY_BYTES >> 10
        )));
    }
    let custom = CustomPolicy::compile(PolicySource { name, xml })?;
    let mut plan = Plan::of([custom.source.put()]);
    for designator in custom.policy.designators() {
        match Attribute::of(designator) {
            None => plan.outcome.notes.push(format!(
                "VOFS supplies no attribute {} of that category and type",
                designator.id
            )),
            Some(
                Attribute::LocalTime(name)
                | Attribute::LocalDate(name)
                | Attribute::LocalWeekday(name),
            ) => {
                zone::check(name)?;
                plan.outcome.notes.extend(zone::warning(name));
            }
            Some(_) => {}
        }
    }
    plan.outcome.notes.dedup();
    Ok(plan)
}

pub(super) fn remove_policy(cx: &Context<'_>, name: &str) -> Result<Plan> {
    cx.require_admin("remove policies")?;
    let found = cx.state.repository().custom().find(|custom| custom.source.name == name);
    let custom = found.ok_or_else(|| {
        NotFound.because(format!(
            "no admin added a policy {name:?}: see `vofs policy list`; \
             to remove an ACL entry, use `vofs setacl`"
        ))
    })?;
    Ok(Plan::of([custom.source.delete()]))
}
