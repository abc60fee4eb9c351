//! Random histories. Each write has contents of its own, so each can be looked for at the end.
//!
//! `VOFS_HISTORIES=1000` runs more, and `VOFS_SEED=n` one alone.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::{EXPOSED, ModelVo, Simulation, path, transport::Loss};
use crate::backend::{Conditions, Edit, Tags};

const STEPS: usize = 80;

#[derive(Debug, Default)]
struct Totals {
    acknowledged: usize,
    queued: usize,
    conflicts: usize,
    refused: usize,
}

struct History<'a> {
    simulation: Simulation<'a>,
    rng: Rng,
    log: Vec<String>,
    acknowledged: BTreeSet<String>,
    /// Contents that someone read, and then set out to replace or delete.
    superseded: BTreeSet<String>,
}

impl History<'_> {
    /// Few names, for files and folders alike, so that they often meet.
    fn any_path(&mut self) -> String {
        let top = EXPOSED[usize::from(self.rng.u8(..5) == 0)];
        (0..1 + usize::from(self.rng.u8(..3) == 0)).fold(format!("/{top}"), |path, _| {
            format!("{path}/{}", ["x", "y", "z"][self.rng.usize(..3)])
        })
    }

    /// Whether the peer's user could read all that is at `at`, which they are about to destroy.
    async fn read_before_replacing(&mut self, peer: usize, at: &str) -> bool {
        let seen = self.simulation.clients[peer].read_tree(at).await;
        self.log.push(format!("  sees {seen:?}"));
        let Ok(seen) = seen else { return false };
        self.superseded.extend(seen.into_values().flatten());
        true
    }

    /// A careful client: it replaces only what it has read.
    async fn write(&mut self, peer: usize, at: &str, replacing: bool) -> bool {
        let contents = format!("written at step {} to {at}", self.log.len());
        let conditions =
            Conditions { none_match: (!replacing).then_some(Tags::Any), ..Conditions::default() };
        let written = self.simulation.clients[peer].write(at, &contents, conditions).await;
        self.log.push(format!("  {contents:?}: {:?}", written.as_ref().map(|done| done.created)));
        if written.is_ok() {
            assert_eq!(
                self.simulation.clients[peer].read(at).await.ok().as_ref().unwrap_or(&contents),
                &contents,
                "{}",
                self.log.join("\n")
            );
            self.acknowledged.insert(contents);
        }
        written.is_ok()
    }

    async fn transfer(
        &mut self,
        peer: usize,
        from: &str,
        to: &str,
        moving: bool,
        overwrite: bool,
    ) -> bool {
        let done = self.simulation.clients[peer].transfer(from, to, moving, overwrite).await;
        self.log.push(format!(
            "  {from} to {to}, moving {moving}: {:?}",
            done.as_ref().map(|done| done.created)
        ));
        done.is_ok()
    }

    async fn edit(&mut self, peer: usize, at: &str, edit: Edit) {
        let done = self.simulation.clients[peer].edit(at, edit.clone()).await;
        self.log.push(format!("  {edit:?} {at}: {:?}", done.map(|done| done.created)));
    }

    async fn step(&mut self) {
        let peer = self.rng.usize(..3);
        let at = self.any_path();
        let other = self.any_path();
        let roll = self.rng.u8(..100);
        let net = self.simulation.net.clone();
        let id = self.simulation.vo.members[peer].caller.peer;
        self.log.push(format!(
            "peer {peer}, roll {roll}, at {at}, {} cut off",
            net.partitioned.lock().len()
        ));
        // A step stands for more time than a listing lives.
        self.simulation.clients[peer].cache.stores.metadata.expire_all();
        *net.planned_loss.lock() = (self.rng.u8(..8) == 0)
            .then(|| (self.rng.usize(..3), [Loss::Request, Loss::Reply][self.rng.usize(..2)]));
        match roll {
            0..25 => {
                let replacing = self.read_before_replacing(peer, &at).await;
                self.write(peer, &at, replacing).await;
            }
            25..32 => {
                let replacing = self.read_before_replacing(peer, &at).await;
                let temporary = format!("{at}.tmp{}", self.log.len());
                if self.write(peer, &temporary, false).await {
                    self.transfer(peer, &temporary, &at, true, replacing).await;
                }
            }
            32..37 => {
                let backup = format!("{at}~{}", self.log.len());
                if self.read_before_replacing(peer, &at).await
                    && self.transfer(peer, &at, &backup, true, false).await
                    && self.write(peer, &at, false).await
                {
                    self.edit(peer, &backup, Edit::Delete { unchanged: None }).await;
                }
            }
            37..45 if self.read_before_replacing(peer, &at).await => {
                self.edit(peer, &at, Edit::Delete { unchanged: None }).await
            }
            45..52 => self.edit(peer, &at, Edit::MakeFolder).await,
            52..63 => {
                let overwrite = self.rng.bool() && self.read_before_replacing(peer, &other).await;
                self.transfer(peer, &at, &other, roll < 60, overwrite).await;
            }
            63..65 => _ = self.simulation.clients[peer].cache.pin(&path(&at[..2])).await,
            65..70 => _ = self.simulation.clients[peer].read_tree(&at[..2]).await,
            70..76 => _ = net.partitioned.lock().insert(id),
            76..84 => _ = net.partitioned.lock().remove(&id),
            84..91 => _ = self.simulation.clients[peer].replay().await,
            91..93 => self.simulation.replay_and_crash(peer).await,
            93..96 => self.simulation.crash(peer).await,
            96..98 => self.simulation.clients[peer].cache.flush().await.unwrap(),
            98.. => self.revoke(self.rng.clone().bool()),
            _ => {}
        }
    }

    fn revoke(&self, revoked: bool) {
        let vo = &self.simulation.vo.memory;
        vo.set_acl(
            &vo.ada,
            "/a",
            if revoked { "-user:carol wid" } else { "-user:carol none" },
            None,
        )
        .unwrap();
    }

    async fn finish(&mut self, totals: &mut Totals) {
        self.simulation.net.partitioned.lock().clear();
        self.simulation.net.planned_loss.lock().take();
        let log = self.log.join("\n");
        for client in &self.simulation.clients {
            totals.queued += client.cache.status().queue.len();
            assert!(
                !client.replay().await,
                "{log}\nstill waiting: {:#?}",
                client.cache.status().queue
            );
        }
        self.revoke(false);
        let disks = self.simulation.disks();
        let mut kept: BTreeSet<_> = disks.values().flatten().cloned().collect();
        for client in &self.simulation.clients {
            client.cache.stores.metadata.expire_all();
            let mut seen = client.read_tree("/a").await.unwrap();
            seen.extend(client.read_tree("/b").await.unwrap());
            assert_eq!(seen, disks, "{log}");
            totals.conflicts += client.cache.conflicts().len();
            totals.refused += client.refused().len();
            kept.extend(client.refused().into_iter().filter_map(|(_, contents)| contents));
        }
        let lost: Vec<_> = self
            .acknowledged
            .iter()
            .filter(|contents| !kept.contains(*contents) && !self.superseded.contains(*contents))
            .collect();
        assert!(lost.is_empty(), "{log}\nlost: {lost:#?}\nleft: {disks:#?}");
        totals.acknowledged += self.acknowledged.len();
    }
}

#[tokio::test(start_paused = true)]
async fn all_peers_converge_and_no_acknowledged_write_is_lost_unseen() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let seeds = number("VOFS_SEED")
        .map_or(0..number("VOFS_HISTORIES").unwrap_or(50), |seed| seed..seed + 1);
    let vo = ModelVo::new();
    let mut totals = Totals::default();
    for seed in seeds.clone() {
        let simulation = Simulation::new(&vo);
        let log = vec![format!("VOFS_SEED={seed}")];
        let mut history = History {
            simulation,
            rng: Rng::with_seed(seed),
            log,
            acknowledged: [].into(),
            superseded: [].into(),
        };
        for _ in 0..STEPS {
            history.step().await;
        }
        history.finish(&mut totals).await;
    }
    println!("{totals:?}");
    let runs = seeds.count();
    assert!(
        runs < 50 || (totals.queued > runs && totals.conflicts > runs / 2 && totals.refused > 0),
        "too tame: {totals:?}"
    );
}
