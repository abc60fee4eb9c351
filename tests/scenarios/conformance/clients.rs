//! The requests that Windows, macOS, Office, davfs2 and gvfs are known to send.

use std::os::unix::fs::MetadataExt;

use reqwest::blocking::Body;

use super::{Case, everywhere};
use crate::harness::{Dav, LOCK, Reply, TestBed};

const WINDOWS: [(&str, &str); 2] =
    [("user-agent", "Microsoft-WebDAV-MiniRedir/10.0.22631"), ("translate", "f")];
const MACOS: [(&str, &str); 1] = [("user-agent", "WebDAVFS/3.0.0 (03008000) Darwin/24.4.0")];
const QUOTA: &str = r#"<propfind xmlns="DAV:"><prop><quota-available-bytes/><quota-used-bytes/>
    <resourcetype/></prop></propfind>"#;

/// Runs `story` in `/d/w`, which holds only `report.docx`. `check` then looks at what the owner has.
fn replay_client(story: impl Fn(&Dav), check: impl Fn(&Case)) {
    everywhere(|case| {
        case.seed("w/report.docx", "first");
        case.begin(["bob"]);
        story(&case.peer().dav_with("LAB\\bob", "bob-secret"));
        case.end();
        check(case);
        // Nothing is left locked.
        case.entry.dav("ada").call("DELETE", "/d/w").is(204);
    });
}

/// A client that adds its own fields to each request.
struct Agent<'a>(&'a Dav, &'a [(&'a str, &'a str)]);

impl Agent<'_> {
    #[track_caller]
    fn send(&self, line: &str, fields: &[(&str, &str)], body: impl Into<Body>) -> Reply {
        let (method, path) = line.split_once(' ').unwrap();
        self.0.send(method, path, &[self.1, fields].concat(), body)
    }

    #[track_caller]
    fn stat(&self, path: &str) -> Reply {
        self.send(&format!("PROPFIND {path}"), &[("depth", "0")], "")
    }

    /// The token, in its angle brackets.
    #[track_caller]
    fn lock(&self, path: &str) -> String {
        let locked =
            self.send(&format!("LOCK {path}"), &[("timeout", "Second-3600")], LOCK).is(200);
        let token = locked.header("lock-token");
        // macOS reads it from the body.
        assert_eq!(locked.values("href")[0], token.trim_matches(['<', '>']));
        token
    }

    #[track_caller]
    fn unlock(&self, path: &str, token: &str) {
        self.send(&format!("UNLOCK {path}"), &[("lock-token", token)], "").is(204);
    }

    #[track_caller]
    fn rename(&self, from: &str, to: &str, fields: &[(&str, &str)]) -> Reply {
        let target = self.0.url(to);
        self.send(&format!("MOVE {from}"), &[&[("destination", &*target)], fields].concat(), "")
    }

    #[track_caller]
    fn windows_copy_in(&self, path: &str, contents: &'static str) {
        let set = r#"<D:propertyupdate xmlns:D="DAV:" xmlns:Z="urn:schemas-microsoft-com:"><D:set><D:prop>
            <Z:Win32CreationTime>Mon, 01 Jan 2001 00:00:00 GMT</Z:Win32CreationTime>
            <Z:Win32LastAccessTime>Tue, 02 Jan 2001 00:00:00 GMT</Z:Win32LastAccessTime>
            <Z:Win32LastModifiedTime>Sun, 09 Sep 2001 01:46:40 GMT</Z:Win32LastModifiedTime>
            <Z:Win32FileAttributes>00000020</Z:Win32FileAttributes></D:prop></D:set></D:propertyupdate>"#;
        self.stat(path).is(404);
        self.send(&format!("PUT {path}"), &[], "").is(201);
        let token = self.lock(path);
        let held = [("if", &*format!("({token})"))];
        let patch = || {
            let patched = self.send(&format!("PROPPATCH {path}"), &held, set).is(207);
            assert_eq!(patched.values("status"), ["HTTP/1.1 200 OK"; 4]);
        };
        patch();
        self.send(&format!("HEAD {path}"), &[], "").is(200);
        self.send(&format!("PUT {path}"), &held, contents).is(204);
        patch();
        self.unlock(path, &token);
    }

    #[track_caller]
    fn macos_copy_in(&self, path: &str, contents: &'static str) {
        self.stat(path).is(404);
        self.send(&format!("PUT {path}"), &[], "").is(201);
        let token = self.lock(path);
        let (held, length) = (format!("({token})"), contents.len().to_string());
        let fields = [("if", &*held), ("x-expected-entity-length", &length)];
        self.send(&format!("PUT {path}"), &fields, Body::new(contents.as_bytes())).is(204);
        self.unlock(path, &token);
    }
}

