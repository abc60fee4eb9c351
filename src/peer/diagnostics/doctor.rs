//! `vofs doctor`: checks for what keeps this peer from working with others, and says how to fix it.

use std::path::Path;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use voms::{PeerId, VoPath};

use super::{
    Diagnostics,
    probes::{self, Probe, SKEW_PROBLEM},
};
use crate::{
    error::{Result, blocking},
    peer::{Home, home::repair, sharing::SharedFolders},
    platform,
    pool::PoolStatus,
    state::Incident,
    store::Store,
    units::bytes,
};

const SPACE_WARNING: u64 = 1 << 30;
const SPACE_PROBLEM: u64 = 64 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Ok,
    Warning,
    Problem,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Finding {
    pub check: String,
    pub verdict: Verdict,
    pub detail: String,
}

impl Verdict {
    pub fn on(self, check: &str, detail: impl Into<String>) -> Finding {
        Finding { check: check.into(), verdict: self, detail: detail.into() }
    }
}

impl Diagnostics {
    pub async fn doctor(&self) -> Result<Vec<Finding>> {
        let founder = self.membership.identity().founder;
        let probes = self.probe_peers(founder).await?;
        let mut findings = vec![self.check_address(), probes::check_outgoing(&probes)];
        findings.extend(self.check_authority(founder, &probes));
        findings.extend(probes::check_incoming(&probes));
        findings.extend(probes::check_clock(&probes));
        findings.push(self.check_certificate());
        findings.extend(self.check_operator_certificate());
        let folders = self.folders.clone();
        findings.extend(blocking(move || Ok(check_disks(&folders))).await?);
        let home = self.folders.home.clone();
        findings.extend(blocking(move || Ok(check_files(&home))).await?);
        let database = self.database.clone();
        let now = self.clock.now();
        findings.extend(blocking(move || check_incidents(&database, now)).await?);
        for pool in self.pools.all().iter().filter(|pool| pool.is_own()) {
            findings.push(check_pool(&pool.path, pool.status().await));
        }
        findings.push(self.check_queue());
        let denials = self.denials.warnings().await?;
        findings.extend(denials.into_iter().map(|line| Verdict::Warning.on("denials", line)));
        findings.extend(self.jobs.status().into_iter().filter_map(|job| {
            Some(Verdict::Warning.on("background", format!("{}: {}", job.name, job.error?)))
        }));
        Ok(findings)
    }

    fn check_address(&self) -> Finding {
        let addresses = self.location.addresses().join(", ");
        if self.location.is_loopback_only() {
            let advice = "for others, run `vofs up --listen 0.0.0.0:7443`";
            Verdict::Warning
                .on("address", format!("only this machine can reach {addresses}: {advice}"))
        } else {
            Verdict::Ok.on("address", format!("others call this peer at {addresses}"))
        }
    }

    /// The first of `probes` is that of the `founder`, unless this peer is the founder.
    fn check_authority(&self, founder: PeerId, probes: &[Result<Probe>]) -> Option<Finding> {
        if let Err(removed) = self.membership.check_not_removed() {
            return Some(Verdict::Problem.on("authority", removed.message));
        }
        if founder == self.network.me {
            return Some(Verdict::Ok.on("authority", "it runs in this peer"));
        }
        Some(match probes.first()? {
            Ok(_) => Verdict::Ok.on("authority", "it answers"),
            Err(error) => Verdict::Warning
                .on("authority", format!("members and ACLs cannot change now: {error}")),
        })
    }

    fn check_certificate(&self) -> Finding {
        let certificate = self.membership.identity().certificate;
        let now = self.clock.now();
        let issued = certificate.issued;
        let advice = "it is renewed as soon as the authority answers";
        if now + SKEW_PROBLEM < issued {
            let detail =
                format!("it was issued at {issued:.0}, which is in the future: check the clocks");
            return Verdict::Problem.on("certificate", detail);
        }
        if now < certificate.expires
            && let Some(host) =
                self.location.hosts().iter().find(|host| !certificate.hosts.contains(host))
        {
            return Verdict::Problem
                .on("certificate", format!("it does not name {host}: {advice}"));
        }
        let half_lifetime = certificate.expires.duration_since(issued) / 2;
        check_expiry("certificate", now, certificate.expires, half_lifetime, advice)
    }

    fn check_operator_certificate(&self) -> Option<Finding> {
        let expires = self.network.tls.operator_certificate_expires?;
        let two_weeks = SignedDuration::from_hours(14 * 24);
        let advice = "renew it, and restart the peer";
        Some(check_expiry("--tls-cert", self.clock.now(), expires, two_weeks, advice))
    }

