//! The shared tree, as WebDAV and the JSON API use it. Each operation resolves its path, gets
//! permits from the PEP, and picks the backend.
//!
//! A path in one exposure goes straight to its backend. The rest of this module is for folders
//! that several exposures make up.

mod explain;
mod layers;
mod listing;
mod locks;
mod mounts;
mod move_entries;
mod recent_listings;
mod route;
mod search;
mod symlinks;
mod transfer;

use std::sync::Arc;

pub use explain::Explanation;
pub use mounts::Saved;
pub use move_entries::AclEditor;
use parking_lot::Mutex;
use recent_listings::RecentListings;
use route::Route;
pub use search::Findings;
use voms::{PeerId, Right, Rights, VoPath};

use crate::{
    backend::{
        Backend, Checksum, Conditions, Content, Done, Edit, Entry, Inspection, Omissions, Opened,
        OwnerBackend, Read, Space, Write, needs,
    },
    cache::Cache,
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
    /// This is the cache, unless the peer runs with `--no-cache`.
    remote: Arc<dyn Backend>,
    cache: Arc<Cache>,
    acl_editor: Arc<dyn AclEditor>,
    recent_listings: RecentListings,
    /// The id of a mount's last save to one of this peer's own files.
    last_own_save: Mutex<Option<String>>,
}

impl Files {
    pub fn new(
        me: PeerId,
        pep: Arc<Pep>,
        local: Arc<dyn OwnerBackend>,
        pools: Arc<dyn OwnerBackend>,
        remote: Arc<dyn Backend>,
        cache: Arc<Cache>,
        acl_editor: Arc<dyn AclEditor>,
    ) -> Self {
        Self {
            me,
            pep,
            local,
            pools,
            remote,
            cache,
            acl_editor,
            recent_listings: RecentListings::new(),
            last_own_save: Mutex::default(),
        }
    }

    /// The permit for a call from another peer. This peer resolves the path itself, and serves it
    /// only if it too finds `exposure` among the path's layers.
    pub fn own_permit(
        &self,
        subject: &Arc<Subject>,
        exposure: &ExposureId,
        path: &VoPath,
    ) -> Result<Permit> {
        let is_own = |permit: &Permit| {
            let candidate = &permit.layer().exposure;
            let is_standby =
                candidate.pool.as_ref().is_some_and(|pool| pool.standbys.contains(&self.me));
            (candidate.peer == self.me || is_standby) && candidate.id() == *exposure
        };
        let permits = self.route(subject, path)?.permits;
        let is_pool = permits.iter().any(|permit| {
            let other = &permit.layer().exposure;
            other.pool.is_some() && other.path == exposure.path
        });
        permits.into_iter().find(is_own).ok_or_else(|| {
            if is_pool { Error::keeper_changed(&exposure.path) } else { Error::not_found(path) }
        })
    }

    fn backend(&self, permit: &Permit) -> &dyn Backend {
        if self.cache.has_waiting_writes(permit) {
            &*self.cache
        } else if permit.layer().exposure.peer == self.me {
            self.cache.note_served_here(permit);
            self.own_backend(permit)
        } else {
            &*self.remote
        }
    }

    /// The backend for a permit from [`Files::own_permit`].
    pub fn own_backend(&self, permit: &Permit) -> &dyn OwnerBackend {
        if permit.layer().exposure.pool.is_some() { &*self.pools } else { &*self.local }
    }

    pub async fn stat(&self, subject: &Arc<Subject>, path: &VoPath) -> Result<Entry> {
        let route = self.route(subject, path)?;
        let found = self.find(&route, needs::STAT).await.map(|(_, entry)| entry);
        match found {
            Ok(entry) if entry.meta.is_folder() || route.below != Below::Exposures => Ok(entry),
            Err(error) if error.kind == Kind::Unauthenticated => Err(error),
            _ if route.leads_to_exposures() => Ok(route.placeholder()),
            Err(error) if error.kind == Kind::Unavailable => {
                self.offline_entry(&route).ok_or(error)
            }
            found => found,
        }
    }

    /// The space on the disk that a new file in `path` would go to. A virtual directory has none.
    pub async fn space(&self, subject: &Arc<Subject>, path: &VoPath) -> Result<Space> {
        let route = self.route(subject, path)?;
        let listable = route.permits.iter().filter(|permit| permit.has(Right::List));
        let first = listable
            .min_by_key(|permit| (!permit.has(Right::Insert), permit.layer().place_in_line()));
        let permit = first.ok_or_else(|| route::virtual_directory_error(path))?;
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
        if self.is_implied_folder(&route).await {
            return Ok((
                Opened { meta: route.placeholder().meta, content: Content::Folder },
                stream_of([]),
            ));
        }
        let permit = Box::pin(self.existing_layer(&route, needs::READ)).await?;
        self.backend(&permit).read(&permit, request).await
    }

    pub async fn checksum(&self, subject: &Arc<Subject>, path: &VoPath) -> Result<Checksum> {
        let route = self.route(subject, path)?;
        if self.is_implied_folder(&route).await {
            return Err(Cause::IsFolder.because(format_args!("{path} is a folder")));
        }
        let permit = self.existing_layer(&route, needs::READ).await?;
        self.backend(&permit).checksum(&permit).await
    }

