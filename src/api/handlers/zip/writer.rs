//! Writes a zip one piece at a time, as the client reads it.

use std::{io::Write, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use jiff::{Timestamp, tz::TimeZone};
use parking_lot::Mutex;
use zip::{
    CompressionMethod, DateTime, ZipWriter,
    write::{FullFileOptions, StreamWriter},
};

use super::contents::ZipContents;
use crate::{
    backend::{Meta, Read},
    error::{Error, Kind, Result},
    files::Files,
    pep::Subject,
    streams::ByteStream,
};

const LEFT_OUT_FILE: &str = "left-out.txt";

/// If a file turns out to be unreadable, the stream ends with an error before the zip is valid.
pub fn stream_zip(files: Arc<Files>, subject: Arc<Subject>, contents: ZipContents) -> ByteStream {
    let buffer = SharedBuffer::default();
    let zip = Some(ZipWriter::new_stream(buffer.clone()));
    let builder = ZipBuilder { zip, files, subject, contents, next_entry: 0, current_file: None };
    stream::try_unfold((builder, buffer), async |(mut builder, buffer)| {
        let has_written = builder.write_next().await?;
        let bytes = Bytes::from(std::mem::take(&mut *buffer.0.lock()));
        Ok(has_written.then_some((bytes, (builder, buffer))))
    })
    .boxed()
}

/// Holds what the zip library has written until it is sent.
#[derive(Clone, Default)]
struct SharedBuffer(Arc<Mutex<Vec<u8>>>);

impl Write for SharedBuffer {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

struct ZipBuilder {
    /// This is `None` once the zip is finished.
    zip: Option<ZipWriter<StreamWriter<SharedBuffer>>>,
    files: Arc<Files>,
    subject: Arc<Subject>,
    contents: ZipContents,
    next_entry: usize,
    current_file: Option<ByteStream>,
}

fn zip_error(cause: impl std::fmt::Display) -> Error {
    Kind::Conflict.because(format_args!("cannot make the zip: {cause}"))
}

fn options(meta: &Meta) -> Result<FullFileOptions<'static, 'static>> {
    let time =
        TimeZone::system().to_datetime(Timestamp::from_second(meta.modified).unwrap_or_default());
    let [month, day, hour, minute, second] =
        [time.month(), time.day(), time.hour(), time.minute(), time.second()]
            .map(i8::cast_unsigned);
    let time =
        DateTime::from_date_and_time(time.year().cast_unsigned(), month, day, hour, minute, second);
    FullFileOptions::default()
        .compression_method(CompressionMethod::Stored)
        .large_file(meta.size >= u32::MAX.into())
        .unix_permissions(if meta.executable || meta.is_folder() { 0o755 } else { 0o644 })
        .last_modified_time(time.unwrap_or_default())
        .with_extended_timestamp(meta.modified.try_into().ok().or(Some(0)), None, None)
        .map_err(zip_error)
}

impl ZipBuilder {
    /// Writes the next piece. Returns false if the zip was already finished.
    async fn write_next(&mut self) -> Result<bool> {
        let Some(zip) = &mut self.zip else { return Ok(false) };
        if let Some(current_file) = &mut self.current_file
            && let Some(chunk) = current_file.try_next().await?
        {
            zip.write_all(&chunk).map_err(zip_error)?;
            return Ok(true);
        }
        self.current_file = None;
        let Some((path, meta)) = self.contents.entries.get(self.next_entry) else {
            return self.finish();
        };
        self.next_entry += 1;
        if meta.is_folder() {
            zip.add_directory(self.contents.name_of(path), options(meta)?).map_err(zip_error)?;
            return Ok(true);
        }
        let (opened, bytes) = self.files.read(&self.subject, path, Read::default()).await?;
        self.current_file = Some(bytes);
        zip.start_file(self.contents.name_of(path), options(&opened.meta)?).map_err(zip_error)?;
        Ok(true)
    }

    fn finish(&mut self) -> Result<bool> {
        let Some(mut zip) = self.zip.take() else { return Ok(false) };
        if !self.contents.left_out.is_empty() {
            // The list goes beside the top folder, where it cannot clash with a member's file.
            let name = format!("{}-{LEFT_OUT_FILE}", self.contents.name_of(&self.contents.top));
            zip.start_file(
                name,
                FullFileOptions::default().compression_method(CompressionMethod::Stored),
            )
            .map_err(zip_error)?;
            writeln!(zip, "You may not read these, so they are not in the zip:")
                .map_err(zip_error)?;
            for path in &self.contents.left_out {
                writeln!(zip, "{path}").map_err(zip_error)?;
            }
        }
        zip.finish().map_err(zip_error)?;
        Ok(true)
    }
}
