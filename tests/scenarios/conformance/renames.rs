//! A rename never widens anyone's access.

use super::{Case, Route, Storage, everywhere, on_each_storage};
use crate::harness::TestBed;

/// Students may read `/d`, except for `/d/course/exam`.
fn hide_an_exam(case: &mut Case) {
    case.add_students(&["sam"]);
    case.seed("course/exam/q", "secret");
    case.setacl("-dir /d -acl student r");
    case.setacl("-dir /d/course/exam -acl student l -negative");
}

fn entries_on(case: &Case, path: &str) -> Vec<String> {
    let entries = case.owner.json(&format!("listacl {path}"));
    let own = entries.as_array().unwrap().iter().filter(|entry| entry["folder"] == path);
    let line = |entry: &serde_json::Value| {
        let sign = if entry["negative"] == true { "-" } else { "+" };
        format!("{sign}{} {}", entry["who"].as_str().unwrap(), entry["rights"].as_str().unwrap())
    };
    let mut lines: Vec<_> = own.map(line).collect();
    lines.sort();
    lines
}

#[test]
fn a_user_who_cannot_take_a_denial_along_cannot_rename_its_folder_or_one_above() {
    everywhere(|case| {
        hide_an_exam(case);
        case.seed("key", "secret");
        case.setacl("-dir /d/key -acl student r -negative");
        let [bob] = case.begin(["bob"]);
        for (from, to) in [("course/exam", "course/test"), ("course", "old"), ("key", "key2")] {
            bob.transfer("MOVE", &format!("/d/{from}"), &format!("/d/{to}"))
                .is(403)
                .says("ACL entries of its own");
        }
        // The denial of a file holds through a save, and what a file inherits stays behind.
        bob.put("/d/key.new", "changed").is(201);
        bob.transfer("MOVE", "/d/key.new", "/d/key").is(204);
        bob.transfer("MOVE", "/d/course/exam/q", "/d/course/exam/q2").is(201);
        case.end();
        assert_eq!(case.files(), ["course/exam/q2=secret", "key=changed"]);
        case.client("sam").get("/d/key").is(403);
    });
}

#[test]
fn entries_follow_a_folder_that_is_renamed_by_a_user_who_may_set_them() {
    everywhere(|case| {
        hide_an_exam(case);
        case.setacl("-dir /d -acl user:bob a");
        case.setacl("-dir /d/course/exam -acl user:bob w -time 00:00 24:00 -tz UTC");
        let new = format!("/d/{:?}", case.route);
        let [bob, sam] = case.begin(["bob", "sam"]);
        let renamed = bob.transfer("MOVE", "/d/course", &new);
        if case.route == Route::Offline {
            renamed.is(503);
            case.end();
            assert_eq!(case.files(), ["course/exam/q=secret"]);
            assert_eq!(entries_on(case, "/d/course/exam"), ["+user:bob w", "-student l"]);
            return;
        }
        renamed.is(201);
        sam.get(&format!("{new}/exam/q")).is(403);
        assert_eq!(bob.read(&format!("{new}/exam/q")), "secret");
        assert_eq!(entries_on(case, &format!("{new}/exam")), ["+user:bob w", "-student l"]);
        assert!(case.owner.ok(&format!("listacl {new}/exam")).contains("UTC"));
        // A later folder of the old name gets nothing, and a cached copy stays closed.
        assert_eq!(entries_on(case, "/d/course/exam"), ["-student l"]);
        assert_eq!(case.owner.json("status")["warnings"], serde_json::json!([]));
    });
}

#[test]
fn a_refused_rename_leaves_no_entry_and_an_existing_target_gets_none() {
    on_each_storage(TestBed::new, |case| {
        hide_an_exam(case);
        case.seed("taken/f", "open");
        let ada = case.owner.dav("ada");
        ada.transfer("MOVE", "/d/course/exam", "/d/nowhere/exam").is(409);
        ada.transfer("MOVE", "/d/course/exam", "/d/taken").is(403).says("free name");
        for path in ["/d/nowhere/exam", "/d/taken"] {
            assert_eq!(entries_on(case, path), [""; 0]);
        }
        assert_eq!(case.files(), ["course/exam/q=secret", "taken/f=open"]);
    });
}

#[test]
fn a_queued_rename_is_refused_if_its_folder_was_denied_to_someone_meanwhile() {
    on_each_storage(TestBed::new, |case| {
        case.seed("exam/q", "secret");
        case.entry.ok("pin /d");
        case.entry.ok("offline");
        case.entry.dav("bob").transfer("MOVE", "/d/exam", "/d/test").is(201);
        case.owner.ok("setacl -dir /d/exam -acl student r -negative");
        case.entry.run("online");
        case.entry.run("sync");
        assert!(case.entry.ok("conflicts").contains("ACL entries of its own"));
        assert_eq!(case.files(), ["exam/q=secret"]);
    });
}

