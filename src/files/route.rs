//! Which of a path's layers has a name, and which gets a new one.

use std::sync::Arc;

use voms::{Right, VoPath};

use super::Files;
use crate::{
    backend::{Entry, needs},
    error::{Error, Kind, Result},
    namespace::{Below, NodeKind, Standing},
    owner::no_folder,
    pep::{Permit, Subject},
};

pub struct Route {
    pub subject: Arc<Subject>,
    pub path: VoPath,
    /// One for each layer, in the order in which a clash of names is settled.
    pub permits: Vec<Permit>,
    pub below: Below,
}

impl Route {
    /// Whether the path is on the way to an exposure. The root always is.
    pub fn leads_down(&self) -> bool {
        self.below != Below::Nothing || (self.path.is_root() && self.permits.is_empty())
    }

    /// The path as the namespace alone knows it.
    pub fn placeholder(&self) -> Entry {
        match self
            .permits
            .iter()
            .find(|permit| permit.is_root())
            .map(|permit| &permit.layer().exposure)
        {
            Some(exposure) => Entry::placeholder(&self.path, exposure.kind, exposure.stamp),
            None => Entry::placeholder(&self.path, NodeKind::Folder, 0),
        }
    }

    pub fn must_stay(&self) -> Error {
        Kind::Denied.because(format_args!(
            "{} leads to exposures: their owners remove them with `vofs unexpose`",
            self.path
        ))
    }
}

pub fn is_virtual(folder: &VoPath) -> Error {
    Kind::Denied.because(format_args!(
        "{folder} is a virtual directory, which holds no files: write inside an exposed folder, or expose one here"
    ))
}

/// What asking the layers in turn found.
enum Search {
    /// The entry is an error if the user may not see it.
    Found(Permit, Result<Entry>),
    /// With the error of an owner that could not be asked, or of a layer that is closed to the user.
    Missing(Option<Error>),
}

/// Whether an operation that needs one of `rights` only looks.
fn is_looking(rights: &[Right]) -> bool {
    rights.iter().any(|right| matches!(right, Right::Read | Right::List))
}

impl Files {
    pub(super) fn route(&self, subject: &Arc<Subject>, path: &VoPath) -> Result<Route> {
        let resolved = self.pep.view(|view| {
            subject.check(view.state, self.pep.now()).map(|()| view.resolve(path, &subject.user))
        })?;
        if !subject.may_see(path) {
            return Err(Kind::Denied.because(format_args!("the token does not cover {path}")));
        }
        let permit = |layer| self.pep.permit(subject.clone(), layer, path.clone());
        let permits = resolved.layers.into_iter().map(permit).collect();
        Ok(Route { subject: subject.clone(), path: path.clone(), permits, below: resolved.below })
    }

    /// Whether exposures below make the path a folder, whatever the owners' disks have there.
    pub(super) async fn is_junction(&self, route: &Route) -> bool {
        match route.below {
            Below::Yielding => !Box::pin(self.find(route, needs::STAT))
                .await
                .is_ok_and(|(_, entry)| !entry.meta.is_folder()),
            _ => route.leads_down(),
        }
    }

    async fn search(&self, permits: &[Permit], rights: &[Right]) -> Search {
        let (mut closed, mut away) = (None, None);
        let mut asked = false;
        for permit in permits {
            if let Err(refusal) = permit.require_any(&[rights, needs::STAT].concat()) {
                closed.get_or_insert(refusal);
                continue;
            }
            // An exposure that may hide nothing does not stand in for an owner who is away.
            if away.is_some()
                && permit.layer().standing == Standing::Beneath
                && permit.layer().owner != *permit.user()
            {
                continue;
            }
            asked = true;
            match self.backend(permit).stat(permit).await {
                Err(error) if error.kind == Kind::NotFound && permits.len() > 1 => {
                    self.last_known.insert(permit, None)
                }
                Err(error) if error.kind == Kind::NotFound => {}
                Err(error) if error.kind == Kind::Unavailable => {
                    match self.last_known.has(permit) {
                        Some(true) => return Search::Found(permit.clone(), Err(error)),
                        Some(false) => {}
                        None if is_looking(rights) => away = away.or(Some(error)),
                        None if permit.layer().standing == Standing::Beneath
                            && permit.layer() != permits[0].layer() => {}
                        // What is changed further down would be hidden once this owner is back.
                        None => return Search::Found(permit.clone(), Err(error)),
                    }
                }
                found => return Search::Found(permit.clone(), found),
            }
        }
        Search::Missing(away.or(closed.filter(|_| !asked)))
    }

