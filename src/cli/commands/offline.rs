//! `pin`, `sync`, `conflicts` and `cache`.

use voms::VoPath;

use crate::{
    api::types::{AtPath, DisplacedVersion},
    cache::{CacheStatus, Progress, QueuedInfo},
    cli::{
        args::{Cache, Conflicts},
        client::ApiClient,
        output,
    },
    error::{Kind, Result},
    units,
};

/// Only `--json` lists more queued writes than this.
const MAX_LISTED_WRITES: usize = 20;

fn describe_progress(progress: Progress) -> String {
    let [bytes, total] = [progress.bytes, progress.bytes_total].map(units::bytes);
    format!("{} of {} files, {bytes} of {total}", progress.files, progress.files_total)
}

pub fn pin(client: &ApiClient, path: VoPath) -> Result<()> {
    let progress = || client.get::<CacheStatus>("cache").ok()?.fetching.map(describe_progress);
    let pinned = output::with_progress(progress, || {
        client.post::<Progress>("pins", &AtPath { path: path.clone() })
    })?;
    output::note(&format!("{path} is pinned: {}", describe_progress(pinned)));
    Ok(())
}

pub fn describe_queue(queue: &[QueuedInfo]) -> Vec<String> {
    let line = |write: &QueuedInfo| {
        let to = write.to.as_ref().map(|to| format!(" to {to}")).unwrap_or_default();
        let state = if write.refused { "was refused" } else { "waits" };
        format!(
            "{}  {}'s {} of {}{to} {state}: {}",
            write.id,
            write.user,
            write.action.replace('_', " "),
            write.path,
            write.reason
        )
    };
    let more = (queue.len() > MAX_LISTED_WRITES)
        .then(|| format!("and {} more: see `vofs status --json`", queue.len() - MAX_LISTED_WRITES));
    queue.iter().take(MAX_LISTED_WRITES).map(line).chain(more).collect()
}

pub fn sync(client: &ApiClient) -> Result<()> {
    let mut before = usize::MAX;
    loop {
        // New writes can be queued during a round, so rounds repeat for as long as the queue shrinks.
        let left: Vec<QueuedInfo> = client.post("sync", &())?;
        if left.is_empty() {
            return Ok(());
        }
        if left.len() >= std::mem::replace(&mut before, left.len()) {
            let advice = left
                .iter()
                .any(|write| write.refused)
                .then(|| "`vofs conflicts` says where refused writes are kept".to_owned());
            let mut lines: Vec<_> = describe_queue(&left).into_iter().chain(advice).collect();
            let last = lines.pop().unwrap_or_default();
            for line in &lines {
                output::note(line);
            }
            return Err(Kind::Unavailable.because(last));
        }
    }
}

pub fn conflicts(client: &ApiClient, command: Option<Conflicts>) -> Result<()> {
    let row = |loser: DisplacedVersion| match loser {
        DisplacedVersion::Conflict(conflict) => {
            let kept = conflict.kept_as.map_or_else(
                || "not deleted or moved, since someone else had changed or removed it".into(),
                |path| format!("kept as {path}"),
            );
            [output::time(conflict.at), conflict.path.to_string(), conflict.loser.to_string(), kept]
        }
        DisplacedVersion::Refused(write) => {
            let kept = write.contents.map_or_else(
                || format!("its {}", write.action),
                |path| format!("kept in {}", path.display()),
            );
            let what = format!(
                "refused ({}); {kept}, until `vofs conflicts discard {}`",
                write.reason, write.id
            );
            [output::time(write.made), write.path.to_string(), write.user.to_string(), what]
        }
    };
    match command {
        None => client.show("conflicts", &[], |losers: Vec<DisplacedVersion>| {
            output::table(["WHEN", "PATH", "WHOSE", "WHERE IT IS"], losers.into_iter().map(row))
        }),
        Some(Conflicts::Clear) => client.delete("conflicts", &[]).map(output::notes),
        Some(Conflicts::Discard { id }) => {
            client.delete("conflicts", &[("id", id.to_string())]).map(output::notes)
        }
    }
}

pub fn cache(client: &ApiClient, command: Cache) -> Result<()> {
    match command {
        Cache::Clear => client.delete("cache", &[]).map(output::notes),
        Cache::Status => {
            client.show("cache", &[], |status: CacheStatus| {
                let [used, limit, pinned] =
                    [status.used_bytes, status.limit_bytes, status.pinned_bytes].map(units::bytes);
                output::lines([
                    if status.enabled {
                        format!("used:     {used} of {limit}, in {} files", status.files)
                    } else {
                        "used:     off (--no-cache)".into()
                    },
                    format!(
                        "pinned:   {pinned}{}",
                        status.pins.iter().map(|pin| format!("  {pin}")).collect::<String>()
                    ),
                    format!("waiting:  {} writes", status.queue.len()),
                ]);
                output::lines(status.missing_pins.iter().map(|pin| {
                    format!("missing:  {pin} no longer exists: run `vofs unpin {pin}`")
                }));
                output::lines(
                    status
                        .fetching
                        .map(|progress| format!("fetching: {}", describe_progress(progress))),
                );
            })
        }
    }
}