    /// A merged folder has the attributes of its first part, and the omissions of all.
    pub async fn inspect(&self, subject: &Arc<Subject>, path: &VoPath) -> Result<Inspection> {
        let route = self.route(subject, path)?;
        let mut attributes = None;
        let omissions = Omissions::default();
        let parts = self.existing_layers(&route, needs::READ).await;
        let is_virtual = |error: &Error| {
            matches!(error.kind, Kind::NotFound | Kind::Denied) && route.leads_to_exposures()
        };
        for permit in parts.or_else(|e| if is_virtual(&e) { Ok(Vec::new()) } else { Err(e) })? {
            let part = match self.backend(&permit).inspect(&permit).await {
                Err(error) if is_virtual(&error) => continue,
                part => part?,
            };
            attributes.get_or_insert(part.attributes);
            for line in part.left_out {
                omissions.add_line(line);
            }
        }
        Ok(Inspection {
            attributes: attributes.unwrap_or_default(),
            left_out: omissions.take(),
            identity: None,
        })
    }

    /// What `subject` may do at `path` in at least one of its layers. No owner is asked.
    pub fn rights(&self, subject: &Arc<Subject>, path: &VoPath) -> Rights {
        let permits = self.route(subject, path).map(|route| route.permits).unwrap_or_default();
        permits.iter().flat_map(Permit::rights).flat_map(Rights::iter).collect()
    }

    /// As [`Files::stat`], but reports the root of a drop box as a folder. The user may not stat
    /// it, so this is inferred from their rights.
    pub async fn stat_or_drop_box(&self, subject: &Arc<Subject>, path: &VoPath) -> Result<Entry> {
        let is_drop_box = |path: &VoPath| {
            let rights = self.rights(subject, path);
            !rights.has(Right::List) && needs::MAKE_FOLDER.iter().any(|right| rights.has(*right))
        };
        match self.stat(subject, path).await {
            Err(error)
                if error.kind == Kind::Denied
                    && is_drop_box(path)
                    && !path.parent().as_ref().is_some_and(is_drop_box) =>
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
        if self.is_implied_folder(&route).await {
            return Err(Cause::IsFolder.because(format_args!("{path} is a folder")));
        }
        let permit = self.target_layer(&route, needs::WRITE, None).await?;
        let done = self.backend(&permit).write(&permit, request, body).await?;
        self.recent_listings.invalidate(&permit);
        Ok(done)
    }

    pub async fn edit(
        &self,
        subject: &Arc<Subject>,
        path: &VoPath,
        conditions: Conditions,
        edit: Edit,
    ) -> Result<Done> {
        let route = self.route(subject, path)?;
        let is_implied_folder = self.is_implied_folder(&route).await;
        if matches!(edit, Edit::Lock { deep: true, .. })
            && (is_implied_folder || self.is_merged(&route, edit.needs()).await)
        {
            return Err(Kind::Denied.because(format_args!(
                "{path} is not one owner's folder, so no lock can cover all of it: lock its files instead"
            )));
        }
        let permit = match (&edit, is_implied_folder) {
            (Edit::MakeFolder, true) => {
                return Err(Cause::AlreadyExists.because(format_args!("{path} exists already")));
            }
            (_, true) if edit.deletes() => return Err(route.cannot_remove()),
            (_, false) if edit.deletes() => return self.delete(&route, conditions, edit).await,
            (_, true) => match self.find(&route, edit.needs()).await {
                Ok((permit, entry)) if entry.meta.is_folder() => permit,
                Err(error) if error.kind != Kind::NotFound => return Err(error),
                _ => return Err(route::virtual_directory_error(path)),
            },
            (_, false) if edit.may_create() => {
                self.target_layer(&route, edit.needs(), None).await?
            }
            (_, false) => self.existing_layer(&route, edit.needs()).await?,
        };
        let done = self.backend(&permit).edit(&permit, conditions, edit).await?;
        if done.created {
            self.recent_listings.invalidate(&permit);
        }
        Ok(done)
    }

    /// Whether the path is a folder of which several layers have a part.
    async fn is_merged(&self, route: &Route, rights: &[Right]) -> bool {
        route.permits.len() > 1
            && self.existing_layers(route, rights).await.is_ok_and(|parts| parts.len() > 1)
    }

    /// Asks every owner of a merged folder before any acts, so that a refusal changes nothing.
    async fn check_removal(&self, parts: &[Permit], conditions: &Conditions) -> Result<()> {
        if parts.len() <= 1 {
            return Ok(());
        }
        for (index, permit) in parts.iter().enumerate() {
            let conditions = if index == 0 { conditions.clone() } else { conditions.tokens_only() };
            self.backend(permit).edit(permit, conditions, Edit::CheckDelete).await?;
        }
        Ok(())
    }

    /// A merged folder is deleted at each of its owners.
    async fn delete(&self, route: &Route, mut conditions: Conditions, edit: Edit) -> Result<Done> {
        let parts = self.existing_layers(route, needs::DELETE).await?;
        self.check_removal(&parts, &conditions).await?;
        for (index, permit) in parts.into_iter().enumerate() {
            let deleted = self.backend(&permit).edit(&permit, conditions.clone(), edit.clone());
            unless_gone_with_earlier_part(index, deleted.await)?;
            self.recent_listings.invalidate(&permit);
            conditions = conditions.tokens_only();
        }
        Ok(Done::default())
    }
}

/// Two peers may expose one folder at one path. Its second part then goes when the first does.
fn unless_gone_with_earlier_part(index: usize, removed: Result<Done>) -> Result<()> {
    match removed {
        Err(error) if index > 0 && error.kind == Kind::NotFound => Ok(()),
        removed => removed.map(drop),
    }
}
