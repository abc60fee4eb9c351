//! What the rules need from a place that holds files: a disk or a pool.
//!
//! A storage lies below the checks. It finds names, stages contents and applies mutations, and it
//! decides nothing about rights, preconditions, locks or conflicts. Every change to what it holds
//! passes through [`Storage::commit`].

use std::sync::Arc;

use bytes::Bytes;
use jiff::Timestamp;
use voms::{UserName, VoPath};

use super::{Authorship, Node, PathKey, StoredTree, Upload};
use crate::{
    backend::{
        Attributes, Checksum, Content, Entry, Meta, Omissions, Opened, Patch, Replayed, Search,
        Space, TreeItem,
    },
    error::{Error, Kind, Result},
    namespace::Exposure,
    pep::Permit,
    streams::{ByteStream, TryStream},
};

/// A path in one exposure.
#[derive(Clone)]
pub struct Location {
    pub exposure: Arc<Exposure>,
    pub path: VoPath,
}

impl Location {
    pub fn of(permit: &Permit) -> Self {
        Self { exposure: permit.layer().exposure.clone(), path: permit.path().clone() }
    }

    /// The names that lead from the exposure's root to the path.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.path.segments().skip(self.exposure.path.depth())
    }
}

/// One step of a change that has passed every check. `H` is the storage's handle.
pub enum Mutation<H> {
    /// Gives a file new contents. A file that is replaced passes on its mode and properties.
    Write(FileWrite<H>),
    /// Puts the staged copy of a file or tree in place of whatever is there.
    Import {
        at: Node<H>,
        author: Authorship,
    },
    MakeFolder {
        at: Node<H>,
        author: Authorship,
    },
    /// Replaces whatever is at `to`, unless that is another spelling of `from`. With `keep_old_as`, that is a file, and it gets this name.
    Rename {
        from: Node<H>,
        to: Node<H>,
        keep_old_as: Option<Node<H>>,
    },
    /// Unless `recursive`, a folder that has anything in it stays, and the commit fails.
    Remove {
        at: Node<H>,
        recursive: bool,
    },
    /// The node's properties then count against the quota of `by`.
    Patch {
        at: Node<H>,
        patch: Patch,
        by: UserName,
    },
    /// Comes last, and is durable no earlier than the mutations before it.
    Receipt(Receipt),
}

pub struct FileWrite<H> {
    pub at: Node<H>,
    pub placement: Placement<H>,
    /// Otherwise the file is empty.
    pub is_staged: bool,
    pub author: Authorship,
    pub modified: Timestamp,
    /// See [`FileDetails`](crate::backend::FileDetails).
    pub mode: Option<u16>,
    pub is_link: bool,
    pub upload: Option<Upload>,
}

/// Which version gets the name, when a write meets a version that its author had not seen.
pub enum Placement<H> {
    /// There is no conflict.
    Replace,
    /// The new version takes the name. The old one gets this name, with a copy of the properties.
    /// If this name is in use, it holds the old version already.
    KeepOldAs(Node<H>),
    /// The old version keeps the name, and the new one gets this free name.
    Beside(Node<H>),
}

/// The answer to another peer's write, which is stored so that the write is applied only once.
#[derive(Clone)]
pub struct Receipt {
    pub key: String,
    pub answer: Replayed,
    /// The answer describes what the last mutation leaves, which only the storage can tell.
    pub includes_result: bool,
    /// The keys of receipts that are no longer needed.
    pub settled: Vec<String>,
}

impl Receipt {
    /// How long a storage keeps a receipt.
    pub const LIFETIME: jiff::SignedDuration = jiff::SignedDuration::from_hours(90 * 24);

    /// Each peer chooses its own ids, so they are kept apart by peer and cut to a fixed length.
    pub fn key(permit: &Permit, id: &str) -> String {
        format!("{}{id:.40}", permit.subject().peer)
    }

