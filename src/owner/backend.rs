//! The backend for the files that this peer answers for. The owner decides: every right,
//! precondition and lock is checked at the moment of the change, whatever the entry peer found.

use std::{
    fs::File,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use async_trait::async_trait;
use futures_util::{StreamExt, TryStreamExt, future::ready};
use voms::{Right, VoPath};

use super::{
    Commit, CopyOrigin, Location, LockTable, Node, NodeDetails, OwnerState, Storage, StoredTree,
    export::export_pieces,
    listing::visible_entries,
    reconcile::Authorship,
    rules::{Plan, Rules, check_imported_entry, plan_once, right_to_make_folder},
    state::Effects,
    tracker::PlannedEvents,
};
use crate::{
    backend::{
        Backend, BatchedWrite, Checksum, Conditions, Done, Edit, Entry, HoldLocks, Inspection,
        LeftOut, Lock, LockAnswer, Meta, Omissions, Opened, OwnerBackend, Piece, Property, Read,
        Replay, Replayed, RequestId, Search, Space, Track, Tracked, Transfer, TreeItem, UploadPart,
        Write, checksum_by_reading, copy_across, needs, read_tree, verify_body,
    },
    error::{Cause, Error, Result, blocking},
    pep::{Permit, while_permitted},
    streams::{ByteStream, TryStream, stream_of},
};

pub struct Owner<S> {
    pub(super) storage: Arc<S>,
    pub(super) state: Arc<OwnerState>,
}

/// What a plan passes on to the moment after its mutations are applied.
type Planned<A> = (Effects, PlannedEvents, A);
/// A plan's answer, what its last mutation left, and the tracked names that it touched.
type Committed<A> = (A, Option<Meta>, Vec<Location>);

impl<S: Storage> Owner<S> {
    pub fn new(storage: Arc<S>, state: Arc<OwnerState>) -> Self {
        Self { storage, state }
    }

    /// Asks the rules a question about the permit's path.
    async fn view<T: Send + 'static>(
        &self,
        permit: &Permit,
        look: impl FnOnce(&Rules<'_, S::Handle>, &Permit) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let state = self.state.clone();
        let asker = permit.clone();
        let look = move |tree: &dyn StoredTree<S::Handle>| {
            look(&Rules::new(tree, &state.locks, asker.now()), &asker)
        };
        self.storage.view(&Location::of(permit), look).await
    }

    async fn visible(&self, permit: &Permit) -> Result<(Node<S::Handle>, Entry)> {
        permit.require_any(needs::STAT)?;
        self.view(permit, |rules, permit| rules.visible(permit)).await
    }

    /// Runs `plan` and applies it, as one step. `permits` are the paths that the request names.
    /// Returns the plan's answer, and what its last mutation left.
    pub(super) async fn commit<A: Send + 'static>(
        &self,
        permits: &[&Permit],
        staged: Option<S::Staged>,
        plan: impl Fn(&dyn StoredTree<S::Handle>, &LockTable) -> Result<Plan<S::Handle, A>>
        + Send
        + 'static,
    ) -> Result<(A, Option<Meta>)> {
        let Commit { paths, staged, plan, applied } = self.prepare_commit(permits, staged, plan);
        let (answer, result, tracked) = self.storage.commit(paths, staged, plan, applied).await?;
        self.settle_tracked(tracked).await;
        Ok((answer, result))
    }

    pub(super) fn prepare_commit<A: Send + 'static>(
        &self,
        permits: &[&Permit],
        staged: Option<S::Staged>,
        plan: impl Fn(&dyn StoredTree<S::Handle>, &LockTable) -> Result<Plan<S::Handle, A>>
        + Send
        + 'static,
    ) -> Commit<S, Planned<A>, Committed<A>> {
        let paths: Vec<_> = permits.iter().map(|permit| Location::of(permit)).collect();
        let named = paths.clone();
        let state = self.state.clone();
        let plan = move |tree: &dyn StoredTree<S::Handle>| {
            let Plan { mutations, lock_changes, answer } = plan(tree, &state.locks)?;
            let effects = Effects::of(&mutations, lock_changes);
            if effects.grants_a_lock() {
                state.check_room_for_lock()?;
            }
            let events = state.tracker.plan(tree, &named, &mutations)?;
            Ok((mutations, (effects, events, answer)))
        };
        let state = self.state.clone();
        let permit = permits[0].clone();
        let applied = move |(effects, events, answer), result| {
            let tracked = state.tracker.commit(events);
            state.apply(&permit, effects)?;
            Ok((answer, result, tracked))
        };
        Commit { paths, staged, plan: Box::new(plan), applied: Box::new(applied) }
    }

    /// Stores what is at each of these tracked names now. A failure costs at most their links, and
    /// only if the peer stops before it has looked again.
    pub async fn settle_tracked(&self, names: Vec<Location>) {
        if names.is_empty() {
            return;
        }
        for at in names {
            let tracker = self.state.tracker.clone();
            let name = at.clone();
            let _ = self.storage.view(&at, move |tree| tracker.settle(tree, &name)).await;
        }
        let tracker = self.state.tracker.clone();
        let _ = blocking(move || tracker.sync()).await;
    }

    /// As [`Owner::commit`], for a request that is being made now. `plan` gets the first permit.
    async fn change(
        &self,
        permits: &[&Permit],
        request_id: Option<RequestId>,
        staged: Option<S::Staged>,
        plan: impl Fn(&Rules<'_, S::Handle>, &Permit) -> Result<Plan<S::Handle>> + Send + 'static,
    ) -> Result<Done> {
        let permit = permits[0].clone();
        let plan = move |tree: &dyn StoredTree<S::Handle>, locks: &LockTable| {
            let plan = || plan(&Rules::new(tree, locks, permit.now()), &permit);
            match &request_id {
                Some(request_id) => plan_once(tree, &permit, request_id, plan),
                None => plan(),
            }
        };
        let (done, result) = self.commit(permits, staged, plan).await?;
        Ok(Done { meta: result.or(done.meta), ..done })
    }

    async fn make_folder(&self, permit: &Permit, conditions: Conditions) -> Result<Done> {
        let by = right_to_make_folder(permit)?;
        // A reserved folder can be taken back, and is never queued.
        let request_id = conditions.request_id.clone().filter(|_| by != Right::Reserve);
        let done = self
            .change(&[permit], request_id, None, move |rules, permit| {
                rules.plan_make_folder(permit, &conditions, by)
            })
            .await?;
        if by == Right::Reserve
            && let Err(error) = self.state.reserve(permit).await
        {
            self.change(&[permit], None, None, |rules, permit| rules.plan_undo_make_folder(permit))
                .await?;
            return Err(error);
        }
        Ok(done)
    }
}

