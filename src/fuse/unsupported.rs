//! Takes the place of the FUSE front on the systems that do not have it.

use std::sync::Arc;

use super::MountSpec;
use crate::{
    error::{Cause, Result},
    peer::Peer,
};

pub enum Mounted {}

impl Mounted {
    pub async fn start(_: Arc<Peer>, _: MountSpec) -> Result<Self> {
        Err(Cause::Unsupported.because("VOFS mounts with FUSE only on Linux"))
    }

    pub fn has_ended(&self) -> bool {
        match *self {}
    }

    pub async fn settle(&self) {}

    pub async fn stop(self) {}
}
