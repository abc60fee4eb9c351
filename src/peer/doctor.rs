//! `vofs doctor`: what stands between this peer and the others, and what to do about it.

use std::path::PathBuf;

use futures_util::future::join_all;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use voms::{PeerId, VoPath};

use super::Peer;
use crate::{
    error::{Error, Result, blocking},
    platform,
    pool::PoolStatus,
    rpc::wire::Request,
    units::bytes,
};

const PEERS_ASKED: usize = 8;
/// The clocks decide time windows, and which of two offline edits is the later.
const SKEW_WARNING: SignedDuration = SignedDuration::from_secs(5);
const SKEW_PROBLEM: SignedDuration = SignedDuration::from_secs(60);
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

/// Another peer's answer to [`Request::Probe`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Probed {
    /// Its clock as it answered.
    time: Timestamp,
    /// Why it could not open a connection to the caller.
    no_way_back: Option<Error>,
}

struct Witness {
    name: String,
    /// How far its clock is ahead of ours, and its word on calling us.
    answer: Result<(SignedDuration, Option<Error>)>,
}

impl Peer {
    pub async fn answer_probe(&self, caller: PeerId) -> Probed {
        let no_way_back = self.rpc.knock(caller).await.err();
        Probed { time: self.clock.now(), no_way_back }
    }

    pub async fn examine(&self) -> Result<Vec<Finding>> {
        let witnesses = self.witnesses().await?;
        let mut findings = vec![self.address(), outward(&witnesses)];
        findings.extend(self.authority(&witnesses));
        findings.extend(inward(&witnesses).into_iter().chain(clock(&witnesses)));
        findings.extend(self.certificates());
        let roots =
            self.exposures.roots.ids().into_iter().flat_map(|id| self.exposures.roots.get(&id));
        let home = self.home.path().to_owned();
        // Those in the home stand for pools.
        let roots = roots.filter(|root| !root.path.starts_with(&home));
        let folders = roots.map(|root| (root.path.clone(), root.mounted)).collect();
        findings.extend(blocking(move || Ok(disks(home, folders))).await?);
        for pool in self.pools.all().iter().filter(|pool| pool.is_own()) {
            findings.push(pool_health(&pool.path, pool.status().await));
        }
        findings.extend(self.work());
        Ok(findings)
    }

    /// The authority's peer first, then the neighbours, then any.
    async fn witnesses(&self) -> Result<Vec<Witness>> {
        let (state, near) =
            (self.replica.snapshot().state.clone(), self.gossip.live_neighbours().await?);
        let mut others: Vec<_> =
            state.all_peers().filter(|(id, peer)| !peer.removed && *id != self.rpc.me).collect();
        others
            .sort_by_key(|(id, _)| (*id != self.authority_client.founder, !near.contains(id), *id));
        let ask = |id: PeerId, name: String| async move {
            let answer = self
                .rpc
                .call::<Probed>(id, None, Request::Probe, crate::streams::stream_of([]))
                .await;
            let skew =
                |Probed { time, no_way_back }| (time.duration_since(self.clock.now()), no_way_back);
            Witness { name, answer: answer.map(|answer| skew(answer.value)) }
        };
        let asked = others.iter().take(PEERS_ASKED);
        let asked: Vec<_> =
            asked.map(|(id, peer)| ask(*id, format!("{}'s peer {id:.8}", peer.user))).collect();
        Ok(join_all(asked).await)
    }

    fn address(&self) -> Finding {
        let addresses = self.presence.location.addresses().join(", ");
        match self.presence.location.is_loopback_only() {
            true => Verdict::Warning.on(
                "address",
                format!("only this machine can reach {addresses}: for others, run `vofs up --listen 0.0.0.0:7443`"),
            ),
            false => Verdict::Ok.on("address", format!("others call this peer at {addresses}")),
        }
    }

