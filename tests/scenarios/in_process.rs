//! What the other stories rely on when their peers run inside the test process.

use jiff::SignedDuration;

use crate::harness::{TestBed, eventually};

#[test]
#[cfg(target_os = "linux")]
fn a_stopped_peer_holds_nothing_open_and_starts_again() {
    let bed = TestBed::new();
    let (mut ada, mut bob) = bed.ada_and_bob_with_a_pool();
    bed.write("disk/f", "on a disk");
    ada.ok("expose disk /d/disk");
    bob.sync_with(&ada);
    bob.dav("bob").put("/d/f", "in a pool").is(201);
    bob.ok("pin /d");
    ada.stop();
    bob.stop();
    let folder = bed.path("").canonicalize().unwrap();
    let open: Vec<_> = std::fs::read_dir("/proc/self/fd")
        .unwrap()
        .flat_map(|descriptor| descriptor?.path().read_link())
        .filter(|file| file.starts_with(&folder))
        .collect();
    assert!(open.is_empty(), "{open:?}");

    ada.up("");
    assert_eq!(ada.dav("ada").read("/d/f"), "in a pool");
}

#[test]
fn advancing_the_clock_ends_a_role_at_every_peer() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    let hour = SignedDuration::from_hours(1);
    ada.ok(&format!("role grant bob teacher --until {}", bed.now() + hour));
    bob.sync_with(&ada);
    let statuses = || [&ada, &bob].map(|peer| peer.dav("bob").propfind("/d", "1").status);
    assert_eq!(statuses(), [207, 207]);
    bed.advance(hour);
    assert_eq!(statuses(), [403, 403]);
}

#[test]
#[should_panic(expected = "a bug in a task")]
fn a_panic_in_a_peers_task_fails_the_test() {
    let bed = TestBed::new();
    let ada = bed.found();
    let task = ada.runtime().spawn(async { panic!("a bug in a task") });
    eventually("the task ends", || task.is_finished());
}

#[test]
#[should_panic(expected = "use TestBed::spawned()")]
fn a_peer_inside_the_test_process_cannot_be_killed() {
    TestBed::new().found().kill();
}
