//! Makes, removes and renames the names in folders.

use std::sync::Arc;

use fuser::Errno;
use voms::VoPath;

use super::{
    attributes::Attributes,
    inodes::Ino,
    open_file::OpenFile,
    tree::{Answer, Tree},
};
use crate::{
    backend::{Conditions, Edit, Meta, Patch, Tags, Transfer, needs},
    error::{Kind, Result},
    namespace::NodeKind,
};

/// Limits a change to the file that was just seen, so that it never hits a folder in its place.
fn only(meta: &Meta) -> Conditions {
    let matches = meta.etag.map(|etag| Tags::These(vec![etag.to_string()]));
    Conditions { matches, ..Conditions::default() }
}

impl Tree {
    async fn edit(
        &self,
        path: &VoPath,
        conditions: Conditions,
        edit: Edit,
    ) -> Result<Option<Meta>> {
        self.note_change();
        Ok(self.files().edit(&self.subject, path, conditions, edit).await?.meta)
    }

    async fn meta_at(&self, path: &VoPath) -> Result<Option<Meta>> {
        match self.files().stat(&self.subject, path).await {
            Err(error) if error.kind == Kind::NotFound => Ok(None),
            found => Ok(Some(found?.meta)),
        }
    }

    fn open_file_at(&self, parent: Ino, name: &str) -> Option<Arc<OpenFile>> {
        let ino = self.inodes.lock().child(parent, name)?;
        self.open_file(ino)
    }

    pub async fn make_folder(&self, parent: Ino, name: &str, mode: u16) -> Answer<Attributes> {
        let _renames = self.renames.read().await;
        let path = self.changeable_path(parent, name)?;
        let made = self.edit(&path, Conditions::default(), Edit::MakeFolder).await?;
        let mut meta =
            made.unwrap_or(Meta::blank(NodeKind::Folder, self.peer.clock.now().as_second()));
        let may_patch = self.files().rights(&self.subject, &path).has(voms::Right::Write);
        if meta.mode_or_default() != mode && may_patch {
            let patch = Patch { mode: Some(mode), ..Patch::default() };
            patch.apply_to_meta(&mut meta);
            self.edit(&path, Conditions::default(), Edit::Patch(patch)).await?;
        }
        self.inodes.lock().unlink(parent, name);
        let entered = self.enter(parent, name, &meta);
        let mut inodes = self.inodes.lock();
        inodes.note_added(parent);
        inodes.note_made(entered.attr.ino.0);
        Ok(entered)
    }

    pub async fn make_link(&self, parent: Ino, name: &str, target: &[u8]) -> Answer<Attributes> {
        let _renames = self.renames.read().await;
        let path = self.changeable_path(parent, name)?;
        self.note_change();
        let meta = self.files().make_symlink(&self.subject, &path, target, false).await?;
        self.inodes.lock().unlink(parent, name);
        Ok(self.enter(parent, name, &meta))
    }

    pub async fn read_link(&self, ino: Ino) -> Answer<Vec<u8>> {
        self.at_path(ino, async |path| self.files().read_symlink(&self.subject, &path).await).await
    }

    pub async fn unlink(&self, parent: Ino, name: &str) -> Answer<()> {
        let _renames = self.renames.read().await;
        let path = self.changeable_path(parent, name)?;
        let file = self.open_file_at(parent, name);
        let mut state = match &file {
            Some(file) => Some(file.state.lock().await),
            None => None,
        };
        if !file.as_ref().is_some_and(|file| file.is_unpublished()) {
            if let Some((file, state)) = file.as_ref().zip(state.as_mut()) {
                self.permit(&path, needs::DELETE).await?;
                self.keep_contents(file, state).await;
            }
            let meta = self.meta_at(&path).await?.ok_or(Errno::ENOENT)?;
            if meta.is_folder() {
                return Err(Errno::EISDIR);
            }
            self.edit(&path, only(&meta), Edit::Delete { unchanged: None }).await?;
        }
        self.note_change();
        self.inodes.lock().remove(parent, name);
        if let Some(mut state) = state {
            state.hold = None;
            state.end_saving();
        }
        Ok(())
    }

