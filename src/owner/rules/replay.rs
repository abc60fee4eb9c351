//! The plan for a write that was made while the owner was away. `docs/offline.md` has the table
//! of cases.
//!
//! Nothing is replaced or deleted unless the writer had seen that very version. A receipt makes a
//! repeated write harmless. A disk can crash between a step and its receipt, so planning a step
//! that was already taken must also find nothing more to do.

use voms::{Right, VoPath};

use super::{
    Plan, ResolvedPath, Rules,
    edit::may_set_mode,
    transfer::{check_apart, is_respelling},
};
use crate::{
    backend::{
        Conditions, Conflict, ETag, FileDetails, Meta, Replay, Replayed, RequestId, Step, Transfer,
        precise_time,
    },
    error::{Cause, Error, Kind, Result},
    owner::{
        Authorship, FileWrite, Found, LockScope, LockTable, Mutation, Node, Placement, Receipt,
        StoredTree,
    },
    pep::Permit,
};

#[derive(Clone)]
pub struct ReplayRequest {
    pub permit: Permit,
    /// The target of a move.
    pub to: Option<Permit>,
    pub replay: Replay,
}

impl ReplayRequest {
    pub fn permits(&self) -> Vec<&Permit> {
        [&self.permit].into_iter().chain(&self.to).collect()
    }

    pub fn receipt_key(&self) -> String {
        Receipt::key(&self.permit, &self.replay.id)
    }
}

/// The contents of a [`Step::Write`], as the step describes them.
struct Contents {
    /// `None` for the empty file of a [`Step::Touch`].
    staged_size: Option<u64>,
    hash: blake3::Hash,
    modified: Option<i64>,
    details: FileDetails,
}

struct Planner<'a, H> {
    rules: Rules<'a, H>,
    tree: &'a dyn StoredTree<H>,
    permit: &'a Permit,
    incoming: Authorship,
    conditions: Conditions,
    is_conditional: bool,
    plan: Plan<H, ()>,
    /// The deepest folder that the plan makes.
    made_folder: Option<VoPath>,
    conflict: Option<Conflict>,
}

pub fn plan_replay<H: Clone + 'static>(
    tree: &dyn StoredTree<H>,
    locks: &LockTable,
    request: &ReplayRequest,
) -> Result<Plan<H, Receipt>> {
    let ReplayRequest { permit, replay, .. } = request;
    permit.require_any(replay.step.needs())?;
    let key = request.receipt_key();
    if let Some(answer) = tree.receipt(&key)? {
        // It is stored again, because a pool's first record may not have reached the branches.
        let receipt = Receipt { key, answer, includes_result: false, settled: Vec::new() };
        return Ok(Plan::new(receipt.clone()).with(Mutation::Receipt(receipt)));
    }
    let now = permit.now();
    let is_locked_offline = !replay.tokens.is_empty() || matches!(replay.step, Step::Touch);
    let rules = Rules { tree, locks, now, made: replay.made, is_locked_offline };
    let planner = Planner {
        incoming: rules.author(permit),
        rules,
        tree,
        permit,
        conditions: Conditions { tokens: replay.tokens.clone(), ..Conditions::default() },
        is_conditional: replay.is_conditional,
        plan: Plan::new(()),
        made_folder: None,
        conflict: None,
    };
    planner.finish(key, replay, request.to.as_ref())
}

fn settled_keys(permit: &Permit, ids: &[String]) -> Vec<String> {
    ids.iter().take(RequestId::MAX_SETTLED).map(|id| Receipt::key(permit, id)).collect()
}

