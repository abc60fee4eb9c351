//! ETags, preconditions and ranges.

use std::os::unix::fs::MetadataExt;

use super::{etag, everywhere, on_each_storage, set_day};
use crate::harness::{Dav, TestBed, eventually};

#[test]
fn ranges_are_honoured() {
    everywhere(|case| {
        case.seed("f", "0123456789");
        let [dav] = case.begin(["bob"]);
        let get = |fields: &[(&str, &str)]| dav.send("GET", "/d/f", fields, "");
        for (range, body, span) in [
            ("2-4", "234", "2-4"),
            ("7-", "789", "7-9"),
            ("-2", "89", "8-9"),
            ("8-99", "89", "8-9"),
        ] {
            let part = get(&[("range", &format!("bytes={range}"))]).is(206);
            assert_eq!(
                (part.header("content-range"), part.text),
                (format!("bytes {span}/10"), body.into())
            );
        }
        assert_eq!(get(&[("range", "bytes=10-")]).is(416).header("content-range"), "bytes */10");
        get(&[("range", "bytes=0-1,8-")])
            .is(206)
            .says("0-1/10\r\n\r\n01\r\n--")
            .says("8-9/10\r\n\r\n89\r\n--");

        let whole = get(&[]).is(200);
        for current in [whole.header("etag"), whole.header("last-modified")] {
            get(&[("range", "bytes=0-0"), ("if-range", &current)]).is(206);
        }
        for stale in ["\"old\"", "Sun, 06 Nov 1994 08:49:37 GMT"] {
            assert_eq!(
                get(&[("range", "bytes=0-0"), ("if-range", stale)]).is(200).text,
                "0123456789"
            );
        }
    });
}

#[test]
fn one_strong_etag_names_a_version_in_every_method() {
    everywhere(|case| {
        let [dav] = case.begin(["bob"]);
        let etag = dav.put("/d/f", "one").is(201).header("etag");
        assert!(etag.starts_with('"'));
        assert_eq!(
            [dav.get("/d/f").header("etag"), dav.call("HEAD", "/d/f").header("etag")],
            [etag.as_str(); 2]
        );
        assert_eq!(dav.propfind("/d", "1").values("getetag")[1], etag);
        assert_eq!(dav.call("HEAD", "/d/f").header("content-length"), "3");

        let with = |method, name, value: &str| {
            dav.send(method, "/d/f", &[(name, value)], if method == "PUT" { "two" } else { "" })
        };
        with("GET", "if-none-match", &etag).is(304);
        with("GET", "if-modified-since", &dav.get("/d/f").header("last-modified")).is(304);
        with("PUT", "if-none-match", "*").is(412);
        with("PUT", "if-unmodified-since", "Sun, 06 Nov 1994 08:49:37 GMT").is(412);
        with("PUT", "if-match", &format!("W/{etag}")).is(412);
        let second = with("PUT", "if-match", &etag).is(204).header("etag");
        for method in ["GET", "PUT", "DELETE"] {
            with(method, "if-match", &etag).is(412);
        }
        case.end();
        case.seed("f", "edited at the owner");
        assert_eq!(with("GET", "if-none-match", &second).is(200).text, "edited at the owner");
    });
}

#[test]
fn the_same_size_and_time_still_make_a_new_version() {
    everywhere(|case| {
        let [dav] = case.begin(["bob"]);
        let put = |text: &'static str| {
            dav.send("PUT", "/d/f", &[("x-oc-mtime", "1000000000")], text).header("etag")
        };
        let tags = std::collections::HashSet::from(["a", "b", "c", "d", "e", "f"].map(put));
        assert_eq!(tags.len(), 6);
        case.end();
        assert_eq!(case.property("/d/f", "getlastmodified"), ["Sun, 09 Sep 2001 01:46:40 GMT"]);
        assert!(case.local_metadata("f").is_none_or(|found| found.mtime() == 1_000_000_000));
    });
}

