//! Chooses among a path's layers: the one that has an existing name, or the one that gets a new
//! name.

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

/// A path that has been resolved for one user.
pub struct Route {
    pub subject: Arc<Subject>,
    pub path: VoPath,
    /// There is one permit for each layer. If several layers have a name, the first of them wins.
    pub permits: Vec<Permit>,
    pub below: Below,
}

impl Route {
    /// Whether exposures lie below the path. An unexposed root counts too, even in an empty tree.
    pub fn leads_to_exposures(&self) -> bool {
        self.below != Below::Nothing || (self.path.is_root() && self.permits.is_empty())
    }

    /// An entry for the path that is made from the namespace alone, without asking an owner.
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

    pub fn cannot_remove(&self) -> Error {
        Kind::Denied.because(format_args!(
            "{} leads to exposures: their owners remove them with `vofs unexpose`",
            self.path
        ))
    }
}

pub fn virtual_directory_error(folder: &VoPath) -> Error {
    Kind::Denied.because(format_args!(
        "{folder} is a virtual directory, which holds no files: write inside an exposed folder, or expose one here"
    ))
}

/// The result of asking the layers for a path, one after another.
enum LayerLookup {
    /// The entry is an error if the user may not see it.
    Found(Permit, Result<Entry>),
    /// The error is that of an owner that could not be asked, or of a layer that denies access.
    Missing(Option<Error>),
}

/// Whether an operation that needs one of `rights` changes nothing.
fn is_read_only(rights: &[Right]) -> bool {
    rights.iter().any(|right| matches!(right, Right::Read | Right::List))
}

impl Files {
    pub(super) fn route(&self, subject: &Arc<Subject>, path: &VoPath) -> Result<Route> {
        let resolved = self.pep.view(|view| {
            subject.check(view.state, self.pep.now())?;
            Result::<_>::Ok(view.resolve(path, &subject.user))
        })?;
        if !subject.may_see(path) {
            return Err(Kind::Denied.because(format_args!("the token does not cover {path}")));
        }
        let permit = |layer| self.pep.permit(subject.clone(), layer, path.clone());
        let permits = resolved.layers.into_iter().map(permit).collect();
        Ok(Route { subject: subject.clone(), path: path.clone(), permits, below: resolved.below })
    }

    /// Whether exposures below make the path a folder, whatever the owners' disks have there.
    pub(super) async fn is_implied_folder(&self, route: &Route) -> bool {
        match route.below {
            Below::Yielding => !Box::pin(self.find(route, needs::STAT))
                .await
                .is_ok_and(|(_, entry)| !entry.meta.is_folder()),
            _ => route.leads_to_exposures(),
        }
    }

    async fn look_up(&self, permits: &[Permit], rights: &[Right]) -> LayerLookup {
        let mut denied = None;
        let mut unavailable = None;
        let mut has_asked = false;
        for permit in permits {
            if let Err(refusal) = permit.require_any(&[rights, needs::STAT].concat()) {
                denied.get_or_insert(refusal);
                continue;
            }
            // Another user's exposure that may hide nothing must not answer for an unreachable
            // owner.
            if unavailable.is_some()
                && permit.layer().standing == Standing::Beneath
                && permit.layer().owner != *permit.user()
            {
                continue;
            }
            has_asked = true;
            match self.backend(permit).stat(permit).await {
                Err(error) if error.kind == Kind::NotFound && permits.len() > 1 => {
                    self.recent_listings.insert(permit, None)
                }
                Err(error) if error.kind == Kind::NotFound => {}
                Err(error) if error.kind == Kind::Unavailable => {
                    match self.recent_listings.existed(permit) {
                        Some(true) => return LayerLookup::Found(permit.clone(), Err(error)),
                        Some(false) => {}
                        None if is_read_only(rights) => unavailable = unavailable.or(Some(error)),
                        None if permit.layer().standing == Standing::Beneath
                            && permit.layer() != permits[0].layer() => {}
                        // A change in a lower layer could be hidden once this owner is back.
                        None => return LayerLookup::Found(permit.clone(), Err(error)),
                    }
                }
                found => return LayerLookup::Found(permit.clone(), found),
            }
        }
        if has_asked { LayerLookup::Missing(unavailable) } else { LayerLookup::Missing(denied) }
    }

