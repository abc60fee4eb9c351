//! Applying a write that was made while the keeper was away, by the table in `docs/offline.md`. The
//! whole of it, with its receipt, is one change.

use std::sync::Arc;

use jiff::Timestamp;
use voms::Right;

use super::{
    Pool,
    change::Change,
    directory::{Body, Node, Op, Receipt},
    view::Spot,
};
use crate::{
    backend::{Conditions, Conflict, ETag, Replay, Replayed, Step, Transfer},
    error::{Error, Kind, Result},
    owner::{locks::LockScope, reconcile::Authorship},
    pep::Permit,
    store::{Batch, Table},
    streams::ByteStream,
};

struct Late<'a, 'b> {
    change: &'a mut Change<'b>,
    permit: &'a Permit,
    incoming: Authorship,
    conditions: Conditions,
    conflict: Option<Conflict>,
}

fn etag(spot: &Spot) -> Option<ETag> {
    spot.node().filter(|node| !node.is_folder()).map(|node| node.etag)
}

fn hash(spot: &Spot) -> Option<&str> {
    Some(&spot.node()?.body.as_ref()?.blake3)
}

impl Pool {
    pub(super) async fn replay(
        self: &Arc<Self>,
        permit: &Permit,
        to: Option<&Permit>,
        replay: Replay,
        body: ByteStream,
    ) -> Result<Replayed> {
        permit.require_any(replay.step.needs())?;
        self.get_ready().await?;
        let key = format!("{}{:.40}", permit.subject().peer, replay.id);
        let conditions = Conditions { tokens: replay.tokens, ..Conditions::default() };
        let is_repeated = self.log.directory()?.receipt(&key).is_some();
        let contents = match &replay.step {
            Step::Write { size, hash, .. } if !is_repeated => {
                // Before the contents, which would otherwise travel again at each try.
                self.look(|view| {
                    view.locate(permit).map_or(Ok(()), |spot| {
                        view.check_locks(&spot, LockScope::Itself, &conditions)
                    })
                })?;
                let fresh =
                    self.stage(permit.path().name().unwrap_or_default(), Some(*size), body).await?;
                if fresh.body.blake3 != *hash {
                    return Err(Kind::Invalid.because(format_args!(
                        "the queued contents of {} are damaged",
                        permit.path()
                    )));
                }
                Some(fresh)
            }
            _ => None,
        };
        let (permit, to) = (permit.clone(), to.cloned());
        let made = replay.made.clamp(Timestamp::UNIX_EPOCH, Timestamp::now());
        let settle = move |change: &mut Change<'_>| {
            let replayed = match change.view().directory.receipt(&key) {
                Some(replayed) => replayed.clone(),
                None => {
                    let incoming = Authorship { user: permit.user().clone(), made };
                    let late =
                        Late { change, permit: &permit, incoming, conditions, conflict: None };
                    let replayed = late.settle(
                        replay.step,
                        to.as_ref(),
                        contents.as_ref().map(|fresh| fresh.body.clone()),
                    )?;
                    let mut rows = Batch::default();
                    replayed
                        .conflict
                        .iter()
                        .for_each(|conflict| rows.put(Table::Conflicts, &key, conflict));
                    change.then(|_| rows);
                    replayed
                }
            };
            // Also for a repeat, since the first may not have reached the branches.
            change.apply(Op::Receipt(
                key,
                Some(Receipt { at: Timestamp::now(), replayed: replayed.clone() }.into()),
            ));
            Ok((replayed, contents))
        };
        Ok(self.change(settle).await?.0)
    }
}

impl Late<'_, '_> {
    fn find(&self, permit: &Permit) -> Option<Spot> {
        self.change.view().locate(permit).ok().filter(|spot| spot.found.is_some())
    }

