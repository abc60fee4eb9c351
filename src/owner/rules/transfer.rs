//! The plans for moves and copies.

use voms::Right;

use super::{Plan, ResolvedPath, Rules};
use crate::{
    backend::{Done, Transfer},
    error::{Cause, Kind, Result},
    owner::{Found, LockScope, Mutation, Node, fold_case, subtree},
    pep::{Move, Permit},
};

impl<H: Clone + 'static> Rules<'_, H> {
    /// The source of a move or a copy whose bytes are to be read out.
    pub fn check_export(&self, from: &Permit, request: &Transfer) -> Result<Node<H>> {
        Ok(self.resolve_source(from, request)?.node)
    }

    /// What can be checked of a copy within one storage before its source is read.
    pub fn check_copy(&self, from: &Permit, to: &Permit, request: &Transfer) -> Result<()> {
        let source = self.resolve_source(from, request)?;
        check_apart(&source.node, &self.resolve(to)?.node, request.deep)
    }

    /// Puts a staged file or tree at the permit's path. Its properties take `property_bytes`.
    pub fn plan_import(
        &self,
        to: &Permit,
        request: &Transfer,
        is_folder: bool,
        property_bytes: usize,
    ) -> Result<Plan<H>> {
        to.require(Right::Insert)?;
        let target = self.resolve_target(to)?;
        self.check_destination(&target, request, is_folder)?;
        if !request.moving {
            self.check_overwritable(&target.node, false)?;
        }
        self.check_property_quota(to, property_bytes)?;
        let plan = Plan::new(Done::at(target.node.exists()));
        Ok(plan.with(Mutation::Import { at: target.node, author: self.author(to) }))
    }

    /// A move that is a rename.
    pub fn plan_move(&self, from: &Permit, to: &Permit, request: &Transfer) -> Result<Plan<H>> {
        let source = self.resolve_source(from, request)?;
        let target = self.resolve(to)?;
        check_apart(&source.node, &target.node, true)?;
        to.require(Right::Insert)?;
        if !is_respelling(&source.node, &target.node) {
            Self::check_target(&target.node)?;
        }
        self.check_destination(&target, request, source.node.is_folder())?;
        let plan = Plan::new(Done::at(target.node.exists()));
        Ok(plan.with(self.rename(&source, &target, None)?))
    }

    pub(super) fn resolve_source(
        &self,
        from: &Permit,
        request: &Transfer,
    ) -> Result<ResolvedPath<H>> {
        from.require_all(request.source_needs())?;
        let source = self.resolve_existing(from)?;
        if request.moving {
            self.check_removal(&source, &request.conditions)?;
        } else {
            self.check_conditions(&source.node, &request.conditions)?;
        }
        Ok(source)
    }

    /// Everything but `i` that must hold for a file or, if `is_folder`, a folder to take the path.
    pub(super) fn check_destination(
        &self,
        target: &ResolvedPath<H>,
        request: &Transfer,
        is_folder: bool,
    ) -> Result<()> {
        let ResolvedPath { permit, node } = target;
        self.check_conditions(node, &request.target)?;
        if node.exists() {
            let path = &node.path;
            if !request.overwrite {
                return Err(Cause::WouldReplace.because(format_args!("{path} exists already")));
            }
            permit.require(Right::Write)?;
            if permit.is_root() && (is_folder || node.is_folder()) {
                return Err(Kind::Denied
                    .because(format_args!("{path} is an exposure, and cannot be replaced")));
            }
        }
        self.check_locks(target, LockScope::of_replacement(node.exists()), &request.conditions)?;
        if node.is_folder() {
            // Replacing a folder deletes what is in it, which `w` alone must not allow.
            permit.require(Right::Delete)?;
            self.tree.check_movable(node)?;
            self.check_subtree(target, &[Right::Write, Right::Delete])?;
        }
        Ok(())
    }

    /// Checks what moves along with `source`. Both ends themselves have been checked.
    pub(super) fn rename(
        &self,
        source: &ResolvedPath<H>,
        target: &ResolvedPath<H>,
        keep_old_as: Option<Node<H>>,
    ) -> Result<Mutation<H>> {
        let from = &source.node.path;
        let to = &target.node.path;
        if source.node.is_link() && target.permit.is_root() {
            return Err(
                Kind::Denied.because(format_args!("{to} is an exposure, and cannot be a link"))
            );
        }
        let moved = Move::new(&source.permit, &target.permit, source.node.is_folder());
        moved.check_entries()?;
        for (exposure, paths) in self.tree.paths_of([&source.node, &target.node]) {
            if paths[0] != *from {
                moved.check_in_other_exposure(&exposure, paths)?;
            }
        }
        let mut policies = moved.policy_check();
        policies.check(from)?;
        let is_uniform = source.permit.is_uniform() && target.permit.is_uniform();
        // A path that grows past the limits could no longer be read or deleted.
        let paths_grow = to.depth() > from.depth() || to.as_str().len() > from.as_str().len();
        if source.node.is_folder() && (paths_grow || !is_uniform) {
            for node in subtree(self.tree, &source.node).skip(1) {
                let node = match node {
                    // No right depends on what cannot be listed, and no more is lost by moving it.
                    Err(_) if is_uniform => continue,
                    node => node?,
                };
                if !node.exists() {
                    continue;
                }
                let new_path = node.path.rebase(from, to)?;
                if !is_uniform {
                    source.permit.at(&node.path).require_all(&[Right::Read, Right::Delete])?;
                    target.permit.at(&new_path).require(Right::Insert)?;
                    policies.check(&node.path)?;
                }
            }
        }
        Ok(Mutation::Rename { from: source.node.clone(), to: target.node.clone(), keep_old_as })
    }
}

/// Refuses a target that is the source or holds it, and if `is_deep`, one that lies within it. This
/// compares keys, because two exposures of one folder give it two paths.
pub(super) fn check_apart<H>(source: &Node<H>, target: &Node<H>, is_deep: bool) -> Result<()> {
    if source.key.is_within(&target.key) || (is_deep && target.key.is_within(&source.key)) {
        return Err(
            Kind::Denied.because(format_args!("{} and {} overlap", source.path, target.path))
        );
    }
    Ok(())
}

/// Whether a move only changes the case of a name, on a disk that takes both spellings for one.
pub(super) fn is_respelling<H>(source: &Node<H>, target: &Node<H>) -> bool {
    target.found == Found::OtherSpelling
        && source.key.ancestors().next() == target.key.ancestors().next()
        && fold_case(source.key.as_str()) == fold_case(target.key.as_str())
}
