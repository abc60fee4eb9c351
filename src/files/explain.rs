//! Explains a user's rights at a path, from the route and the permits that their requests would get.

use std::sync::Arc;

use futures_util::future::join_all;
use jiff::Timestamp;
use voms::{Right, Rights, User, UserName, VoPath};

use super::{
    Files,
    route::{Route, virtual_directory_error},
};
use crate::{
    backend::needs,
    error::{Kind, Result},
    namespace::Below,
    owner::rules::NO_RESERVING_IN_MERGED_FOLDER,
    pep::{Decision, Pep, Permit, Question, Ruling, Subject},
};

pub struct Explanation {
    /// The users whose exposures decide, in order of precedence.
    pub owners: Vec<UserName>,
    pub rulings: Vec<Ruling>,
}

fn is_permitted(ruling: &Ruling) -> bool {
    ruling.decision == Decision::Permit
}

impl Files {
    /// What `user` may do at `path` at the time `at`. The owners are asked on behalf of `asker`, who
    /// therefore learns nothing of files that they may not see.
    pub async fn explain(
        &self,
        asker: &Arc<Subject>,
        user: &User,
        path: &VoPath,
        at: Timestamp,
    ) -> Result<Explanation> {
        let route = self.route(&Arc::new(Subject::of_peer(user.name.clone(), self.me)), path)?;
        let layers = self.deciding_layers(asker, &route, at).await;
        let state = &self.pep.snapshot().state;
        let question = Question::about_path(state, &user.name, path);
        let ruling = |right| {
            let of_path = Pep::explain(state, question, None, right, at);
            match right {
                Right::Administer if is_permitted(&of_path) => {
                    match voms::acl_scope(state, user, Rights::of(&[right]), path, at) {
                        Ok(_) => of_path,
                        Err(refusal) => overruled(of_path, Decision::Deny, refusal.message),
                    }
                }
                Right::Administer => of_path,
                _ => match in_layers(&layers, right, at) {
                    Some(ruling) => in_folder_of(&route, right, ruling),
                    None if route.leads_to_exposures() => {
                        in_virtual_directory(path, right, of_path)
                    }
                    None => of_path,
                },
            }
        };
        Ok(Explanation {
            owners: layers.iter().map(|permit| permit.layer().owner.clone()).collect(),
            rulings: Right::ALL.map(ruling).into(),
        })
    }

    /// The layer of a file, every layer that has a part of a folder, or all that could get a new name.
    async fn deciding_layers(
        &self,
        asker: &Arc<Subject>,
        route: &Route,
        at: Timestamp,
    ) -> Vec<Permit> {
        if route.permits.len() <= 1 && route.below == Below::Nothing {
            return route.permits.clone();
        }
        let lookups = route.permits.iter().map(|permit| async move {
            (permit, self.backend(permit).stat(&permit.for_subject(asker)).await)
        });
        let mut present = join_all(lookups).await;
        present.retain(|(_, found)| !found.as_ref().is_err_and(|e| e.kind == Kind::NotFound));
        if present.is_empty() && !route.leads_to_exposures() {
            return route.permits.clone();
        }
        // A request passes over the layers in which its user may not look.
        let is_visible = |permit: &Permit| {
            needs::STAT.iter().any(|right| is_permitted(&permit.ruling(*right, at)))
        };
        match present.iter().find(|(permit, _)| is_visible(permit)) {
            Some((permit, Ok(entry))) if !entry.meta.is_folder() => vec![(*permit).clone()],
            _ => present.into_iter().map(|(permit, _)| permit.clone()).collect(),
        }
    }
}

fn overruled(ruling: Ruling, decision: Decision, reason: impl Into<String>) -> Ruling {
    Ruling { decision, reason: reason.into(), ..ruling }
}

/// A right holds if it does in any layer. Where the layers differ, the reason covers each.
fn in_layers(layers: &[Permit], right: Right, at: Timestamp) -> Option<Ruling> {
    let rulings: Vec<_> = layers.iter().map(|permit| permit.ruling(right, at)).collect();
    let best = rulings.iter().find(|ruling| is_permitted(ruling)).or(rulings.first())?.clone();
    if rulings.iter().all(|ruling| *ruling == best) {
        return Some(best);
    }
    let reasons = layers
        .iter()
        .zip(&rulings)
        .map(|(permit, ruling)| format!("in {}'s part, {}", permit.layer().owner, ruling.reason));
    Some(Ruling { reason: reasons.collect::<Vec<_>>().join("; "), ..best })
}

/// Applies what other exposures at and below the path change.
fn in_folder_of(route: &Route, right: Right, ruling: Ruling) -> Ruling {
    match (right, is_permitted(&ruling)) {
        (Right::Reserve, true) if route.permits.len() > 1 => {
            overruled(ruling, Decision::Deny, NO_RESERVING_IN_MERGED_FOLDER)
        }
        (Right::List, false) if route.leads_to_exposures() => {
            let reason = format!("{}, so only the way to other exposures is shown", ruling.reason);
            Ruling { reason, ..ruling }
        }
        _ => ruling,
    }
}

fn in_virtual_directory(path: &VoPath, right: Right, ruling: Ruling) -> Ruling {
    if right == Right::List {
        return overruled(ruling, Decision::Permit, "every member can see the way to exposures");
    }
    overruled(ruling, Decision::Deny, virtual_directory_error(path).message)
}
