//! The receipts of connected changes: they stop a request that arrives late, and do not pile up.

use super::{ModelVo, Simulation, path, transport::Loss};
use crate::{
    backend::{Backend, Conditions, Edit, RequestId, Transfer, copy_across},
    cache::stores::receipt_id,
    error::Kind,
    owner::Receipt,
    store::Table,
};

const CAROL: usize = 2;

#[tokio::test(start_paused = true)]
async fn a_copy_that_arrives_late_does_not_replace_a_later_write() {
    let vo = ModelVo::new();
    let simulation = Simulation::new(&vo);
    let carol = &simulation.clients[CAROL];
    carol.write("/a/source", "source", Conditions::default()).await.unwrap();
    *simulation.net.planned_loss.lock() = Some((0, Loss::Request));
    let failure = carol.transfer("/a/source", "/a/target", false, true).await.unwrap_err();
    assert_eq!(failure.kind, Kind::Unavailable);
    let id = receipt_id(carol.cache.status().queue[0].id, 0);
    carol.write("/a/target", "later", Conditions::default()).await.unwrap();
    simulation.net.partitioned.lock().clear();
    assert!(!carol.replay().await);

    let [from, to] = ["/a/source", "/a/target"]
        .map(|at| carol.cache.own_user.permits_at(&path(at)).next().unwrap());
    let request_id = Some(RequestId::new(id, Vec::new()));
    let late = Transfer {
        moving: false,
        deep: true,
        overwrite: true,
        conditions: Conditions { request_id, ..Conditions::default() },
        target: Conditions::default(),
    };
    assert!(vo.members[0].local.transfer(&from, &to, late).await.is_err());
    assert_eq!(simulation.disks()["/a/target"].as_deref(), Some("later"));
}

#[tokio::test(start_paused = true)]
async fn the_owner_keeps_only_the_receipt_of_the_last_change_that_was_answered() {
    let vo = ModelVo::new();
    let simulation = Simulation::new(&vo);
    let carol = &simulation.clients[CAROL];
    for _ in 0..3 {
        carol.edit("/a/folder", Edit::MakeFolder).await.unwrap();
        carol.edit("/a/folder", Edit::MakeFolder).await.unwrap_err();
        carol.write("/a/folder/f", "f", Conditions::default()).await.unwrap();
        carol.edit("/a/folder", Edit::CheckDelete).await.unwrap();
        carol.transfer("/a/folder/f", "/b/f", false, true).await.unwrap();
        carol.transfer("/a/folder/f", "/a/f", true, true).await.unwrap();
        carol.edit("/a/folder", Edit::Delete { unchanged: None }).await.unwrap();
    }
    for owner in &vo.members[..2] {
        owner.store.sync().unwrap();
        assert_eq!(owner.store.scan(Table::Receipts, "").count(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_move_by_copying_has_no_receipt_until_its_source_is_deleted() {
    let vo = ModelVo::new();
    let simulation = Simulation::new(&vo);
    let carol = &simulation.clients[CAROL];
    carol.write("/a/source", "source", Conditions::default()).await.unwrap();
    let [from, to] = ["/a/source", "/b/target"]
        .map(|at| carol.cache.own_user.permits_at(&path(at)).next().unwrap());
    let request_id = Some(RequestId::new("move".into(), Vec::new()));
    let request = Transfer {
        moving: true,
        deep: true,
        overwrite: true,
        conditions: Conditions { request_id, ..Conditions::default() },
        target: Conditions::default(),
    };
    // With the two halves at two owners, it shows which of them stores the receipt.
    let [source, target] = [0, 1].map(|owner| &vo.members[owner]);
    copy_across((&*source.local, &from), (&*target.local, &to), request).await.unwrap();
    let has_receipt = [source, target].map(|owner| {
        let key = Receipt::key(&from, "move");
        owner.store.get::<serde_json::Value>(Table::Receipts, key).unwrap().is_some()
    });
    assert_eq!(has_receipt, [true, false]);
}
