//! One FUSE mount. [`kernel`] turns the kernel's requests into calls on a [`Tree`], whose other
//! modules each answer one kind of them through the peer's file service.

mod attributes;
mod contents;
mod draft;
mod inodes;
mod kernel;
mod listing;
mod locks;
mod maintenance;
mod names;
mod open_file;
mod opening;
mod replies;
mod reservations;
mod saving;
mod tree;
mod xattrs;

use std::sync::{Arc, atomic::Ordering::SeqCst};

use fuser::{BackgroundSession, Config, MountOption};
use kernel::Kernel;
use tree::Tree;

use super::MountSpec;
use crate::{
    error::{Cause, Result, blocking},
    jobs::Jobs,
    peer::Peer,
    platform,
};

pub struct Mounted {
    tree: Arc<Tree>,
    session: BackgroundSession,
    jobs: Jobs,
}

impl Mounted {
    pub async fn start(peer: Arc<Peer>, spec: MountSpec) -> Result<Self> {
        let jobs = peer.jobs.group();
        let mut config = Config::default();
        config.n_threads = Some(2);
        config.mount_options = vec![
            MountOption::FSName("vofs".into()),
            // fuser leaves `Subtype` out when root mounts.
            MountOption::CUSTOM("subtype=vofs".into()),
            MountOption::NoSuid,
            MountOption::NoDev,
            MountOption::NoAtime,
            if spec.read_only { MountOption::RO } else { MountOption::RW },
        ];
        let dir = spec.dir.clone();
        let tree = Arc::new(Tree::new(peer, spec));
        let kernel = Kernel::new(tree.clone());
        let session = blocking(move || {
            fuser::spawn_mount(kernel, &dir, &config).map_err(|cause| {
                let cause = cause.to_string().split_whitespace().collect::<Vec<_>>().join(" ");
                Cause::Unsupported
                    .because(format_args!("FUSE cannot mount {}: {cause}", dir.display()))
            })
        })
        .await?;
        tree.notifier.get_or_init(|| session.notifier());
        maintenance::start(&tree, &jobs);
        Ok(Self { tree, session, jobs })
    }

    pub fn has_ended(&self) -> bool {
        self.tree.has_ended.load(SeqCst)
    }

    pub async fn settle(&self) {
        self.tree.publish_closed_files().await;
        self.tree.release_reservations(true).await;
    }

    /// Programs that still use the mount get an error from now on.
    pub async fn stop(self) {
        let dir = self.tree.spec.dir.clone();
        if !self.has_ended() {
            let _ = blocking(move || Ok(platform::unmount_fuse(&dir, true))).await;
        }
        self.tree.has_ended.store(true, SeqCst);
        self.tree.publish_closed_files().await;
        self.jobs.stop().await;
        // Dropping the session waits for those programs for a while.
        std::thread::spawn(move || drop(self.session));
    }
}
