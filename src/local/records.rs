//! Records that a disk cannot hold: who wrote each version, and which files are unfinished uploads.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use voms::UserName;

use super::{resolve::DiskNode, versions::Versions};
use crate::{
    backend::ETag,
    error::Result,
    owner::{Authorship, PathKey, Receipt, Upload},
    store::{Batch, Store, Table},
};

#[derive(Serialize, Deserialize)]
pub struct Dated<T> {
    pub at: Timestamp,
    #[serde(flatten)]
    pub value: T,
}

#[derive(Serialize, Deserialize)]
struct UploadRow {
    user: UserName,
    etag: Option<ETag>,
    /// The time of the write plus [`UploadRow::OFFSET`], as the stored format requires.
    expires: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    locked_offline_until: Option<Timestamp>,
}

impl UploadRow {
    const OFFSET: SignedDuration = SignedDuration::from_hours(1);
}

pub struct Records {
    store: Arc<Store>,
    owner: UserName,
}

impl Records {
    pub fn new(store: Arc<Store>, owner: UserName) -> Self {
        Self { store, owner }
    }

    /// Who wrote `file`, and when. A version with no record was written by the owner, on the disk.
    pub fn authorship(
        &self,
        file: &DiskNode,
        versions: &Versions,
        now: Timestamp,
    ) -> Result<Authorship> {
        if let Some(etag) = file.file_etag()
            && let Some(noted) =
                self.store.get::<Dated<Authorship>>(Table::Writers, etag.to_string())?
        {
            return Ok(noted.value);
        }
        let made = file
            .handle
            .metadata
            .as_ref()
            .and_then(|found| versions.edit_time(file.handle.stat(found)));
        Ok(Authorship { user: self.owner.clone(), made: made.unwrap_or(now).min(now) })
    }

    /// Records a version's author. The record is not synced and cannot fail a write, because a
    /// conflict is still resolved safely without it.
    pub fn note_author(
        &self,
        replaced: Option<ETag>,
        new: ETag,
        author: &Authorship,
        now: Timestamp,
    ) {
        let mut rows = Batch::default();
        if let Some(replaced) = replaced {
            rows.delete(Table::Writers, replaced.to_string());
        }
        rows.put(Table::Writers, new.to_string(), &Dated { at: now, value: author });
        self.store.defer(rows);
    }

    pub fn upload(&self, file: &DiskNode) -> Result<Option<Upload>> {
        let row = self.store.get::<UploadRow>(Table::Uploads, file.key.as_str())?;
        Ok(row.filter(|row| row.etag == file.file_etag()).map(|row| Upload {
            author: Authorship { user: row.user, made: row.expires - UploadRow::OFFSET },
            locked_offline_until: row.locked_offline_until,
        }))
    }

    pub fn note_upload(key: &PathKey, etag: ETag, upload: Upload, rows: &mut Batch) {
        let row = UploadRow {
            user: upload.author.user,
            etag: Some(etag),
            expires: upload.author.made + UploadRow::OFFSET,
            locked_offline_until: upload.locked_offline_until,
        };
        rows.put(Table::Uploads, key.as_str(), &row);
    }

    pub fn forget_old(&self, now: Timestamp) -> Result<()> {
        #[derive(Deserialize)]
        struct Date {
            #[serde(alias = "expires")]
            at: Timestamp,
        }
        let oldest = now - Receipt::LIFETIME;
        for table in [Table::Writers, Table::Uploads, Table::Receipts] {
            for row in self.store.scan(table, "") {
                let (key, value) = row?;
                if serde_json::from_slice(&value).is_ok_and(|Date { at }| at < oldest) {
                    let mut rows = Batch::default();
                    rows.delete(table, key);
                    self.store.apply(rows)?;
                }
            }
        }
        Ok(())
    }
}