    fn settle(mut self, step: Step, to: Option<&Permit>, body: Option<Body>) -> Result<Replayed> {
        let (permit, found) = (self.permit, self.find(self.permit));
        let may_know = to.is_some()
            || matches!(step, Step::Patch { .. })
            || [Right::List, Right::Read, Right::Write].iter().any(|right| permit.has(*right));
        let is_write =
            matches!(step, Step::Write { .. }) || (matches!(step, Step::Touch) && found.is_none());
        let applied = match (step, &found) {
            (Step::Write { base, modified, .. }, _) => self.write(base, body, modified)?,
            (Step::Touch, None) => self.write(None, None, None)?,
            (Step::Touch, Some(spot)) => {
                spot.is_file() && spot.meta().is_some_and(|meta| meta.size == 0)
            }
            (Step::MakeFolder, _) => {
                self.make_way(permit).and_then(|()| self.make_folder(permit)).map(|()| true)?
            }
            (Step::Delete { .. }, None) => true,
            (Step::Delete { base }, Some(spot)) => self.delete(spot, base)?,
            // Another's edit stays at its name, to be settled with the save that follows.
            (Step::Move { base, steps_aside: true, .. }, Some(spot)) if etag(spot) != base => false,
            (Step::Move { replaces, .. }, Some(_)) => self.rename(to, replaces)?,
            (Step::Move { base, steps_aside, .. }, None) => {
                to.iter().try_for_each(|to| to.require(Right::Insert))?;
                let is_there =
                    to.and_then(|to| self.find(to)).is_some_and(|target| etag(&target) == base);
                if !is_there && !steps_aside {
                    self.note(permit, self.incoming.clone(), None);
                }
                is_there
            }
            (Step::Patch { mut patch, base }, Some(spot)) => {
                patch.modified = patch.modified.filter(|_| spot.is_folder() || etag(spot) == base);
                self.change.patch(spot, &self.conditions, &patch).map(|_| true)?
            }
            (Step::Unlock { token }, Some(spot)) => self.change.unlock(spot, &token).is_ok(),
            (_, None) => false,
        };
        // Whoever may only add files learns nothing of those that are there.
        let after = self.find(to.unwrap_or(permit)).and_then(|spot| spot.meta());
        Ok(Replayed {
            applied,
            created: found.as_ref().is_none_or(|spot| !spot.is_folder()),
            before: found.as_ref().and_then(etag).filter(|_| may_know),
            after: after.filter(|_| applied && (may_know || is_write)),
            conflict: self.conflict,
        })
    }

    fn note(&mut self, at: &Permit, loser: Authorship, kept_as: Option<&Spot>) {
        let kept_as = kept_as.map(|spot| spot.path().clone());
        self.conflict = Some(Conflict {
            path: at.path().clone(),
            loser: loser.user,
            kept_as,
            at: Timestamp::now(),
        });
    }

    /// Makes again the folders above that have been deleted.
    fn make_way(&mut self, permit: &Permit) -> Result<()> {
        let above: Vec<_> = std::iter::successors(permit.parent(), Permit::parent).collect();
        above.iter().rev().try_for_each(|folder| self.make_folder(folder))
    }

    /// Two folders of one name merge. A file that is in the way is kept beside the folder.
    fn make_folder(&mut self, permit: &Permit) -> Result<()> {
        let spot = self.change.view().locate_target(permit)?;
        if spot.is_folder() {
            return Ok(());
        }
        permit.require(Right::Insert)?;
        if spot.is_file() {
            self.change.view().check_change(&spot, &self.conditions)?;
            self.set_aside(&spot)?;
        }
        self.change
            .make_folder(&Spot { found: None, ..spot }, &self.conditions, Right::Insert)
            .map(drop)
    }

    fn place_beside(&mut self, spot: &Spot, loser: Authorship) -> Result<Spot> {
        let view = self.change.view();
        let places = loser.places_beside(&spot.permit).map(|place| view.locate_target(&place?));
        let free = places
            .into_iter()
            .find(|place| place.as_ref().map_or(true, |place| place.found.is_none()));
        let beside = free.unwrap_or_else(|| Err(Error::not_found(spot.path())))?;
        view.check_locks(&beside, LockScope::Name, &self.conditions)?;
        self.note(&spot.permit, loser, Some(&beside));
        Ok(beside)
    }