#[async_trait]
impl<S: Storage> Backend for Owner<S> {
    async fn stat(&self, permit: &Permit) -> Result<Entry> {
        Ok(self.visible(permit).await?.1)
    }

    async fn list(&self, permit: &Permit) -> Result<(Entry, TryStream<Vec<Entry>>)> {
        let (node, entry) = self.visible(permit).await?;
        if !node.is_folder() {
            return Ok((entry, stream_of([])));
        }
        let key = node.key.clone();
        let batches = self.storage.list(node).await?;
        Ok((entry, visible_entries(batches, permit.clone(), key, self.state.clone())))
    }

    async fn space(&self, permit: &Permit) -> Result<Space> {
        let (node, _) = self.visible(permit).await?;
        self.storage.space(node).await
    }

    async fn read(&self, permit: &Permit, request: Read) -> Result<(Opened, ByteStream)> {
        permit.require_any(needs::READ)?;
        let state = self.state.clone();
        let reader = permit.clone();
        let select = move |key: &_, meta: &Meta| {
            if !meta.is_visible_to(&reader) {
                return Err(Error::not_found(reader.path()));
            }
            request.select(reader.path(), meta, &state.locks.covering(key, reader.now()))
        };
        let (opened, bytes) = self.storage.read(Location::of(permit), select).await?;
        Ok((opened, while_permitted(bytes, permit, needs::READ)))
    }

    async fn open_local(&self, permit: &Permit) -> Result<Option<(Meta, File)>> {
        permit.require_any(needs::READ)?;
        let at = Location::of(permit);
        self.storage.view(&at.clone(), move |tree| tree.open_local(&tree.resolve(&at)?)).await
    }