    pub fn complete(&self, result: Option<Meta>) -> Replayed {
        let mut answer = self.answer.clone();
        if self.includes_result {
            answer.after = result.or(answer.after);
        }
        answer
    }
}

impl<H> Mutation<H> {
    /// Every name that the mutation touches.
    pub fn nodes(&self) -> impl Iterator<Item = &Node<H>> {
        let nodes = match self {
            Self::Write(FileWrite { at, placement: Placement::Replace, .. })
            | Self::Import { at, .. }
            | Self::MakeFolder { at, .. }
            | Self::Remove { at, .. }
            | Self::Patch { at, .. } => [Some(at), None, None],
            Self::Write(FileWrite {
                at,
                placement: Placement::KeepOldAs(other) | Placement::Beside(other),
                ..
            }) => [Some(at), Some(other), None],
            Self::Rename { from, to, keep_old_as } => [Some(from), Some(to), keep_old_as.as_ref()],
            Self::Receipt(_) => [None; 3],
        };
        nodes.into_iter().flatten()
    }
}

/// A step of [`Storage::export`], which goes depth first.
#[expect(clippy::large_enum_variant, reason = "only a few steps exist at a time")]
pub enum Exported {
    /// A file, whose bytes follow, or a folder, whose entries follow until [`Exported::Leave`].
    Enter {
        path: VoPath,
        key: PathKey,
        entry: Entry,
        attributes: Attributes,
    },
    Data(Bytes),
    Leave,
    /// A symbolic link or the like.
    Unservable(VoPath),
}

/// What [`Storage::inspect`] finds.
#[derive(Default)]
pub struct NodeDetails {
    /// What a copy of the node should keep.
    pub attributes: Attributes,
    /// Some of the unservable names directly in the node.
    pub unservable: Vec<VoPath>,
    /// See [`Inspection::identity`](crate::backend::Inspection::identity).
    pub identity: Option<u64>,
}

/// Who makes a copy, and whether it is half of a move.
pub struct CopyOrigin {
    pub author: Authorship,
    pub is_move: bool,
    /// The storage adds what it cannot keep.
    pub omissions: Omissions,
}

pub type Planner<H, P> =
    Box<dyn Fn(&dyn StoredTree<H>) -> Result<(Vec<Mutation<H>>, P)> + Send + 'static>;

/// The arguments of one [`Storage::commit`].
pub struct Commit<S: Storage + ?Sized, P, T> {
    pub paths: Vec<Location>,
    pub staged: Option<S::Staged>,
    pub plan: Planner<S::Handle, P>,
    pub applied: Box<dyn FnOnce(P, Option<Meta>) -> Result<T> + Send>,
}

