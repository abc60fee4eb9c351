//! MOVE and COPY anywhere in the tree.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, future::BoxFuture, stream};
use tokio::sync::mpsc;
use voms::{Right, VoPath};

use super::{Files, route::Route};
use crate::{
    backend::{Conditions, Done, Piece, Transfer, copy_across, needs, read_tree},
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
        let (source, target) = (self.route(subject, from)?, self.route(subject, to)?);
        let parts = self
            .source_parts(&source, if request.moving { needs::DELETE } else { needs::READ })
            .await?;
        if parts.is_empty() && request.moving {
            return Err(source.must_stay());
        }
        if self.is_merged(&target, needs::CREATE).await || self.is_junction(&target).await {
            return Err(match request.overwrite {
                true => Kind::Denied.because(format_args!(
                    "{to} is shared by several exposures, and cannot be replaced"
                )),
                false => Kind::Precondition.because(format_args!("{to} exists already")),
            });
        }
        let destination =
            self.target(&target, needs::CREATE, parts.first().filter(|_| request.moving)).await?;
        destination.require_any(needs::CREATE)?;
        parts
            .iter()
            .filter(|_| request.moving)
            .chain([&destination])
            .for_each(|permit| self.last_known.forget(permit));
        match parts.as_slice() {
            [only] => self.transfer_part(only, &destination, request).await,
            _ if request.moving => self.rename_merged(&parts, &target, request).await,
            _ => self.copy_composed(&source, &destination, request).await,
        }
    }

    /// The layers that have the source; none if exposures lie below it.
    async fn source_parts(&self, source: &Route, rights: &[Right]) -> Result<Vec<Permit>> {
        if self.is_junction(source).await {
            Ok(Vec::new())
        } else {
            self.parts(source, rights).await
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

    /// Each owner renames its own part, so that no file changes hands or meets one of its name.
    async fn rename_merged(
        &self,
        parts: &[Permit],
        target: &Route,
        mut request: Transfer,
    ) -> Result<Done> {
        let taken = self
            .find(target, needs::CREATE)
            .await
            .err()
            .is_none_or(|error| error.kind != Kind::NotFound);
        let mut pairs = Vec::new();
        for from in parts {
            let to = self.target(target, needs::CREATE, Some(from)).await?;
            if taken || !to.layer().is(from.layer()) {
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
    async fn copy_composed(&self, source: &Route, to: &Permit, request: Transfer) -> Result<Done> {
        let own = self.stat(&source.subject, &source.path).await?;
        request.conditions.check(&source.path, Some(&own.meta), &own.locks)?;
        let (pieces, mut received) = mpsc::channel(4);
        let inner = Transfer { conditions: Conditions::default(), ..request.clone() };
        let send = async move {
            let end = self
                .export_tree(source, &inner, &pieces)
                .await
                .map(|()| Piece::End { fingerprint: 0 });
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
    ) -> BoxFuture<'a, Result<()>> {
        let send = move |piece| async move {
            out.send(Ok(piece))
                .await
                .map_err(|_| -> Error { Kind::Unavailable.because("the copy's target went away") })
        };
        Box::pin(async move {
            let parts = self.source_parts(route, needs::READ).await?;
            if let [only] = parts.as_slice() {
                // It is read as one tree under this name, so its owner cannot put anything beside it.
                let pieces = self.backend(only).export(only, request.clone()).await?;
                let (_, mut items) = read_tree(&route.path, pieces).await?;
                while let Some(item) = items.try_next().await? {
                    send(item.into()).await?;
                }
                return Ok(());
            }
            parts.iter().try_for_each(|permit| permit.require_any(needs::READ))?;
            let (own, mut batches) = self.list(&route.subject, &route.path).await?;
            send(Piece::Enter { entry: own, mode: None }).await?;
            while let Some(batch) = batches.try_next().await?.filter(|_| request.deep) {
                for entry in batch {
                    let child = self.route(&route.subject, &route.path.join(&entry.name)?)?;
                    self.export_tree(&child, request, out).await?;
                }
            }
            send(Piece::Leave).await
        })
    }
}
