//! `pool`, which creates and administers pools.

use jiff::SignedDuration;
use voms::VoPath;

use super::{pool_status, status};
use crate::{
    api::types::{NewLayout, NewMaintenance, NewPool, Order, OrderOutcome, OrderRequest},
    cli::{
        client::ApiClient,
        input::{self, absolute},
        output,
    },
    error::{Kind, Result},
    peer::pools::BranchSpec,
    pool::{AuditReport, PoolStatus, Selector},
    shard::{Level, VerifyCounts},
    units::{self, Size},
};

#[derive(clap::Args)]
pub struct PoolPath {
    #[arg(value_name = "VOPATH")]
    path: VoPath,
}

#[derive(clap::Args)]
pub struct LayoutArgs {
    /// single, stripe:N, mirror:N, stripe:N,mirror:M or ec:K+M
    #[arg(long)]
    level: Option<Level>,
    /// The bytes of a stripe that go to one branch, from 16K to 4M [default: 512K]
    #[arg(long, value_name = "SIZE")]
    stripe_size: Option<Size>,
    /// Compress each stripe with zstd
    #[arg(long, conflicts_with = "no_compress")]
    compress: bool,
    /// Undo --compress
    #[arg(long)]
    no_compress: bool,
    /// Keep parity on this branch instead of rotating it; give it once for each parity shard
    #[arg(long, value_name = "BRANCH")]
    parity_on: Vec<String>,
}

#[derive(clap::Args)]
pub struct MaintenanceArgs {
    /// How long a branch may be unreachable before its shards are rebuilt elsewhere [default: 24h]
    #[arg(long, value_name = "TIME", value_parser = units::duration)]
    grace: Option<SignedDuration>,
    /// How often every shard is checked [default: 7d]
    #[arg(long, value_name = "TIME", value_parser = units::duration)]
    audit_every: Option<SignedDuration>,
    /// The most bytes per second for audits, and separately for repairs [default: 50M]
    #[arg(long, value_name = "SIZE")]
    rate: Option<Size>,
}

#[derive(clap::Subcommand)]
pub enum PoolCommand {
    /// Make a pool, with this peer as its keeper
    #[command(mut_arg("level", |level| level.required(true)))]
    Create {
        #[command(flatten)]
        at: PoolPath,
        #[command(flatten)]
        layout: LayoutArgs,
        /// An offer, a user, a folder of this machine, or s3://BUCKET/PREFIX?endpoint=URL; may be
        /// repeated [default: every offer open to you]
        #[arg(long = "branch", value_name = "BRANCH")]
        branches: Vec<String>,
        #[command(flatten)]
        care: MaintenanceArgs,
    },
    /// List the pools and their keepers
    List,
    /// Show a pool's space, its files at risk, its branches and its running jobs
    Status(PoolPath),
    /// Set how files are stored, by name and size, and migrate existing files. With no flags, list
    /// the rules
    Rule {
        #[command(flatten)]
        at: PoolPath,
        /// Only for names that match this pattern with * and ?, which ignores case
        #[arg(long, value_name = "PATTERN", alias = "match")]
        name: Option<String>,
        /// Only for files of at least this size
        #[arg(long, value_name = "SIZE", value_parser = input::bytes)]
        min_size: Option<Size>,
        /// Only for files of at most this size
        #[arg(long, value_name = "SIZE", value_parser = input::bytes)]
        max_size: Option<Size>,
        #[command(flatten)]
        layout: LayoutArgs,
        /// Remove the rule for those files
        #[arg(long, conflicts_with = "LayoutArgs")]
        remove: bool,
    },
    /// Set the grace period, and the schedule and rate of audits and repairs
    Set {
        #[command(flatten)]
        at: PoolPath,
        #[command(flatten)]
        care: MaintenanceArgs,
    },
    /// Add a branch, named as for `pool create`. For a bucket that is already a branch, this
    /// replaces its access key
    Add {
        #[command(flatten)]
        at: PoolPath,
        branch: String,
    },
    /// Move everything off a branch, and take it out of the pool
    Drain {
        #[command(flatten)]
        at: PoolPath,
        /// Its number in `pool status`, its offer, its user, its folder or its URL
        branch: String,
    },
    /// Read and check every shard now. Fails if any is damaged or unreachable
    Audit(PoolPath),
    /// Treat unreachable branches as lost, and rebuild their shards elsewhere
    Repair(PoolPath),
    /// Give a peer the pool's key, so that it serves reads while the keeper is unreachable
    Standby {
        #[command(flatten)]
        at: PoolPath,
        /// The peer's id or a prefix of it, its user, or its address
        #[arg(required_unless_present = "accept")]
        peer: Option<String>,
        /// Accept the invitation and fetch the key. Run this at the invited peer if it is another
        /// user's
        #[arg(long, conflicts_with_all = ["peer", "remove"])]
        accept: bool,
        /// Remove the standby instead
        #[arg(long)]
        remove: bool,
    },
    /// Make this standby the keeper. The old keeper can then no longer change the pool
    Promote {
        #[command(flatten)]
        at: PoolPath,
        /// Continue even if the latest changes may be only on unreachable branches, and so be lost
        #[arg(long)]
        force: bool,
    },
    /// Rebuild the directory from the branches and the key, and put the pool in the tree
    Recover {
        #[command(flatten)]
        at: PoolPath,
        /// Continue even if the latest changes may be only on unreachable branches, and so be lost
        #[arg(long)]
        force: bool,
    },
    /// Remove an empty pool
    Remove {
        #[command(flatten)]
        at: PoolPath,
        /// Only delete this peer's key, even if the pool has files. If no other peer has the key,
        /// they are lost
        #[arg(long)]
        force: bool,
    },
}