#[test]
fn windows_mounts_and_copies_a_file_in() {
    let story = |dav: &Dav| {
        let windows = Agent(dav, &WINDOWS);
        for path in ["/d/w", "/"] {
            let options = windows.send(&format!("OPTIONS {path}"), &[], "").is(200);
            assert_eq!([options.header("dav"), options.header("ms-author-via")], ["1, 2", "DAV"]);
        }
        for (path, href) in [("/d/w", "/d/w/"), ("/d", "/d/"), ("/", "/")] {
            assert_eq!(windows.stat(path).is(207).says("<D:collection/>").responses(), [href]);
        }
        windows.stat("/d/w/desktop.ini").is(404);
        windows.windows_copy_in("/d/w/R%26D.txt", "from Windows");
        let listed = windows.send("PROPFIND /d/w", &[("depth", "1")], "").says("/d/w/R%26D.txt<");
        assert_eq!(listed.values("Win32FileAttributes"), ["00000020"]);
        listed.says(">Sun, 09 Sep 2001 01:46:40 GMT</D:getlastmodified>");
    };
    replay_client(story, |case| {
        assert_eq!(case.files(), ["w/R&D.txt=from Windows", "w/report.docx=first"]);
        assert_eq!(
            case.property("/d/w/R%26D.txt", "getlastmodified"),
            ["Sun, 09 Sep 2001 01:46:40 GMT"]
        );
        assert!(
            case.local_metadata("w/R&D.txt").is_none_or(|found| found.mtime() == 1_000_000_000)
        );
    });
}

#[test]
fn macos_copies_in_reads_a_range_and_saves_through_a_temporary_folder() {
    let story = |dav: &Dav| {
        let macos = Agent(dav, &MACOS);
        assert_eq!(macos.send("OPTIONS /", &[], "").header("dav"), "1, 2");
        for probe in ["/.DS_Store", "/._d", "/d/._w", "/d/w/._report.docx", "/d/w/.DS_Store"] {
            macos.stat(probe).is(404);
        }
        macos.macos_copy_in("/d/w/gru%CC%88n.txt", "from a Mac");
        macos.macos_copy_in("/d/w/._gru%CC%88n.txt", "attributes");
        let date = macos.stat("/d/w/gr%C3%BCn.txt").values("getlastmodified").remove(0);
        let rest = [("range", "bytes=7-"), ("if-range", &date)];
        assert_eq!(macos.send("GET /d/w/gr%C3%BCn.txt", &rest, "").is(206).text, "Mac");

        assert_eq!(dav.read("/d/w/report.docx"), "first");
        macos.send("MKCOL /d/w/report.docx.sb-1a2b/", &[], "").is(201);
        macos.macos_copy_in("/d/w/report.docx.sb-1a2b/report.docx", "saved");
        macos.rename("/d/w/report.docx.sb-1a2b/report.docx", "/d/w/report.docx", &[]).is(204);
        macos.send("DELETE /d/w/report.docx.sb-1a2b/", &[], "").is(204);
        assert_eq!(dav.read("/d/w/report.docx"), "saved");
    };
    replay_client(story, |case| {
        assert_eq!(
            case.files(),
            [
                "w/._gru\u{308}n.txt=attributes",
                "w/gru\u{308}n.txt=from a Mac",
                "w/report.docx=saved"
            ]
        );
        assert_eq!(case.owner.dav("ada").list("/d/w").len(), 3);
    });
}

#[test]
fn office_locks_a_document_and_saves_it_by_two_renames() {
    let story = |dav: &Dav| {
        let (office, document) = (Agent(dav, &WINDOWS), "/d/w/report.docx");
        let challenge = dav.signed_in_with("Bearer").call("OPTIONS", "/d/w/").is(401);
        assert!(challenge.header("www-authenticate").starts_with("Basic realm="));
        office.stat(document).says("<D:lockentry>");
        let token = office.lock(document);
        assert_eq!(dav.read(document), "first");
        office.windows_copy_in("/d/w/~$report.docx", "bob");
        office.windows_copy_in("/d/w/~WRD0001.tmp", "saved");
        let held = [("if", &*format!("({token})")), ("overwrite", "F")];
        office.rename(document, "/d/w/~WRL0002.tmp", &held).is(201);
        office.rename("/d/w/~WRD0001.tmp", document, &held[1..]).is(201);
        // A lock ends when its file is moved away, so the new file can be locked.
        let token = office.lock(document);
        office.send("DELETE /d/w/~WRL0002.tmp", &[], "").is(204);
        office.send("DELETE /d/w/~$report.docx", &[], "").is(204);
        office.unlock(document, &token);
        assert_eq!(dav.list("/d/w"), ["report.docx"]);
    };
    replay_client(story, |case| {
        assert_eq!(case.files(), ["w/report.docx=saved"]);
    });
}

