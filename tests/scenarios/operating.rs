//! What an operator sets and watches: settings, logs, health, metrics and `doctor`.

use serde_json::Value;

use crate::harness::{Peer, TestBed, eventually, free_address};

#[test]
fn flags_beat_the_environment_which_beats_the_file_and_is_not_remembered() {
    let bed = TestBed::spawned();
    let mut ada = bed.found();
    ada.stop();
    let file = format!("# ours\nlisten = \"{}\"\ncache_size = \"1K\" # small\n", ada.address);
    bed.write("a/settings.toml", &file);
    let mut size = |flags: &str, variable: &str| {
        let mut up = ada.command(&format!("up {flags}"));
        up.env("VOFS_CACHE_SIZE", variable);
        ada.spawn(up);
        let size = ada.json("cache status")["limit_bytes"].as_u64().unwrap();
        ada.stop();
        size >> 10
    };
    assert_eq!(
        [size("", "2K"), size("", ""), size("--cache-size 3K", "2K"), size("", "")],
        [2, 1, 3, 3]
    );
    assert_eq!(bed.read("a/settings.toml"), file.replace("1K", "3K"));

    for (variable, value) in
        [("VOFS_CACHE_SIZE", "lots"), ("VOFS_LOG", "verbose"), ("VOFS_CACHE", "maybe")]
    {
        let output = ada.command("up").env(variable, value).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(1) && said.contains(variable) && said.contains(value),
            "{said}"
        );
    }
}

#[test]
fn requests_are_logged_and_counted_with_no_secret() {
    let bed = TestBed::spawned();
    let mut ada = bed.home("a");
    bed.write("disk/f", "x");
    ada.up(&format!(
        "--user ada --password-file {} --expose disk=/d --log info --log-format json",
        bed.password_file("ada")
    ));
    let anonymous = ada.client(None);
    let link = ada.ok("link /d/f");
    let secret = link.split_once("?link=").unwrap().1;
    assert_eq!(anonymous.read(&format!("/d/f?link={secret}")), "x");
    ada.dav("ada").call("BREW", "/d/f").is(405);
    assert_eq!(anonymous.get("/.vofs/health").json()["status"], "ok");
    anonymous.get("/.vofs/metrics").is(401);
    let scraper = ada.bearer(&ada.ok("token --rights none"));
    scraper.get("/d/f").is(403);
    let metrics = scraper.read("/.vofs/metrics");
    for line in
        ["vofs_requests_total{method=\"other\",status=\"4xx\"} 1", "vofs_exposures 1.0", "# EOF"]
    {
        assert!(metrics.lines().any(|found| found == line), "{line} in {metrics}");
    }
    ada.stop();
    let log = bed.read("a.log");
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let brew = lines.iter().find(|line| line["span"]["method"] == "BREW").unwrap();
    assert!(
        brew["status"] == 405 && brew["span"]["user"] == "ada" && brew["span"]["path"] == "/d/f"
    );
    assert!(!log.contains(secret));
}

#[test]
fn status_lists_each_job_and_shows_a_failure_until_the_job_succeeds_again() {
    let bed = TestBed::new();
    let ada = bed.found();
    assert_eq!(
        ada.json("status")["workers"]
            .as_array()
            .unwrap()
            .iter()
            .map(|job| &job["name"])
            .collect::<Vec<_>>(),
        [
            "address",
            "cache",
            "cached rights",
            "certificate",
            "claims",
            "clean-up",
            "database",
            "linked files",
            "links",
            "membership",
            "old records",
            "pins",
            "policy files",
            "pools",
            "removals",
            "revocations",
            "sign-ins",
            "spare database",
            "spare files",
            "write queue",
            "write-back"
        ]
    );
    eventually("the policy is written", || bed.exists("a/policies/default.xml"));
    std::fs::remove_dir_all(bed.path("a/policies")).unwrap();
    bed.write("a/policies", "a file in the way");
    bed.add_user(&ada, "sam", "");
    eventually("the failure shows", || ada.ok("status").contains("problem:      policy files"));
    std::fs::remove_file(bed.path("a/policies")).unwrap();
    eventually("the job is retried", || !ada.ok("status").contains("problem:"));
}

/// Whether `doctor` passes, and its verdict on `check`.
fn finding(peer: &Peer, check: &str) -> (bool, String) {
    let output = peer.run("doctor --json");
    let findings: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap();
    let found = findings.iter().find(|found| found["check"] == check).unwrap();
    (output.status.success(), found["verdict"].as_str().unwrap().into())
}

#[test]
fn doctor_finds_why_peers_cannot_reach_each_other() {
    let bed = TestBed::new();
    let (mut ada, mut bob) = bed.ada_and_bob();
    for check in ["calling out", "calling in", "authority", "clock", "certificate"] {
        assert_eq!(finding(&bob, check), (true, "ok".into()), "{check}");
    }
    assert_eq!(finding(&bob, "address"), (true, "warning".into()));
    std::fs::rename(bed.path("disk"), bed.path("unplugged")).unwrap();
    assert_eq!(finding(&ada, "exposed disks"), (false, "problem".into()));

    bob.stop();
    assert_eq!(finding(&bob, "peer"), (false, "problem".into()));
    bob.up(&format!("--advertise {}", free_address()));
    ada.sync_with(&bob);
    assert_eq!(finding(&bob, "calling in"), (false, "problem".into()));
    assert_eq!(finding(&bob, "calling out").1, "ok");

    ada.ok("peer remove bob");
    eventually("the removed peer is unhealthy", || {
        bob.client(None).get("/.vofs/health").status == 503
    });
    ada.stop();
    assert_eq!(finding(&bob, "calling out"), (false, "problem".into()));
}

#[test]
fn expose_and_invite_say_who_will_get_in() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    assert!(ada.says("invite carol").contains("listens on loopback"));
    bed.mkdir("it's");
    let said = ada.says("expose it's /it's");
    assert!(said.contains("only you can see into /it's"), "{said}");
    let advice = shlex::split(said.rsplit_once("run: vofs ").unwrap().1).unwrap();
    ada.ok(&advice.join(" "));
    assert!(
        ada.says("expose it's /it's")
            .contains("besides you, bob, carol can see into /it's now: that is every member")
    );
    let said = bob.says("expose it's /d/guest");
    assert!(
        said.contains("only you") && said.contains("ask ada to run: vofs setacl -dir /d/guest"),
        "{said}"
    );
}

#[test]
fn help_for_shells_and_systems_needs_no_peer() {
    let bed = TestBed::new();
    let nobody = bed.home("no home");
    bed.write("complete.bash", nobody.ok("completions bash"));
    let script = "source complete.bash; COMP_WORDS=(vofs unm); COMP_CWORD=1; _vofs vofs unm vofs; echo $COMPREPLY";
    let bash =
        std::process::Command::new("bash").args(["-c", script]).current_dir(bed.path("")).output();
    assert_eq!(bash.unwrap().stdout, b"unmount\n");
    nobody.ok("man pages");
    assert!(bed.read("pages/vofs-user-add.1").contains("vofs user add sam"));
    assert!(nobody.ok("service").contains(&format!("--home \"{}\" up\n", nobody.home.display())));
    let steps = nobody.ok("mount --print windows --url https://[::1]:8443 --user sam");
    assert!(
        steps.ends_with(r"net use V: \\--1.ipv6-literal.net@SSL@8443\DavWWWRoot /user:sam *"),
        "{steps}"
    );
    nobody.refuses("unmount /proc", "no shared tree is mounted at /proc");
}