    fn authority(&self, witnesses: &[Witness]) -> Option<Finding> {
        if let Err(removed) = self.presence.check_member() {
            return Some(Verdict::Problem.on("authority", removed.message));
        }
        if self.authority_client.founder == self.rpc.me {
            return Some(Verdict::Ok.on("authority", "it runs in this peer"));
        }
        Some(match &witnesses.first()?.answer {
            Ok(_) => Verdict::Ok.on("authority", "it answers"),
            Err(error) => Verdict::Warning
                .on("authority", format!("members and ACLs cannot change now: {error}")),
        })
    }

    fn certificates(&self) -> Vec<Finding> {
        let (own, now) = (self.presence.identity().certificate, self.clock.now());
        let hosts = self.presence.location.hosts();
        let advice = "it is renewed as soon as the authority answers";
        let vos = match hosts.iter().find(|host| !own.hosts.contains(host)) {
            _ if now + SKEW_PROBLEM < own.issued => Verdict::Problem.on(
                "certificate",
                format!("it was issued at {:.0}, which is to come: check the clocks", own.issued),
            ),
            Some(host) if now < own.expires => {
                Verdict::Problem.on("certificate", format!("it does not name {host}: {advice}"))
            }
            _ => expiry(
                "certificate",
                now,
                own.expires,
                own.expires.duration_since(own.issued) / 2,
                advice,
            ),
        };
        let two_weeks = SignedDuration::from_hours(14 * 24);
        let operators = self.tls.operator_certificate_expires.map(|expires| {
            expiry("--tls-cert", now, expires, two_weeks, "renew it, and restart the peer")
        });
        [vos].into_iter().chain(operators).collect()
    }

    fn work(&self) -> Vec<Finding> {
        let cache = self.cache.status();
        let refused = cache.queue.iter().filter(|write| write.refused).count();
        let queue = match (refused, cache.queue.len()) {
            (1.., _) => Verdict::Problem
                .on("queue", format!("writes refused: {refused}; see `vofs conflicts`")),
            _ if cache.offline => {
                Verdict::Warning.on("queue", "this peer is offline until `vofs online`")
            }
            (_, 0) => Verdict::Ok.on("queue", "no write is waiting"),
            (_, count) => {
                Verdict::Warning.on("queue", format!("writes waiting: {count}; see `vofs status`"))
            }
        };
        let failing = self.jobs.status().into_iter().filter_map(|job| {
            Some(Verdict::Warning.on("background", format!("{}: {}", job.name, job.error?)))
        });
        [queue].into_iter().chain(failing).collect()
    }
}

fn outward(witnesses: &[Witness]) -> Finding {
    let silent: Vec<_> = witnesses.iter().filter_map(|w| w.answer.as_ref().err()).collect();
    let (asked, answered) = (witnesses.len(), witnesses.len() - silent.len());
    let count = format!("{answered} of {asked} peers asked answer");
    match silent.first() {
        None if asked == 0 => Verdict::Ok.on("calling out", "there is no other peer to call yet"),
        None => Verdict::Ok.on("calling out", count),
        Some(error) if answered == 0 => {
            Verdict::Problem.on("calling out", format!("{count}: {error}"))
        }
        Some(error) => Verdict::Warning.on("calling out", format!("{count}: {error}")),
    }
}

fn answers(witnesses: &[Witness]) -> impl Iterator<Item = (&str, SignedDuration, Option<&Error>)> {
    witnesses.iter().filter_map(|Witness { name, answer }| {
        answer.as_ref().ok().map(|(skew, back)| (name.as_str(), *skew, back.as_ref()))
    })
}

fn inward(witnesses: &[Witness]) -> Option<Finding> {
    let asked = Some(answers(witnesses).count()).filter(|asked| *asked > 0)?;
    let barred: Vec<_> =
        answers(witnesses).filter_map(|(name, _, back)| Some((name, back?))).collect();
    let count = format!("{} of {asked} peers asked can call this one", asked - barred.len());
    let Some((name, error)) = barred.first() else {
        return Some(Verdict::Ok.on("calling in", count));
    };
    let verdict = if barred.len() == asked { Verdict::Problem } else { Verdict::Warning };
    Some(verdict.on(
        "calling in",
        format!(
            "{count}, so the rest cannot open your exposures ({name} says: {error}): \
             open the port in the firewall, or give the right address with --advertise"
        ),
    ))
}