    async fn hold_locks(&self, permit: &Permit, request: HoldLocks) -> Result<LockAnswer> {
        let asker = permit.clone();
        let plan = move |tree: &dyn StoredTree<S::Handle>, locks: &LockTable| {
            Rules::new(tree, locks, asker.now()).plan_hold_locks(&asker, &request)
        };
        Ok(self.commit(&[permit], None, plan).await?.0)
    }

    async fn checksum(&self, permit: &Permit) -> Result<Checksum> {
        permit.require_any(needs::READ)?;
        match self.storage.stored_checksum(&Location::of(permit)).await? {
            Some(checksum) => Ok(checksum),
            None => checksum_by_reading(self, permit).await,
        }
    }

    async fn inspect(&self, permit: &Permit) -> Result<Inspection> {
        permit.require_any(needs::READ)?;
        let (node, _) = self.visible(permit).await?;
        let NodeDetails { attributes, unservable, identity } =
            self.storage.inspect(node, permit.is_mount()).await?;
        let omissions = Omissions::default();
        for path in unservable.iter().filter(|path| permit.at(path).has(Right::List)) {
            omissions.add(path, LeftOut::Unservable);
        }
        Ok(Inspection { attributes, left_out: omissions.take(), identity })
    }

    async fn track(&self, permit: &Permit, request: Track) -> Result<Tracked> {
        permit.require_any(needs::READ)?;
        let tracker = self.state.tracker.clone();
        let asker = permit.clone();
        let look = move |tree: &dyn StoredTree<S::Handle>| tracker.track(tree, &asker, request);
        let tracked = self.storage.view(&Location::of(permit), look).await?;
        if matches!(tracked, Tracked::Present(lineage, _) if Some(lineage) != request.known) {
            let tracker = self.state.tracker.clone();
            blocking(move || tracker.sync()).await?;
        }
        Ok(tracked)
    }

    async fn search(
        &self,
        permit: &Permit,
        search: &Search,
    ) -> Result<Option<TryStream<(VoPath, Meta)>>> {
        permit.require_any(needs::LIST)?;
        let top = permit.clone();
        let is_uniform = top.is_uniform();
        // A search finds just what a listing of each folder on the way would show.
        let locate = move |names: &[&str]| {
            let mut permit = top.clone();
            for name in names {
                permit =
                    permit.child(name).ok().filter(|next| is_uniform || next.has(Right::List))?;
            }
            Some(permit.path().clone())
        };
        let found = self.storage.search(&Location::of(permit), search, locate).await?;
        Ok(found.map(stream_of))
    }

    async fn locks(&self, permit: &Permit) -> Result<TryStream<Lock>> {
        Ok(stream_of(self.view(permit, |rules, permit| rules.list_locks(permit)).await?))
    }

    async fn lift_locks(&self, permit: &Permit) -> Result<Vec<Lock>> {
        let asker = permit.clone();
        let plan = move |tree: &dyn StoredTree<S::Handle>, locks: &LockTable| {
            Rules::new(tree, locks, asker.now()).plan_lift(&asker)
        };
        let (lifted, _) = self.commit(&[permit], None, plan).await?;
        self.state.record_lifted(permit, &lifted);
        Ok(lifted)
    }

    async fn write(&self, permit: &Permit, request: Write, body: ByteStream) -> Result<Done> {
        permit.require_any(needs::WRITE)?;
        let at = Location::of(permit);
        self.storage.check_takes_changes(&at).await?;
        // The checks run before the body so that a refusal is quick, and after it so that it is right.
        if request.length.is_none_or(|length| length > S::BUFFERED_BYTES) {
            let request = request.clone();
            self.view(permit, move |rules, permit| rules.plan_write(permit, &request, 0).map(drop))
                .await?;
        }
        let body = while_permitted(body, permit, needs::WRITE);
        let body = verify_body(body, &at.path, request.length, None);
        let (staged, size) = self.storage.stage_file(&at, request.length, body).await?;
        self.change(
            &[permit],
            request.conditions.request_id.clone(),
            Some(staged),
            move |rules, permit| rules.plan_write(permit, &request, size),
        )
        .await
    }

