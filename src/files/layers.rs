//! Reaches the layers of a path one by one, for a caller that must know which exposure answers.

use std::sync::Arc;

use voms::VoPath;

use super::Files;
use crate::{
    backend::{Meta, Track, Tracked},
    error::Result,
    namespace::ExposureRef,
    pep::{Permit, Subject},
};

impl Files {
    /// If several layers have a name, the first of them wins.
    pub fn layers(&self, subject: &Arc<Subject>, path: &VoPath) -> Result<Vec<Permit>> {
        Ok(self.route(subject, path)?.permits)
    }

    pub fn exposures_below(&self, path: &VoPath) -> Vec<ExposureRef> {
        self.pep.view(|view| {
            let below = view.tree.under(path).filter(|exposure| exposure.path != *path);
            below.map(|exposure| exposure.reference()).collect()
        })
    }

    pub async fn stat_layer(&self, layer: &Permit) -> Result<Meta> {
        Ok(self.backend(layer).stat(layer).await?.meta)
    }

    pub async fn track(&self, layer: &Permit, request: Track) -> Result<Tracked> {
        self.backend(layer).track(layer, request).await
    }
}