    /// The entry at the path, and the layer that it is in.
    pub(super) async fn find(&self, route: &Route, rights: &[Right]) -> Result<(Permit, Entry)> {
        match self.search(&route.permits, rights).await {
            Search::Found(permit, entry) => Ok((permit, entry?)),
            Search::Missing(error) => Err(error.unwrap_or_else(|| Error::not_found(&route.path))),
        }
    }

    /// The layer to ask about something that should exist.
    pub(super) async fn holder(&self, route: &Route, rights: &[Right]) -> Result<Permit> {
        if let [only] = route.permits.as_slice() {
            return Ok(only.clone());
        }
        match self.search(&route.permits, rights).await {
            Search::Found(permit, _) => Ok(permit),
            Search::Missing(error) => Err(error.unwrap_or_else(|| Error::not_found(&route.path))),
        }
    }

    /// The layer of a file, or every layer that has a part of a folder.
    pub(super) async fn parts(&self, route: &Route, rights: &[Right]) -> Result<Vec<Permit>> {
        if route.permits.len() <= 1 {
            return Ok(vec![self.holder(route, rights).await?]);
        }
        let (top, entry) = self.find(route, rights).await?;
        let mut parts = vec![top.clone()];
        let others = route
            .permits
            .iter()
            .filter(|permit| entry.meta.is_folder() && !permit.layer().is(top.layer()));
        for permit in others {
            match self.search(std::slice::from_ref(permit), rights).await {
                Search::Found(permit, entry) => {
                    parts.extend(entry?.meta.is_folder().then_some(permit))
                }
                Search::Missing(Some(error)) if error.kind == Kind::Unavailable => {
                    return Err(error);
                }
                Search::Missing(_) => {}
            }
        }
        Ok(parts)
    }

    /// The layer that has the name or, if it is free, the one that gets it: that of `source` if it
    /// can, so that a rename leaves a file with its owner, or else the earliest that is writable.
    pub(super) async fn target(
        &self,
        route: &Route,
        rights: &[Right],
        source: Option<&Permit>,
    ) -> Result<Permit> {
        let parent =
            route.path.parent().map(|parent| self.route(&route.subject, &parent)).transpose()?;
        // A folder that leads to exposures shows in listings even if no owner has it on disk.
        let virtual_parent =
            parent.filter(Route::leads_down).map(|parent| is_virtual(&parent.path));
        match route.permits.as_slice() {
            [] => return Err(virtual_parent.unwrap_or_else(|| no_folder(&route.path))),
            [only] if virtual_parent.is_none() || only.is_root() => return Ok(only.clone()),
            [_] => {}
            several => {
                if let Search::Found(permit, _) = self.search(several, rights).await {
                    return Ok(permit);
                }
            }
        }
        let mut line: Vec<_> =
            route.permits.iter().filter(|permit| permit.require_any(rights).is_ok()).collect();
        if line.is_empty() {
            return Ok(route.permits[0].clone());
        }
        line.sort_by_key(|permit| {
            (
                source.is_none_or(|source| !source.layer().is(permit.layer())),
                permit.layer().place_in_line(),
            )
        });
        for permit in line {
            let Some(folder) = permit.parent().filter(|folder| !folder.is_root()) else {
                return Ok(permit.clone());
            };
            match self.backend(&folder).stat(&folder).await {
                Ok(entry) if !entry.meta.is_folder() => {}
                Err(error) if error.kind == Kind::NotFound => {}
                Err(error)
                    if error.kind == Kind::Unavailable
                        && self.last_known.has(&folder) == Some(false) => {}
                _ => return Ok(permit.clone()),
            }
        }
        Err(virtual_parent.unwrap_or_else(|| no_folder(&route.path)))
    }
}
