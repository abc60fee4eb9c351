//! Tells the user who can see into a new exposure, and how to let more members in.

use voms::{Right, Role, VoPath};

use super::Exposures;
use crate::{mounting::shell_quote, namespace::Layer, pep::Question};

const MAX_NAMED_USERS: usize = 5;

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
        if !viewers.is_empty() && viewers.len() == others().count() {
            return vec![format!("{summary}: that is every member")];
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
        vec![summary, advice]
    }
}
