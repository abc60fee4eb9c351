//! Links for people with no account, and folders as zip files.

use std::io::{Cursor, Read};

use crate::harness::{Dav, TestBed, eventually};

fn unzip(dav: &Dav, query: &str) -> Vec<(String, String)> {
    let bytes =
        dav.open("GET", &format!("/.vofs/api/v1/zip?{query}"), &[], "").unwrap().bytes().unwrap();
    let mut zip = zip::ZipArchive::new(Cursor::new(bytes)).unwrap();
    let count = zip.len();
    let entry = |at| {
        let mut file = zip.by_index(at).unwrap();
        let mut text = String::new();
        file.read_to_string(&mut text).unwrap();
        (String::from_utf8(file.name_raw().into()).unwrap(), text)
    };
    (0..count).map(entry).collect()
}

#[test]
fn a_link_reads_its_own_folder_for_as_long_as_its_maker_may() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bed.write("disk/open/f", "shown");
    bed.write("disk/opening", "hidden");
    bob.refuses("link /d/typo", "/d/typo does not exist");
    bob.refuses("link /", "an exposed file or folder that you may read");
    bob.refuses("link /d/open --ttl 400d", "at most 366 days");
    let secret = |line: &str| bob.ok(line).split_once("?link=").unwrap().1.to_owned();
    let link = secret("link /d/open");
    let guest = bob.client(None);
    let get = |path: &str| {
        guest.get(&format!("{path}{}link={link}", if path.contains('?') { '&' } else { '?' }))
    };
    assert_eq!(get("/d/open/f").is(200).text, "shown");
    assert_eq!(unzip(&guest, &format!("path=/d/open&link={link}")).len(), 2);
    for closed in [
        "/d/opening",
        "/d/",
        "/.vofs/metrics",
        "/.vofs/api/v1/users",
        "/.vofs/api/v1/owners?path=/d",
        "/.vofs/api/v1/files?path=/d",
        "/.vofs/api/v1/zip?path=/d",
        "/.vofs/api/v1/checksum?path=/d/opening",
    ] {
        get(closed).is(403);
    }
    guest.put(&format!("/d/open/f?link={link}"), "no").is(401);
    bob.bearer(&link).get("/d/open/f").is(401);
    guest.get(&format!("/d/open/f?link={}", bob.ok("token"))).is(401);
    ada.client(None).get(&format!("/d/open/f?link={link}")).is(401);
    assert_eq!(bob.column("link list", "path"), ["/d/open"]);
    assert_eq!(bob.dav("ada").get("/.vofs/api/v1/links").json(), serde_json::json!([]));

    ada.ok("setacl -dir /d -acl teacher l");
    eventually("the link follows the ACL", || get("/d/open/f").status == 403);
    ada.ok("setacl -dir /d -acl teacher r");
    eventually("the link works again", || get("/d/open/f").status == 200);
    let id = bob.column("link list", "id").remove(0);
    bob.dav("ada").call("DELETE", &format!("/.vofs/api/v1/links?id={id}")).is(404);
    bob.ok(&format!("link revoke {id}"));
    get("/d/open/f").is(401).says("revoked");

    let brief = secret("link /d/open/f --ttl 1s");
    eventually("the link expires", || guest.get(&format!("/d/open/f?link={brief}")).status == 401);
}

#[test]
fn a_zip_has_all_that_may_be_read_says_what_it_lacks_and_is_never_cut_short() {
    let bed = TestBed::new();
    let (mut ada, bob) = bed.ada_and_bob();
    for name in ["sm\u{f6}r", "sub/a\\b", "secret"] {
        bed.write(&format!("disk/{name}"), name);
    }
    ada.ok("setacl -dir /d/secret -acl teacher r -negative");
    bob.sync_with(&ada);
    let found = unzip(&bob.dav("bob"), "path=/d");
    let dav = bob.dav("bob");
    let names: Vec<_> = found.iter().map(|(name, _)| name.as_str()).collect();
    assert_eq!(names, ["d/", "d/sm\u{f6}r", "d/sub/", "d/sub/a\u{ff3c}b", "d-left-out.txt"]);
    assert!(found[3].1 == "sub/a\\b" && found[4].1.ends_with("\n/d/secret\n"));
    dav.get("/.vofs/api/v1/zip?path=/d/sm%C3%B6r").is(409).says(r#""cause":"not_folder""#);

    bed.write("disk/sub/uncached", "x");
    eventually("the new file is listed", || dav.list("/d/sub").len() == 2);
    ada.stop();
    dav.get("/.vofs/api/v1/zip?path=/d").is(0);
}
