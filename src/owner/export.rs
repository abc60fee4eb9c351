//! Turns what a storage reads out into the pieces of a copy, with the user's rights checked on each.

use futures_util::{StreamExt, TryStreamExt, stream};
use voms::Right;

use super::{Exported, Fingerprint, LockTable};
use crate::{
    backend::{LeftOut, Omissions, Piece, Transfer, needs},
    error::{Error, Kind, Result},
    pep::{Permit, while_permitted},
    streams::{TryStream, stream_of},
};

struct Export {
    steps: TryStream<Exported>,
    permit: Permit,
    request: Transfer,
    fingerprint: Fingerprint,
    omissions: Omissions,
}

pub async fn export_pieces(
    mut steps: TryStream<Exported>,
    permit: &Permit,
    request: Transfer,
    locks: &LockTable,
) -> Result<TryStream<Piece>> {
    let first = steps.try_next().await?;
    let Some(Exported::Enter { key, entry, .. }) = &first else {
        return Err(Error::not_found(permit.path()));
    };
    // The source may have been replaced between its checks and its opening.
    request.conditions.check(
        permit.path(),
        Some(&entry.meta),
        &locks.covering(key, permit.now()),
    )?;
    let export = Export {
        steps: stream_of(first).chain(steps).boxed(),
        permit: permit.clone(),
        request,
        fingerprint: Fingerprint::default(),
        omissions: Omissions::default(),
    };
    let pieces = stream::try_unfold(Some(export), async |export| {
        let Some(mut export) = export else { return Ok(None) };
        let piece = export.next_piece().await?;
        let is_last = matches!(piece, Piece::End { .. });
        Ok(Some((piece, (!is_last).then_some(export))))
    });
    Ok(while_permitted(pieces.boxed(), permit, needs::READ))
}

impl Export {
    async fn next_piece(&mut self) -> Result<Piece> {
        while let Some(step) = self.steps.try_next().await? {
            match step {
                Exported::Enter { path, key, entry, attributes } => {
                    self.permit.at(&path).require_all(self.request.source_needs())?;
                    self.fingerprint.add(&key, Some(entry.meta));
                    return Ok(Piece::Enter { entry, attributes });
                }
                Exported::Data(bytes) => return Ok(Piece::Data(bytes)),
                Exported::Leave => return Ok(Piece::Leave),
                // A copy holds what its maker can see. A move would destroy the rest.
                Exported::Unservable(path) if self.request.moving => {
                    return Err(Kind::Conflict.because(format_args!(
                        "{:?} is a link or another thing that cannot move to another disk: \
                         its owner has to remove it first",
                        path.name().unwrap_or_default()
                    )));
                }
                Exported::Unservable(path) if self.permit.at(&path).has(Right::List) => {
                    self.omissions.add(&path, LeftOut::Unservable)
                }
                Exported::Unservable(_) => {}
            }
        }
        Ok(Piece::End { fingerprint: self.fingerprint.0, left_out: self.omissions.take() })
    }
}
