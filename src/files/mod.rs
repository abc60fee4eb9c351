//! The shared tree as a front sees it: resolves a path, passes the PEP, and picks the backend.
//!
//! A path in one exposure goes straight to its backend. The rest of this module is for folders
//! that several exposures make up.

mod last_known;
mod listing;
mod route;
mod search;
mod transfer;

use std::sync::Arc;

use last_known::LastKnown;
use route::Route;
pub use search::Findings;
use voms::{PeerId, Right, Rights, VoPath};

use crate::{
    backend::{
        Backend, Checksum, Conditions, Content, Done, Edit, Entry, Opened, OwnerBackend, Read,
        Space, Write, needs,
    },
    error::{Cause, Error, Kind, Result},
    namespace::{Below, ExposureId},
    pep::{Pep, Permit, Subject},
    streams::{ByteStream, stream_of},
};

pub struct Files {
    me: PeerId,
    pep: Arc<Pep>,
    local: Arc<dyn OwnerBackend>,
    pools: Arc<dyn OwnerBackend>,
    remote: Arc<dyn Backend>,
    last_known: LastKnown,
}

impl Files {
    pub fn new(
        me: PeerId,
        pep: Arc<Pep>,
        local: Arc<dyn OwnerBackend>,
        pools: Arc<dyn OwnerBackend>,
        remote: Arc<dyn Backend>,
    ) -> Self {
        Self { me, pep, local, pools, remote, last_known: LastKnown::new() }
    }

    /// The permit for a call from another peer. The owner resolves the path for itself, and serves
    /// it only if `exposure` is one of its layers here too.
    pub fn own_permit(
        &self,
        subject: &Arc<Subject>,
        exposure: &ExposureId,
        path: &VoPath,
    ) -> Result<Permit> {
        let is_own = |permit: &Permit| {
            let found = &permit.layer().exposure;
            let stands_by =
                found.pool.as_ref().is_some_and(|mark| mark.standbys.contains(&self.me));
            (found.peer == self.me || stands_by) && found.id() == *exposure
        };
        self.route(subject, path)?
            .permits
            .into_iter()
            .find(is_own)
            .ok_or_else(|| Error::not_found(path))
    }

    fn backend(&self, permit: &Permit) -> &dyn Backend {
        if permit.layer().exposure.peer == self.me {
            self.own_backend(permit)
        } else {
            &*self.remote
        }
    }

    /// For a permit from [`Files::own_permit`].
    pub fn own_backend(&self, permit: &Permit) -> &dyn OwnerBackend {
        if permit.layer().exposure.pool.is_some() { &*self.pools } else { &*self.local }
    }

    pub async fn stat(&self, subject: &Arc<Subject>, path: &VoPath) -> Result<Entry> {
        let route = self.route(subject, path)?;
        let found = self.find(&route, needs::STAT).await.map(|(_, entry)| entry);
        match found {
            Ok(entry) if entry.meta.is_folder() || route.below != Below::Exposures => Ok(entry),
            Err(error) if error.kind == Kind::Unauthenticated => Err(error),
            _ if route.leads_down() => Ok(route.placeholder()),
            Err(error) if error.kind == Kind::Unavailable => self.stand_in(&route).ok_or(error),
            found => found,
        }
    }

    /// Of the disk that a new file in `path` would go to. A virtual directory has none.
    pub async fn space(&self, subject: &Arc<Subject>, path: &VoPath) -> Result<Space> {
        let route = self.route(subject, path)?;
        let open = route.permits.iter().filter(|permit| permit.has(Right::List));
        let first = open.min_by_key(|p| (!p.has(Right::Insert), p.layer().place_in_line()));
        let permit = first.ok_or_else(|| route::is_virtual(path))?;
        self.backend(permit).space(permit).await
    }

    pub async fn read(
        &self,
        subject: &Arc<Subject>,
        path: &VoPath,
        request: Read,
    ) -> Result<(Opened, ByteStream)> {
        let route = self.route(subject, path)?;
        if let ([only], Below::Nothing) = (route.permits.as_slice(), route.below) {
            return self.backend(only).read(only, request).await;
        }
        if self.is_junction(&route).await {
            return Ok((
                Opened { meta: route.placeholder().meta, content: Content::Folder },
                stream_of([]),
            ));
        }
        let permit = Box::pin(self.holder(&route, needs::READ)).await?;
        self.backend(&permit).read(&permit, request).await
    }

