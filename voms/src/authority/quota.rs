//! Every peer stores the whole VO state, so no member may fill it, and all together must leave the
//! admins room to act.

use super::Context;
use crate::{ErrorKind::Denied, Result, User, VoPath};

const PER_MEMBER: usize = 8 << 20;
const ALL_MEMBERS: usize = 64 << 20;

/// Refuses to add a claim, an ACL entry or a placement to what counts against `user`.
pub(super) fn check(cx: &Context<'_>, user: &User) -> Result<()> {
    if user.is_admin(cx.now) {
        return Ok(());
    }
    let state = cx.state;
    let placements = state
        .all_peers()
        .flat_map(|(id, peer)| state.placements_of(id).map(|found| (&peer.user, &found.path)));
    let claims = state.claims().map(|claim| (&claim.holder, &claim.path));
    let entries = state.repository().entries().map(|entry| (&entry.by, &entry.folder));
    let weight = |path: &VoPath| 256 + path.as_str().len() + path.key().len();
    let (mut theirs, mut all) = (0, 0);
    for (charged, path) in placements.chain(claims).chain(entries) {
        all += weight(path);
        theirs += if *charged == user.name { weight(path) } else { 0 };
    }
    let who = match (theirs > PER_MEMBER, all > ALL_MEMBERS) {
        (true, _) => user.name.as_str(),
        (_, true) => "the VO",
        _ => return Ok(()),
    };
    Err(Denied.because(format!(
        "{who} has reached the limit on claims and ACL entries: remove some first"
    )))
}
