//! The checks of `vofs doctor` that need other peers. Each of a few peers is asked to call this one
//! back, and to report its time.

use futures_util::future::join_all;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use voms::PeerId;

use super::{Diagnostics, Finding, Verdict};
use crate::{
    error::{Error, Result},
    peer::current_peers,
    rpc::wire::Request,
    streams::stream_of,
};

const MAX_PROBED_PEERS: usize = 8;
/// Skew matters because clocks decide time windows, and which of two offline edits is the later.
const SKEW_WARNING: SignedDuration = SignedDuration::from_secs(5);
pub(super) const SKEW_PROBLEM: SignedDuration = SignedDuration::from_secs(60);

/// The reply to [`Request::Probe`].
#[derive(Debug, Serialize, Deserialize)]
pub struct ProbeReply {
    time: Timestamp,
    /// Why the probed peer could not open a connection to the caller.
    #[serde(rename = "no_way_back")]
    callback_error: Option<Error>,
}

/// What a peer that answered a probe has reported.
pub(super) struct Probe {
    peer_name: String,
    /// How far that peer's clock is ahead of this one's.
    skew: SignedDuration,
    callback_error: Option<Error>,
}

impl Diagnostics {
    pub async fn answer_probe(&self, caller: PeerId) -> ProbeReply {
        let callback_error = self.network.rpc.check_connectable(caller).await.err();
        ProbeReply { time: self.clock.now(), callback_error }
    }

    /// Probes the `founder` first, then the neighbours, and then any others.
    pub(super) async fn probe_peers(&self, founder: PeerId) -> Result<Vec<Result<Probe>>> {
        let state = self.network.state();
        let neighbours = self.network.gossip.live_neighbours().await?;
        let mut others: Vec<_> =
            current_peers(&state).filter(|(id, _)| *id != self.network.me).collect();
        others.sort_by_key(|(id, _)| (*id != founder, !neighbours.contains(id), *id));
        let probes: Vec<_> = others
            .iter()
            .take(MAX_PROBED_PEERS)
            .map(|(id, record)| self.probe(*id, format!("{}'s peer {id:.8}", record.user)))
            .collect();
        Ok(join_all(probes).await)
    }

    async fn probe(&self, id: PeerId, peer_name: String) -> Result<Probe> {
        let ProbeReply { time, callback_error } =
            self.network.rpc.call(id, None, Request::Probe, stream_of([])).await?.value;
        Ok(Probe { peer_name, skew: time.duration_since(self.clock.now()), callback_error })
    }
}

pub(super) fn check_outgoing(probes: &[Result<Probe>]) -> Finding {
    let errors: Vec<_> = probes.iter().filter_map(|probe| probe.as_ref().err()).collect();
    let asked = probes.len();
    let answered = asked - errors.len();
    let count = format!("{answered} of {asked} peers answered");
    match errors.first() {
        None if asked == 0 => Verdict::Ok.on("calling out", "there is no other peer to call yet"),
        None => Verdict::Ok.on("calling out", count),
        Some(error) if answered == 0 => {
            Verdict::Problem.on("calling out", format!("{count}: {error}"))
        }
        Some(error) => Verdict::Warning.on("calling out", format!("{count}: {error}")),
    }
}

pub(super) fn check_incoming(probes: &[Result<Probe>]) -> Option<Finding> {
    let asked = probes.iter().flatten().count();
    if asked == 0 {
        return None;
    }
    let blocked: Vec<_> = probes
        .iter()
        .flatten()
        .filter_map(|probe| Some((&probe.peer_name, probe.callback_error.as_ref()?)))
        .collect();
    let count = format!("{} of {asked} peers can connect to this one", asked - blocked.len());
    let Some((name, error)) = blocked.first() else {
        return Some(Verdict::Ok.on("calling in", count));
    };
    let verdict = if blocked.len() == asked { Verdict::Problem } else { Verdict::Warning };
    Some(verdict.on(
        "calling in",
        format!(
            "{count}, so the rest cannot open your exposures ({name} says: {error}): \
             open the port in the firewall, or give the right address with --advertise"
        ),
    ))
}

/// The median skew decides, so that one wrong clock elsewhere is not blamed on this peer.
pub(super) fn check_clock(probes: &[Result<Probe>]) -> Option<Finding> {
    let mut answers: Vec<_> = probes.iter().flatten().collect();
    answers.sort_by_key(|probe| probe.skew.abs());
    let worst = answers.last()?;
    if worst.skew.abs() < SKEW_WARNING {
        return Some(Verdict::Ok.on("clock", "it agrees with the other peers' clocks"));
    }
    let median = answers[(answers.len() - 1) / 2].skew.abs();
    let verdict = if median >= SKEW_PROBLEM { Verdict::Problem } else { Verdict::Warning };
    let side = if worst.skew.is_negative() { "ahead of" } else { "behind" };
    let seconds = worst.skew.abs().as_secs();
    let name = &worst.peer_name;
    Some(verdict.on(
        "clock",
        format!("it is {seconds} s {side} that of {name}: turn on network time on both machines"),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict_on(skews: &[i64]) -> Option<Verdict> {
        let probe = |seconds: &i64| {
            Ok(Probe {
                peer_name: "bob".into(),
                skew: SignedDuration::from_secs(*seconds),
                callback_error: None,
            })
        };
        check_clock(&skews.iter().map(probe).collect::<Vec<_>>()).map(|finding| finding.verdict)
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
