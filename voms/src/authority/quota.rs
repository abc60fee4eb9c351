//! Limits how much each member can add to the VO state.
//!
//! Every peer stores the whole state. So no one member may fill it, and all members together must
//! leave room for the admins to make changes.

use super::Context;
use crate::{ErrorKind::Denied, Result, User, VoPath};

const MAX_BYTES_PER_MEMBER: usize = 8 << 20;
const MAX_TOTAL_BYTES: usize = 64 << 20;

/// Fails if `user` or the VO is over the quota for claims, ACL entries and placements. Admins are
/// exempt.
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
    let estimated_bytes = |path: &VoPath| 256 + path.as_str().len() + path.key().len();
    let mut user_bytes = 0;
    let mut total_bytes = 0;
    for (charged_to, path) in placements.chain(claims).chain(entries) {
        total_bytes += estimated_bytes(path);
        if *charged_to == user.name {
            user_bytes += estimated_bytes(path);
        }
    }
    let who = if user_bytes > MAX_BYTES_PER_MEMBER {
        user.name.as_str()
    } else if total_bytes > MAX_TOTAL_BYTES {
        "the VO"
    } else {
        return Ok(());
    };
    Err(Denied.because(format!(
        "{who} has reached the limit on claims and ACL entries: remove some first"
    )))
}
