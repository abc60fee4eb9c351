//! Rows of the authority's log: a key, a tab, and a value.

use voms::{
    AclEntry, Right, Scope, VoState, Who,
    repository::{
        AclPolicy,
        attribute::{self as id, path_value},
    },
};
use xacml::{Decision, Request, Value};

use super::{Parser, seeds, text};

pub const RECORD: Parser = Parser {
    check: record,
    seeds: || seeds(include_str!("seeds/records.tsv").lines()),
    words: &["\\r", "\\n", "\\u0001", "\\uffff", "]]>", "&", "\u{2028}", "\u{308}", "23:59:59"],
};

fn size(state: &VoState) -> usize {
    let policies = state.repository().entries().count() + state.repository().custom().count();
    state.users().count() + state.all_peers().count() + state.claims().count() + policies
}

fn record(input: &[u8]) -> Option<()> {
    let tab = input.iter().position(|byte| *byte == b'\t')?;
    let key = text(&input[..tab])?;
    let value = &input[tab + 1..];
    let before = VoState::default();
    let mut state = before.clone();
    state.apply(key, Some(value));
    assert_eq!(size(&before), 0, "a clone is changed");

    let mut deleted = state.clone();
    deleted.apply(key, None);
    assert_eq!(deleted.fault(), None);
    if state.fault().is_some() {
        assert_eq!(size(&state), 0, "an unreadable row is partly applied");
        return None;
    }
    // No row may be skipped silently, because it might have denied something.
    assert_eq!(size(&state), usize::from(!key.starts_with("place/")));
    assert!(state.users().all(|user| state.user(&user.name) == Some(user)));
    assert!(state.claims().all(|claim| state.claim_over(&claim.path) == Some(claim)));
    for acl in state.repository().acl_policies() {
        assert_enforced(acl);
    }
    Some(())
}

/// An entry that the authority would accept must load as XACML, and decide what it says.
fn assert_enforced(acl: &AclPolicy) {
    let entry = &acl.entry;
    let (rights, effect) = if entry.negative {
        (entry.rights.rights.denying(), Decision::Deny)
    } else {
        (entry.rights.rights.granting(), Decision::Permit)
    };
    if rights.is_empty() || entry.window.as_ref().is_some_and(|window| window.check().is_err()) {
        return;
    }
    let policy = acl.policy().expect("an entry's policy loads");
    if entry.window.is_some() {
        return;
    }
    for right in Right::ALL {
        let expected = if rights.has(right) { effect } else { Decision::NotApplicable };
        assert_eq!(policy.evaluate(&request(entry, right)).decision, expected);
    }
}

fn request(entry: &AclEntry, right: Right) -> Request {
    let mut facts = vec![
        (id::ACTION, id::ACTION_ID, right.action().into()),
        (id::RESOURCE, id::FOLDERS, path_value(entry.folder.key()).into()),
        match &entry.who {
            Who::Role(role) => (id::SUBJECT, id::ROLE, role.to_string()),
            Who::User(user) => (id::SUBJECT, id::USER, user.to_string()),
        },
    ];
    if let Scope::Claim(claim) = entry.scope {
        facts.push((id::RESOURCE, id::CLAIM, claim.to_string()));
    }
    facts.extend(entry.only_on.iter().map(|owner| (id::RESOURCE, id::OWNER, owner.to_string())));
    facts.into_iter().fold(Request::default(), |request, (category, id, text)| {
        request.with(category, id, Value::String(text))
    })
}