/// Goes by the peer in the middle, so that one wrong clock elsewhere is not blamed on this one.
fn clock(witnesses: &[Witness]) -> Option<Finding> {
    let mut skews: Vec<_> = answers(witnesses).map(|(name, skew, _)| (skew, name)).collect();
    skews.sort_by_key(|(skew, _)| skew.abs());
    let (middle, (worst, name)) = (skews.get(skews.len().checked_sub(1)? / 2)?.0, *skews.last()?);
    let verdict = match middle.abs() {
        _ if worst.abs() < SKEW_WARNING => {
            return Some(Verdict::Ok.on("clock", "it agrees with the others'"));
        }
        skew if skew >= SKEW_PROBLEM => Verdict::Problem,
        _ => Verdict::Warning,
    };
    let side = if worst.is_negative() { "ahead of" } else { "behind" };
    let seconds = worst.abs().as_secs();
    Some(verdict.on(
        "clock",
        format!("it is {seconds} s {side} that of {name}: turn on network time at both"),
    ))
}

fn expiry(
    check: &str,
    now: Timestamp,
    expires: Timestamp,
    notice: SignedDuration,
    advice: &str,
) -> Finding {
    match expires.duration_since(now) {
        left if !left.is_positive() => {
            Verdict::Problem.on(check, format!("it expired at {expires:.0}: {advice}"))
        }
        left if left < notice => {
            Verdict::Warning.on(check, format!("it expires at {expires:.0}: {advice}"))
        }
        _ => Verdict::Ok.on(check, format!("it is good until {expires:.0}")),
    }
}

fn pool_health(path: &VoPath, status: Result<PoolStatus>) -> Finding {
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

/// The home's disk, and the worst off of the exposures, each of which says whether it was a mount point.
fn disks(home: PathBuf, exposed: Vec<(PathBuf, bool)>) -> Vec<Finding> {
    let free = |(path, mounted): &(PathBuf, bool)| {
        fs4::available_space(path).ok().filter(|_| !mounted || platform::is_mount_point(path))
    };
    let finding = |check, place: &(PathBuf, bool)| {
        let path = place.0.display();
        let Some(free) = free(place) else {
            return Verdict::Problem
                .on(check, format!("{path} is not there: plug its disk in, or unexpose it"));
        };
        let verdict = match free {
            ..SPACE_PROBLEM => Verdict::Problem,
            SPACE_PROBLEM..SPACE_WARNING => Verdict::Warning,
            _ => Verdict::Ok,
        };
        verdict.on(check, format!("{} free at {path}", bytes(free)))
    };
    let worst = exposed.iter().min_by_key(|place| free(place));
    [finding("home's disk", &(home, false))]
        .into_iter()
        .chain(worst.map(|place| finding("exposed disks", place)))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict_on(skews: &[i64]) -> Option<Verdict> {
        let witness = |seconds: &i64| Witness {
            name: "bob".into(),
            answer: Ok((SignedDuration::from_secs(*seconds), None)),
        };
        clock(&skews.iter().map(witness).collect::<Vec<_>>()).map(|finding| finding.verdict)
    }

    #[test]
    fn a_clock_is_a_problem_only_if_most_others_disagree() {
        assert_eq!(verdict_on(&[]), None);
        assert_eq!(verdict_on(&[1, -2]), Some(Verdict::Ok));
        assert_eq!(verdict_on(&[0, 1, 3600]), Some(Verdict::Warning));
        assert_eq!(verdict_on(&[-300, 0, -301]), Some(Verdict::Problem));
        assert_eq!(verdict_on(&[600]), Some(Verdict::Problem));
    }
}