/// Adds a receipt to the plan of a change that came with `request_id`. It fails if the change has
/// been replayed already, and this is its first attempt arriving late.
pub fn plan_once<H>(
    tree: &dyn StoredTree<H>,
    permit: &Permit,
    request_id: &RequestId,
    plan: impl FnOnce() -> Result<Plan<H>>,
) -> Result<Plan<H>> {
    let key = Receipt::key(permit, &request_id.id);
    if tree.receipt(&key)?.is_some() {
        return Err(Kind::Precondition
            .because(format_args!("this change to {} was applied already", permit.path())));
    }
    let plan = plan()?;
    let Some(last) = plan.mutations.last().filter(|_| !request_id.is_first_half) else {
        return Ok(plan);
    };
    let answer = Replayed {
        applied: true,
        created: plan.answer.created,
        before: plan.answer.before,
        ..Replayed::default()
    };
    let receipt = Receipt {
        key,
        answer,
        includes_result: may_know_of_files(permit) || matches!(last, Mutation::Write(_)),
        settled: settled_keys(permit, &request_id.settled),
    };
    Ok(plan.with(Mutation::Receipt(receipt)))
}

fn may_know_of_files(permit: &Permit) -> bool {
    [Right::List, Right::Read, Right::Write].iter().any(|right| permit.has(*right))
}

impl<H: Clone + 'static> Planner<'_, H> {
    fn finish(
        mut self,
        key: String,
        replay: &Replay,
        to: Option<&Permit>,
    ) -> Result<Plan<H, Receipt>> {
        let step = &replay.step;
        let permit = self.permit;
        let at = self.rules.resolve(permit)?;
        let applied = self.plan_step(step, &at, to)?;

        // A user who may only add files learns nothing of those that are there.
        let may_know =
            to.is_some() || matches!(step, Step::Patch { .. }) || may_know_of_files(permit);
        let mut answer = Replayed {
            applied,
            created: !at.node.is_folder(),
            conflict: self.conflict,
            ..Replayed::default()
        };
        if may_know {
            answer.before = at.node.file_etag();
        }
        if may_know && applied && self.plan.mutations.is_empty() {
            answer.after = self.rules.resolve(to.unwrap_or(permit))?.node.meta();
        }
        let is_write = matches!(self.plan.mutations.last(), Some(Mutation::Write(_)));
        let receipt = Receipt {
            key,
            answer,
            includes_result: applied && (may_know || is_write),
            settled: settled_keys(permit, &replay.settled),
        };
        let Plan { mutations, lock_changes, .. } = self.plan;
        let plan = Plan { mutations, lock_changes, answer: receipt.clone() };
        Ok(plan.with(Mutation::Receipt(receipt)))
    }

    /// Returns whether the path will be as the writer left it.
    fn plan_step(
        &mut self,
        step: &Step,
        at: &ResolvedPath<H>,
        to: Option<&Permit>,
    ) -> Result<bool> {
        let target = || to.ok_or_else(|| Kind::Invalid.because("a queued move needs a target"));
        match (step, at.node.meta()) {
            (Step::Write { base, size, hash, modified, details, .. }, _) => {
                let hash = hash.parse().map_err(|_| Step::damaged(&at.node.path))?;
                let contents = Contents {
                    staged_size: Some(*size),
                    hash,
                    modified: *modified,
                    details: *details,
                };
                if details.moves_base_aside {
                    return self.write_moving_aside(at, target()?, *base, &contents);
                }
                self.write(at, *base, contents)
            }
            (Step::Touch, None) => {
                let hash = blake3::hash(b"");
                let details = FileDetails::default();
                self.write(at, None, Contents { staged_size: None, hash, modified: None, details })
            }
            (Step::Touch, Some(meta)) => Ok(!meta.is_folder() && meta.size == 0),
            (Step::MakeFolder, _) => {
                self.make_folders_above(at)?;
                self.make_folder(self.permit)?;
                Ok(true)
            }
            (Step::Delete { .. }, None) => Ok(true),
            (Step::Delete { base }, Some(_)) => self.delete(at, *base),
            (Step::Move { base, only_base: true, .. }, Some(_)) if at.node.file_etag() != *base => {
                self.give_way();
                Ok(false)
            }
            // Another user's edit stays at its name, to be settled with the save that follows.
            (Step::Move { base, steps_aside: true, .. }, Some(_))
                if at.node.file_etag() != *base =>
            {
                Ok(false)
            }
            (Step::Move { replaces, .. }, Some(_)) => self.rename(target()?, *replaces),
            (Step::Move { base, steps_aside, .. }, None) => {
                self.was_moved(target()?, *base, *steps_aside)
            }
            (Step::Patch { patch, base }, Some(_)) => {
                let mut patch = patch.clone();
                if at.node.is_file() && at.node.file_etag() != *base {
                    if self.is_conditional {
                        self.rules.require_or_uploading(at, Right::Write)?;
                        self.give_way();
                        return Ok(false);
                    }
                    patch.modified = None;
                    patch.attributes = None;
                    patch.mode = None;
                }
                self.plan.push(self.rules.patch(at, &self.conditions, patch)?);
                Ok(true)
            }
            (Step::Unlock { token }, Some(_)) => {
                let release = self.rules.unlock(at, token).ok();
                let was_held = release.is_some();
                self.plan.lock_changes.extend(release);
                Ok(was_held)
            }
            (Step::Patch { .. } | Step::Unlock { .. }, None) => Ok(false),
        }
    }

