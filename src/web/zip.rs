//! A folder as one zip file, made as it is sent. Nothing is compressed, so it goes at the disk's speed.

use std::{collections::BTreeMap, io::Write, sync::Arc};

use axum::{
    Json,
    body::Body,
    extract::{Query, State},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use http::header;
use jiff::{Timestamp, tz::TimeZone};
use parking_lot::Mutex;
use serde::Serialize;
use voms::{Right, UserName, VoPath};
use zip::{
    CompressionMethod, DateTime, ZipWriter,
    write::{FullFileOptions, StreamWriter},
};

use super::{Shared, types::AtPath, who::Reader};
use crate::{
    backend::{Meta, Read},
    dav::url,
    error::{Cause, Error, Kind, Result},
    files::Files,
    pep::Subject,
    streams::ByteStream,
};

/// A zip ends with a table of all its names, so those are held in memory: this much, in units of 1 KiB,
/// by all downloads together, and half of it by one user's.
const ROOM: usize = 96 << 10;
static TAKEN: Mutex<BTreeMap<UserName, usize>> = Mutex::new(BTreeMap::new());
const LEFT_OUT: &str = "left-out.txt";

/// One download's part of [`ROOM`].
struct Room {
    user: UserName,
    units: usize,
}

impl Room {
    fn grow_for(&mut self, path: &VoPath) -> Result<()> {
        let (more, mut taken) = (1 + path.as_str().len() / 256, TAKEN.lock());
        if self.units + more > ROOM / 2 {
            return Err(Kind::Full.because("there are too many files for one zip: take the folders one by one, or use `vofs cp -r`"));
        }
        if taken.values().sum::<usize>() + more > ROOM
            || taken.get(&self.user).is_some_and(|own| own + more > ROOM / 2)
        {
            return Err(
                Kind::Throttled.because("too many large zips are being made: try again later")
            );
        }
        *taken.entry(self.user.clone()).or_default() += more;
        self.units += more;
        Ok(())
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        TAKEN.lock().retain(|user, units| {
            *units -= if *user == self.user { self.units } else { 0 };
            *units > 0
        });
    }
}

/// What a zip will hold. It is worked out first, so that a refusal comes before the download does.
struct Plan {
    top: VoPath,
    entries: Vec<(VoPath, Meta)>,
    /// What the user may see and not read.
    left_out: Vec<VoPath>,
    room: Room,
}

impl Plan {
    async fn make(files: &Files, subject: &Arc<Subject>, top: VoPath) -> Result<Self> {
        let mut plan = Self {
            top: top.clone(),
            entries: Vec::new(),
            left_out: Vec::new(),
            room: Room { user: subject.user.clone(), units: 0 },
        };
        let mut folders = vec![top];
        while let Some(folder) = folders.pop() {
            let (own, mut batches) = match files.list(subject, &folder).await {
                Err(error) if error.kind == Kind::Denied && folder != plan.top => {
                    plan.left_out.push(folder);
                    continue;
                }
                listed => listed?,
            };
            if !own.meta.is_folder() {
                return Err(Kind::Conflict
                    .because(format_args!("{folder} is not a folder"))
                    .with_cause(Cause::NotFolder));
            }
            while let Some(batch) = batches.try_next().await? {
                for entry in batch {
                    let path = folder.join(&entry.name)?;
                    plan.room.grow_for(&path)?;
                    match entry.meta.is_folder() {
                        true => folders.push(path),
                        false if files.rights(subject, &path).has(Right::Read) => {
                            plan.entries.push((path, entry.meta))
                        }
                        false => plan.left_out.push(path),
                    }
                }
                tokio::task::yield_now().await;
            }
            plan.entries.push((folder, own.meta));
        }
        plan.entries.sort_by(|(a, _), (b, _)| a.cmp(b));
        Ok(plan)
    }

    fn title(&self) -> &str {
        self.top.name().unwrap_or("vofs")
    }

    /// Some programs on Windows take a backslash for a separator, and would then unpack a file elsewhere.
    fn name_of(&self, path: &VoPath) -> String {
        let names: Vec<_> =
            [self.title()].into_iter().chain(path.segments().skip(self.top.depth())).collect();
        names.join("/").replace('\\', "\u{ff3c}")
    }
}

#[derive(Serialize)]
pub struct Contents {
    files: usize,
    bytes: u64,
    left_out: usize,
}

pub async fn contents(
    State(peer): Shared,
    Reader(client): Reader,
    Query(AtPath { path }): Query<AtPath>,
) -> Result<Json<Contents>> {
    let plan = Plan::make(&peer.files, &client.subject, path).await?;
    let sizes =
        plan.entries.iter().filter(|(_, meta)| !meta.is_folder()).map(|(_, meta)| meta.size);
    let (files, bytes) = (sizes.clone().count(), sizes.fold(0, u64::saturating_add));
    Ok(Json(Contents { files, bytes, left_out: plan.left_out.len() }))
}

/// If a file cannot be read after all, the download breaks off, and is no zip.
pub async fn download(
    State(peer): Shared,
    Reader(client): Reader,
    Query(AtPath { path }): Query<AtPath>,
) -> Result<Response> {
    let plan = Plan::make(&peer.files, &client.subject, path).await?;
    let mut disposition = String::from("attachment; filename*=UTF-8''");
    url::push_name(&mut disposition, &format!("{}.zip", plan.title()));
    let out = Written::default();
    let packer = Packer {
        zip: Some(ZipWriter::new_stream(out.clone())),
        files: peer.files.clone(),
        subject: client.subject,
        plan,
        next: 0,
        reading: None,
    };
    let chunks = stream::try_unfold((packer, out), async |(mut packer, out)| {
        let is_more = packer.advance().await?;
        let written = Bytes::from(std::mem::take(&mut *out.0.lock()));
        Result::<_>::Ok(is_more.then_some((written, (packer, out))))
    });
    let fields = [
        (header::CONTENT_TYPE, "application/zip".into()),
        (header::CONTENT_DISPOSITION, disposition),
    ];
    Ok((fields, Body::from_stream(chunks)).into_response())
}

/// What the library has written since it was last sent on.
#[derive(Clone, Default)]
struct Written(Arc<Mutex<Vec<u8>>>);

impl Write for Written {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

struct Packer {
    /// Gone once it is finished.
    zip: Option<ZipWriter<StreamWriter<Written>>>,
    files: Arc<Files>,
    subject: Arc<Subject>,
    plan: Plan,
    next: usize,
    reading: Option<ByteStream>,
}

fn failed(cause: impl std::fmt::Display) -> Error {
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
        .map_err(failed)
}

impl Packer {
    /// Writes one more piece, and says whether there was any.
    async fn advance(&mut self) -> Result<bool> {
        let Some(zip) = &mut self.zip else { return Ok(false) };
        if let Some(reading) = &mut self.reading
            && let Some(chunk) = reading.try_next().await?
        {
            return zip.write_all(&chunk).map(|()| true).map_err(failed);
        }
        self.reading = None;
        let Some((path, meta)) = self.plan.entries.get(self.next) else { return self.finish() };
        self.next += 1;
        if meta.is_folder() {
            return zip
                .add_directory(self.plan.name_of(path), options(meta)?)
                .map(|()| true)
                .map_err(failed);
        }
        let (opened, bytes) = self.files.read(&self.subject, path, Read::default()).await?;
        self.reading = Some(bytes);
        zip.start_file(self.plan.name_of(path), options(&opened.meta)?)
            .map(|()| true)
            .map_err(failed)
    }

    fn finish(&mut self) -> Result<bool> {
        let Some(mut zip) = self.zip.take() else { return Ok(false) };
        if !self.plan.left_out.is_empty() {
            // Beside the folder, where no other name can be.
            let name = format!("{}-{LEFT_OUT}", self.plan.name_of(&self.plan.top));
            zip.start_file(
                name,
                FullFileOptions::default().compression_method(CompressionMethod::Stored),
            )
            .map_err(failed)?;
            writeln!(zip, "You may not read these, so they are not in the zip:").map_err(failed)?;
            self.plan
                .left_out
                .iter()
                .try_for_each(|path| writeln!(zip, "{path}"))
                .map_err(failed)?;
        }
        zip.finish().map(|_| true).map_err(failed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_users_downloads_leave_room_for_anothers() {
        let fill = |user: &str| {
            let mut room = Room { user: user.parse().unwrap(), units: 0 };
            let refusal =
                std::iter::repeat_with(|| room.grow_for(&VoPath::root())).find_map(Result::err);
            (room.units, refusal.unwrap().kind, room)
        };
        let held = [fill("ada"), fill("ada"), fill("bob"), fill("carol")];
        let (half, none) = ((ROOM / 2, Kind::Full), (0, Kind::Throttled));
        assert_eq!(
            held.each_ref().map(|(units, kind, _)| (*units, *kind)),
            [half, none, half, none]
        );
        drop(held);
        assert!(TAKEN.lock().is_empty());
    }
}
