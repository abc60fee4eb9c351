//! Plans the removal of what a removed user or peer leaves behind.
//!
//! A removal does this at once. It is done again after each change to the state, because the merge of
//! a forked log adds what the other branch gave to that user in the meantime.

use std::collections::HashSet;

use crate::{
    AclEntry, Claim, Device, Edit, PeerId, PeerRecord, Role, User, UserName, VoState, Who,
    state::Record,
};

pub(super) fn remove_peer(state: &VoState, id: PeerId, peer: &PeerRecord) -> Vec<Edit> {
    let removed = PeerRecord { removed: true, ..peer.clone() }.put();
    [removed].into_iter().chain(state.placements_of(id).map(Record::delete)).collect()
}

/// Ends the password that `vofs mount` stored in the home of `peer`. Returns whether there was one.
pub(super) fn end_mount_password(user: &mut User, peer: PeerId) -> bool {
    let name = Device::mount_name(peer);
    user.devices.extract_if(.., |device| device.name == name).count() > 0
}

/// Removes the peers and ACL entries of each user who `is_gone`, and passes on their claims, so that
/// a later user of the same name inherits nothing.
pub(super) fn of_users(
    state: &VoState,
    is_gone: impl Fn(&UserName) -> bool,
    new_holder: &UserName,
) -> Vec<Edit> {
    let peers = state.all_peers().filter(|(_, peer)| !peer.removed && is_gone(&peer.user));
    let claims = state.claims().filter(|claim| is_gone(&claim.holder));
    let names_gone_user = |entry: &&AclEntry| {
        matches!(&entry.who, Who::User(user) if is_gone(user))
            || entry.only_on.as_ref().is_some_and(&is_gone)
    };
    peers
        .flat_map(|(id, peer)| remove_peer(state, id, peer))
        .chain(claims.map(|claim| Claim { holder: new_holder.clone(), ..claim.clone() }.put()))
        .chain(state.repository().entries().filter(names_gone_user).map(Record::delete))
        .collect()
}

/// The edits after which `state` is one that single changes could have led to.
pub(super) fn all(state: &VoState) -> Vec<Edit> {
    let founder = state.founder().and_then(|id| state.user(&state.peer(id)?.user));
    let Some(founder) = founder.filter(|_| state.fault().is_none()) else { return Vec::new() };
    let mut edits = of_users(state, |name| state.user(name).is_none(), &founder.name);
    edits.extend(second_uses_of_invitations(state));
    edits.extend(peers_of_earlier_namesakes(state));
    let removed: Vec<_> = state.all_peers().filter(|(_, peer)| peer.removed).collect();
    for user in state.users() {
        let mut settled = user.clone();
        for (id, _) in removed.iter().filter(|(_, peer)| peer.user == user.name) {
            end_mount_password(&mut settled, *id);
        }
        // Each branch may have revoked the role of the admin on whom the other relied.
        if user.name == founder.name && !state.users().any(|user| user.is_permanent_admin()) {
            settled.roles.insert(Role::admin(), None);
        }
        if settled != *user {
            edits.push(settled.put());
        }
    }
    edits
}

/// An older copy of the authority does not know that an invitation has been used.
fn second_uses_of_invitations(state: &VoState) -> Vec<Edit> {
    let mut peers: Vec<_> = state.all_peers().collect();
    peers.sort_by_key(|(id, peer)| (peer.joined, *id));
    let mut used = HashSet::new();
    peers.retain(|(_, peer)| peer.invitation.is_some_and(|id| !used.insert(id)) && !peer.removed);
    peers.into_iter().flat_map(|(id, peer)| remove_peer(state, id, peer)).collect()
}

/// An older copy of the authority may enrol a peer for a user whose name another user has by now.
fn peers_of_earlier_namesakes(state: &VoState) -> Vec<Edit> {
    let is_outdated = |peer: &PeerRecord| {
        state.user(&peer.user).zip(peer.user_id).is_some_and(|(user, id)| user.id != id)
    };
    let peers = state.all_peers().filter(|(_, peer)| !peer.removed && is_outdated(peer));
    peers.flat_map(|(id, peer)| remove_peer(state, id, peer)).collect()
}
