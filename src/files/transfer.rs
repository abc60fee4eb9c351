//! MOVE and COPY anywhere in the tree.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, future::BoxFuture, stream};
use tokio::sync::mpsc;
use voms::{Right, VoPath};

use super::{Files, route::Route};
use crate::{
    backend::{Conditions, Done, Omissions, Piece, Transfer, copy_across, needs, read_tree},
    error::{Error, Kind, Result},
    pep::{Permit, Subject},
};

impl Files {
    pub async fn transfer(
        &self,
        subject: &Arc<Subject>,
        from: &VoPath,
        to: &VoPath,
        request: Transfer,
    ) -> Result<Done> {
        if from.starts_with(to) || (request.deep && to.starts_with(from)) {
            return Err(Kind::Denied.because(format_args!(
                "{from} and {to} overlap: choose a target outside the source"
            )));
        }
        let source = self.route(subject, from)?;
        let target = self.route(subject, to)?;
        let rights = if request.moving { needs::DELETE } else { needs::READ };
        let parts = self.source_parts(&source, rights).await?;
        if parts.is_empty() && request.moving {
            return Err(source.cannot_remove());
        }
        if self.is_merged(&target, needs::CREATE).await || self.is_implied_folder(&target).await {
            if !request.overwrite {
                return Err(Kind::Precondition.because(format_args!("{to} exists already")));
            }
            return Err(Kind::Denied.because(format_args!(
                "{to} is shared by several exposures, and cannot be replaced: choose another name"
            )));
        }
        let moved = if request.moving { parts.as_slice() } else { &[] };
        let destination = self.target_layer(&target, needs::CREATE, moved.first()).await?;
        destination.require_any(needs::CREATE)?;
        for permit in moved.iter().chain([&destination]) {
            self.recent_listings.invalidate(permit);
        }
        match parts.as_slice() {
            [first, ..] if request.moving && !first.entries_within().is_empty() => {
                Box::pin(self.move_with_entries(&parts, &target, &destination, request)).await
            }
            _ if request.moving => self.move_parts(&parts, &target, &destination, request).await,
            [only] => self.transfer_part(only, &destination, request).await,
            _ => self.copy_merged(&source, &destination, request).await,
        }
    }

    pub(super) async fn move_parts(
        &self,
        parts: &[Permit],
        target: &Route,
        to: &Permit,
        request: Transfer,
    ) -> Result<Done> {
        match parts {
            [only] => self.transfer_part(only, to, request).await,
            _ => self.rename_merged(parts, target, request).await,
        }
    }

    /// The layers that have the source. The list is empty if exposures lie below the source.
    async fn source_parts(&self, source: &Route, rights: &[Right]) -> Result<Vec<Permit>> {
        if self.is_implied_folder(source).await {
            Ok(Vec::new())
        } else {
            self.existing_layers(source, rights).await
        }
    }

    async fn transfer_part(&self, from: &Permit, to: &Permit, request: Transfer) -> Result<Done> {
        let [source, target] = [from, to].map(|permit| &permit.layer().exposure);
        if source == target
            || (source.peer == target.peer && source.pool.is_none() && target.pool.is_none())
        {
            return self.backend(from).transfer(from, to, request).await;
        }
        copy_across((self.backend(from), from), (self.backend(to), to), request).await
    }

    /// Each owner renames its own part, so that no file changes its owner or clashes with another.
    async fn rename_merged(
        &self,
        parts: &[Permit],
        target: &Route,
        mut request: Transfer,
    ) -> Result<Done> {
        let is_taken = !self.is_free(target).await;
        let mut pairs = Vec::new();
        for from in parts {
            let to = self.target_layer(target, needs::CREATE, Some(from)).await?;
            if is_taken || !to.layer().is(from.layer()) {
                return Err(Kind::Conflict.because(format_args!(
                    "{} has several owners, and can only take a free name beside it: copy it, then delete it",
                    from.path()
                )));
            }
            from.require_all(request.source_needs())?;
            pairs.push((from, to));
        }
        self.check_removal(parts, &request.conditions).await?;
        for (from, to) in pairs {
            self.transfer_part(from, &to, request.clone()).await?;
            request.conditions = request.conditions.tokens_only();
        }
        Ok(Done { created: true, ..Done::default() })
    }

    /// Copies a folder as its listing shows it, whichever owners its contents come from.
    async fn copy_merged(&self, source: &Route, to: &Permit, request: Transfer) -> Result<Done> {
        let entry = self.stat(&source.subject, &source.path).await?;
        request.conditions.check(&source.path, Some(&entry.meta), &entry.locks)?;
        let (pieces, mut received) = mpsc::channel(4);
        let inner = Transfer { conditions: Conditions::default(), ..request.clone() };
        let send = async move {
            let omissions = Omissions::default();
            let end = self
                .export_tree(source, &inner, &pieces, &omissions)
                .await
                .map(|()| Piece::End { fingerprint: 0, left_out: omissions.take() });
            let _ = pieces.send(end).await;
            drop(pieces);
            std::future::pending().await
        };
        let import = self.backend(to).import(
            to,
            request,
            stream::poll_fn(move |cx| received.poll_recv(cx)).boxed(),
        );
        tokio::select! {
            done = import => done,
            never = send => never,
        }
    }

    fn export_tree<'a>(
        &'a self,
        route: &'a Route,
        request: &'a Transfer,
        out: &'a mpsc::Sender<Result<Piece>>,
        omissions: &'a Omissions,
    ) -> BoxFuture<'a, Result<()>> {
        let send = move |piece| async move {
            out.send(Ok(piece)).await.map_err(|_| -> Error {
                Kind::Unavailable.because("the copy's target stopped receiving: copy again")
            })
        };
        Box::pin(async move {
            let parts = self.source_parts(route, needs::READ).await?;
            if let [only] = parts.as_slice() {
                // The pieces are parsed as one tree under this name, so that their owner cannot add
                // anything beside it.
                let pieces = self.backend(only).export(only, request.clone()).await?;
                let (_, mut items) = read_tree(&route.path, pieces, omissions.clone()).await?;
                while let Some(item) = items.try_next().await? {
                    send(item.into()).await?;
                }
                return Ok(());
            }
            for permit in &parts {
                permit.require_any(needs::READ)?;
            }
            let (entry, mut batches) = self.list(&route.subject, &route.path).await?;
            send(Piece::Enter { entry, attributes: Default::default() }).await?;
            while let Some(batch) = batches.try_next().await?
                && request.deep
            {
                for entry in batch {
                    let child = self.route(&route.subject, &route.path.join(&entry.name)?)?;
                    self.export_tree(&child, request, out, omissions).await?;
                }
            }
            send(Piece::Leave).await
        })
    }
}
