//! Private files that are replaced whole and durably, and JSON documents that carry a version.

use std::{
    fs::{self, DirBuilder, OpenOptions},
    io::{self, Write},
    path::Path,
};

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    Error,
    ErrorKind::{self, Invalid},
    Result, Serial,
};

/// A JSON object that is stored in a file or a log.
///
/// Each kind of document has its own format number, so raising one leaves all the others readable
/// by earlier releases. A new field that an earlier release can safely ignore needs no new number.
pub trait Document: Serialize + DeserializeOwned {
    /// The newest format of this document that this build reads.
    const FORMAT: u32;

    /// The format that is written for this value. A document that other peers read gives the lowest
    /// format that can express it, so that they need to upgrade only when a new feature is used.
    fn format(&self) -> u32 {
        Self::FORMAT
    }
}

#[derive(Serialize)]
struct Versioned<'a, T> {
    format: u32,
    #[serde(flatten)]
    value: &'a T,
}

/// `value` as a JSON object, with a `format` field added.
pub fn encode<T: Document>(value: &T) -> Vec<u8> {
    serde_json::to_vec(&Versioned { format: value.format(), value })
        .expect("documents are structs with text keys")
}

/// Reads what [`encode`] wrote. `what` names the document in errors.
pub fn decode<T: Document>(bytes: &[u8], what: impl std::fmt::Display) -> Result<T> {
    #[derive(Deserialize)]
    struct Fields {
        format: u32,
        #[serde(flatten)]
        fields: serde_json::Map<String, serde_json::Value>,
    }
    let damaged = |cause| Invalid.because(format!("{what} is damaged: {cause}"));
    let document: Fields = serde_json::from_slice(bytes).map_err(damaged)?;
    check_format(document.format, T::FORMAT, &what)?;
    serde_json::from_value(document.fields.into()).map_err(damaged)
}

/// As [`decode`], in a fraction of the memory, for a type that lets unknown fields by.
pub fn decode_large<T: Document>(bytes: &[u8], what: impl std::fmt::Display) -> Result<T> {
    #[derive(Deserialize)]
    struct Version {
        format: u32,
    }
    let damaged = |cause| Invalid.because(format!("{what} is damaged: {cause}"));
    check_format(
        serde_json::from_slice::<Version>(bytes).map_err(damaged)?.format,
        T::FORMAT,
        &what,
    )?;
    serde_json::from_slice(bytes).map_err(damaged)
}

/// Refuses a format above the `newest` that this build reads.
pub fn check_format(format: u32, newest: u32, what: impl std::fmt::Display) -> Result<()> {
    if format > newest {
        return Err(Invalid.because(format!(
            "{what} has format {format}, and this VOFS reads up to {newest}: upgrade VOFS"
        )));
    }
    Ok(())
}

/// Loads a document; `None` if the file does not exist.
pub fn load<T: Document>(path: &Path) -> Result<Option<T>> {
    match fs::read(path) {
        Ok(bytes) => decode(&bytes, path.display()).map(Some),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(cause) => Err(failed("read", path, &cause)),
    }
}

/// Whether `path` exists, and holds no document of any kind or format.
pub fn is_damaged(path: &Path) -> bool {
    #[derive(Deserialize)]
    struct AnyDocument {
        #[serde(rename = "format")]
        _format: u32,
    }
    fs::read(path).is_ok_and(|bytes| serde_json::from_slice::<AnyDocument>(&bytes).is_err())
}

pub fn save<T: Document>(path: &Path, value: &T) -> Result<()> {
    write(path, &encode(value))
}

/// Replaces `path` with a file that only its owner can read. A crash leaves the old or the new.
pub fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    write_with(path, |file| file.write_all(bytes))
}

/// As [`write`], with contents that `fill` writes.
pub fn write_with(path: &Path, fill: impl FnOnce(&mut fs::File) -> io::Result<()>) -> Result<()> {
    let temporary = path.with_extension(format!("{}.new", Serial::random()));
    let replace = || {
        let mut options = OpenOptions::new();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let mut file = options.write(true).create_new(true).open(&temporary)?;
        fill(&mut file)?;
        file.sync_all()?;
        fs::rename(&temporary, path)?;
        sync_parent(path)
    };
    replace().map_err(|cause| {
        let _ = fs::remove_file(&temporary);
        failed("write", path, &cause)
    })
}

/// Removes from `folder` what a crash has left of a [`write`]. None may be under way there.
pub fn sweep(folder: &Path) {
    for entry in folder.read_dir().into_iter().flatten().flatten() {
        let name = entry.file_name();
        let stem = name.to_str().and_then(|name| name.strip_suffix(".new")?.rsplit_once('.'));
        if stem.is_some_and(|(_, serial)| serial.parse::<Serial>().is_ok()) {
            let _ = fs::remove_file(entry.path());
        }
    }
}

/// Makes a folder, and any missing above it, that only its owner can enter.
pub fn create_dir(path: &Path) -> Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    (builder.recursive(true).create(path))
        .and_then(|()| sync_parent(path))
        .map_err(|cause| failed("make", path, &cause))
}

/// Makes the directory entry of `path` durable. Windows has no such call, and needs none.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    match std::path::absolute(path)?.parent() {
        Some(parent) if cfg!(unix) => fs::File::open(parent)?.sync_all(),
        _ => Ok(()),
    }
}

fn failed(verb: &str, path: &Path, cause: &io::Error) -> Error {
    ErrorKind::of_io(cause).because(format!("cannot {verb} {}: {cause}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Note {
        text: String,
    }

    impl Document for Note {
        const FORMAT: u32 = 1;
    }

    /// A later release's note, which needs format 2 only if it is secret.
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct LaterNote {
        text: String,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        is_secret: bool,
    }

    impl Document for LaterNote {
        const FORMAT: u32 = 2;

        fn format(&self) -> u32 {
            if self.is_secret { 2 } else { 1 }
        }
    }

    #[test]
    fn an_earlier_release_reads_a_document_until_it_uses_a_new_feature() {
        let [plain, secret] =
            [false, true].map(|is_secret| LaterNote { text: "hi".into(), is_secret });
        assert_eq!(decode(&encode(&plain), "the note"), Ok(Note { text: "hi".into() }));
        assert!(
            decode::<Note>(&encode(&secret), "the note").unwrap_err().message.contains("upgrade")
        );
        assert_eq!(decode(&encode(&secret), "the note"), Ok(secret));
    }

    #[test]
    fn a_newer_format_is_refused_by_name() {
        let note = Note { text: "hello".into() };
        assert_eq!(decode(&encode(&note), "the note"), Ok(note));
        let newer = decode::<Note>(br#"{"format":2,"other":1}"#, "the note").unwrap_err();
        assert_eq!(
            newer.message,
            "the note has format 2, and this VOFS reads up to 1: upgrade VOFS"
        );
    }
}
