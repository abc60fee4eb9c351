//! Tells the user who can see into a new exposure, and how to let more members in.

use voms::{Right, Role, Scope, VoPath, VoState};

use super::Exposures;
use crate::{mounting::shell_quote, namespace::Layer, pep::Question};

const MAX_NAMED_USERS: usize = 5;
const MAX_NAMED_ENTRIES: usize = 20;

impl Exposures {
    /// Returns lines to show to the user, or none if this peer exposes nothing at `path`.
    pub fn describe_audience(&self, path: &VoPath) -> Vec<String> {
        let snapshot = self.pep.snapshot();
        let now = self.pep.now();
        let own = self.own_user();
        let layers = self.pep.view(|view| view.resolve(path, own).layers);
        let is_ours =
            |layer: &&Layer| layer.exposure.peer == self.me() && layer.exposure.path == *path;
        let Some(layer) = layers.iter().find(is_ours) else { return Vec::new() };
        let others = || snapshot.state.users().map(|user| &user.name).filter(|user| *user != own);
        let may_list = |user: &&_| {
            let question = Question { user, path, owner: Some(own), claim: layer.claim };
            self.pep.rights(&snapshot, question, now).has(Right::List)
        };
        let viewers: Vec<_> = others().filter(may_list).map(|user| user.as_str()).collect();
        let summary = match viewers.split_at(viewers.len().min(MAX_NAMED_USERS)) {
            ([], _) => format!("only you can see into {path} now"),
            (named, []) => format!("besides you, {} can see into {path} now", named.join(", ")),
            (named, rest) => {
                format!(
                    "besides you, {} and {} more can see into {path} now",
                    named.join(", "),
                    rest.len()
                )
            }
        };
        let mut lines = inherited_entries(&snapshot.state, layer);
        if !viewers.is_empty() && viewers.len() == others().count() {
            lines.push(format!("{summary}: that is every member"));
            return lines;
        }
        let may_administer = self.pep.grant(own, path, now).rights.has(Right::Administer);
        let who = match snapshot.state.claim_over(path) {
            Some(claim) if !may_administer => format!("ask {} to run", claim.holder),
            _ => "run".into(),
        };
        let path = shell_quote(path.as_str());
        let member = Role::member();
        let advice =
            format!("to let every member read it, {who}: vofs setacl -dir {path} -acl {member} r");
        lines.extend([summary, advice]);
        lines
    }
}

/// Names the ACL entries that govern the exposure or a part of it. Entries outlive the exposure for
/// which they were set, so those at and below its path may be meant for other files.
fn inherited_entries(state: &VoState, layer: &Layer) -> Vec<String> {
    let Some(claim) = layer.claim else { return Vec::new() };
    let path = &layer.exposure.path;
    let repository = state.repository();
    let above = path.ancestor_keys().flat_map(|key| repository.on(key));
    let mut entries: Vec<_> = above
        .chain(repository.below(path))
        .filter(|entry| [Scope::Admin, Scope::Claim(claim)].contains(&entry.scope))
        .filter(|entry| entry.only_on.as_ref().is_none_or(|owner| *owner == layer.owner))
        .collect();
    entries.sort_by_key(|entry| (&entry.folder, entry.negative, &entry.who));
    let more = entries.split_off(entries.len().min(MAX_NAMED_ENTRIES)).len();
    let more =
        (more > 0).then(|| format!("{path} inherits {more} more entries: see `vofs policy list`"));
    entries.into_iter().map(|entry| format!("{path} inherits {entry}")).chain(more).collect()
}