/// A branch name with a slash in it is a folder, whose path the peer needs in absolute form.
fn absolute_if_folder(name: String) -> Result<String> {
    let is_folder =
        !name.contains("://") && (name.contains(std::path::is_separator) || name == ".");
    if is_folder { Ok(absolute(name.as_ref())?.to_string_lossy().into()) } else { Ok(name) }
}

fn branch_spec(name: String) -> Result<BranchSpec> {
    let variable = |key| {
        std::env::var(key).ok().filter(|value| !value.is_empty() && name.starts_with("s3://"))
    };
    let key_id = variable("AWS_ACCESS_KEY_ID");
    let secret = variable("AWS_SECRET_ACCESS_KEY").map(Into::into);
    Ok(BranchSpec { name: absolute_if_folder(name)?, key_id, secret })
}

impl LayoutArgs {
    /// Returns `None` if no flag was given.
    fn request(self) -> Result<Option<NewLayout>> {
        let Self { level, stripe_size, compress, no_compress, parity_on } = self;
        let compress = (compress || no_compress).then_some(compress);
        let is_given =
            level.is_some() || stripe_size.is_some() || compress.is_some() || !parity_on.is_empty();
        let parity_on = parity_on.into_iter().map(absolute_if_folder).collect::<Result<_>>()?;
        Ok(is_given.then_some(NewLayout { level, stripe_size, compress, parity_on }))
    }
}

impl From<MaintenanceArgs> for NewMaintenance {
    fn from(MaintenanceArgs { grace, audit_every, rate }: MaintenanceArgs) -> Self {
        Self { grace, audit_every, rate }
    }
}