    pub async fn checksum(&self, subject: &Arc<Subject>, path: &VoPath) -> Result<Checksum> {
        let route = self.route(subject, path)?;
        if self.is_junction(&route).await {
            return Err(Cause::IsFolder.because(format_args!("{path} is a folder")));
        }
        let permit = self.holder(&route, needs::READ).await?;
        self.backend(&permit).checksum(&permit).await
    }

    /// What `subject` may do at `path` in at least one of its layers. No owner is asked.
    pub fn rights(&self, subject: &Arc<Subject>, path: &VoPath) -> Rights {
        let permits = self.route(subject, path).map(|route| route.permits).unwrap_or_default();
        permits.iter().flat_map(Permit::rights).flat_map(Rights::iter).collect()
    }

    /// As [`Files::stat`], but the top of a drop box, which may not be looked at, is a folder by its rights.
    pub async fn stat_or_drop_box(&self, subject: &Arc<Subject>, path: &VoPath) -> Result<Entry> {
        let only_takes = |path: &VoPath| {
            let rights = self.rights(subject, path);
            !rights.has(Right::List) && needs::MAKE_FOLDER.iter().any(|right| rights.has(*right))
        };
        match self.stat(subject, path).await {
            Err(error)
                if error.kind == Kind::Denied
                    && only_takes(path)
                    && !path.parent().as_ref().is_some_and(only_takes) =>
            {
                Ok(self.route(subject, path)?.placeholder())
            }
            found => found,
        }
    }

    pub async fn write(
        &self,
        subject: &Arc<Subject>,
        path: &VoPath,
        request: Write,
        body: ByteStream,
    ) -> Result<Done> {
        let route = self.route(subject, path)?;
        if self.is_junction(&route).await {
            return Err(Cause::IsFolder.because(format_args!("{path} is a folder")));
        }
        let permit = self.target(&route, needs::WRITE, None).await?;
        self.backend(&permit)
            .write(&permit, request, body)
            .await
            .inspect(|_| self.last_known.forget(&permit))
    }

    pub async fn edit(
        &self,
        subject: &Arc<Subject>,
        path: &VoPath,
        conditions: Conditions,
        edit: Edit,
    ) -> Result<Done> {
        let route = self.route(subject, path)?;
        let is_junction = self.is_junction(&route).await;
        if matches!(edit, Edit::Lock { deep: true, .. })
            && (is_junction || self.is_merged(&route, edit.needs()).await)
        {
            return Err(Kind::Denied.because(format_args!(
                "{path} is not one owner's folder, so no lock can cover all of it"
            )));
        }
        let permit = match (&edit, is_junction) {
            (Edit::MakeFolder, true) => {
                return Err(Cause::AlreadyExists.because(format_args!("{path} exists already")));
            }
            (Edit::Delete { .. }, true) => return Err(route.must_stay()),
            (Edit::Delete { .. }, false) => return self.delete(&route, conditions, edit).await,
            (_, true) => match self.find(&route, edit.needs()).await {
                Ok((permit, entry)) if entry.meta.is_folder() => permit,
                Err(error) if error.kind != Kind::NotFound => return Err(error),
                _ => return Err(route::is_virtual(path)),
            },
            (_, false) if edit.may_create() => self.target(&route, edit.needs(), None).await?,
            (_, false) => self.holder(&route, edit.needs()).await?,
        };
        let done = self.backend(&permit).edit(&permit, conditions, edit).await?;
        if done.created {
            self.last_known.forget(&permit);
        }
        Ok(done)
    }

    async fn is_merged(&self, route: &Route, rights: &[Right]) -> bool {
        route.permits.len() > 1
            && self.parts(route, rights).await.is_ok_and(|parts| parts.len() > 1)
    }

    /// Asks every owner of a merged folder before any acts, so that a refusal changes nothing.
    async fn check_removal(&self, parts: &[Permit], conditions: &Conditions) -> Result<()> {
        for (at, permit) in parts.iter().enumerate().filter(|_| parts.len() > 1) {
            let conditions = if at == 0 { conditions.clone() } else { conditions.tokens_only() };
            self.backend(permit).edit(permit, conditions, Edit::CheckDelete).await?;
        }
        Ok(())
    }

    /// A merged folder goes at each of its owners.
    async fn delete(&self, route: &Route, mut conditions: Conditions, edit: Edit) -> Result<Done> {
        let parts = self.parts(route, needs::DELETE).await?;
        self.check_removal(&parts, &conditions).await?;
        for permit in parts {
            self.backend(&permit).edit(&permit, conditions.clone(), edit.clone()).await?;
            self.last_known.forget(&permit);
            conditions = conditions.tokens_only();
        }
        Ok(Done::default())
    }
}
