//! Plans a copy. The whole plan is made before anything is written, so a target that is inside the
//! source is not copied into itself.

use std::collections::{HashMap, HashSet};

use futures_util::{StreamExt, stream};
use unicode_normalization::UnicodeNormalization;

use super::{
    endpoint::{CopyEndpoint, FileDetails},
    report::CopyReport,
};
use crate::{
    cli::client::FileClient,
    error::{Kind, Result},
};

pub struct CopyTask {
    pub from: CopyEndpoint,
    pub to: CopyEndpoint,
    pub details: FileDetails,
    /// What is at the target now.
    pub old: Option<FileDetails>,
}

#[derive(Default)]
pub struct CopyPlan {
    /// The folders, grouped by depth.
    pub folders: Vec<Vec<CopyTask>>,
    pub files: Vec<CopyTask>,
}

impl CopyPlan {
    pub async fn make(
        client: &FileClient,
        mut tasks: Vec<CopyTask>,
        concurrency: usize,
        report: &CopyReport,
    ) -> Result<Self> {
        let mut plan = Self::default();
        while !tasks.is_empty() {
            tasks.retain(|task| check_task(task, report));
            let (folders, files): (Vec<_>, Vec<_>) =
                tasks.into_iter().partition(|task| task.details.is_folder());
            for task in &files {
                report.add_file(task.details.size.unwrap_or(0));
            }
            plan.files.extend(files);
            let listings = stream::iter(&folders)
                .map(|task| tasks_in_folder(client, task, report))
                .buffered(concurrency);
            let found =
                listings.map(|tasks| stream::iter(report.ok_or_report(tasks).unwrap_or_default()));
            tasks = found.flatten().collect().await;
            plan.folders.push(folders);
        }
        plan.refuse_overlaps()?;
        Ok(plan)
    }

    /// No copy may replace another, or a file that is itself to be copied.
    fn refuse_overlaps(&self) -> Result<()> {
        let sources: HashSet<_> = self.files.iter().map(|task| &task.from).collect();
        let mut targets = HashSet::new();
        let overlap =
            self.files.iter().find(|task| sources.contains(&task.to) || !targets.insert(&task.to));
        overlap.map_or(Ok(()), |CopyTask { from, to, .. }| {
            Err(Kind::Conflict.because(format_args!(
                "{from} would replace {to}, which this copy also reads or writes: nothing was copied"
            )))
        })
    }
}

/// Returns whether the task can be done, and reports it if not.
fn check_task(CopyTask { from, to, details, old }: &CopyTask, report: &CopyReport) -> bool {
    let problem = match old {
        // Links are copied with their folder.
        _ if details.is_link => return false,
        _ if details.kind.is_none() => {
            report.leave_out(&format!("{from} is left out: it is a special file"));
            return false;
        }
        Some(FileDetails { kind: None, .. }) => "is a link or a special file",
        Some(old) if old.kind != details.kind && old.is_folder() => "is a folder",
        Some(old) if old.kind != details.kind => "is a file",
        _ => return true,
    };
    report.fail(
        Kind::Conflict.because(format_args!("{to} {problem}, so {from} cannot take its place")),
    );
    false
}

/// The shared tree treats two Unicode forms of a name as the same name, but a local disk may not.
fn comparison_key(endpoint: &CopyEndpoint, name: &str) -> String {
    if matches!(endpoint, CopyEndpoint::Shared(_)) { name.nfc().collect() } else { name.into() }
}

async fn tasks_in_folder(
    client: &FileClient,
    CopyTask { from, to, old, .. }: &CopyTask,
    report: &CopyReport,
) -> Result<Vec<CopyTask>> {
    let there = match old {
        Some(_) => to.list(client).await,
        None => Ok(Vec::new()),
    };
    // A drop box accepts files, but cannot be listed.
    let there = there
        .or_else(|error| if error.kind == Kind::Denied { Ok(Vec::new()) } else { Err(error) })?;
    let mut there: HashMap<_, _> =
        there.into_iter().map(|details| (comparison_key(to, &details.name), details)).collect();
    let mut entries = from.list(client).await?;
    let mut taken = HashSet::new();
    entries.sort_by(|a, b| a.name.cmp(&b.name));
    let task = |details: FileDetails| {
        let name = comparison_key(to, &details.name);
        let source = from.join(&details.name)?;
        if !taken.insert(name.clone()) {
            return Err(Kind::Conflict.because(format_args!(
                "{source} differs from another name only in its Unicode form: rename one"
            )));
        }
        Ok(CopyTask {
            from: source,
            to: to.join(&details.name)?,
            old: there.remove(&name),
            details,
        })
    };
    Ok(entries.into_iter().map(task).filter_map(|task| report.ok_or_report(task)).collect())
}
