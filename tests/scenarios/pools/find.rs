//! `vofs find`, which must answer alike from a pool's index and from a folder on a disk.

use crate::harness::TestBed;

#[test]
fn find_goes_by_name_size_time_and_tag_and_shows_only_what_may_be_listed() {
    let bed = TestBed::spawned();
    let (mut ada, bob) = bed.ada_and_bob();
    ada.ok("pool create /p --level single --branch ./shards");
    ada.ok("setacl -dir /p -acl teacher rwid");
    let dav = ada.dav("ada");
    for top in ["/d", "/p"] {
        for folder in ["runs", "closed", "closed/in"] {
            dav.call("MKCOL", &format!("{top}/{folder}")).is(201);
        }
        let files =
            [("a.csv", 10), ("runs/B.CSV", 2000), ("runs/x", 5000), ("closed/in/c.csv", 10)];
        for (name, size) in files {
            dav.put(&format!("{top}/{name}"), &"x".repeat(size)).is(201);
        }
        dav.send("PUT", &format!("{top}/old"), &[("x-oc-mtime", "1000000000")], "").is(201);
        dav.proppatch(&format!("{top}/runs/x"), "<t:stage>raw</t:stage>").is(207);
        dav.transfer("MOVE", &format!("{top}/runs/x"), &format!("{top}/runs/gr%C3%BCn")).is(201);
        ada.ok(&format!("tag {top}/a.csv stage=done"));
        ada.ok(&format!("tag {top}/closed/in/c.csv stage=done"));
        ada.ok(&format!("setacl -dir {top}/closed -acl user:bob l -negative"));
    }
    bob.sync_with(&ada);
    for top in ["/d", "/p"] {
        for (flags, expected) in [
            ("", "a.csv old runs/ runs/B.CSV runs/gr\u{fc}n"),
            ("--name *.csv", "a.csv runs/B.CSV"),
            ("--name GRU\u{308}?", "runs/gr\u{fc}n"),
            ("--name *u*", "runs/"),
            ("--min-size 2000", "runs/B.CSV runs/gr\u{fc}n"),
            ("--min-size 1 --max-size 2K --name ?.*", "a.csv runs/B.CSV"),
            ("--before 2010-01-01", "old"),
            ("--after 2010-01-01 --max-size 10", "a.csv"),
            ("--tag stage", "a.csv runs/gr\u{fc}n"),
            ("--tag stage=done", "a.csv"),
            ("--tag sta", ""),
        ] {
            let found = bob.ok(&format!("find {top} {flags}")).replace(&format!("{top}/"), "");
            assert_eq!(found.replace('\n', " "), expected, "{top} {flags}");
        }
        bob.refuses(&format!("find {top}/old"), "is a file");
        bob.refuses(&format!("find {top} --min-size 2M --max-size 1M"), "nothing could match");
        bob.refuses(&format!("find {top}/closed"), "bob lacks the right");
        assert_eq!(bob.ok(&format!("find {top}/runs --name *.csv")), format!("{top}/runs/B.CSV"));
    }
    assert_eq!(
        ada.column("find --name c.csv", "path"),
        ["/d/closed/in/c.csv", "/p/closed/in/c.csv"]
    );
    bob.ok("cache clear");
    ada.kill();
    bob.refuses_lines("find", "the search is not complete");
}
