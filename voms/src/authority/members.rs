//! Plans changes to membership: users, and their roles, passwords and peers.

use std::collections::{BTreeSet, HashSet};

use jiff::{SignedDuration, Timestamp};

use super::{Context, NewUser, Plan, leftovers};
use crate::{
    Device,
    ErrorKind::{Conflict, Denied, Invalid, NotFound},
    PeerId, Result, Role, Secret, Serial, User, UserName, password,
    state::Record,
};

const MAX_DEVICES: usize = 32;
const MAX_ROLES: usize = 256;

pub(super) fn add_roles(
    user: &mut User,
    roles: BTreeSet<Role>,
    until: Option<Timestamp>,
) -> Result<()> {
    user.roles.extend(roles.into_iter().filter(|r| *r != Role::member()).map(|r| (r, until)));
    if user.roles.len() > MAX_ROLES {
        return Err(Invalid.because(format!("a user may have at most {MAX_ROLES} roles")));
    }
    Ok(())
}

impl Plan {
    /// Gives `user` the main password `given`, or a generated one, and ends the passwords of their
    /// mounts, which they never chose to make. The caller must still add the edit that stores `user`.
    pub(super) fn set_password(&mut self, user: &mut User, given: Option<Secret>) -> Result<()> {
        let password = given.unwrap_or_else(|| {
            let generated = password::generate();
            self.outcome.passwords.insert(user.name.clone(), generated.clone());
            generated
        });
        let credential = Serial::random();
        self.hashes.push((credential, password::hash(&password)?));
        user.password = Some(credential);
        if user.devices.extract_if(.., |device| device.is_for_mount()).count() > 0 {
            let note =
                format!("{}'s mounts are signed out: unmount and mount them again", user.name);
            self.outcome.notes.push(note);
        }
        Ok(())
    }
}

pub(super) fn add(cx: &Context<'_>, users: Vec<NewUser>) -> Result<Plan> {
    cx.require_admin("add users")?;
    let mut seen = HashSet::new();
    let mut problems = Vec::new();
    for NewUser { name, password, line, .. } in &users {
        let problem = if cx.state.user(name).is_some() {
            Some(format!("{name} is a user already: use `vofs role grant` or `vofs user passwd`"))
        } else if !seen.insert(name) {
            Some(format!("{name} is listed twice"))
        } else {
            password.as_ref().and_then(|given| password::check(given).err()).map(|e| e.message)
        };
        let prefix = line.map(|line| format!("line {line}: ")).unwrap_or_default();
        if let Some(problem) = problem {
            problems.push(format!("{prefix}{problem}"));
        }
    }
    if !problems.is_empty() {
        return Err(Conflict.because(problems.join("\n")));
    }
    if users.len() > crate::classlist::MAX_USERS {
        return Err(Invalid.because("too many users for one change: split them up"));
    }
    let mut plan = Plan::default();
    for NewUser { name, roles, password, .. } in users {
        let mut user = User::new(name);
        add_roles(&mut user, roles, None)?;
        plan.set_password(&mut user, password)?;
        plan.edits.push(user.put());
    }
    plan.require_atomic("users")
}

/// Fails unless some user other than `except` is a permanent admin. An admin whose role expires
/// does not count, because the VO would later be left with none.
fn require_other_admin(cx: &Context<'_>, except: &UserName) -> Result<()> {
    if cx.state.users().any(|user| user.name != *except && user.is_permanent_admin()) {
        return Ok(());
    }
    Err(Conflict.because(format!(
        "{except} is the last admin: first run `vofs role grant USER admin` for another user"
    )))
}

pub(super) fn remove(cx: &Context<'_>, name: &UserName) -> Result<Plan> {
    cx.require_admin("remove users")?;
    let user = cx.user(name)?;
    require_other_admin(cx, name)?;
    let founder = cx.state.founder().and_then(|id| cx.state.peer(id)).map(|peer| &peer.user);
    let Some(founder) = founder.filter(|founder| *founder != name) else {
        return Err(Conflict.because(format!(
            "{name} runs the peer that hosts the authority: revoke their roles instead"
        )));
    };
    let new_holder = if cx.caller.name == *name { founder } else { &cx.caller.name };
    let leftovers = leftovers::of_users(cx.state, |other| other == name, new_holder);
    let mut plan = Plan::of([user.delete()].into_iter().chain(leftovers));
    if cx.state.claims().any(|claim| claim.holder == *name) {
        plan.outcome
            .notes
            .push(format!("{name}'s claims passed to {new_holder}: see `vofs claim list`"));
    }
    Ok(plan)
}