#[test]
fn davfs2_creates_and_saves_under_a_lock_and_rclone_cannot_delete_past_it() {
    let story = |dav: &Dav| {
        let (client, path) = (Agent(dav, &[]), "/d/w/run.sh");
        let made = client.send("LOCK /d/w/run.sh", &[("if-none-match", "*")], LOCK).is(201);
        let mut token = made.header("lock-token");
        for (look, contents) in [("HEAD", "one"), ("GET", "two")] {
            let etag = dav.call(look, path).is(200).header("etag");
            assert_eq!(client.stat(path).values("getetag"), [etag.as_str()]);
            let fields = [("if", &*format!("<{}> ({token})", dav.url(path))), ("if-match", &etag)];
            client.send("PUT /d/w/run.sh", &fields, contents).is(204);
            dav.call("DELETE", path).is(423);
            client.unlock(path, &token);
            token = client.lock(path);
        }
        client.unlock(path, &token);
        dav.proppatch(path, r#"<executable xmlns="http://apache.org/dav/props/">T</executable>"#)
            .says("200 OK");
        assert_eq!(client.stat(path).values("executable"), ["T"]);
    };
    replay_client(story, |case| {
        assert_eq!(case.files(), ["w/report.docx=first", "w/run.sh=two"]);
        assert_eq!(case.property("/d/w/run.sh", "executable"), ["T"]);
        assert!(case.local_metadata("w/run.sh").is_none_or(|found| found.mode() & 0o100 != 0));
    });
}

#[test]
fn gvfs_and_rclone_keep_a_files_time() {
    let story = |dav: &Dav| {
        let put = dav.send("PUT", "/d/w/a.pdf", &[("x-oc-mtime", "-86400.5")], "%PDF").is(201);
        assert_eq!(put.header("x-oc-mtime"), "accepted");
        let found = dav.propfind("/d/w/a.pdf", "0").says("Wed, 31 Dec 1969 00:00:00 GMT");
        assert_eq!(found.values("getcontenttype"), ["application/pdf"]);
        assert_eq!(dav.get("/d/w/a.pdf").header("content-type"), "application/pdf");
        dav.proppatch("/d/w/report.docx", "<lastmodified>5</lastmodified>").says("200 OK");
        dav.proppatch("/d/w/report.docx", "<lastmodified>soon</lastmodified>").says("409");
    };
    replay_client(story, |case| {
        for (name, date, seconds) in [
            ("w/a.pdf", "Wed, 31 Dec 1969 00:00:00 GMT", -86_400),
            ("w/report.docx", "Thu, 01 Jan 1970 00:00:05 GMT", 5),
        ] {
            assert_eq!(case.property(&format!("/d/{name}"), "getlastmodified"), [date]);
            assert!(case.local_metadata(name).is_none_or(|found| found.mtime() == seconds));
        }
    });
}

#[test]
fn quota_is_the_owners_disk_and_is_kept_from_macos() {
    let bed = TestBed::spawned();
    let (mut ada, bob) = bed.ada_and_bob();
    let disk = rustix::fs::statvfs(bed.path("disk")).unwrap();
    let quota = |dav: &Dav, path: &str, agent: &[(&str, &str)]| {
        let found = Agent(dav, agent).send(&format!("PROPFIND {path}"), &[("depth", "0")], QUOTA);
        let found = found.is(207).says("<D:collection/>");
        let bytes = |name| found.values(name)[0].parse::<u64>().ok();
        Some(bytes("quota-used-bytes")? + bytes("quota-available-bytes")?)
    };
    for dav in [ada.dav("bob"), bob.dav("bob")] {
        // Other programs use the disk meanwhile, which moves bytes from one figure to the other.
        let size = (disk.f_blocks - disk.f_bfree + disk.f_bavail) * disk.f_frsize;
        assert!(quota(&dav, "/d", &WINDOWS).unwrap().abs_diff(size) < size / 100);
        assert_eq!([quota(&dav, "/d", &MACOS), quota(&dav, "/", &WINDOWS)], [None; 2]);
        assert!(!dav.propfind("/d", "0").text.contains("quota"));
        dav.proppatch("/d", "<quota-used-bytes>0</quota-used-bytes>").says("403");
    }
    ada.kill();
    assert_eq!(quota(&bob.dav("bob"), "/d", &WINDOWS), None);
}
