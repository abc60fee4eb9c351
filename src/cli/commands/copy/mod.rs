//! `cp`. Its arguments mean what they do to the system's own.

mod endpoint;
mod file;
mod plan;
mod report;

use std::ffi::OsString;

use endpoint::CopyEndpoint;
use futures_util::{StreamExt, stream};
use plan::{Job, Plan};
use report::Report;

use super::files::not_a_folder;
use crate::{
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
    /// Paths in the shared tree start with @. FOLDER/. means what is in it
    #[arg(value_name = "SOURCE", required = true)]
    sources: Vec<OsString>,
    /// A folder to copy into, or the name of the copy
    target: OsString,
    /// Copy folders, with all that is in them
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
    /// Take TARGET for the copy itself, even if it is a folder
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
    /// What is wrong with the arguments as they stand.
    pub fn check(&self) -> Result<()> {
        let target = CopyEndpoint::parse(&self.target)?;
        if self.no_target_directory && self.sources.len() > 1 {
            return Err(Kind::Invalid.because("-T takes one source"));
        }
        self.sources.iter().try_for_each(|source| match (CopyEndpoint::parse(source)?, &target) {
            (CopyEndpoint::Local(_), CopyEndpoint::Local(_)) => Err(both_local()),
            _ => Ok(()),
        })
    }

    async fn jobs(&self, tree: &FileClient) -> Result<Vec<Job>> {
        let target = CopyEndpoint::parse(&self.target)?;
        let there = target.occupant(tree).await?;
        let has_slash = self.target.as_encoded_bytes().ends_with(b"/");
        // Within a drop box, only the slash can tell.
        let is_unseen = has_slash
            && there.is_none()
            && target.stat(tree).await.is_err_and(|error| error.kind == Kind::Denied);
        let is_folder = is_unseen || there.as_ref().is_some_and(endpoint::Node::is_folder);
        let mut jobs = Vec::new();
        for word in &self.sources {
            let from = CopyEndpoint::parse(word)?;
            let node = from.stat(tree).await?;
            if node.kind.is_none() {
                return Err(
                    Kind::Unsuitable.because(format_args!("{from} is neither a file nor a folder"))
                );
            }
            if node.is_folder() && !self.recursive {
                return Err(
                    Cause::IsFolder.because(format_args!("{from} is a folder: give -r to copy it"))
                );
            }
            if !is_folder && (self.sources.len() > 1 || (has_slash && !node.is_folder())) {
                return Err(not_a_folder(&target));
            }
            let is_nameless = node.name.is_empty() || word.as_encoded_bytes().ends_with(b"/.");
            let (to, old) = match is_folder && !self.no_target_directory && !is_nameless {
                true => {
                    let to = target.join(&node.name)?;
                    (to.clone(), to.occupant(tree).await?)
                }
                false => (target.clone(), there.clone()),
            };
            if matches!((&from, &to), (CopyEndpoint::Shared(from), CopyEndpoint::Shared(to)) if to.starts_with(from))
            {
                return Err(Kind::Conflict
                    .because(format_args!("{from} cannot be copied onto or into itself")));
            }
            jobs.push(Job { from, to, node, old });
        }
        Ok(jobs)
    }

    /// A folder that this run made would take the same command's copy inside it.
    fn how_to_resume(&self, jobs: &[Job]) -> String {
        match jobs {
            [job] if job.node.is_folder() && job.old.is_none() && !self.no_target_directory => {
                let [from, to] = [&job.from, &job.to]
                    .map(|endpoint| shell_quote(&endpoint.to_string()).into_owned());
                format!("to go on, give the command -T {from} {to}")
            }
            _ => "to go on, give the same command again".into(),
        }
    }
}

pub async fn run(tree: &FileClient, args: CopyArgs, json: bool) -> Result<()> {
    let jobs = args.jobs(tree).await?;
    let resume = args.how_to_resume(&jobs);
    let targets: Vec<_> = jobs.iter().map(|job| job.to.clone()).collect();
    let is_one_file = matches!(jobs.as_slice(), [job] if !job.node.is_folder());
    let (report, stop) = (
        Report::new(),
        platform::stop_signal()
            .map_err(|cause| Error::of_own_io(&cause, "cannot catch signals"))?,
    );
    let mut stop = std::pin::pin!(stop);
    let plan = tokio::select! {
        plan = Plan::make(tree, jobs, args.jobs.into(), &report) => plan,
        () = &mut stop => Err(Kind::Unavailable.because("interrupted before anything was copied")),
    };
    let plan = plan.inspect_err(|_| report.bar.finish_and_clear())?;
    // Dropping the work removes its temporary files.
    let ended = tokio::select! {
        done = carry_out(tree, plan, args.jobs.into(), &report) => done,
        () = stop => Err(Kind::Unavailable.because("interrupted")),
        () = report.keep_log() => Ok(()),
    };
    let tally = report.finish();
    if json {
        output::json(&tally);
    }
    match ended {
        Err(error) if is_one_file => return Err(error),
        Err(error) => {
            return Err(Error { message: format!("{error}; {tally}; {resume}"), ..error });
        }
        Ok(()) if tally.failed > 0 => {
            return Err(Kind::Conflict.because(format_args!("{tally}; {resume}")));
        }
        Ok(()) => output::note(&tally.to_string()),
    }
    for target in targets {
        if let CopyEndpoint::Shared(path) = target
            && tree.stat(&path).await.is_ok_and(|there| there.marks.waiting)
        {
            output::note(&format!(
                "the owner of {path} is away, so the peer keeps the writes until it is back"
            ));
        }
    }
    Ok(())
}

/// Goes on past a file that fails, but not once the same failure is sure to meet the rest.
async fn carry_out(
    tree: &FileClient,
    Plan { folders, files }: Plan,
    at_once: usize,
    report: &Report,
) -> Result<()> {
    for level in &folders {
        let made: Vec<_> = stream::iter(level)
            .map(|folder| folder.make_folder(tree))
            .buffered(at_once)
            .collect()
            .await;
        made.into_iter().collect::<Result<()>>()?;
    }
    let mut copies =
        stream::iter(&files).map(|job| file::copy(tree, job, report)).buffer_unordered(at_once);
    while let Some(copied) = copies.next().await {
        match copied {
            Err(error) if files.len() == 1 || error.kind == Kind::Unauthenticated => {
                return Err(error);
            }
            Err(error) if error.kind == Kind::Unavailable && tree.0.is_gone().await => {
                return Err(error);
            }
            copied => drop(report.unless_failed(copied)),
        }
    }
    Ok(())
}