pub fn run(client: &ApiClient, command: PoolCommand) -> Result<()> {
    let (PoolPath { path }, order) = match command {
        PoolCommand::List => return status::exposures(client, "pools"),
        PoolCommand::Status(PoolPath { path }) => {
            return client.show("pools/status", &[("path", path.to_string())], pool_status::print);
        }
        PoolCommand::Remove { at: PoolPath { path }, force } => {
            return client
                .delete("pools", &[("path", path.to_string()), ("force", force.to_string())])
                .map(output::notes);
        }
        PoolCommand::Create { at: PoolPath { path }, layout, branches, care } => {
            let layout =
                layout.request()?.ok_or_else(|| Kind::Invalid.because("give a --level"))?;
            let branches = branches.into_iter().map(branch_spec).collect::<Result<_>>()?;
            return client
                .post("pools", &NewPool { path, layout, branches, care: care.into() })
                .map(output::notes);
        }
        PoolCommand::Rule { at, name, min_size, max_size, layout, remove } => {
            let files = Selector {
                name,
                min_size: min_size.map(|size| size.0),
                max_size: max_size.map(|size| size.0),
            };
            match layout.request()? {
                None if files == Selector::default() && !remove => {
                    let rules = client.get_at::<PoolStatus>("pools/status", &at.path)?.rules;
                    if client.json {
                        output::json(&rules)
                    } else {
                        pool_status::print_rules(&rules)
                    }
                    return Ok(());
                }
                None if !remove => {
                    return Err(Kind::Invalid.because(
                        "say how to store those files, for example with --level, or give --remove",
                    ));
                }
                layout => (at, Order::Rule { files, layout }),
            }
        }
        PoolCommand::Set { at, care } => (at, Order::Set { care: care.into() }),
        PoolCommand::Add { at, branch } => (at, Order::Add { branch: branch_spec(branch)? }),
        PoolCommand::Drain { at, branch } => {
            (at, Order::Drain { branch: absolute_if_folder(branch)? })
        }
        PoolCommand::Audit(at) => (at, Order::Audit),
        PoolCommand::Repair(at) => (at, Order::Repair),
        PoolCommand::Standby { at, peer, remove, .. } => {
            (at, peer.map_or(Order::Accept, |peer| Order::Standby { peer, remove }))
        }
        PoolCommand::Promote { at, force } => (at, Order::Promote { force }),
        PoolCommand::Recover { at, force } => (at, Order::Recover { force }),
    };
    send_order(client, OrderRequest { path, order })
}

fn send_order(client: &ApiClient, order: OrderRequest) -> Result<()> {
    let status = || client.get_at::<PoolStatus>("pools/status", &order.path);
    let progress = || status().ok()?.jobs.first().map(pool_status::job);
    let OrderOutcome { notes, audited } =
        output::with_progress(progress, || client.post("pools/orders", &order))?;
    for note in &notes {
        output::note(note);
    }
    match (&order.order, audited) {
        (_, Some(audited)) => report_audit(client, &audited),
        (Order::Repair, _) => match status()? {
            PoolStatus { at_risk: 0, .. } => Ok(()),
            PoolStatus { at_risk, unreadable, obstacle, .. } => {
                Err(Kind::Conflict.because(format_args!(
                    "files still at risk: {at_risk}, of which unreadable: {unreadable}; {}",
                    obstacle
                        .unwrap_or_else(|| "a branch became unreachable during the repair".into())
                )))
            }
        },
        (Order::Promote { .. } | Order::Recover { .. }, _) => {
            let PoolStatus { path, files, bytes, .. } = status()?;
            output::note(&format!(
                "this peer keeps {path}; files: {files}, {}",
                units::bytes(bytes)
            ));
            Ok(())
        }
        _ => Ok(()),
    }
}

fn report_audit(client: &ApiClient, audited: &AuditReport) -> Result<()> {
    let AuditReport { files, bytes, faults: VerifyCounts { damaged_shards, unchecked_shards } } =
        *audited;
    let bytes = units::bytes(bytes);
    if client.json {
        output::json(audited);
    } else {
        output::lines([format!("files: {files}, read: {bytes}, damaged shards: {damaged_shards}")]);
    }
    match (damaged_shards, unchecked_shards) {
        (0, 0) => Ok(()),
        (0, _) => Err(Kind::Unavailable.because(format_args!(
            "shards not checked, since their branches do not answer: {unchecked_shards}; see \
             `vofs pool status`"
        ))),
        _ => Err(Kind::Conflict
            .because("the damaged shards are being made anew: `vofs pool repair` waits for that")),
    }
}
