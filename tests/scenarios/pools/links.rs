//! Links to a pool's files, across a change of keeper.

use super::Lab;
use crate::{harness::eventually, revocation::link};

#[test]
fn a_new_keeper_serves_the_links_whose_files_are_still_there() {
    let mut lab = Lab::new(2, "--level mirror:2");
    lab.make_standby(0);
    let [standby, entry] = &lab.lenders[..] else { unreachable!() };
    let (dav, guest) = (entry.dav("m1"), entry.client(None));
    let [kept, replaced] = ["/p/kept", "/p/replaced"].map(|path| {
        dav.put(path, "first").is(201);
        link(entry, path)
    });
    dav.call("DELETE", "/p/replaced").is(204);
    dav.put("/p/replaced", "another").is(201);
    lab.ada.stop();
    eventually("the standby serves the link", || guest.get(&kept).text == "first");
    guest.get(&replaced).is(503);

    standby.ok("pool promote /p");
    eventually("the new keeper takes a write", || {
        matches!(dav.put("/p/kept.new", "saved").status, 201 | 204)
    });
    assert_eq!(guest.read(&kept), "first");
    dav.transfer("MOVE", "/p/kept.new", "/p/kept").is(204);
    assert_eq!(guest.read(&kept), "saved");
    guest.get(&replaced).is(401);
}