#[test]
fn a_move_to_another_owner_takes_denials_along_or_is_refused() {
    on_each_storage(TestBed::new, |case| {
        hide_an_exam(case);
        case.bed.mkdir("bobs");
        case.entry.ok("expose bobs /b");
        case.entry.ok("setacl -dir /b -acl member rwid");
        case.owner.sync_with(&case.entry);
        case.entry.dav("bob").transfer("MOVE", "/d/course", "/b/course").is(403);
        assert_eq!(case.bed.names("bobs"), [""; 0]);
        case.owner.dav("ada").transfer("MOVE", "/d/course", "/b/course").is(201);
        assert_eq!(case.bed.read("bobs/course/exam/q"), "secret");
        case.entry.dav("sam").get("/b/course/exam/q").is(403);
    });
}

#[test]
fn a_rename_cannot_take_files_out_from_under_a_custom_policy() {
    const STRING: &str = r#"DataType="http://www.w3.org/2001/XMLSchema#string""#;
    let matches = |value: &str, category: &str, id: &str| {
        format!(
            r#"<AnyOf><AllOf><Match MatchId="urn:oasis:names:tc:xacml:1.0:function:string-equal">
            <AttributeValue {STRING}>{value}</AttributeValue><AttributeDesignator {STRING}
            Category="{category}" AttributeId="{id}" MustBePresent="false"/></Match></AllOf></AnyOf>"#
        )
    };
    use voms::repository::attribute::{FOLDERS, RESOURCE, ROLE, SUBJECT};
    let policy = format!(
        r#"<Policy xmlns="urn:oasis:names:tc:xacml:3.0:core:schema:wd-17" PolicyId="p" Version="1"
        RuleCombiningAlgId="urn:oasis:names:tc:xacml:3.0:rule-combining-algorithm:deny-overrides">
        <Target/><Rule RuleId="r" Effect="Deny"><Target>{}{}</Target></Rule></Policy>"#,
        matches("student", SUBJECT, ROLE),
        matches("/d/course/exam", RESOURCE, FOLDERS)
    );
    everywhere(|case| {
        case.add_students(&["sam"]);
        case.seed("course/exam/q", "secret");
        case.seed("course/notes/n", "open");
        case.bed.write("exam.xml", &policy);
        case.owner.ok("policy add exam.xml");
        case.setacl("-dir /d -acl student r");
        let [bob] = case.begin(["bob"]);
        bob.transfer("MOVE", "/d/course/exam", "/d/course/test").is(403).says("custom policy");
        bob.transfer("MOVE", "/d/course", "/d/old").is(403).says("custom policy");
        bob.transfer("MOVE", "/d/course/notes", "/d/notes").is(201);
        bob.transfer("MOVE", "/d/course/exam/q", "/d/q").is(201);
        case.end();
        assert_eq!(case.files(), ["notes/n=open", "q=secret"]);
    });
}

#[test]
fn status_and_doctor_report_a_denial_whose_folder_was_renamed_on_the_disk() {
    on_each_storage(TestBed::new, |case| {
        if case.storage == Storage::Pool {
            return;
        }
        hide_an_exam(case);
        let is_reported = |path: &str| {
            let line = format!("entry names {path}, which does not exist");
            let in_status = case.owner.ok("status").contains(&line);
            let doctor = String::from_utf8(case.owner.run("doctor").stdout).unwrap();
            assert_eq!(doctor.contains(&line), in_status);
            in_status
        };
        assert!(!is_reported("/d/course/exam"));
        // A mount signs in with a device's password.
        let password = case.owner.ok("password create laptop");
        let mount = case.owner.dav_with("ada", password.trim());
        mount.transfer("MOVE", "/d/course/exam", "/d/course/test").is(201);
        mount.transfer("MOVE", "/d/course", "/d/old").is(201);
        assert_eq!(case.owner.json("status")["warnings"], serde_json::json!([]));

        std::fs::rename(case.bed.path("disk/old"), case.bed.path("disk/older")).unwrap();
        assert!(is_reported("/d/old/test"));
        case.setacl("-dir /d/older/test -acl student l -negative");
        case.setacl("-dir /d/old/test -acl student none -negative");
        assert_eq!(case.owner.json("status")["warnings"], serde_json::json!([]));
    });
}