#[test]
fn a_conditional_delete_of_a_folder_spares_a_colleagues_new_file() {
    everywhere(|case| {
        case.seed("sub/old", "old");
        set_day(&case.owner.dav("ada"), "/d/sub", "Mon, 01 Jan 2001");
        let [bob, ada] = case.begin(["bob", "ada"]);
        let seen = etag(&bob, "/d/sub");
        ada.put("/d/sub/new", "ada's").is(201);
        let stale =
            [("if-match", seen.as_str()), ("if-unmodified-since", "Tue, 01 Jan 2002 00:00:00 GMT")];
        for condition in stale {
            bob.send("DELETE", "/d/sub", &[condition], "").is(412);
        }
        case.end();
        assert_eq!(case.files(), ["sub/new=ada's", "sub/old=old"]);

        let [bob] = case.begin(["bob"]);
        bob.send("DELETE", "/d/sub", &[stale[0]], "").is(412);
        bob.send("DELETE", "/d/sub", &[("if-match", &etag(&bob, "/d/sub"))], "").is(204);
    });
}

#[test]
fn a_folder_that_changed_just_before_its_owner_went_away_has_no_stale_etag() {
    on_each_storage(TestBed::new, |case| {
        case.seed("sub/old", "old");
        let bob = case.entry.dav("bob");
        bob.list("/d/sub");
        let seen = etag(&bob, "/d/sub");
        case.entry.dav("ada").put("/d/sub/new", "ada's").is(201);
        case.entry.ok("offline");
        bob.send("DELETE", "/d/sub", &[("if-match", &seen)], "").is(503);
    });
}

#[test]
fn a_folders_etag_follows_the_names_directly_in_it() {
    type Change = fn(&Dav) -> u16;
    let changes: [(Change, bool); 8] = [
        (|dav| dav.put("/d/sub/f", "replaced").status, true),
        (|dav| dav.call("MKCOL", "/d/sub/made").status, true),
        (|dav| dav.transfer("COPY", "/d/sub/f", "/d/sub/g").status, true),
        (|dav| dav.transfer("MOVE", "/d/sub/g", "/d/out").status, true),
        (|dav| dav.call("DELETE", "/d/sub/made").status, true),
        (|dav| dav.put("/d/sub/deep/f", "further down").status, false),
        (|dav| dav.proppatch("/d/sub/f", "<t:tag/>").status, false),
        (|dav| dav.proppatch("/d/sub", "<lastmodified>5</lastmodified>").status, false),
    ];
    everywhere(|case| {
        case.seed("sub/f", "");
        case.seed("sub/deep/f", "");
        let [dav] = case.begin(["bob"]);
        for (number, (change, gives_new_etag)) in changes.into_iter().enumerate() {
            let before = etag(&dav, "/d/sub");
            assert_eq!(change(&dav) / 100, 2, "change {number}");
            let after = etag(&dav, "/d/sub");
            assert_eq!(after != before, gives_new_etag, "change {number}");
            assert!(dav.propfind("/d", "1").values("getetag").contains(&after), "change {number}");
        }
    });
}

#[test]
fn a_new_time_or_name_keeps_a_files_etag() {
    everywhere(|case| {
        case.seed("f", "old");
        let [dav] = case.begin(["bob"]);
        let seen = dav.get("/d/f").header("etag");
        set_day(&dav, "/d/f", "Mon, 01 Jan 2001");
        dav.transfer("MOVE", "/d/f", "/d/g").is(201);
        assert_eq!(etag(&dav, "/d/g"), seen);
        case.end();
        case.owner.stop();
        case.owner.up("");
        assert_eq!(etag(&case.owner.dav("bob"), "/d/g"), seen);
        dav.send("PUT", "/d/g", &[("if-match", &seen)], "new").is(204);
    });
}

#[test]
fn the_creation_date_is_that_of_the_current_version() {
    everywhere(|case| {
        case.seed("f", "old");
        let [dav] = case.begin(["bob"]);
        let created = || dav.propfind("/d/f", "0").values("creationdate");
        let first = created();
        eventually("a write falls in another second", || {
            dav.put("/d/f", "new").is(204);
            created() != first
        });
    });
}
