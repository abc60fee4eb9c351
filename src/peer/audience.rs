//! Says in words who can open a new exposure, and how to let more in.

use voms::{Right, Role, VoPath};

use super::Peer;
use crate::{mounting::shell_quote, pep::Question};

const NAMED: usize = 5;

impl Peer {
    pub fn audience(&self, path: &VoPath) -> Vec<String> {
        let (snapshot, now, own) =
            (self.pep.snapshot(), self.clock.now(), &self.auth.own_subject.user);
        let layers = self.pep.view(|view| view.resolve(path, own).layers);
        let is_ours = |layer: &&crate::namespace::Layer| {
            layer.exposure.peer == self.rpc.me && layer.exposure.path == *path
        };
        let Some(layer) = layers.iter().find(is_ours) else { return Vec::new() };
        let others = || snapshot.state.users().map(|user| &user.name).filter(|user| *user != own);
        let sees = |user: &&_| {
            let question = Question { user, path, owner: Some(own), claim: layer.claim };
            self.pep.rights(&snapshot, question, now).has(Right::List)
        };
        let viewers: Vec<_> = others().filter(sees).map(|user| user.as_str()).collect();
        let seen = match viewers.split_at(viewers.len().min(NAMED)) {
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
            return vec![format!("{seen}: that is every member")];
        }
        let may_open = self.pep.grant(own, path, now).rights.has(Right::Administer);
        let who = match snapshot.state.claim_over(path).filter(|_| !may_open) {
            Some(claim) => format!("ask {} to run", claim.holder),
            None => "run".into(),
        };
        let (path, member) = (shell_quote(path.as_str()), Role::member());
        let advice =
            format!("to let every member read it, {who}: vofs setacl -dir {path} -acl {member} r");
        vec![seen, advice]
    }
}
