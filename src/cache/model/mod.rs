//! The real caches, owners and queues of three peers in one process, with a network that can fail.

mod crashes;
mod histories;
mod receipts;
mod transport;

use std::{collections::BTreeMap, fs, path::PathBuf, sync::Arc};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::TryStreamExt;
use jiff::SignedDuration;
use tempfile::TempDir;
use transport::{FaultyTransport, SimulatedNetwork};
use voms::{Caller, Change, Scope, Serial, SetAcl, UserName, VoPath};

use super::{Cache, Options};
use crate::{
    audit::Audit,
    backend::{Conditions, Done, Edit, Entry, Read, Transfer, Write},
    clock::Clock,
    error::Result,
    files::{AclEditor, Files},
    jobs::Jobs,
    local::{self, DiskStorage, Root, Roots},
    memory::MemoryVo,
    namespace::{Exposure, NodeKind},
    owner::{Durability, Owner, OwnerState, Reservations, Tracker},
    pep::{Limit, Subject, Subjects},
    store::Store,
    streams::stream_of,
};

/// ada exposes `/a` and bob `/b`. carol exposes nothing.
const EXPOSED: [&str; 2] = ["a", "b"];

struct NoAuthority;

#[async_trait]
impl Reservations for NoAuthority {
    async fn reserve(&self, folder: &VoPath, _: Option<&UserName>) -> Result<()> {
        panic!("nobody has the reserve right, yet {folder} was reserved")
    }
}

#[async_trait]
impl AclEditor for NoAuthority {
    async fn set_for_move(&self, _: &Subject, change: SetAcl, _: Scope) -> Result<()> {
        panic!("no folder has entries of its own, yet {} was given some", change.folder)
    }
}

struct ModelMember {
    caller: Caller,
    subject: Arc<Subject>,
    store: Arc<Store>,
    roots: Arc<Roots>,
    local: Arc<Owner<DiskStorage>>,
}

/// The parts that are slow to set up, and so are shared by many histories.
struct ModelVo {
    memory: MemoryVo,
    members: Vec<ModelMember>,
    scratch: TempDir,
}

impl ModelVo {
    fn new() -> Self {
        // Syncs cost nothing there, and these tests crash no machine.
        let scratch = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let memory = MemoryVo::new();
        let member = |caller: Caller| {
            let home = scratch.path().canonicalize().unwrap().join(caller.user.as_str());
            let store = Arc::new(Store::open(&home.join("db"), true).unwrap());
            let roots = Arc::new(Roots::load(&store).unwrap());
            let audit = Arc::new(Audit::new(&home, Clock::system()));
            let durability = Durability::Relaxed;
            let tracker = Tracker::load(store.clone(), Clock::system()).unwrap();
            let state = OwnerState::open(
                store.clone(),
                durability,
                audit,
                Arc::new(NoAuthority),
                tracker.clone(),
            )
            .unwrap();
            let options = local::Options {
                staging: home.join("staging"),
                home,
                user: caller.user.clone(),
                durability,
                clock: Clock::system(),
            };
            let disk = DiskStorage::open(
                options,
                roots.clone(),
                store.clone(),
                state.watchers.clone(),
                tracker,
            );
            let local = Owner::new(disk.unwrap(), state).into();
            let subject = Subject::of_peer(caller.user.clone(), caller.peer).into();
            ModelMember { caller, subject, store, roots, local }
        };
        let members = [memory.ada.clone(), memory.join("bob", &[]), memory.join("carol", &[])]
            .map(member)
            .into();
        memory.set_acl(&memory.ada, "/", "member rwid", None).unwrap();
        Self { memory, members, scratch }
    }
}

/// A peer's process, as far as other peers' files go.
struct ModelPeer {
    cache: Arc<Cache>,
    files: Files,
    subject: Arc<Subject>,
}

#[async_trait]
impl Subjects for ModelPeer {
    async fn subject_of(&self, _: &UserName) -> Result<Arc<Subject>> {
        Ok(self.subject.clone())
    }

    fn has_token(&self, _: &UserName, _: &Limit) -> bool {
        false
    }
}

/// One run, which starts with empty folders and empty caches.
struct Simulation<'a> {
    vo: &'a ModelVo,
    net: Arc<SimulatedNetwork>,
    clients: Vec<ModelPeer>,
    folder: TempDir,
}

impl<'a> Simulation<'a> {
    fn new(vo: &'a ModelVo) -> Self {
        let folder = tempfile::tempdir_in(vo.scratch.path()).unwrap();
        let net = Arc::new(SimulatedNetwork::new(
            vo.members.iter().map(|member| (member.caller.peer, member.local.clone())),
        ));
        for (name, member) in EXPOSED.iter().zip(&vo.members) {
            fs::create_dir(folder.path().join(name)).unwrap();
            let path = format!("/{name}").parse::<VoPath>().unwrap();
            let peer = member.caller.peer;
            let claim = vo
                .memory
                .change(&member.caller, Change::Place { path: path.clone(), stamp: 1 })
                .unwrap()
                .claim;
            let root =
                Root::inspect(&folder.path().join(name), &path, &vo.scratch.path().join("ada"))
                    .unwrap();
            let exposure = Exposure {
                peer,
                path,
                kind: NodeKind::Folder,
                pool: None,
                read_only: false,
                claim: claim.map(|claim| claim.id),
                stamp: 1,
            };
            member.roots.insert(exposure.id(), root);
            vo.memory.tree.write().insert(exposure);
        }
        let mut simulation = Self { vo, net, clients: Vec::new(), folder };
        simulation.clients = (0..3).map(|peer| simulation.start(peer)).collect();
        simulation
    }

