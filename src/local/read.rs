//! Stat, list and read.

use std::{
    fs::File,
    io::{Read as _, Seek, SeekFrom},
    ops::Range,
    sync::Arc,
};

use bytes::Bytes;
use voms::{Right, VoPath};

use super::{
    At, Disk, pull,
    spot::{Spot, meta_of_file},
    walk::{Child, Children},
};
use crate::{
    backend::{Entry, Flow, Meta, Opened, Read, Space, flow_of, needs},
    error::{Kind, Result},
    namespace::NodeKind,
    pep::Permit,
    platform,
};

const CHUNK_BYTES: u64 = 64 << 10;
/// A batch of a listing ends at this weight.
const BATCH_WEIGHT: usize = 128 << 10;

impl Disk {
    pub(super) fn entry(
        &self,
        spot: &Spot,
        meta: Meta,
        may_have_properties: bool,
    ) -> Result<Entry> {
        Ok(Entry {
            name: spot.path().name().unwrap_or_default().into(),
            meta,
            properties: if may_have_properties { self.properties(&spot.key)? } else { Vec::new() },
            locks: self.locks.covering(&spot.key),
        })
    }

    fn visible(&self, permit: &Permit) -> Result<(Spot, Entry)> {
        permit.require_any(needs::STAT)?;
        let spot = self.locate(permit)?;
        let meta = spot.existing()?;
        self.require_or_uploading(&spot, Right::List)?;
        let entry = self.entry(&spot, meta, true)?;
        Ok((spot, entry))
    }

    pub(super) fn stat(&self, permit: &Permit) -> Result<Entry> {
        Ok(self.visible(permit)?.1)
    }

    pub(super) fn space(&self, permit: &Permit) -> Result<Space> {
        let (spot, _) = self.visible(permit)?;
        let folder =
            if spot.is_folder() { self.enter(&spot.folder, &spot.name) } else { Ok(spot.folder) };
        let space = folder.and_then(|folder| platform::space(&folder.dir, &folder.path));
        space.map(|(used, available)| Space { used, available }).at(permit.path())
    }

    pub(super) fn list(self: Arc<Self>, permit: &Permit) -> Result<(Entry, Flow<Vec<Entry>>)> {
        let (spot, entry) = self.visible(permit)?;
        if !spot.is_folder() {
            return Ok((entry, flow_of([])));
        }
        let mut children = Children::of(&self, &spot)?.fuse();
        let with_properties = self.has_properties_below(&spot.key);
        let mut next_batch = move || {
            spot.permit.require_any(needs::LIST)?;
            let (uniform, mut batch, mut weight) = (spot.permit.is_uniform(), Vec::new(), 0);
            while weight < BATCH_WEIGHT
                && let Some(child) = children.next()
            {
                let (permit, entry) = match child? {
                    Child::Served(child) => {
                        let entry = self.entry(&child, child.existing()?, with_properties)?;
                        (Ok(child.permit), entry)
                    }
                    Child::Unreachable(name, _)
                        if spot.path().is_root() && name == VoPath::RESERVED =>
                    {
                        continue;
                    }
                    // Shown, so that it is not taken for deleted. Opening it tells what is wrong.
                    Child::Unreachable(name, _) => {
                        let blank = Entry::placeholder(spot.path(), NodeKind::File, 0);
                        (spot.permit.child(&name), Entry { name, ..blank })
                    }
                    Child::Odd(_) | Child::Home => continue,
                };
                if uniform || permit.is_ok_and(|permit| permit.has(Right::List)) {
                    weight += entry.weight();
                    batch.push(entry);
                }
            }
            Ok((!batch.is_empty()).then_some(batch))
        };
        Ok((entry, pull(std::iter::from_fn(move || next_batch().transpose()))?))
    }

    pub(super) fn read(&self, permit: &Permit, request: &Read) -> Result<(Opened, Flow<Bytes>)> {
        permit.require_any(needs::READ)?;
        let spot = self.locate(permit)?;
        spot.existing()?;
        let (file, meta) = spot.open()?;
        let content = request.select(permit.path(), &meta, &self.locks.covering(&spot.key))?;
        let opened = Opened { meta, content };
        let chunks = Chunks::new(file, meta, opened.range(), permit.path())?;
        Ok((opened, pull(chunks)?))
    }
}

/// A range of one version of a file. If the file is changed in place meanwhile, the next chunk is
/// an error, so that no byte of another version is ever sent.
pub struct Chunks {
    file: File,
    meta: Meta,
    left: u64,
    path: VoPath,
}

impl Chunks {
    pub fn new(mut file: File, meta: Meta, range: Range<u64>, path: &VoPath) -> Result<Self> {
        if range.start > 0 {
            file.seek(SeekFrom::Start(range.start)).at(path)?;
        }
        Ok(Self { file, meta, left: range.end - range.start, path: path.clone() })
    }

    fn read(&mut self) -> Result<Bytes> {
        let wanted = self.left.min(CHUNK_BYTES);
        self.left -= wanted;
        let mut chunk = Vec::with_capacity(wanted as usize);
        let got = (&self.file).take(wanted).read_to_end(&mut chunk).at(&self.path)? as u64;
        if got < wanted || meta_of_file(&self.file).at(&self.path)?.etag != self.meta.etag {
            return Err(Kind::Unavailable
                .because(format_args!("{} changed while it was read: read it again", self.path)));
        }
        Ok(chunk.into())
    }
}

impl Iterator for Chunks {
    type Item = Result<Bytes>;

    fn next(&mut self) -> Option<Self::Item> {
        (self.left > 0).then(|| self.read())
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (0, usize::try_from(self.left.div_ceil(CHUNK_BYTES)).ok())
    }
}