    fn resolve_target(&self, permit: &Permit) -> Result<ResolvedPath<H>> {
        self.as_target(self.rules.resolve(permit)?)
    }

    /// A target as it will be once the plan's folders are made.
    fn as_target(&self, mut at: ResolvedPath<H>) -> Result<ResolvedPath<H>> {
        if at.node.found == Found::NoParent && at.permit.path().parent() == self.made_folder {
            at.node.found = Found::Free;
        }
        Rules::check_target(&at.node)?;
        Ok(at)
    }

    /// An edit beats a delete, so it brings back the folders that it was in.
    fn make_folders_above(&mut self, at: &ResolvedPath<H>) -> Result<()> {
        if at.node.found == Found::NoParent {
            let above: Vec<_> = std::iter::successors(at.permit.parent(), Permit::parent).collect();
            for folder in above.iter().rev() {
                self.make_folder(folder)?;
            }
        }
        Ok(())
    }

    /// Two folders of one name merge. A file that is in the way is kept beside the folder.
    fn make_folder(&mut self, permit: &Permit) -> Result<()> {
        let mut at = self.resolve_target(permit)?;
        if at.node.is_folder() {
            return Ok(());
        }
        permit.require(Right::Insert)?;
        if at.node.is_file() {
            if self.is_conditional {
                return Err(
                    Cause::WouldReplace.because(format_args!("{} has become a file", at.node.path))
                );
            }
            self.rules.check_change(&at, &self.conditions)?;
            let loser = self.tree.authorship(&at.node)?;
            let beside = self.name_beside(&at, &loser, |_| Ok(false))?;
            self.plan.push(self.rules.rename(&at, &beside, None)?);
            at.node.found = Found::Free;
        }
        self.plan.push(self.rules.make_folder(&at, &self.conditions)?);
        self.made_folder = Some(at.node.path);
        Ok(())
    }

