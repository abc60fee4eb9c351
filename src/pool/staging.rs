//! A file's bytes, to the branches and back.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

use super::{directory::Body, keeper::Pool, maintenance::routine::Cause};
use crate::{
    error::{Kind, Result},
    shard::{BlobRef, Layout},
    streams::ByteStream,
};

/// Contents that are on the branches, and safe there while this lives. After that, only a file keeps them.
pub struct StagedBlob {
    pub body: Body,
    pool: Arc<Pool>,
    _lease: BlobRef,
}

impl Drop for StagedBlob {
    fn drop(&mut self) {
        self.pool.garbage.lock().insert(self.body.blob.id, self.body.blob.clone());
    }
}

/// Has strays looked for, unless the write that it stands for comes to its end.
struct Unfinished<'a>(Option<&'a Pool>);

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        self.0.iter().for_each(|pool| pool.replicator.expect_strays());
    }
}

impl Pool {
    /// Stores the contents of a file called `name`, by the rule for that name and their size.
    pub(super) async fn store(
        self: &Arc<Self>,
        name: &str,
        length: Option<u64>,
        bytes: ByteStream,
    ) -> Result<StagedBlob> {
        let layout = self.config()?.layout_for(name, length.unwrap_or(0)).clone();
        let fresh = self.store_as(layout, length, bytes).await?;
        let size = fresh.body.blob.size;
        if let Some(length) = length.filter(|length| *length != size) {
            return Err(Kind::Invalid
                .because(format_args!("{name}: {size} bytes came, of {length} announced")));
        }
        // Its size was not known, and has turned out to call for another rule.
        match self.config()?.layout_for(name, size).clone() {
            layout if layout == fresh.body.blob.layout => Ok(fresh),
            layout => {
                self.store_as(
                    layout,
                    Some(size),
                    self.array
                        .read(
                            fresh.body.blob.clone(),
                            self.array.reference(fresh.body.blob.id),
                            0..size,
                        )
                        .await?,
                )
                .await
            }
        }
    }

    pub(super) async fn store_as(
        self: &Arc<Self>,
        layout: Layout,
        length: Option<u64>,
        bytes: ByteStream,
    ) -> Result<StagedBlob> {
        let mut can_begin = self.array.check_level(&layout).is_ok();
        if !can_begin {
            // An offer may have been made a moment ago.
            self.take_offers(Cause::Need).await;
            can_begin = self.array.check_level(&layout).is_ok();
        }
        let mut unfinished = Unfinished(can_begin.then_some(self));
        let hasher = Arc::new(Mutex::new(blake3::Hasher::new()));
        let sum = hasher.clone();
        let bytes = bytes.inspect_ok(move |chunk| _ = sum.lock().update(chunk)).boxed();
        let (blob, lease) = self.array.write(layout, length, bytes).await?;
        unfinished.0 = None;
        let body = Body { blob: blob.into(), blake3: hasher.lock().finalize().to_string() };
        Ok(StagedBlob { body, pool: self.clone(), _lease: lease })
    }
}
