//! WebDAV locks.

use super::{everywhere, lock, unlock};
use crate::harness::{LOCK, eventually};

#[test]
fn a_lock_serves_only_its_holder_and_expires() {
    everywhere(|case| {
        let [bob, ada] = case.begin(["bob", "ada"]);
        let token =
            bob.send("LOCK", "/d/f", &[("if-none-match", "*")], LOCK).is(201).header("lock-token");
        let tagged = format!("<{}> ({token})", bob.url("/d/f"));
        bob.send("PUT", "/d/f", &[("if", &tagged)], "mine").is(204);
        bob.put("/d/f", "no token").is(423).says("locked by bob");
        ada.send("PUT", "/d/f", &[("if", &tagged)], "stolen token").is(423);
        ada.send("UNLOCK", "/d/f", &[("lock-token", &token)], "").is(403);
        ada.send("LOCK", "/d/f", &[("if", &tagged)], "").is(412);
        ada.call("DELETE", "/d/f").is(423);

        let shortened =
            bob.send("LOCK", "/d/f", &[("if", &tagged), ("timeout", "Second-1")], "").is(200);
        assert_eq!(shortened.values("timeout"), ["Second-1"]);
        eventually("the lock expires", || ada.put("/d/f", "free").status == 204);
        bob.send("PUT", "/d/f", &[("if", &tagged)], "too late").is(412);

        let endless = bob.send("LOCK", "/d/f", &[("timeout", "Infinite")], LOCK).is(200);
        assert_eq!(endless.values("timeout"), ["Second-3600"]);
        bob.send("UNLOCK", "/d/f", &[("lock-token", &endless.header("lock-token"))], "").is(204);
    });
}

#[test]
fn a_locked_file_keeps_its_folder_in_place() {
    everywhere(|case| {
        case.seed("sub/f", "kept");
        case.seed("other", "other");
        let [bob, ada] = case.begin(["bob", "ada"]);
        let token = bob.send("LOCK", "/d/sub/f", &[], LOCK).is(200).header("lock-token");
        ada.call("DELETE", "/d/sub").is(423);
        ada.transfer("MOVE", "/d/sub", "/d/moved").is(423);
        ada.transfer("COPY", "/d/other", "/d/sub").is(423);
        assert_eq!(ada.read("/d/sub/f"), "kept");
        bob.send("DELETE", "/d/sub", &[("if", &format!("</d/sub/f> ({token})"))], "").is(204);
        case.end();
        assert_eq!(case.files(), ["other=other"]);
    });
}

#[test]
fn a_shallow_lock_on_a_folder_guards_its_names_and_not_its_files() {
    everywhere(|case| {
        case.seed("sub/f", "old");
        case.seed("other", "other");
        let [bob, ada] = case.begin(["bob", "ada"]);
        let token = lock(&bob, "/d/sub", "0");
        ada.put("/d/sub/new", "").is(423);
        ada.call("MKCOL", "/d/sub/new").is(423);
        ada.send("LOCK", "/d/sub/new", &[], LOCK).is(423);
        ada.transfer("COPY", "/d/other", "/d/sub/new").is(423);
        ada.call("DELETE", "/d/sub/f").is(423);
        ada.put("/d/sub/f", "ada's").is(204);
        bob.send("PUT", "/d/sub/new", &[("if", &format!("</d/sub> ({token})"))], "bob's").is(201);

        case.end();
        ada.put("/d/sub/later", "").is(423);
        unlock(&bob, "/d/sub", &token);
        assert_eq!(case.files(), ["other=other", "sub/f=ada's", "sub/new=bob's"]);
    });
}

#[test]
fn a_locked_file_does_not_guard_its_folders_properties() {
    everywhere(|case| {
        case.seed("sub/f", "");
        let [bob, ada] = case.begin(["bob", "ada"]);
        lock(&bob, "/d/sub/f", "0");
        ada.proppatch("/d/sub", "<t:tag>offline</t:tag>").is(207);
        ada.proppatch("/d/sub/f", "<t:tag/>").is(423);
        case.end();
        ada.proppatch("/d/sub", "<t:tag>connected</t:tag>").is(207);
        assert_eq!(case.property("/d/sub", "tag"), ["connected"]);
    });
}

#[test]
fn one_of_the_shared_locks_on_a_file_is_enough_to_write_it() {
    everywhere(|case| {
        case.seed("f", "old");
        let [bob, ada] = case.begin(["bob", "ada"]);
        let shared = LOCK.replace("exclusive", "shared");
        ada.send("LOCK", "/d", &[], shared.clone()).is(200);
        let token = bob.send("LOCK", "/d/f", &[], shared).is(200).header("lock-token");
        bob.send("LOCK", "/d/f", &[], LOCK).is(423);
        bob.put("/d/f", "no token").is(423);
        bob.send("PUT", "/d/f", &[("if", &format!("({token})"))], "bob's").is(204);
        case.end();
        assert_eq!(case.files(), ["f=bob's"]);
    });
}

#[test]
fn a_deep_lock_needs_the_right_to_write_all_that_it_covers() {
    everywhere(|case| {
        case.seed("top/closed/f", "");
        case.setacl("-dir /d/top/closed -acl user:bob w -negative");
        let [bob, ada] = case.begin(["bob", "ada"]);
        bob.send("LOCK", "/d/top", &[], LOCK).is(403);
        ada.put("/d/top/closed/f", "not blocked").is(204);
        lock(&bob, "/d/top", "0");
    });
}

#[test]
fn a_lock_with_too_long_an_owner_is_refused_and_makes_no_file() {
    everywhere(|case| {
        let [dav] = case.begin(["bob"]);
        let owner = format!("<owner>{}</owner></lockinfo>", "x".repeat(5000));
        dav.send("LOCK", "/d/f", &[], LOCK.replace("</lockinfo>", &owner)).is(413);
        case.end();
        assert_eq!(case.files(), [""; 0]);
    });
}
