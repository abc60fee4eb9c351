//! Gets a pool's status from a peer that has its key, and hides what the caller may not see.

use std::sync::Arc;

use voms::{Right, VoPath};

use super::PoolAdmin;
use crate::{
    error::{Kind, Result},
    pep::Subject,
    pool::PoolStatus,
    rpc::{RpcClient, wire::Request},
};

impl PoolAdmin {
    /// Asks the keeper, or a standby if the keeper is unreachable.
    pub async fn status(&self, subject: &Arc<Subject>, path: &VoPath) -> Result<PoolStatus> {
        let exposure = match self.exposures_at(path).into_iter().next() {
            Some(exposure) if exposure.peer != self.network.me => exposure,
            _ => return self.local_status(subject, path).await,
        };
        let ask =
            |peer| self.network.rpc.ask(peer, Some(subject), Request::PoolStatus(path.clone()));
        RpcClient::fall_back_to_standbys(&exposure, ask(exposure.peer).await, ask).await
    }

    /// The status as this peer sees it. The caller must be allowed to list the pool or to set its
    /// ACL, and is shown only the names of files that they may list.
    pub async fn local_status(&self, subject: &Arc<Subject>, path: &VoPath) -> Result<PoolStatus> {
        subject.check_manages(&self.network.state(), self.pep.now())?;
        let pool = self.find(path)?;
        let is_own = subject.user == self.own_user;
        let may_list = |path: &VoPath| is_own || self.files.rights(subject, path).has(Right::List);
        if !may_list(path)
            && !self.pep.grant(&subject.user, path, self.pep.now()).rights.has(Right::Administer)
        {
            return Err(Kind::Denied.because(format_args!("{} may not list {path}", subject.user)));
        }
        let mut status = pool.status().await?;
        status.at_risk_paths.retain(|file| {
            std::iter::successors(Some(file.clone()), VoPath::parent)
                .take_while(|ancestor| ancestor.starts_with(path))
                .all(|ancestor| may_list(&ancestor))
        });
        if !is_own {
            status.redact();
        }
        Ok(status)
    }
}