/// The entries that a storage returns have no locks in them: the owner adds those. They include
/// symbolic links, which the owner hides from all but mounts.
pub trait Storage: Send + Sync + 'static {
    /// What the storage needs to get back to a [`Node`] without looking it up again.
    type Handle: Clone + Send + Sync + 'static;
    /// Contents that have arrived and have no name yet. Dropping them discards them.
    type Staged: Send + 'static;

    /// A body of up to this length is staged in memory, so it is not worth a check before it arrives.
    const BUFFERED_BYTES: u64;

    /// Runs `look` on the tree that holds `at`. `look` may block.
    fn view<T: Send + 'static>(
        &self,
        at: &Location,
        look: impl FnOnce(&dyn StoredTree<Self::Handle>) -> Result<T> + Send + 'static,
    ) -> impl Future<Output = Result<T>> + Send;

    /// Opens what is at `at`. `select` is given the version that was opened, and picks its bytes.
    fn read(
        &self,
        at: Location,
        select: impl FnOnce(&PathKey, &Meta) -> Result<Content> + Send + 'static,
    ) -> impl Future<Output = Result<(Opened, ByteStream)>> + Send;

    fn list(
        &self,
        folder: Node<Self::Handle>,
    ) -> impl Future<Output = Result<TryStream<Vec<Entry>>>> + Send;

    fn export(
        &self,
        top: Node<Self::Handle>,
        deep: bool,
    ) -> impl Future<Output = Result<TryStream<Exported>>> + Send;

    fn space(&self, at: Node<Self::Handle>) -> impl Future<Output = Result<Space>> + Send;

    /// Symbolic links count as unservable, unless the caller `_sees_links`.
    fn inspect(
        &self,
        _: Node<Self::Handle>,
        _sees_links: bool,
    ) -> impl Future<Output = Result<NodeDetails>> + Send {
        async { Ok(Default::default()) }
    }

    /// `None` if the checksum can be had only by reading the file.
    fn stored_checksum(
        &self,
        _: &Location,
    ) -> impl Future<Output = Result<Option<Checksum>>> + Send {
        async { Ok(None) }
    }

    /// What matches below a folder, or `None` if there is no index. `locate` is given the names
    /// that lead to a match, and returns its path unless the match is to be left out.
    fn search(
        &self,
        _folder: &Location,
        _: &Search,
        _locate: impl Fn(&[&str]) -> Option<VoPath> + Send + 'static,
    ) -> impl Future<Output = Result<Option<Vec<(VoPath, Meta)>>>> + Send {
        async { Ok(None) }
    }

    /// Returns the key under which changes in the folder at `at` are reported to the watchers, and
    /// arranges for those that bypass [`Storage::commit`] to be reported too. `None` if it cannot.
    fn watch(&self, at: &Location) -> impl Future<Output = Option<PathKey>> + Send;

    /// Fails unless this peer may change what is at `at`, and its view of it is the latest.
    fn check_takes_changes(&self, _at: &Location) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }

    /// Receives the contents for a [`Mutation::Write`] at `at`, and returns them with their size.
    fn stage_file(
        &self,
        at: &Location,
        length: Option<u64>,
        body: ByteStream,
    ) -> impl Future<Output = Result<(Self::Staged, u64)>> + Send;

    /// Receives the file or tree for a [`Mutation::Import`] at `at`.
    fn stage_tree(
        &self,
        at: &Location,
        origin: CopyOrigin,
        items: TryStream<TreeItem>,
    ) -> impl Future<Output = Result<Self::Staged>> + Send;

    /// Keeps other changes away from `paths`, runs `plan`, applies its mutations durably, and runs
    /// `applied` before it lets other changes in again.
    ///
    /// `plan` changes nothing itself, and may be run more than once. `applied` is given what the
    /// last mutation left at its path. The commit goes on if the caller stops waiting.
    fn commit<P: Send + 'static, T: Send + 'static>(
        &self,
        paths: Vec<Location>,
        staged: Option<Self::Staged>,
        plan: impl Fn(&dyn StoredTree<Self::Handle>) -> Result<(Vec<Mutation<Self::Handle>>, P)>
        + Send
        + 'static,
        applied: impl FnOnce(P, Option<Meta>) -> Result<T> + Send + 'static,
    ) -> impl Future<Output = Result<T>> + Send;

    /// Makes each commit in turn. They are independent, as in a
    /// [`BatchedWrite`](crate::backend::BatchedWrite), so a storage may let them share its syncs.
    fn commit_all<P: Send + 'static, T: Send + 'static>(
        &self,
        commits: Vec<Commit<Self, P, T>>,
    ) -> impl Future<Output = Vec<Result<T>>> + Send {
        async {
            let mut results = Vec::new();
            for Commit { paths, staged, plan, applied } in commits {
                results.push(self.commit(paths, staged, plan, applied).await);
            }
            results
        }
    }
}

/// For a commit whose mutations need contents that it was not given.
pub fn nothing_staged(path: &VoPath) -> Error {
    Kind::Internal.because(format_args!("the contents for {path} are missing: send them again"))
}
