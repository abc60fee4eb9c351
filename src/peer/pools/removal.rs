//! Refuses to remove a peer without which a pool's files could not be read.

use std::sync::Arc;

use voms::{Change, PeerId, Serial};

use super::PoolAdmin;
use crate::{
    error::{Kind, Result},
    mounting::shell_quote,
    namespace::Exposure,
    peer::current_peers,
    pep::Subject,
    pool::PoolStatus,
};

impl PoolAdmin {
    /// Fails if `change` removes a peer that a pool needs, or may need.
    pub async fn check_removal(&self, subject: &Arc<Subject>, change: &Change) -> Result<()> {
        let leaving = self.peers_removed_by(subject, change);
        if leaving.is_empty() {
            return Ok(());
        }
        let mut offers = self.pools.context.catalog(true).await;
        offers.retain(|(peer, _)| leaving.contains(peer));
        let offers: Vec<_> = offers.into_iter().map(|(_, card)| card.id).collect();
        let mut problems = Vec::new();
        for pool in self.current_pools() {
            if leaving.contains(&pool.peer) {
                problems.push(self.keeper_problem(&pool));
            } else if !offers.is_empty() {
                problems.extend(match self.status(subject, &pool.path).await {
                    Ok(status) => lender_problem(&status, &offers),
                    Err(error) => Some(format!(
                        "{} may need the space that is lent ({error}): first run `vofs pool drain` \
                         at its keeper, or `vofs offer withdraw` at the lender",
                        pool.path
                    )),
                });
            }
        }
        if problems.is_empty() {
            return Ok(());
        }
        Err(Kind::Conflict.because(format_args!(
            "{}; to remove at once all the same, add --force",
            problems.join("; ")
        )))
    }

    /// There are none if the authority is going to refuse the change, since its reason matters more.
    fn peers_removed_by(&self, subject: &Subject, change: &Change) -> Vec<PeerId> {
        let state = self.network.state();
        let is_admin = state.user(&subject.user).is_some_and(|user| user.is_admin(self.pep.now()));
        let is_kept = |id: PeerId| id == subject.peer || state.founder() == Some(id);
        let removed = current_peers(&state).filter(|(id, record)| match change {
            Change::EndCredentials { user, peers: true } => {
                record.user == *user && (is_admin || *user == subject.user) && !is_kept(*id)
            }
            Change::RemoveUser { user } => record.user == *user && is_admin,
            Change::RemovePeer { peer } => id == peer && (is_admin || record.user == subject.user),
            _ => false,
        });
        let removed: Vec<_> = removed.map(|(id, _)| id).collect();
        if state.founder().is_some_and(|id| removed.contains(&id)) { Vec::new() } else { removed }
    }

    /// Each pool's exposure at its newest keeper, sorted by path.
    fn current_pools(&self) -> Vec<Arc<Exposure>> {
        let all: Vec<_> = self.pep.view(|view| {
            let pools = view.tree.under(&voms::VoPath::root()).filter(|one| one.pool.is_some());
            pools.filter(|pool| view.admit(pool).is_some()).cloned().collect()
        });
        let mut current = all.clone();
        current.retain(|pool| !all.iter().any(|other| other.succeeds(pool)));
        current.sort_by(|a, b| a.path.cmp(&b.path));
        current
    }

    fn keeper_problem(&self, pool: &Exposure) -> String {
        let path = shell_quote(pool.path.as_str());
        format!(
            "{} keeps the pool {path}: first run `vofs pool standby {path} PEER` there; at PEER, run \
             `vofs pool standby {path} --accept`, `vofs pool promote {path}`, and `vofs pool drain \
             {path} BRANCH` for the old keeper's branches",
            self.pools.context.peer_name(pool.peer)
        )
    }
}

/// It assumes the worst: that a file of the weakest level has a shard on every branch that is
/// leaving or does not answer. Two branches of one peer count as two, because a peer that has taken
/// over another's folder may hold two shards of a stripe.
fn lender_problem(status: &PoolStatus, offers: &[Serial]) -> Option<String> {
    let mut commands = Vec::new();
    let mut down = 0;
    for branch in status.branches.iter().filter(|branch| branch.stored_bytes > 0) {
        if branch.offer.is_some_and(|offer| offers.contains(&offer)) {
            let path = shell_quote(status.path.as_str());
            commands.push(format!("`vofs pool drain {path} {}`", branch.number));
        } else {
            down += usize::from(branch.problem.is_some());
        }
    }
    let levels = status.rules.iter().map(|rule| rule.layout.level.tolerance());
    // A file that has yet to be migrated may have any level.
    let tolerated = levels.min().filter(|_| status.to_migrate == 0).unwrap_or(0);
    (!commands.is_empty() && commands.len() + down > tolerated).then(|| {
        format!(
            "files in the pool {} would become unreadable: first run {} at the peer of {}",
            status.path,
            commands.join(" and "),
            status.keeper.user
        )
    })
}
