//! The owner makes a change, and its reply never reaches the entry peer.

use std::{cell::Cell, sync::atomic::Ordering::Relaxed};

use serde_json::json;

use crate::{
    harness::{Dav, Peer, TestBed, eventually, proxy::Proxy},
    offline::waiting,
};

struct Link {
    ada: Peer,
    bob: Peer,
    proxy: Proxy,
}

/// Runs `story` on a disk and in a pool. bob has read `/d/f` and `/d/folder/inner/g`.
fn on_each_storage(story: impl Fn(&Link, &Dav, &Dav)) {
    for share in [TestBed::ada_and_bob, TestBed::ada_and_bob_with_a_pool] {
        let bed = TestBed::new();
        let (mut ada, mut bob) = share(&bed);
        let proxy = Proxy::between(&mut ada, &mut bob);
        let (owner, entry) = (ada.dav("ada"), bob.dav("bob"));
        make_folder(&owner, "old");
        owner.put("/d/f", "old").is(201);
        for path in entry.files_in("/d/") {
            entry.read(&path);
        }
        story(&Link { ada, bob, proxy }, &owner, &entry);
    }
}

fn make_folder(dav: &Dav, contents: &str) {
    for folder in ["/d/folder", "/d/folder/inner"] {
        dav.call("MKCOL", folder).is(201);
    }
    dav.put("/d/folder/inner/g", contents).is(201);
}

impl Link {
    /// Runs bob's `change` and then ada's, and lets bob's peer replay what it has queued.
    /// `is_made` says whether the owner has bob's change.
    fn lose_reply(&self, change: impl FnOnce(), is_made: impl Fn() -> bool, undo: impl FnOnce()) {
        // These leave open connections, which can carry a request without a reply.
        let dav = self.bob.dav("bob");
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| (0..4).for_each(|_| drop(dav.read("/d/f"))));
            }
        });
        let held = self.proxy.hold_replies();
        change();
        eventually("the owner makes the change", is_made);
        undo();
        drop(held);
        eventually("the queue empties", || self.bob.run("sync").status.success());
        for peer in [&self.ada, &self.bob] {
            assert_eq!(peer.json("conflicts"), json!([]));
        }
    }
}

#[test]
fn a_write_or_a_new_folder_does_not_undo_its_deletion() {
    on_each_storage(|link, ada, bob| {
        for (method, path) in [("PUT", "/d/new"), ("MKCOL", "/d/made")] {
            link.lose_reply(
                || drop(bob.call(method, path).is(201)),
                || ada.propfind(path, "0").status == 207,
                || drop(ada.call("DELETE", path).is(204)),
            );
            assert_eq!(ada.list("/d"), ["f", "folder/"]);
        }
    });
}

#[test]
fn a_move_or_a_property_is_not_repeated() {
    on_each_storage(|link, ada, bob| {
        link.lose_reply(
            || drop(bob.proppatch("/d/f", "<t:tag>bob's</t:tag>").is(207)),
            || ada.propfind("/d/f", "0").values("tag") == ["bob's"],
            || drop(ada.proppatch("/d/f", "<t:tag>ada's</t:tag>").is(207)),
        );
        assert_eq!(ada.propfind("/d/f", "0").values("tag"), ["ada's"]);
        link.lose_reply(
            || drop(bob.transfer("MOVE", "/d/f", "/d/moved").is(201)),
            || ada.get("/d/moved").status == 200,
            || drop(ada.put("/d/f", "ada's").is(201)),
        );
        assert_eq!([ada.read("/d/f"), ada.read("/d/moved")], ["ada's", "old"]);
    });
}

#[test]
fn the_deletion_of_a_folder_spares_the_one_that_was_made_in_its_place() {
    on_each_storage(|link, ada, bob| {
        link.lose_reply(
            || drop(bob.call("DELETE", "/d/folder").is(204)),
            || ada.propfind("/d/folder", "0").status == 404,
            || {
                make_folder(ada, "new");
                ada.call("DELETE", "/d/folder/inner/g").is(204);
            },
        );
        assert_eq!(ada.list("/d/folder"), ["inner/"]);
    });
}

#[test]
fn a_copy_is_reported_as_uncertain_and_is_not_made_again() {
    on_each_storage(|link, ada, bob| {
        link.lose_reply(
            || {
                bob.transfer("COPY", "/d/folder", "/d/copy").is(503).says("may or may not");
                assert_eq!(waiting(&link.bob)[0]["action"], "cancel");
            },
            || ada.get("/d/copy/inner/g").status == 200,
            || drop(ada.call("DELETE", "/d/copy").is(204)),
        );
        assert_eq!(ada.list("/d"), ["f", "folder/"]);
    });
}

#[test]
fn a_change_that_was_made_is_not_reported_as_refused() {
    on_each_storage(|link, ada, bob| {
        // The cache still has the version before this one.
        let condition = ("if-match", &*ada.put("/d/folder/inner/g", "ada's").header("etag"));
        link.lose_reply(
            || drop(bob.send("PUT", "/d/folder/inner/g", &[condition], "bob's").is(503)),
            || ada.read("/d/folder/inner/g") == "bob's",
            || {},
        );
    });
}

#[test]
fn a_move_to_another_exposure_that_arrives_late_does_not_replace_a_later_write() {
    let bed = TestBed::new();
    let (mut ada, mut bob) = bed.ada_and_bob();
    bed.write("inbox/f", "old");
    ada.ok("expose inbox /inbox");
    ada.ok("setacl -dir /inbox -acl teacher rd");
    let proxy = Proxy::between(&mut ada, &mut bob);
    let dav = bob.dav("bob");
    dav.list("/d");
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..4).for_each(|_| drop(dav.read("/inbox/f"))));
        }
    });
    let cut_off = || {
        dav.transfer("MOVE", "/inbox/f", "/d/f").is(503).says("may or may not");
        let paths: Vec<_> = waiting(&bob).iter().map(|write| write["path"].clone()).collect();
        assert_eq!(paths, ["/d/f", "/inbox/f"]);
        dav.put("/d/f", "later").is(201);
    };
    let asked = Cell::new(0);
    let overtake = || {
        eventually("the queue empties", || bob.run("sync").status.success());
        asked.set(proxy.asked.load(Relaxed));
    };
    proxy.delay_requests(cut_off, overtake);
    eventually("the late requests have arrived", || proxy.asked.load(Relaxed) > asked.get());
    // Stopping waits for the calls that are under way.
    ada.stop();
    assert_eq!([bed.read("disk/f"), bed.read("inbox/f")], ["later", "old"]);
}
