//! `setacl`, `listacl`, `why` and `claim`.

use std::ffi::OsString;

use jiff::{
    Timestamp,
    civil::{Date, Time},
    tz::TimeZone,
};
use voms::{AclEntry, Change, Days, Scope, SetAcl, UserName, VoPath, Window, zone};

use crate::{
    api::types::Why,
    cli::{args::Claim, client::ApiClient, input, output},
    clock::Clock,
    error::{Kind, Result},
};

#[derive(clap::Args)]
#[command(after_help = "\
Each flag also works with one dash, as in AFS.

Rights: r read, l list, w change files, i insert, d delete, a set the ACL,
v(RIGHTS) make a folder in which you alone get RIGHTS; none removes the entry.")]
pub struct SetAclArgs {
    /// The folder whose ACL to change
    #[arg(long, value_name = "VOPATH")]
    dir: VoPath,
    /// Pairs of a role or user:NAME, and its rights
    #[arg(long, required = true, num_args = 1.., value_name = "WHO RIGHTS")]
    acl: Vec<String>,
    /// Apply only between these times of day. TO may be after midnight
    #[arg(long, num_args = 2, value_names = ["FROM", "TO"], value_parser = input::time_of_day, action = clap::ArgAction::Set)]
    time: Vec<Time>,
    /// Apply only between these dates, inclusive
    #[arg(long, num_args = 2, value_names = ["FROM", "TO"], value_parser = input::date, action = clap::ArgAction::Set)]
    date: Vec<Date>,
    /// Apply only on these weekdays, such as mon-fri or sat,sun
    #[arg(long)]
    days: Option<Days>,
    /// The time zone of those times and days, such as Europe/Stockholm [default: yours]
    #[arg(long, value_name = "ZONE")]
    tz: Option<String>,
    /// Deny the rights, even if other entries grant them
    #[arg(long)]
    negative: bool,
}

/// Turns AFS's `-dir` into `--dir`, after `setacl`.
pub fn expand_afs_flags(args: impl Iterator<Item = OsString>) -> impl Iterator<Item = OsString> {
    const FLAGS: [&str; 7] = ["-dir", "-acl", "-time", "-date", "-days", "-tz", "-negative"];
    let mut in_setacl = false;
    args.map(move |arg| {
        in_setacl |= arg == "setacl";
        FLAGS
            .iter()
            .find(|flag| in_setacl && arg == **flag)
            .map_or(arg, |flag| format!("-{flag}").into())
    })
}

/// Returns the name of the user's time zone, in a form that every peer can read.
fn own_zone() -> Result<String> {
    let named = TimeZone::try_system().ok().and_then(|zone| zone.iana_name().map(Into::into));
    let rule = std::env::var("TZ").ok().filter(|rule| TimeZone::posix(rule).is_ok());
    let rule = rule.as_deref().map(zone::of_system_rule);
    let system = TimeZone::system();
    let now = Clock::system().now();
    let is_utc = system.to_offset(now).is_zero() && system.following(now).next().is_none();
    named.or(rule).or(is_utc.then(|| "UTC".into())).ok_or_else(|| {
        Kind::Invalid.because("this system's time zone has no name: give one with -tz")
    })
}

impl SetAclArgs {
    pub fn request(&self) -> Result<SetAcl> {
        let (pairs, []) = self.acl.as_chunks() else {
            return Err(Kind::Invalid.because(
                "-acl takes pairs of a role or user:NAME and its rights, such as: teacher rwid",
            ));
        };
        let entries = pairs
            .iter()
            .map(|[who, rights]| Ok((who.parse()?, rights.parse()?)))
            .collect::<Result<_>>()?;
        let time = self.time.first().copied().zip(self.time.last().copied());
        let date = self.date.first().copied().zip(self.date.last().copied());
        let days = self.days;
        let window = if time.is_none() && date.is_none() && days.is_none() {
            // The zone is unused without a window, but a mistyped one is still reported.
            if let Some(zone) = &self.tz {
                zone::check(zone)?;
            }
            None
        } else {
            let window =
                Window { time, date, days, zone: self.tz.clone().map_or_else(own_zone, Ok)? };
            window.check()?;
            Some(window)
        };
        Ok(SetAcl { folder: self.dir.clone(), entries, negative: self.negative, window })
    }
}

pub fn list(client: &ApiClient, path: &VoPath) -> Result<()> {
    client.show("acl", &[("path", path.to_string())], |entries: Vec<AclEntry>| {
        let row = |entry: AclEntry| {
            let notes = [
                (entry.scope == Scope::Admin).then(|| "set by an admin".to_owned()),
                entry.reserved_at.map(|_| "reserved".into()),
                entry.only_on.map(|user| format!("only on {user}'s files")),
                entry.window.as_ref().and_then(|window| zone::warning(&window.zone)),
            ];
            let rights =
                format!("{}{}", entry.rights, if entry.negative { " (negative)" } else { "" });
            let when = entry.window.map_or_else(|| "always".into(), |window| window.to_string());
            [
                entry.folder.to_string(),
                entry.who.to_string(),
                rights,
                when,
                output::joined(notes.into_iter().flatten()),
            ]
        };
        output::table(["FOLDER", "WHO", "RIGHTS", "WHEN", ""], entries.into_iter().map(row));
    })
}

pub fn why(
    client: &ApiClient,
    path: &VoPath,
    user: Option<UserName>,
    at: Option<Timestamp>,
) -> Result<()> {
    let query = [
        ("path", Some(path.to_string())),
        ("user", user.map(|user| user.to_string())),
        ("at", at.map(|at| at.to_string())),
    ];
    let query: Vec<_> =
        query.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
    client.show("why", &query, |why: Why| {
        let roles = output::joined(why.roles.iter().chain([&voms::Role::member()]));
        let owner = match why.owner {
            _ if why.owners.len() > 1 => format!("exposed by {}", output::joined(why.owners)),
            Some(owner) => format!("exposed by {owner}"),
            None => "where nothing is exposed".into(),
        };
        output::lines([format!(
            "{} ({roles}) at {}, {owner}, on {}",
            why.user,
            why.path,
            output::time(why.at)
        )]);
        let rows = why
            .rights
            .into_iter()
            .map(|r| [format!("{} {}", r.right, r.action), format!("{:?}", r.decision), r.reason]);
        output::table(["RIGHT", "DECISION", "BECAUSE"], rows);
    })
}

pub fn claim(client: &ApiClient, command: Claim) -> Result<()> {
    match command {
        Claim::List => client.show("claims", &[], |claims: Vec<voms::Claim>| {
            let rows = claims.into_iter().map(|claim| {
                [claim.path.to_string(), claim.holder.to_string(), output::time(claim.since)]
            });
            output::table(["PATH", "HOLDER", "SINCE"], rows);
        }),
        Claim::Release { path } => client.change(Change::ReleaseClaim { path }).map(drop),
        Claim::Transfer { path, user } => {
            client.change(Change::TransferClaim { path, user }).map(drop)
        }
    }
}