pub(super) fn remove_peer(cx: &Context<'_>, id: PeerId) -> Result<Plan> {
    let peer = cx
        .state
        .peer(id)
        .ok_or_else(|| NotFound.because(format!("there is no peer {id}: see `vofs peer list`")))?;
    cx.require_self_or_admin(&peer.user, "remove another user's peer")?;
    if cx.state.founder() == Some(id) {
        return Err(Conflict.because("that peer hosts the authority, and cannot be removed"));
    }
    let mut plan = Plan::default();
    if let Some(mut user) = cx.state.user(&peer.user).cloned()
        && leftovers::end_mount_password(&mut user, id)
    {
        plan.edits.push(user.put());
    }
    plan.edits.extend(leftovers::remove_peer(cx.state, id, peer));
    Ok(plan)
}

pub(super) fn set_password(
    cx: &Context<'_>,
    name: &UserName,
    given: Option<Secret>,
) -> Result<Plan> {
    cx.require_self_or_admin(name, "change another user's password")?;
    let mut user = cx.user(name)?.clone();
    let mut plan = Plan::default();
    plan.set_password(&mut user, given)?;
    plan.edits.push(user.put());
    Ok(plan)
}

pub(super) fn end_credentials(cx: &Context<'_>, name: &UserName, peers: bool) -> Result<Plan> {
    cx.require_self_or_admin(name, "end another user's credentials")?;
    let mut user = cx.user(name)?.clone();
    user.devices.clear();
    // The time must grow even if the clock has gone back.
    let after = |last: Timestamp| last.checked_add(SignedDuration::from_nanos(1)).ok();
    user.credentials_ended = user.credentials_ended.and_then(after).max(Some(cx.now));
    let mut plan = Plan::default();
    plan.set_password(&mut user, None)?;
    plan.edits.push(user.put());
    for (id, peer) in cx.state.all_peers().filter(|(_, peer)| peer.user == *name && !peer.removed) {
        if peers && id != cx.peer && cx.state.founder() != Some(id) {
            plan.edits.extend(leftovers::remove_peer(cx.state, id, peer));
        } else {
            plan.outcome.notes.push(format!(
                "the peer {id:.8} still acts as {name}: if it is lost, run `vofs peer remove {id:.8}`"
            ));
        }
    }
    Ok(plan)
}

pub(super) fn grant(
    cx: &Context<'_>,
    name: &UserName,
    role: Role,
    until: Option<Timestamp>,
) -> Result<Plan> {
    cx.require_admin("grant roles")?;
    let mut user = cx.user(name)?.clone();
    if let Some(until) = until {
        if until <= cx.now {
            return Err(
                Invalid.because(format!("{until} has passed: give a later end time for the role"))
            );
        }
        if role == Role::member() {
            return Err(Invalid
                .because("the role member cannot expire: every user is a member until removed"));
        }
        if role == Role::admin() {
            require_other_admin(cx, name)?;
        }
    }
    add_roles(&mut user, [role].into(), until)?;
    Ok(Plan::of([user.put()]))
}

pub(super) fn revoke(cx: &Context<'_>, name: &UserName, role: &Role) -> Result<Plan> {
    cx.require_admin("revoke roles")?;
    let mut user = cx.user(name)?.clone();
    if *role == Role::member() {
        return Err(
            Invalid.because("the role member cannot be revoked: use `vofs user remove` instead")
        );
    }
    if user.roles.remove(role).is_none() {
        return Err(NotFound.because(format!("{name} does not have the role {role}")));
    }
    if *role == Role::admin() {
        require_other_admin(cx, name)?;
    }
    Ok(Plan::of([user.put()]))
}

pub(super) fn add_device(cx: &Context<'_>, name: String) -> Result<Plan> {
    let mut user = cx.caller.clone();
    if name.is_empty() || name.len() > 64 || name.contains(char::is_control) {
        return Err(Invalid.because("a device's name must be one line of 1 to 64 bytes"));
    }
    if user.devices.iter().any(|device| device.name == name) {
        return Err(
            Conflict.because(format!("there is already a password named {name}: revoke it first"))
        );
    }
    if user.devices.len() >= MAX_DEVICES {
        return Err(Denied.because(format!(
            "a user may have at most {MAX_DEVICES} device passwords: revoke one first"
        )));
    }
    let id = Serial::random();
    let password = password::generate();
    user.devices.push(Device { id, name, created: cx.now });
    let mut plan = Plan::of([user.put()]);
    plan.hashes.push((id, password::quick_hash(&password)));
    plan.outcome.passwords.insert(user.name, password);
    Ok(plan)
}

pub(super) fn remove_device(cx: &Context<'_>, name: &str) -> Result<Plan> {
    let mut user = cx.caller.clone();
    user.devices.retain(|device| device.name != name && device.id.to_string() != name);
    if user.devices == cx.caller.devices {
        return Err(
            NotFound.because(format!("there is no password {name:?}: see `vofs password list`"))
        );
    }
    Ok(Plan::of([user.put()]))
}