    /// The entry at the path, and the layer that it is in.
    pub(super) async fn find(&self, route: &Route, rights: &[Right]) -> Result<(Permit, Entry)> {
        match self.look_up(&route.permits, rights).await {
            LayerLookup::Found(permit, entry) => Ok((permit, entry?)),
            LayerLookup::Missing(error) => {
                Err(error.unwrap_or_else(|| Error::not_found(&route.path)))
            }
        }
    }

    /// The layer to ask about something that should exist.
    pub(super) async fn existing_layer(&self, route: &Route, rights: &[Right]) -> Result<Permit> {
        if let [only] = route.permits.as_slice() {
            return Ok(only.clone());
        }
        match self.look_up(&route.permits, rights).await {
            LayerLookup::Found(permit, _) => Ok(permit),
            LayerLookup::Missing(error) => {
                Err(error.unwrap_or_else(|| Error::not_found(&route.path)))
            }
        }
    }

    /// The layer of a file, or every layer that has a part of a folder.
    pub(super) async fn existing_layers(
        &self,
        route: &Route,
        rights: &[Right],
    ) -> Result<Vec<Permit>> {
        if route.permits.len() <= 1 {
            return Ok(vec![self.existing_layer(route, rights).await?]);
        }
        let (top, entry) = self.find(route, rights).await?;
        let mut parts = vec![top.clone()];
        if !entry.meta.is_folder() {
            return Ok(parts);
        }
        for permit in route.permits.iter().filter(|permit| !permit.layer().is(top.layer())) {
            match self.look_up(std::slice::from_ref(permit), rights).await {
                LayerLookup::Found(permit, entry) => {
                    if entry?.meta.is_folder() {
                        parts.push(permit);
                    }
                }
                LayerLookup::Missing(Some(error)) if error.kind == Kind::Unavailable => {
                    return Err(error);
                }
                LayerLookup::Missing(_) => {}
            }
        }
        Ok(parts)
    }

    /// The layer that has the name or, if the name is free, the one that gets it. That is the layer
    /// of `source` if possible, so that a renamed file stays with its owner. Otherwise it is the
    /// earliest layer that is writable.
    pub(super) async fn target_layer(
        &self,
        route: &Route,
        rights: &[Right],
        source: Option<&Permit>,
    ) -> Result<Permit> {
        let parent =
            route.path.parent().map(|parent| self.route(&route.subject, &parent)).transpose()?;
        // A folder that leads to exposures appears in listings even if no owner has it on disk.
        let virtual_parent = parent
            .filter(Route::leads_to_exposures)
            .map(|parent| virtual_directory_error(&parent.path));
        match route.permits.as_slice() {
            [] => return Err(virtual_parent.unwrap_or_else(|| no_folder(&route.path))),
            [only] if virtual_parent.is_none() || only.is_root() => return Ok(only.clone()),
            [_] => {}
            several => {
                if let LayerLookup::Found(permit, _) = self.look_up(several, rights).await {
                    return Ok(permit);
                }
            }
        }
        let mut candidates: Vec<_> =
            route.permits.iter().filter(|permit| permit.require_any(rights).is_ok()).collect();
        if candidates.is_empty() {
            return Ok(route.permits[0].clone());
        }
        candidates.sort_by_key(|permit| {
            (
                source.is_none_or(|source| !source.layer().is(permit.layer())),
                permit.layer().place_in_line(),
            )
        });
        for permit in candidates {
            let Some(folder) = permit.parent().filter(|folder| !folder.is_root()) else {
                return Ok(permit.clone());
            };
            match self.backend(&folder).stat(&folder).await {
                Ok(entry) if !entry.meta.is_folder() => {}
                Err(error) if error.kind == Kind::NotFound => {}
                Err(error)
                    if error.kind == Kind::Unavailable
                        && self.recent_listings.existed(&folder) == Some(false) => {}
                _ => return Ok(permit.clone()),
            }
        }
        Err(virtual_parent.unwrap_or_else(|| no_folder(&route.path)))
    }
}
