//! A crash at each step of a replay loses nothing and repeats nothing.

use std::{collections::BTreeSet, fs};

use super::{ModelVo, Simulation, transport::Loss};
use crate::{
    backend::{Conditions, Edit},
    store::{Batch, Table},
};

/// Her clock is an hour ahead, so her writes count as made when they arrive.
const CAROL: usize = 2;

/// carol queues one write of each kind, while ada changes some of the same files.
async fn prepare(vo: &ModelVo) -> Simulation<'_> {
    let simulation = Simulation::new(vo);
    let ada = &simulation.clients[0];
    let carol = &simulation.clients[CAROL];
    ada.edit("/a/old", Edit::MakeFolder).await.unwrap();
    for name in ["plain", "both", "moved", "deleted", "old/inside", "saved"] {
        ada.write(&format!("/a/{name}"), name, Conditions::default()).await.unwrap();
    }
    carol.read_tree("/a").await.unwrap();
    carol.cache.flush().await.unwrap();
    simulation.net.partitioned.lock().insert(carol.subject.peer);
    carol.edit("/a/new", Edit::MakeFolder).await.unwrap();
    for name in ["new/file", "plain", "both", "clash", "saved.tmp"] {
        carol
            .write(&format!("/a/{name}"), &format!("carol's {name}"), Conditions::default())
            .await
            .unwrap();
    }
    carol.write("/a/plain", "carol's again", Conditions::default()).await.unwrap();
    for (from, to) in [("/a/moved", "/a/new/moved"), ("/a/saved.tmp", "/a/saved")] {
        carol.transfer(from, to, true, true).await.unwrap();
    }
    for name in ["/a/deleted", "/a/old"] {
        carol.edit(name, Edit::Delete { unchanged: None }).await.unwrap();
    }
    for name in ["both", "saved"] {
        ada.write(&format!("/a/{name}"), &format!("ada's {name}"), Conditions::default())
            .await
            .unwrap();
    }
    ada.edit("/a/clash", Edit::MakeFolder).await.unwrap();
    simulation.net.partitioned.lock().clear();
    simulation
}

/// The files on the owner's disk, without the times in their names.
fn files(simulation: &Simulation<'_>) -> Vec<String> {
    let file = |(path, contents): (String, Option<String>)| {
        Some(format!("{}: {}", path.split("-20").next()?, contents?))
    };
    simulation.disks().into_iter().filter_map(file).collect()
}

const EXPECTED: [&str; 8] = [
    "/a/both: carol's both",
    "/a/both.conflict-ada: ada's both",
    "/a/clash.conflict-carol: carol's clash",
    "/a/new/file: carol's new/file",
    "/a/new/moved: moved",
    "/a/plain: carol's again",
    "/a/saved: carol's saved.tmp",
    "/a/saved.conflict-ada: ada's saved",
];

#[tokio::test(start_paused = true)]
async fn a_crash_at_any_step_ends_as_no_crash_does() {
    let vo = ModelVo::new();
    let store = &vo.members[0].store;
    let receipts =
        || store.scan(Table::Receipts, "").map(|row| row.unwrap().0).collect::<BTreeSet<_>>();
    for calls in 0.. {
        for (loss, owner_crashes) in
            [(Loss::Request, false), (Loss::Reply, false), (Loss::Reply, true)]
        {
            let mut simulation = prepare(&vo).await;
            // A first round stops before that call, so that the receipts of the next can be told
            // apart.
            *simulation.net.planned_loss.lock() = Some((calls, Loss::Request));
            simulation.clients[CAROL].replay().await;
            if simulation.net.planned_loss.lock().take().is_some() {
                assert_eq!((calls, files(&simulation)), (12, EXPECTED.map(String::from).into()));
                return;
            }
            simulation.net.partitioned.lock().clear();
            *simulation.net.planned_loss.lock() = Some((0, loss));
            let before = receipts();
            simulation.replay_and_crash(CAROL).await;
            // The owner changed its disk, and died before it could note that.
            let mut unwritten = Batch::default();
            if owner_crashes {
                for key in receipts().difference(&before) {
                    unwritten.delete(Table::Receipts, key);
                }
            }
            store.apply(unwritten).unwrap();

            simulation.net.partitioned.lock().clear();
            simulation.replay_and_crash(CAROL).await;
            assert!(!simulation.clients[CAROL].replay().await);
            assert_eq!(
                files(&simulation),
                EXPECTED,
                "after {calls} calls, {loss:?}, owner crashes: {owner_crashes}"
            );
            assert_eq!(simulation.queue_folder(CAROL).read_dir().unwrap().count(), 0);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_that_is_replayed_again_does_not_undo_what_came_after() {
    let vo = ModelVo::new();
    let mut simulation = prepare(&vo).await;
    simulation.replay_and_crash(CAROL).await;
    let disk = simulation.folder.path().join("a");
    fs::remove_dir_all(disk.join("new")).unwrap();
    for name in ["plain", "moved"] {
        fs::write(disk.join(name), "later").unwrap();
    }
    fs::create_dir(disk.join("old")).unwrap();
    let later = simulation.disks();
    assert_eq!(simulation.clients[CAROL].cache.status().queue.len(), 11);
    assert!(!simulation.clients[CAROL].replay().await);
    assert_eq!(simulation.disks(), later);
}

#[tokio::test(start_paused = true)]
async fn a_file_that_is_between_two_queued_moves_is_still_found() {
    let vo = ModelVo::new();
    let simulation = Simulation::new(&vo);
    let carol = &simulation.clients[CAROL];
    for name in ["first", "last"] {
        carol.write(&format!("/a/{name}"), name, Conditions::default()).await.unwrap();
    }
    simulation.net.partitioned.lock().insert(carol.subject.peer);
    for (from, to) in [("/a/first", "/a/middle"), ("/a/middle", "/a/last")] {
        carol.transfer(from, to, true, true).await.unwrap();
    }
    simulation.net.partitioned.lock().clear();
    *simulation.net.planned_loss.lock() = Some((0, Loss::Reply));
    assert!(carol.replay().await);
    simulation.net.partitioned.lock().clear();
    assert_eq!(carol.read("/a/last").await.unwrap(), "first");
    assert_eq!(carol.list("/a/last").await.unwrap().0.meta.size, 5);
}