    fn write(
        &mut self,
        at: &ResolvedPath<H>,
        base: Option<ETag>,
        contents: Contents,
    ) -> Result<bool> {
        self.make_folders_above(at)?;
        let at = self.as_target(at.clone())?;
        let tree = self.tree;
        let size = contents.staged_size.unwrap_or(0);
        let holds_them = |node: &Node<H>| {
            Ok(has_size(node, size)
                && node.is_link() == contents.details.is_link
                && tree.content_hash(node)? == contents.hash)
        };
        // A user who may not list the folder has no base for the empty file that they began.
        let is_own_empty_upload = has_size(&at.node, 0) && self.rules.is_open_upload(&at)?;
        let is_unseen = at.node.exists()
            && !is_own_empty_upload
            && (base.is_none() || at.node.file_etag() != base);
        let may_compare = at.permit.has(Right::Read) || at.permit.has(Right::Write);
        if is_unseen && may_compare && holds_them(&at.node)? {
            return Ok(true);
        }
        if is_unseen && !self.wins_over(&at)? {
            self.rules.check_locks(&at, LockScope::Itself, &self.conditions)?;
            let beside = self.name_beside(&at, &self.incoming.clone(), holds_them)?;
            if !beside.node.exists() {
                let mut write = self.file_write(&beside, &contents)?;
                write.at = at.node;
                write.placement = Placement::Beside(beside.node);
                self.plan.push(Mutation::Write(write));
            }
            return Ok(false);
        }
        self.rules.check_change(&at, &self.conditions)?;
        let mut write = self.file_write(&at, &contents)?;
        self.rules.check_overwritable(&at.node, write.mode.is_some() || write.is_link)?;
        if is_unseen {
            write.placement = Placement::KeepOldAs(self.name_for_old_version(&at)?);
        }
        self.plan.push(Mutation::Write(write));
        Ok(true)
    }

    fn file_write(&self, at: &ResolvedPath<H>, contents: &Contents) -> Result<FileWrite<H>> {
        let FileDetails { mode, nanoseconds, is_link, .. } = contents.details;
        if is_link {
            self.tree.check_holds_links()?;
            let has_target = matches!(contents.staged_size, Some(1..=FileDetails::MAX_LINK_BYTES));
            if !has_target || !may_set_mode(at) {
                return Err(Cause::Unsupported
                    .because(format_args!("{} cannot become such a link", at.node.path)));
            }
        }
        let write = self.rules.file_write(at, contents.staged_size, None);
        let modified = contents.modified.and_then(|seconds| precise_time(seconds, nanoseconds));
        Ok(FileWrite {
            modified: modified.unwrap_or(write.modified),
            mode: mode.filter(|_| !is_link && may_set_mode(at)),
            is_link,
            ..write
        })
    }

    /// Fails unless everything is as the writer saw it. The writer then sends the move and the
    /// write separately.
    fn write_moving_aside(
        &mut self,
        at: &ResolvedPath<H>,
        to: &Permit,
        base: Option<ETag>,
        contents: &Contents,
    ) -> Result<bool> {
        let request = Transfer { overwrite: false, ..self.move_request() };
        self.rules.plan_move(self.permit, to, &request)?;
        let aside = self.rules.resolve(to)?.node;
        let is_beside = aside.key.parent() == at.node.key.parent() && aside.found == Found::Free;
        if base.is_none() || at.node.file_etag() != base || !is_beside {
            return Err(Cause::BaseReplaced.because(format_args!("{} has changed", at.node.path)));
        }
        self.permit.require(Right::Insert)?;
        let write = self.file_write(at, contents)?;
        self.plan
            .push(Mutation::Write(FileWrite { placement: Placement::KeepOldAs(aside), ..write }));
        Ok(true)
    }

    fn move_request(&self) -> Transfer {
        Transfer { conditions: self.conditions.clone(), ..Transfer::rename() }
    }

    fn delete(&mut self, at: &ResolvedPath<H>, base: Option<ETag>) -> Result<bool> {
        let is_seen = at.node.file_etag() == base
            && (at.node.is_file() || self.tree.children(&at.node)?.next().is_none());
        if !is_seen {
            self.give_way();
            return Ok(false);
        }
        self.rules.check_removal(at, &self.conditions)?;
        self.tree.check_deletable(&at.node)?;
        self.plan.push(Mutation::Remove { at: at.node.clone(), recursive: false });
        Ok(true)
    }