    fn queue_folder(&self, peer: usize) -> PathBuf {
        self.folder.path().join(format!("queue-{peer}"))
    }

    /// The three clocks are an hour apart.
    fn start(&self, peer: usize) -> ModelPeer {
        let ModelMember { subject, local, .. } = &self.vo.members[peer];
        let pep = &self.vo.memory.pep;
        let clock =
            Clock::new(move || Clock::system().now() + SignedDuration::from_hours(peer as i64 - 1));
        let options = Options {
            folder: self.folder.path().join(format!("cache-{peer}")),
            queue_folder: self.queue_folder(peer),
            limit: 1 << 20,
            clock,
            jobs: Jobs::default(),
        };
        let transport = Arc::new(FaultyTransport { net: self.net.clone(), from: subject.peer });
        let cache = Cache::open(options, transport, pep.clone(), subject.clone()).unwrap();
        ModelPeer {
            files: Files::new(
                subject.peer,
                pep.clone(),
                local.clone(),
                local.clone(),
                cache.clone(),
                cache.clone(),
                Arc::new(NoAuthority),
            ),
            cache,
            subject: subject.clone(),
        }
    }

    /// Whatever the process had not written is gone.
    async fn crash(&mut self, peer: usize) {
        // The runtime's clock is paused, so this ends when its tasks have, as they would with a
        // process.
        tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        self.clients[peer] = self.start(peer);
    }

    /// Replays, and crashes before any applied write's files are deleted.
    async fn replay_and_crash(&mut self, peer: usize) {
        let files = self.queue_folder(peer).read_dir().unwrap().map(|entry| entry.unwrap().path());
        let files: Vec<_> = files.map(|path| (fs::read(&path).unwrap(), path)).collect();
        self.clients[peer].replay().await;
        for (bytes, path) in files.iter().filter(|(_, path)| !path.exists()) {
            fs::write(path, bytes).unwrap();
        }
        self.crash(peer).await;
    }

    /// Every file on the owners' disks with its contents, and every folder with none.
    fn disks(&self) -> BTreeMap<String, Option<String>> {
        let mut found = BTreeMap::new();
        let mut unvisited = Vec::from(EXPOSED.map(|name| format!("/{name}")));
        while let Some(path) = unvisited.pop() {
            let local = self.folder.path().join(&path[1..]);
            unvisited.extend(
                local
                    .read_dir()
                    .into_iter()
                    .flatten()
                    .map(|entry| format!("{path}/{}", entry.unwrap().file_name().display())),
            );
            found.insert(path, fs::read_to_string(local).ok());
        }
        found
    }
}

fn path(text: &str) -> VoPath {
    text.parse().unwrap()
}

impl ModelPeer {
    async fn replay(&self) -> bool {
        self.cache.replay(self, false).await.unwrap()
    }

    async fn read(&self, at: &str) -> Result<String> {
        let chunks: Vec<Bytes> = self
            .files
            .read(&self.subject, &path(at), Read::default())
            .await?
            .1
            .try_collect()
            .await?;
        Ok(String::from_utf8(chunks.concat()).unwrap())
    }

    async fn list(&self, at: &str) -> Result<(Entry, Vec<Entry>)> {
        let (own, batches) = self.files.list(&self.subject, &path(at)).await?;
        Ok((own, batches.try_concat().await?))
    }

    /// Everything that the peer sees at and below `at`, in the form of [`Simulation::disks`].
    async fn read_tree(&self, at: &str) -> Result<BTreeMap<String, Option<String>>> {
        let mut found = BTreeMap::new();
        let mut unvisited = vec![at.to_owned()];
        while let Some(at) = unvisited.pop() {
            let (own, entries) = self.list(&at).await?;
            unvisited.extend(entries.iter().map(|entry| format!("{at}/{}", entry.name)));
            found.insert(
                at.clone(),
                if own.meta.is_folder() { None } else { Some(self.read(&at).await?) },
            );
        }
        Ok(found)
    }

    async fn write(&self, at: &str, contents: &str, conditions: Conditions) -> Result<Done> {
        let body = stream_of([Bytes::from(contents.to_owned())]);
        self.files
            .write(&self.subject, &path(at), Write { conditions, ..Write::default() }, body)
            .await
    }

    async fn edit(&self, at: &str, edit: Edit) -> Result<Done> {
        self.files.edit(&self.subject, &path(at), Conditions::default(), edit).await
    }

    async fn transfer(&self, from: &str, to: &str, moving: bool, overwrite: bool) -> Result<Done> {
        let request = Transfer {
            moving,
            deep: true,
            overwrite,
            conditions: Conditions::default(),
            target: Conditions::default(),
        };
        self.files.transfer(&self.subject, &path(from), &path(to), request).await
    }

    fn refused(&self) -> Vec<(Serial, Option<String>)> {
        let refused = self.cache.status().queue.into_iter().filter(|write| write.refused);
        refused
            .map(|write| (write.id, write.contents.map(|file| fs::read_to_string(file).unwrap())))
            .collect()
    }
}