    pub async fn remove_folder(&self, parent: Ino, name: &str) -> Answer<()> {
        let _renames = self.renames.read().await;
        self.remove_empty_folder(parent, name).await
    }

    async fn remove_empty_folder(&self, parent: Ino, name: &str) -> Answer<()> {
        let path = self.changeable_path(parent, name)?;
        let ino = self.inodes.lock().child(parent, name).ok_or(Errno::ESTALE)?;
        if !self.entries_in(ino).await?.is_empty() {
            return Err(Errno::ENOTEMPTY);
        }
        self.edit(&path, Conditions::default(), Edit::DeleteEmptyFolder).await?;
        self.inodes.lock().unlink(parent, name);
        Ok(())
    }

    pub async fn rename(
        &self,
        from: (Ino, &str),
        to: (Ino, &str),
        may_replace: bool,
    ) -> Answer<()> {
        let _renames = self.renames.write().await;
        let source = self.changeable_path(from.0, from.1)?;
        let target = self.changeable_path(to.0, to.1)?;
        // A move between exposures is a copy, which `mv` can make and report on.
        let [here, there] = [&source, &target].map(|path| self.files().layers(&self.subject, path));
        let (here, there) = (here?, there?);
        if !here.iter().any(|one| there.iter().any(|other| one.layer().is(other.layer()))) {
            return Err(if here.is_empty() { Errno::EACCES } else { Errno::EXDEV });
        }
        let replaced_file = self.open_file_at(to.0, to.1);
        let replaced = self.meta_at(&target).await?;
        let is_taken =
            replaced.is_some() || replaced_file.as_ref().is_some_and(|one| one.is_unpublished());
        if is_taken && !may_replace {
            return Err(Errno::EEXIST);
        }
        // Another spelling of the same name is the same file.
        if source == target {
            return Ok(());
        }

        let moved_file = self.open_file_at(from.0, from.1);
        let mut hold = None;
        if let Some(file) = &moved_file {
            let mut state = file.state.lock().await;
            if file.is_unpublished() || state.is_closed {
                self.publish(file, &mut state).await?;
            }
            state.end_saving();
            hold = state.hold.is_some().then(|| self.cache().hold(&target));
        }
        if let Some(file) = &replaced_file {
            self.keep_contents(file, &mut *file.state.lock().await).await;
        }
        let is_folder = self.meta_at(&source).await?.ok_or(Errno::ENOENT)?.is_folder();
        let request = match replaced {
            Some(old) if old.is_folder() != is_folder => {
                return Err(if is_folder { Errno::ENOTDIR } else { Errno::EISDIR });
            }
            Some(old) if !is_folder => Transfer { target: only(&old), ..Transfer::rename() },
            Some(_) => {
                self.permit(&source, needs::DELETE).await?;
                self.permit(&target, needs::CREATE).await?;
                self.remove_empty_folder(to.0, to.1).await?;
                Transfer { overwrite: false, ..Transfer::rename() }
            }
            None => Transfer { overwrite: false, ..Transfer::rename() },
        };
        if is_folder {
            self.renew_holds().await;
        }
        self.note_change();
        self.files().transfer(&self.subject, &source, &target, request).await?;
        self.inodes.lock().rename(from, to);

        if let Some(file) = replaced_file {
            file.state.lock().await.hold = None;
        }
        match moved_file {
            Some(file) => file.state.lock().await.hold = hold,
            None if is_folder => self.renew_holds().await,
            None => {}
        }
        Ok(())
    }

    /// A held save would hold up the move of its folder, and a hold must follow its file.
    async fn renew_holds(&self) {
        for file in self.all_open_files() {
            if let Ok(mut state) = file.state.try_lock()
                && state.hold.is_some()
            {
                self.hold_from_now(&file, &mut state);
            }
        }
    }
}