    fn rename(&mut self, to: &Permit, replaces: Option<ETag>) -> Result<bool> {
        to.require(Right::Insert)?;
        let request = self.move_request();
        let source = self.rules.resolve_source(self.permit, &request)?;
        let target = self.rules.resolve(to)?;
        check_apart(&source.node, &target.node, true)?;
        self.make_folders_above(&target)?;
        if is_respelling(&source.node, &target.node) {
            self.plan.push(self.rules.rename(&source, &target, None)?);
            return Ok(true);
        }
        let target = self.resolve_target(to)?;

        let are_files = source.node.is_file() && target.node.is_file();
        let is_seen = !target.node.exists()
            || (are_files
                && (target.node.file_etag() == replaces
                    || self.have_same_contents(&source.node, &target.node)?));
        let may_replace = is_seen || (are_files && self.wins_over(&target)?);
        if !may_replace {
            let beside = self.name_beside(&target, &self.incoming.clone(), |_| Ok(false))?;
            self.plan.push(self.rules.rename(&source, &beside, None)?);
            return Ok(false);
        }
        self.rules.check_destination(&target, &request, source.node.is_folder())?;
        let keep_old_as = if is_seen { None } else { Some(self.name_for_old_version(&target)?) };
        self.plan.push(self.rules.rename(&source, &target, keep_old_as)?);
        Ok(true)
    }

    /// For a move whose source is gone: whether it is at the target already.
    fn was_moved(&mut self, to: &Permit, base: Option<ETag>, steps_aside: bool) -> Result<bool> {
        to.require(Right::Insert)?;
        let target = self.rules.resolve(to)?.node;
        let is_there = target.exists() && target.file_etag() == base;
        if !is_there && !steps_aside {
            self.give_way();
        }
        Ok(is_there)
    }

    fn have_same_contents(&self, one: &Node<H>, other: &Node<H>) -> Result<bool> {
        Ok(has_size(other, one.existing()?.size)
            && one.is_link() == other.is_link()
            && self.tree.content_hash(one)? == self.tree.content_hash(other)?)
    }

    /// A folder always keeps its name, and so does a file that the writer may not replace, or
    /// asked not to.
    fn wins_over(&self, present: &ResolvedPath<H>) -> Result<bool> {
        Ok(!self.is_conditional
            && present.node.is_file()
            && present.permit.has(Right::Write)
            && self.incoming.wins_over(&self.tree.authorship(&present.node)?))
    }

    fn name_for_old_version(&mut self, at: &ResolvedPath<H>) -> Result<Node<H>> {
        let loser = self.tree.authorship(&at.node)?;
        let is_that_version = |other: &Node<H>| Ok(other.file_etag() == at.node.file_etag());
        Ok(self.name_beside(at, &loser, is_that_version)?.node)
    }

    /// The name beside `at` for the version of `loser`: a free one, or one that `holds_it` already.
    fn name_beside(
        &mut self,
        at: &ResolvedPath<H>,
        loser: &Authorship,
        holds_it: impl Fn(&Node<H>) -> Result<bool>,
    ) -> Result<ResolvedPath<H>> {
        for place in loser.places_beside(&at.permit) {
            let beside = self.resolve_target(&place?)?;
            if !beside.node.exists() || holds_it(&beside.node)? {
                self.rules.check_locks(&beside, LockScope::Name, &self.conditions)?;
                self.report_conflict(at.node.path.clone(), loser, Some(beside.node.path.clone()));
                return Ok(beside);
            }
        }
        Err(Error::not_found(&at.node.path))
    }

    /// Reports a deletion, a move or a patch that is not made.
    fn give_way(&mut self) {
        self.report_conflict(self.permit.path().clone(), &self.incoming.clone(), None);
    }

    fn report_conflict(&mut self, path: VoPath, loser: &Authorship, kept_as: Option<VoPath>) {
        self.conflict =
            Some(Conflict { path, loser: loser.user.clone(), kept_as, at: self.rules.now });
    }
}

fn has_size<H>(node: &Node<H>, size: u64) -> bool {
    node.meta().is_some_and(|meta: Meta| !meta.is_folder() && meta.size == size)
}
