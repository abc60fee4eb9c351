//! `cp`. Its arguments have the same meaning as those of the Unix command.

mod attributes;
mod endpoint;
mod file;
mod plan;
mod report;
mod symlinks;

use std::ffi::OsString;

use endpoint::CopyEndpoint;
use futures_util::{StreamExt, stream};
use plan::{CopyPlan, CopyTask};
use report::CopyReport;

use super::files::not_a_folder;
use crate::{
    api::types::Symlink,
    cli::{
        client::{FileClient, LoginArgs},
        output,
    },
    error::{Cause, Error, Kind, Result},
    mounting::shell_quote,
    platform,
};

#[derive(clap::Args)]
pub struct CopyArgs {
    /// Paths in the shared tree start with @. FOLDER/. means the contents of FOLDER
    #[arg(value_name = "SOURCE", required = true)]
    sources: Vec<OsString>,
    /// A folder to copy into, or the name of the copy
    target: OsString,
    /// Copy folders and their contents
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
    /// Treat TARGET as the name of the copy, even if it is a folder
    #[arg(short = 'T', long)]
    no_target_directory: bool,
    /// How many files to copy at once
    #[arg(short, long, default_value_t = 8, value_parser = clap::value_parser!(u8).range(1..=64))]
    jobs: u8,
    #[command(flatten)]
    pub login: LoginArgs,
}

fn both_local() -> Error {
    Kind::Invalid.because(
        "neither side is in the shared tree: start a path there with @, as in @/vo/results",
    )
}

impl CopyArgs {
    /// Checks the arguments without calling the peer.
    pub fn check(&self) -> Result<()> {
        let target = CopyEndpoint::parse(&self.target)?;
        if self.no_target_directory && self.sources.len() > 1 {
            return Err(Kind::Invalid.because("-T takes one source"));
        }
        for source in &self.sources {
            if let (CopyEndpoint::Local(_), CopyEndpoint::Local(_)) =
                (CopyEndpoint::parse(source)?, &target)
            {
                return Err(both_local());
            }
        }
        Ok(())
    }

    async fn tasks(&self, client: &FileClient) -> Result<Vec<CopyTask>> {
        let target = CopyEndpoint::parse(&self.target)?;
        let there = target.existing(client).await?;
        let has_slash = self.target.as_encoded_bytes().ends_with(b"/");
        // Inside a drop box the target cannot be seen, so only the slash says that it is a folder.
        let is_unseen = has_slash
            && there.is_none()
            && target.stat(client).await.is_err_and(|error| error.kind == Kind::Denied);
        let is_folder = is_unseen || there.as_ref().is_some_and(endpoint::FileDetails::is_folder);
        let mut tasks = Vec::new();
        for word in &self.sources {
            let from = CopyEndpoint::parse(word)?;
            let details = from.stat(client).await?;
            if details.kind.is_none() {
                return Err(
                    Kind::Unsuitable.because(format_args!("{from} is neither a file nor a folder"))
                );
            }
            if details.is_folder() && !self.recursive {
                return Err(
                    Cause::IsFolder.because(format_args!("{from} is a folder: give -r to copy it"))
                );
            }
            if !is_folder && (self.sources.len() > 1 || (has_slash && !details.is_folder())) {
                return Err(not_a_folder(&target));
            }
            let is_nameless = details.name.is_empty() || word.as_encoded_bytes().ends_with(b"/.");
            let (to, old) = if is_folder && !self.no_target_directory && !is_nameless {
                let to = target.join(&details.name)?;
                (to.clone(), to.existing(client).await?)
            } else {
                (target.clone(), there.clone())
            };
            if let CopyEndpoint::Shared(source) = &from
                && let CopyEndpoint::Shared(target) = &to
                && target.starts_with(source)
            {
                return Err(Kind::Conflict
                    .because(format_args!("{from} cannot be copied onto or into itself")));
            }
            tasks.push(CopyTask { from, to, details, old });
        }
        Ok(tasks)
    }

    /// If this run creates the target folder, repeating the command would copy into that folder
    /// instead.
    fn how_to_resume(&self, tasks: &[CopyTask]) -> String {
        match tasks {
            [task]
                if task.details.is_folder() && task.old.is_none() && !self.no_target_directory =>
            {
                let [from, to] = [&task.from, &task.to]
                    .map(|endpoint| shell_quote(&endpoint.to_string()).into_owned());
                format!("to go on, give the command -T {from} {to}")
            }
            _ => "to go on, give the same command again".into(),
        }
    }
}