    /// Gives the file at `spot` a loser's name, which leaves its own free.
    fn set_aside(&mut self, spot: &Spot) -> Result<()> {
        let (id, node) = spot.existing()?;
        let name =
            self.place_beside(spot, node.writer.clone())?.path().name().unwrap_or_default().into();
        self.change.set(id, Node { name, is_upload: false, ..Node::clone(node) }).map(drop)
    }

    /// A folder always keeps its name, and so does a file that the writer may not replace.
    fn wins_over(&self, present: &Spot) -> bool {
        let reconciler = &self.change.view().pool.context.owner_state.reconciler;
        let is_older = |node: &Arc<Node>| reconciler.incoming_wins(&self.incoming, &node.writer);
        present.is_file()
            && present.permit.has(Right::Write)
            && present.node().is_some_and(is_older)
    }

    fn write(
        &mut self,
        base: Option<ETag>,
        body: Option<Body>,
        modified: Option<i64>,
    ) -> Result<bool> {
        self.make_way(self.permit)?;
        let mut spot = self.change.view().locate_target(self.permit)?;
        let body = body.unwrap_or_else(|| self.change.no_contents(&spot));
        let is_unseen = spot.found.is_some() && (base.is_none() || etag(&spot) != base);
        let may_compare = spot.permit.has(Right::Read) || spot.permit.has(Right::Write);
        if is_unseen && may_compare && hash(&spot) == Some(&body.blake3) {
            return Ok(true);
        }
        let wins = !is_unseen || self.wins_over(&spot);
        if !wins {
            spot = self.place_beside(&spot, self.incoming.clone())?;
        } else {
            self.change.view().check_change(&spot, &self.conditions)?;
            if is_unseen {
                self.set_aside(&spot)?;
                // The properties stay with the name.
                spot.found = spot.found.map(|(_, old)| (super::change::new_id(), old));
            }
        }
        self.change.write(&spot, body, self.incoming.clone(), modified).map(|_| wins)
    }

    fn delete(&mut self, spot: &Spot, base: Option<ETag>) -> Result<bool> {
        let is_empty = self.change.view().directory.children(spot.existing()?.0).next().is_none();
        if etag(spot) == base && is_empty {
            return self.change.delete(spot, &self.conditions, None).map(|_| true);
        }
        self.note(self.permit, self.incoming.clone(), None);
        Ok(false)
    }

    fn rename(&mut self, to: Option<&Permit>, replaces: Option<ETag>) -> Result<bool> {
        let to = to.ok_or_else(|| Kind::Invalid.because("a move needs a target"))?;
        to.require(Right::Insert).and_then(|()| self.make_way(to))?;
        let conditions = self.conditions.clone();
        let request = Transfer {
            moving: true,
            deep: true,
            overwrite: true,
            conditions,
            target: Conditions::default(),
        };
        let (source, mut target) = (
            self.change.view().source(self.permit, &request)?,
            self.change.view().locate_target(to)?,
        );
        if source.key.is_within(&target.key) {
            return Err(Kind::Denied.because(format_args!(
                "{} and {} overlap",
                source.path(),
                target.path()
            )));
        }
        let are_files = source.is_file() && target.is_file();
        let is_seen = target.found.is_none()
            || (are_files && (etag(&target) == replaces || hash(&target) == hash(&source)));
        let wins = is_seen || (are_files && self.wins_over(&target));
        if wins {
            target = self.change.view().target(to, &request)?;
            if !is_seen {
                self.set_aside(&target)?;
                target.found = None;
            }
        } else {
            target = self.place_beside(&target, self.incoming.clone())?;
        }
        self.change.rename(&source, &target, &request).map(|_| wins)
    }
}
