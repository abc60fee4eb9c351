//! Dead properties, times and the executable bit.

use std::os::unix::fs::MetadataExt;

use super::{EXECUTABLE, everywhere, on_each_storage, set_day};
use crate::harness::TestBed;

#[test]
fn properties_follow_their_file_and_a_patch_is_all_or_nothing() {
    everywhere(|case| {
        case.seed("sub/f", "");
        let [dav] = case.begin(["bob"]);
        dav.proppatch("/d/sub", "<t:tag>folder</t:tag>").is(207).says("200 OK");
        dav.proppatch("/d/sub/f", "<t:tag>a &amp; b</t:tag>").is(207);
        dav.proppatch("/d/sub/f", "<t:tag>lost</t:tag><getetag>x</getetag>")
            .is(207)
            .says("403")
            .says("424");
        dav.transfer("COPY", "/d/sub", "/d/copy").is(201);
        dav.transfer("MOVE", "/d/sub", "/d/moved").is(201);
        dav.put("/d/moved/f", "new contents").is(204);
        for folder in ["/d/copy", "/d/moved"] {
            assert_eq!(dav.propfind(folder, "1").values("tag"), ["folder", "a & b"]);
        }
        dav.call("MKCOL", "/d/sub").is(201);
        assert_eq!(dav.propfind("/d/sub", "0").values("tag"), [""; 0]);
        let asked =
            r#"<propfind xmlns="DAV:"><prop><getetag/><nothing xmlns="urn:x"/></prop></propfind>"#;
        let statuses = dav.send("PROPFIND", "/d/copy/f", &[], asked).values("status");
        assert_eq!(statuses, ["HTTP/1.1 200 OK", "HTTP/1.1 404 Not Found"]);
        case.end();
        assert_eq!(case.files(), ["copy/f=", "moved/f=new contents"]);
        for path in ["/d/copy/f", "/d/moved/f"] {
            assert_eq!(case.property(path, "tag"), ["a & b"]);
        }
    });
}

#[test]
fn the_time_from_windows_and_the_executable_bit_from_davfs2_reach_the_owner() {
    everywhere(|case| {
        let [dav] = case.begin(["bob"]);
        let etag = dav.put("/d/f", "").header("etag");
        dav.proppatch("/d/f", EXECUTABLE).says("200 OK");
        assert_eq!(dav.get("/d/f").header("etag"), etag);
        set_day(&dav, "/d/f", "Wed, 31 Dec 1969");
        let time = ["Wed, 31 Dec 1969 00:00:00 GMT"];
        assert_eq!(dav.propfind("/d/f", "0").values("getlastmodified"), time);
        case.end();
        assert_eq!(case.property("/d/f", "getlastmodified"), time);
        assert_eq!(case.property("/d/f", "executable"), ["T"]);
        if let Some(metadata) = case.local_metadata("f") {
            assert_eq!((metadata.mtime(), metadata.mode() & 0o100), (-86_400, 0o100));
        }
    });
}

#[test]
fn a_copy_has_its_sources_attributes_and_a_write_keeps_the_targets() {
    everywhere(|case| {
        for name in ["plain", "marked", "copied-over", "written-over"] {
            case.seed(name, name);
            if name != "plain" {
                let marks = format!("<t:tag>{name}</t:tag>{EXECUTABLE}");
                case.owner.dav("ada").proppatch(&format!("/d/{name}"), &marks).is(207);
            }
        }
        let [dav] = case.begin(["bob"]);
        dav.transfer("COPY", "/d/plain", "/d/copied-over").is(204);
        dav.transfer("COPY", "/d/marked", "/d/plain").is(204);
        dav.put("/d/written-over", "new").is(204);
        let check = |dav: &crate::harness::Dav| {
            for (path, tags, executable) in [
                ("/d/copied-over", vec![], "F"),
                ("/d/plain", vec!["marked"], "T"),
                ("/d/written-over", vec!["written-over"], "T"),
            ] {
                let found = dav.propfind(path, "0");
                assert_eq!(found.values("tag"), tags, "{path}");
                assert_eq!(found.values("executable"), [executable], "{path}");
            }
        };
        check(&dav);
        case.end();
        check(&case.owner.dav("bob"));
    });
}

#[test]
fn a_copy_keeps_the_times_of_files_and_folders() {
    everywhere(|case| {
        case.seed("sub/f", "");
        for path in ["/d/sub/f", "/d/sub"] {
            set_day(&case.owner.dav("ada"), path, "Mon, 01 Jan 2001");
        }
        let [dav] = case.begin(["bob"]);
        dav.transfer("COPY", "/d/sub", "/d/copy").is(201);
        case.end();
        for path in ["/d/copy/f", "/d/copy"] {
            assert_eq!(
                case.property(path, "getlastmodified"),
                ["Mon, 01 Jan 2001 00:00:00 GMT"],
                "{path}"
            );
        }
    });
}

#[test]
fn a_folder_with_megabytes_of_properties_is_listed_through_a_peer() {
    on_each_storage(TestBed::new, |case| {
        let ada = case.owner.dav("ada");
        ada.put("/d/0", "").is(201);
        ada.proppatch("/d/0", &format!("<t:big>{}</t:big>", "x".repeat(60_000))).is(207);
        for number in 1..80 {
            ada.transfer("COPY", "/d/0", &format!("/d/{number}")).is(201);
        }
        assert_eq!(case.entry.dav("bob").propfind("/d", "1").is(207).values("big").len(), 80);
    });
}