pub async fn run(client: &FileClient, args: CopyArgs, json: bool) -> Result<()> {
    let tasks = args.tasks(client).await?;
    let resume = args.how_to_resume(&tasks);
    let targets: Vec<_> = tasks.iter().map(|task| task.to.clone()).collect();
    let is_one_file = matches!(tasks.as_slice(), [task] if !task.details.is_folder());
    let report = CopyReport::new();
    let stop = platform::stop_signal()
        .map_err(|cause| Error::of_own_io(&cause, "cannot catch signals"))?;
    let mut stop = std::pin::pin!(stop);
    let plan = tokio::select! {
        plan = CopyPlan::make(client, tasks, args.jobs.into(), &report) => plan,
        () = &mut stop => Err(Kind::Unavailable.because("interrupted before anything was copied")),
    };
    let plan = plan.inspect_err(|_| report.bar.finish_and_clear())?;
    // Dropping the work removes its temporary files.
    let ended = tokio::select! {
        done = execute(client, plan, args.jobs.into(), &report) => done,
        () = stop => Err(Kind::Unavailable.because("interrupted")),
        () = report.log_progress() => Ok(()),
    };
    let totals = report.finish();
    if json {
        output::json(&totals);
    }
    match ended {
        Err(error) if is_one_file => return Err(error),
        Err(error) => {
            return Err(Error { message: format!("{error}; {totals}; {resume}"), ..error });
        }
        Ok(()) if totals.failed > 0 => {
            return Err(Kind::Conflict.because(format_args!("{totals}; {resume}")));
        }
        Ok(()) if totals.left_out > 0 && args.recursive => {
            return Err(Kind::Conflict.because(format_args!("the copy is not complete: {totals}")));
        }
        Ok(()) => output::note(&totals.to_string()),
    }
    for target in targets {
        if let CopyEndpoint::Shared(path) = target
            && client.stat(&path).await.is_ok_and(|there| there.marks.waiting)
        {
            output::note(&format!(
                "the owner of {path} is away, so the peer keeps the writes until it is back"
            ));
        }
    }
    Ok(())
}

/// Continues after a file fails, unless the remaining files are sure to fail in the same way.
async fn execute(
    client: &FileClient,
    CopyPlan { folders, files }: CopyPlan,
    concurrency: usize,
    report: &CopyReport,
) -> Result<()> {
    let mut dated_folders = Vec::new();
    for level in &folders {
        let made = stream::iter(level).map(|task| copy_folder(client, task, report));
        let made: Vec<_> = made.buffered(concurrency).collect().await;
        dated_folders.extend(level.iter().zip(made.into_iter().collect::<Result<Vec<_>>>()?));
    }
    let mut copies = stream::iter(&files)
        .map(|task| file::copy(client, task, report))
        .buffer_unordered(concurrency);
    while let Some(copied) = copies.next().await {
        match copied {
            Err(error) if files.len() == 1 || error.kind == Kind::Unauthenticated => {
                return Err(error);
            }
            Err(error) if error.kind == Kind::Unavailable && client.http.is_unreachable().await => {
                return Err(error);
            }
            copied => drop(report.ok_or_report(copied)),
        }
    }
    // Filling a folder changes its time, so that comes last.
    stream::iter(dated_folders)
        .for_each_concurrent(concurrency, async |(task, (nanoseconds, links))| {
            symlinks::copy(client, task, &links, report).await;
            report.ok_or_report(attributes::keep_time(client, task, nanoseconds).await);
        })
        .await;
    Ok(())
}

/// Makes the folder if it is missing, and gives it its attributes before anything is put in it.
/// Returns the nanoseconds of its time, and the symbolic links that it is to get.
async fn copy_folder(
    client: &FileClient,
    task: &CopyTask,
    report: &CopyReport,
) -> Result<(u32, Vec<Symlink>)> {
    if task.old.is_none() {
        task.to.make_folder(client).await?;
    }
    let wanted = attributes::of_source(client, task, report).await?;
    report.ok_or_report(attributes::keep(client, task, &wanted, report).await);
    let found = match symlinks::list(client, &task.from).await {
        Ok(found) => found,
        Err(error) if error.kind == Kind::TooLarge => {
            report.leave_out(&error.message);
            Default::default()
        }
        Err(error) => {
            report.record_unknown_attributes(error);
            Default::default()
        }
    };
    found.left_out.iter().for_each(|line| report.leave_out(line));
    Ok((wanted.nanoseconds, found.links))
}
