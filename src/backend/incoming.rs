//! Validates incoming file contents and trees. They may come from another peer, so their length,
//! order and names are not trusted. A stream that fails a check ends in an error, so that its
//! consumer never mistakes it for complete.

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::oneshot;
use voms::VoPath;

use super::{Attributes, Entry, Meta, Omissions, Piece, Replay, Step, UploadPart};
use crate::{
    error::{Error, Kind, Result},
    streams::{ByteStream, TryStream, stream_of},
};

struct Body {
    bytes: ByteStream,
    path: VoPath,
    length: Option<u64>,
    received: u64,
    /// The running hash, and the expected hash in hexadecimal.
    hasher: Option<(Box<blake3::Hasher>, String)>,
}

/// Wraps the contents for `path` in a stream that fails unless they have the announced `length` and
/// BLAKE3 `hash`.
pub fn verify_body(
    bytes: ByteStream,
    path: &VoPath,
    length: Option<u64>,
    hash: Option<String>,
) -> ByteStream {
    let hasher = hash.map(|hash| (Box::default(), hash));
    let body = Body { bytes, path: path.clone(), length, received: 0, hasher };
    stream::try_unfold(body, async |mut body| Ok(body.next().await?.map(|chunk| (chunk, body))))
        .boxed()
}

impl Body {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        let chunk = self.bytes.try_next().await?;
        self.received += chunk.as_ref().map_or(0, Bytes::len) as u64;
        let Self { path, received, .. } = self;
        if let Some(length) = self.length
            && (*received > length || (chunk.is_none() && *received < length))
        {
            return Err(Kind::Invalid
                .because(format_args!("{path}: {received} bytes came, of {length} announced")));
        }
        match (&mut self.hasher, &chunk) {
            (Some((hasher, _)), Some(chunk)) => _ = hasher.update(chunk),
            (Some((hasher, expected)), None) if hasher.finalize().to_hex().as_str() != expected => {
                return Err(Step::damaged(path));
            }
            _ => {}
        }
        Ok(chunk)
    }
}

/// The contents in `parts`, and the write that follows them. The contents end in an error unless
/// that write is of a plain file, and has their length and hash.
pub fn split_upload(
    parts: TryStream<UploadPart>,
    path: &VoPath,
    max_bytes: u64,
) -> (ByteStream, oneshot::Receiver<Replay>) {
    let (sender, receiver) = oneshot::channel();
    let state = (parts, Box::new(blake3::Hasher::new()), sender, path.clone());
    let contents =
        stream::try_unfold(state, move |(mut parts, mut hasher, sender, path)| async move {
            match parts.try_next().await? {
                Some(UploadPart::Data(bytes))
                    if hasher.count() + bytes.len() as u64 > max_bytes =>
                {
                    Err(Kind::Full.because(format_args!("{path} may not fit on its owner's disk")))
                }
                Some(UploadPart::Data(bytes)) => {
                    hasher.update(&bytes);
                    Ok(Some((bytes, (parts, hasher, sender, path))))
                }
                Some(UploadPart::End(replay))
                    if describes(&replay.step, &hasher) && parts.try_next().await?.is_none() =>
                {
                    let _ = sender.send(*replay);
                    Ok(None)
                }
                _ => Err(Step::damaged(&path)),
            }
        });
    (contents.boxed(), receiver)
}

fn describes(step: &Step, contents: &blake3::Hasher) -> bool {
    matches!(step, Step::Write { size, hash, .. }
        if *size == contents.count() && contents.finalize().to_hex().as_str() == hash)
        && !step.needs_mount_support()
}

/// A [`Piece`] whose position in the stream has been validated. A file's `Enter` is followed by
/// exactly its size in `Data`, and a folder's by its entries and a `Leave`.
#[expect(clippy::large_enum_variant, reason = "only a few items exist at a time")]
pub enum TreeItem {
    Enter { path: VoPath, entry: Entry, attributes: Attributes },
    Data(Bytes),
    Leave,
}

impl From<TreeItem> for Piece {
    fn from(item: TreeItem) -> Self {
        match item {
            TreeItem::Enter { entry, attributes, .. } => Self::Enter { entry, attributes },
            TreeItem::Data(bytes) => Self::Data(bytes),
            TreeItem::Leave => Self::Leave,
        }
    }
}

pub fn malformed_copy() -> Error {
    Kind::Invalid.because("the copy arrived incomplete or out of order, and was discarded")
}