    fn check_queue(&self) -> Finding {
        let cache = self.cache.status();
        let queued = cache.queue.len();
        let refused = cache.queue.iter().filter(|write| write.refused).count();
        if refused > 0 {
            Verdict::Problem.on("queue", format!("writes refused: {refused}; see `vofs conflicts`"))
        } else if cache.offline {
            Verdict::Warning.on("queue", "this peer is offline until `vofs online`")
        } else if queued > 0 {
            Verdict::Warning.on("queue", format!("writes waiting: {queued}; see `vofs status`"))
        } else {
            Verdict::Ok.on("queue", "no write is waiting")
        }
    }
}

/// Checks the files of a home, whether or not its peer is running. This blocks.
pub fn check_files(home: &Home) -> Vec<Finding> {
    let damage =
        repair::find_damage(home).into_iter().map(|line| Verdict::Problem.on("files", line));
    let losses =
        repair::find_losses(home).into_iter().map(|line| Verdict::Warning.on("files", line));
    damage.chain(losses).collect()
}

fn check_incidents(database: &Store, now: Timestamp) -> Result<Vec<Finding>> {
    let fork = Incident::Fork.recent(database, now)?.map(|time| {
        let detail = format!(
            "the authority's log was forked at {time:.0}, because an older copy of the founder's \
             home made changes; every removal was kept: run only one copy, and check `vofs user \
             list` and the ACLs"
        );
        Verdict::Warning.on("fork", detail)
    });
    let copy = Incident::CopiedHome.recent(database, now)?.map(|time| {
        let detail = format!(
            "at {time:.0} this home turned out to be a copy, so its tokens and links were ended: \
             make new ones"
        );
        Verdict::Warning.on("copied home", detail)
    });
    Ok(fork.into_iter().chain(copy).collect())
}

fn check_expiry(
    check: &str,
    now: Timestamp,
    expires: Timestamp,
    warn_within: SignedDuration,
    advice: &str,
) -> Finding {
    if now >= expires {
        Verdict::Problem.on(check, format!("it expired at {expires:.0}: {advice}"))
    } else if expires.duration_since(now) < warn_within {
        Verdict::Warning.on(check, format!("it expires at {expires:.0}: {advice}"))
    } else {
        Verdict::Ok.on(check, format!("it is valid until {expires:.0}"))
    }
}

fn check_pool(path: &VoPath, status: Result<PoolStatus>) -> Finding {
    let advice = format!("see `vofs pool status {path}`");
    match status.map(|status| (status.unreadable, status.at_risk)) {
        Err(error) => Verdict::Problem.on("pool", error.message),
        Ok((0, 0)) => Verdict::Ok.on("pool", format!("every file in {path} has all its shards")),
        Ok((0, count)) => Verdict::Warning.on("pool", format!("files at risk: {count}; {advice}")),
        Ok((count, _)) => {
            Verdict::Problem.on("pool", format!("unreadable files: {count}; {advice}"))
        }
    }
}

/// Checks the home's disk, and the disk of the exposure with the least free space.
fn check_disks(folders: &SharedFolders) -> Vec<Finding> {
    let home = folders.home.path();
    let mut findings = vec![check_disk("home's disk", home, free_space(home, false))];
    let exposed = folders.exposed();
    // The roots inside the home belong to pools, which have their own check.
    let fullest = exposed
        .iter()
        .filter(|root| !root.path.starts_with(home))
        .map(|root| (&root.path, free_space(&root.path, root.mounted)))
        .min_by_key(|(_, free)| *free);
    if let Some((path, free)) = fullest {
        findings.push(check_disk("exposed disks", path, free));
    }
    findings
}

/// Returns `None` if the path is missing, or if its disk is no longer mounted there.
fn free_space(path: &Path, was_mount_point: bool) -> Option<u64> {
    if was_mount_point && !platform::is_mount_point(path) {
        return None;
    }
    fs4::available_space(path).ok()
}

fn check_disk(check: &str, path: &Path, free: Option<u64>) -> Finding {
    let path = path.display();
    let Some(free) = free else {
        return Verdict::Problem
            .on(check, format!("{path} is missing: plug in its disk, or unexpose it"));
    };
    let verdict = match free {
        ..SPACE_PROBLEM => Verdict::Problem,
        SPACE_PROBLEM..SPACE_WARNING => Verdict::Warning,
        _ => Verdict::Ok,
    };
    verdict.on(check, format!("{} free at {path}", bytes(free)))
}