    async fn edit(&self, permit: &Permit, conditions: Conditions, edit: Edit) -> Result<Done> {
        permit.require_any(edit.needs())?;
        if matches!(edit, Edit::MakeFolder) {
            return self.make_folder(permit, conditions).await;
        }
        let deletes = edit.deletes();
        let done = self
            .change(&[permit], conditions.request_id.clone(), None, move |rules, permit| {
                rules.plan_edit(permit, &conditions, &edit)
            })
            .await?;
        if deletes {
            self.state.end_reservations(permit).await;
        }
        Ok(done)
    }

    async fn transfer(&self, from: &Permit, to: &Permit, request: Transfer) -> Result<Done> {
        let target = to.clone();
        let asked = request.clone();
        if request.moving {
            let renamed = self
                .change(
                    &[from, to],
                    request.conditions.request_id.clone(),
                    None,
                    move |rules, from| rules.plan_move(from, &target, &asked),
                )
                .await;
            if !renamed.as_ref().is_err_and(|error| error.is(Cause::CrossDevice)) {
                let done = renamed?;
                self.state.end_reservations(from).await;
                return Ok(done);
            }
        } else {
            self.view(from, move |rules, from| rules.check_copy(from, &target, &asked)).await?;
        }
        copy_across((self, from), (self, to), request).await
    }

    async fn export(&self, permit: &Permit, request: Transfer) -> Result<TryStream<Piece>> {
        let asked = request.clone();
        let top =
            self.view(permit, move |rules, permit| rules.check_export(permit, &asked)).await?;
        let steps = self.storage.export(top, request.deep).await?;
        export_pieces(steps, permit, request, &self.state.locks).await
    }

    async fn import(
        &self,
        permit: &Permit,
        request: Transfer,
        pieces: TryStream<Piece>,
    ) -> Result<Done> {
        permit.require_any(needs::CREATE)?;
        let at = Location::of(permit);
        self.storage.check_takes_changes(&at).await?;
        let pieces = while_permitted(pieces, permit, needs::CREATE);
        let omissions = Omissions::default();
        let (top, items) = read_tree(permit.path(), pieces, omissions.clone()).await?;
        let is_folder = top.is_folder();
        let asked = request.clone();
        self.view(permit, move |rules, permit| {
            rules.plan_import(permit, &asked, is_folder, 0).map(drop)
        })
        .await?;

        let property_bytes = Arc::new(AtomicUsize::new(0));
        let counter = property_bytes.clone();
        let importer = permit.clone();
        let items = items.and_then(move |item| {
            let mut checked = Ok(());
            if let TreeItem::Enter { path, entry, .. } = &item {
                counter.fetch_add(Property::total_size(&entry.properties), Relaxed);
                checked = check_imported_entry(&importer.at(path), entry);
            }
            ready(checked.and(Ok(item)))
        });
        let author = Authorship { user: permit.user().clone(), made: permit.now() };
        let origin = CopyOrigin { author, is_move: request.moving, omissions: omissions.clone() };
        let staged = self.storage.stage_tree(&at, origin, items.boxed()).await?;
        let request_id = request.conditions.request_id.clone();
        let done = self
            .change(&[permit], request_id, Some(staged), move |rules, permit| {
                rules.plan_import(permit, &request, is_folder, property_bytes.load(Relaxed))
            })
            .await?;
        Ok(Done { left_out: omissions.take(), ..done })
    }
}

#[async_trait]
impl<S: Storage> OwnerBackend for Owner<S> {
    async fn replay(
        &self,
        permit: &Permit,
        to: Option<&Permit>,
        replay: Replay,
        body: ByteStream,
    ) -> Result<Replayed> {
        self.replay_one(permit, to, replay, body).await
    }

    async fn replay_upload(
        &self,
        permit: &Permit,
        parts: TryStream<UploadPart>,
    ) -> Result<Replayed> {
        self.replay_after_contents(permit, parts).await
    }

    async fn replay_batch(&self, writes: Vec<BatchedWrite>) -> Result<Vec<Result<Replayed>>> {
        Ok(self.replay_all(writes).await)
    }

    async fn watch(&self, permit: &Permit) {
        let watchers = &self.state.watchers;
        // A folder that cannot be watched is merely listed again when its listing expires.
        if permit.has(Right::List)
            && !watchers.is_subscribed(permit)
            && let Some(key) = self.storage.watch(&Location::of(permit)).await
        {
            watchers.subscribe(&key, permit);
        }
    }
}
