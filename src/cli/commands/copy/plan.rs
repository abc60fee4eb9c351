//! What a copy has to do. It is all found out before anything is written, so a target inside the
//! source is not copied into itself.

use std::collections::{HashMap, HashSet};

use futures_util::{StreamExt, stream};
use unicode_normalization::UnicodeNormalization;

use super::{
    endpoint::{CopyEndpoint, Node},
    report::Report,
};
use crate::{
    cli::client::FileClient,
    error::{Kind, Result},
};

pub struct Job {
    pub from: CopyEndpoint,
    pub to: CopyEndpoint,
    pub node: Node,
    /// What is at the target now.
    pub old: Option<Node>,
}

#[derive(Default)]
pub struct Plan {
    /// Those to be made, by depth.
    pub folders: Vec<Vec<CopyEndpoint>>,
    pub files: Vec<Job>,
}

impl Plan {
    pub async fn make(
        tree: &FileClient,
        mut jobs: Vec<Job>,
        at_once: usize,
        report: &Report,
    ) -> Result<Self> {
        let mut plan = Self::default();
        while !jobs.is_empty() {
            jobs.retain(|job| is_possible(job, report));
            let (folders, files): (Vec<_>, Vec<_>) =
                jobs.into_iter().partition(|job| job.node.is_folder());
            files.iter().for_each(|job| report.expect(job.node.size.unwrap_or(0)));
            plan.files.extend(files);
            plan.folders.push(
                folders.iter().filter(|job| job.old.is_none()).map(|job| job.to.clone()).collect(),
            );
            let visits =
                stream::iter(&folders).map(|job| inside(tree, job, report)).buffered(at_once);
            let found =
                visits.map(|jobs| stream::iter(report.unless_failed(jobs).unwrap_or_default()));
            jobs = found.flatten().collect().await;
        }
        plan.refuse_overlaps().map(|()| plan)
    }

    /// No copy may replace another, or a file that is itself to be copied.
    fn refuse_overlaps(&self) -> Result<()> {
        let sources: HashSet<_> = self.files.iter().map(|job| &job.from).collect();
        let mut targets = HashSet::new();
        let overlap =
            self.files.iter().find(|job| sources.contains(&job.to) || !targets.insert(&job.to));
        overlap.map_or(Ok(()), |Job { from, to, .. }| {
            Err(Kind::Conflict.because(format_args!(
                "{from} would replace {to}, which this copy also reads or writes: nothing was copied"
            )))
        })
    }
}

fn is_possible(Job { from, to, node, old }: &Job, report: &Report) -> bool {
    let obstacle = match old {
        _ if node.kind.is_none() => {
            report.leave_out(from);
            return false;
        }
        Some(Node { kind: None, .. }) => "is a link or a special file",
        Some(old) if old.kind != node.kind && old.is_folder() => "is a folder",
        Some(old) if old.kind != node.kind => "is a file",
        _ => return true,
    };
    report.fail(
        Kind::Conflict.because(format_args!("{to} {obstacle}, so {from} cannot take its place")),
    );
    false
}

/// The tree takes two spellings of a name for the same, and a disk may not.
fn key(endpoint: &CopyEndpoint, name: &str) -> String {
    if matches!(endpoint, CopyEndpoint::Shared(_)) { name.nfc().collect() } else { name.into() }
}

async fn inside(
    tree: &FileClient,
    Job { from, to, old, .. }: &Job,
    report: &Report,
) -> Result<Vec<Job>> {
    let there = match old {
        Some(_) => to.list(tree).await,
        None => Ok(Vec::new()),
    };
    // A drop box takes files, and shows none.
    let there = there
        .or_else(|error| if error.kind == Kind::Denied { Ok(Vec::new()) } else { Err(error) })?;
    let mut there: HashMap<_, _> =
        there.into_iter().map(|node| (key(to, &node.name), node)).collect();
    let (mut nodes, mut taken) = (from.list(tree).await?, HashSet::new());
    nodes.sort_by(|a, b| a.name.cmp(&b.name));
    let job = |node: Node| {
        let (name, source) = (key(to, &node.name), from.join(&node.name)?);
        if !taken.insert(name.clone()) {
            return Err(Kind::Conflict.because(format_args!(
                "{source} differs from another name only in its Unicode form: rename one"
            )));
        }
        Ok(Job { from: source, to: to.join(&node.name)?, old: there.remove(&name), node })
    };
    Ok(nodes.into_iter().map(job).filter_map(|job| report.unless_failed(job)).collect())
}