struct TreeReader {
    pieces: TryStream<Piece>,
    /// The path for the first entry. `None` once that entry has arrived.
    top: Option<VoPath>,
    open_folders: Vec<VoPath>,
    /// How many bytes of the current file are still to come.
    bytes_left: u64,
    omissions: Omissions,
}

/// Reads `pieces` as exactly one file or tree, rooted at the path `top`. Returns the root's
/// metadata and all the items. What the source left out is added to `omissions`.
pub async fn read_tree(
    top: &VoPath,
    pieces: TryStream<Piece>,
    omissions: Omissions,
) -> Result<(Meta, TryStream<TreeItem>)> {
    let mut reader = TreeReader {
        pieces,
        top: Some(top.clone()),
        open_folders: Vec::new(),
        bytes_left: 0,
        omissions,
    };
    let first = reader.next().await?;
    let Some(TreeItem::Enter { entry, .. }) = &first else { return Err(malformed_copy()) };
    let meta = entry.meta;
    let rest = stream::try_unfold(reader, async |mut reader| {
        Ok(reader.next().await?.map(|item| (item, reader)))
    });
    Ok((meta, stream_of(first).chain(rest).boxed()))
}

/// The next chunk of the current file. Call it only while more bytes are expected.
pub async fn next_data(items: &mut TryStream<TreeItem>) -> Result<Bytes> {
    match items.try_next().await? {
        Some(TreeItem::Data(bytes)) => Ok(bytes),
        _ => Err(malformed_copy()),
    }
}

impl TreeReader {
    async fn next(&mut self) -> Result<Option<TreeItem>> {
        loop {
            let item = match self.pieces.try_next().await?.ok_or_else(malformed_copy)? {
                Piece::Data(bytes) if bytes.is_empty() => continue,
                Piece::Data(bytes) => {
                    let left = self.bytes_left.checked_sub(bytes.len() as u64);
                    self.bytes_left = left.ok_or_else(malformed_copy)?;
                    TreeItem::Data(bytes)
                }
                _ if self.bytes_left > 0 => return Err(malformed_copy()),
                Piece::Enter { entry, attributes } => self.enter(entry, attributes)?,
                Piece::Leave => {
                    self.open_folders.pop().ok_or_else(malformed_copy)?;
                    TreeItem::Leave
                }
                Piece::End { left_out, .. } => {
                    for line in left_out {
                        self.omissions.add_line(line);
                    }
                    let is_whole = self.top.is_none() && self.open_folders.is_empty();
                    if is_whole && self.pieces.try_next().await?.is_none() {
                        return Ok(None);
                    }
                    return Err(malformed_copy());
                }
            };
            return Ok(Some(item));
        }
    }

    fn enter(&mut self, mut entry: Entry, attributes: Attributes) -> Result<TreeItem> {
        let path = match self.top.take() {
            Some(top) => {
                entry.name = top.name().unwrap_or_default().into();
                top
            }
            None => self.open_folders.last().ok_or_else(malformed_copy)?.join(&entry.name)?,
        };
        if entry.meta.is_folder() {
            self.open_folders.push(path.clone());
        } else {
            self.bytes_left = entry.meta.size;
        }
        Ok(TreeItem::Enter { path, entry, attributes })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::FileDetails;

    #[tokio::test]
    async fn an_upload_is_whole_only_if_it_ends_with_its_own_description() {
        let data = || UploadPart::Data("abc".into());
        let end = |size, contents: &[u8], is_link| {
            let hash = blake3::hash(contents).to_string();
            let details = FileDetails { is_link, ..FileDetails::default() };
            let step = Step::Write { base: None, size, hash, modified: None, details, delta: None };
            let replay = serde_json::json!({"id": "1", "made": "2026-01-01T00:00:00Z", "tokens": [], "step": step});
            UploadPart::End(serde_json::from_value(replay).unwrap())
        };
        for (parts, is_whole) in [
            (vec![data(), end(3, b"abc", false)], true),
            (vec![data()], false),
            (vec![data(), data(), end(6, b"abcabc", false)], false),
            (vec![data(), end(4, b"abc", false)], false),
            (vec![data(), end(3, b"abd", false)], false),
            (vec![data(), end(3, b"abc", true)], false),
            (vec![data(), end(3, b"abc", false), data()], false),
        ] {
            let (contents, replay) = split_upload(stream_of(parts), &VoPath::root(), 5);
            assert_eq!(contents.try_collect::<Vec<_>>().await.is_ok(), is_whole);
            assert_eq!(replay.await.is_ok(), is_whole);
        }
    }
}
