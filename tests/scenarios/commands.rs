//! Mistakes at the command line: each gets one clear line, and changes nothing.

use crate::harness::{TestBed, free_address, occupy};

#[test]
fn a_first_run_that_is_refused_leaves_no_home() {
    let bed = TestBed::new();
    let peer = bed.home("new/home");
    let (_listener, taken) = occupy();
    bed.write("two-lines", "a\nb\n");
    peer.refuses(
        &format!("up --listen {taken}"),
        "is in use: stop what listens there, or choose another port with --listen",
    );
    let up = format!("up --listen {}", peer.address);
    peer.refuses(&format!("{up} --expose nowhere=/x"), "cannot expose nowhere: it does not exist");
    peer.refuses(&format!("{up} --expose two-lines=/"), "the root must be a folder");
    peer.refuses(&format!("{up} --password-file two-lines"), "a password is one line");
    peer.refuses(&format!("{up} --advertise no-port"), "is not HOST:PORT");
    peer.refuses(
        &format!("{up} --tls-cert two-lines --tls-key two-lines"),
        "check --tls-cert and --tls-key",
    );
    peer.fails(&format!("{up} --expose nowhere"), 2, "write LOCAL=VOPATH");
    assert!(!bed.exists("new"));
}

#[test]
fn an_invitation_works_once_and_a_bad_one_says_what_to_do() {
    let bed = TestBed::new();
    let mut ada = bed.found();
    let code = ada.ok("invite bob --role teacher");
    let late = bed.home("late");
    let join = |code: &str| format!("up --listen {} --join {code}", late.address);
    late.refuses(&join(&code[..code.len() - 3]), "mistyped or cut short: copy it again");
    late.refuses(&join("hello"), "mistyped");

    // A joiner whose port is taken has not used the code up.
    let (_listener, taken) = occupy();
    late.refuses(&format!("up --listen {taken} --join {code}"), "is in use");
    let mut bob = bed.home("b");
    bob.up(&format!("--join {code}"));
    late.refuses(&join(&code), "was used already: ask an admin for a new one");

    let unused = ada.ok("invite carol");
    ada.stop();
    late.refuses(&join(&unused), "cannot reach the VO's authority (nothing listens at");
    let mut impostor = bed.home("impostor");
    impostor.address = ada.address;
    impostor.up("--user ada");
    late.refuses(&join(&unused), "is not of this VO");
    assert!(!bed.exists("late"));

    // The first run's command line can stay in a service file.
    bob.stop();
    bob.refuses(&format!("up --join {}", impostor.ok("invite bob")), "belongs to another VO");
    bob.refuses("up --user eve", "is bob's peer");
    bob.up(&format!("--join {code}"));
}

#[test]
fn commands_need_a_running_peer_and_a_home_takes_only_one() {
    let bed = TestBed::spawned();
    bed.home("none").refuses("status", "is not running: start it with `vofs --home");
    assert!(!bed.exists("none"));
    let mut ada = bed.found();
    ada.refuses(&format!("up --listen {}", free_address()), "is running in");
    ada.ok("status");
    ada.kill();
    ada.refuses("invite bob", "is not running");

    // Another peer at the dead one's address must not be taken for it.
    let mut other = bed.home("other");
    other.address = ada.address;
    other.up("--user eve");
    ada.refuses("invite bob", "is not running");
}

#[test]
fn bad_arguments_change_nothing() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    let state = || ["tree", "listacl /d", "claim list", "user list"].map(|line| ada.json(line));
    let before = state();
    ada.refuses("expose nowhere /x", "it does not exist; check the path, or make the folder first");
    ada.refuses("expose a/db /x", "it is in the peer's home");
    ada.refuses("expose /dev/null /x", "neither a file nor a folder");
    ada.fails("expose disk relative", 2, "start it with / or @");
    ada.fails("expose disk /.vofs/x", 2, "is reserved");
    ada.refuses("unexpose /x", "ada exposes nothing at /x");
    bob.refuses("unexpose /d", "bob exposes nothing at /d");
    ada.fails("setacl -dir /d -acl student r teacher rwx", 2, "unknown right 'x': use r (read)");
    ada.fails("setacl -dir /d -acl teacher", 2, "takes pairs");
    ada.fails("setacl -dir /d -acl teacher r -time 25:00 26:00", 2, "write a time of day");
    ada.fails("setacl -dir /d -acl teacher r -date 01/02/2027 03/02/2027", 2, "write a date as");
    ada.fails("setacl -dir /d -acl teacher r -date 2027-02-01 2027-01-01", 2, "earlier date first");
    ada.fails("setacl -dir /d -acl teacher r -days mon -tz Mars/Olympus", 2, "unknown time zone");
    ada.refuses("setacl -dir /d -acl student r user:nobody r", "there is no user nobody");
    ada.refuses("setacl -dir /d -acl student v", "as in v(rwid)");
    ada.fails("invite a/b", 2, "not a valid user name");
    bob.refuses("invite eve", "bob is not an admin");
    bob.refuses(
        "setacl -dir /d -acl member r",
        "bob lacks the right a (administer) on /d: ask ada",
    );
    bob.refuses("setacl -dir /free -acl member r", "nobody has claimed /free");
    assert_eq!(state(), before);
}

#[test]
fn a_home_from_a_newer_release_or_with_no_database_is_refused() {
    let bed = TestBed::new();
    let mut ada = bed.found();
    ada.stop();
    for (name, old, new) in [
        ("identity.json", r#""format":1"#, r#""format":2"#),
        ("key.json", r#""format":1"#, r#""format":2"#),
        ("authority.json", r#""format":1"#, r#""format":2"#),
        ("settings.toml", "format = 1", "format = 2\nnovelty = true"),
    ] {
        let path = format!("a/{name}");
        let text = bed.read(&format!("a/{name}"));
        bed.write(&path, text.replace(old, new));
        ada.refuses(
            "up",
            &format!("{name} has format 2, and this VOFS reads up to 1: upgrade VOFS"),
        );
        bed.write(&path, text);
    }
    std::fs::rename(bed.path("a/db"), bed.path("db")).unwrap();
    ada.refuses("up", "is damaged (it is missing)");
    std::fs::rename(bed.path("db"), bed.path("a/db")).unwrap();
    ada.up("");
}

#[test]
fn control_characters_in_names_do_not_reach_the_terminal() {
    let bed = TestBed::new();
    let (ada, _bob) = bed.ada_and_bob();
    ada.ok("expose disk /red\u{1b}[31m\u{9b}");
    ada.ok("setacl -dir /red\u{1b}[31m\u{9b} -acl teacher r");
    for line in ["tree", "tree --json", "claim list", "status", "policy list"] {
        let printed = ada.ok(line);
        assert!(
            printed.contains("/red") && !printed.contains(['\u{1b}', '\u{9b}']),
            "{line}: {printed:?}"
        );
    }
    assert_eq!(ada.dav("bob").list("/"), ["d/", "red%1B%5B31m%C2%9B/"]);
    assert_eq!(ada.dav("bob").list("/red%1B%5B31m%C2%9B"), [""; 0]);
}

#[test]
fn a_folder_of_the_users_own_is_not_taken_over_as_a_home() {
    let bed = TestBed::new();
    bed.write("project/policies/mine.xml", "mine");
    let peer = bed.home("project");
    peer.refuses(
        &format!("up --listen {}", peer.address),
        "is not a VOFS home, and VOFS would overwrite policies",
    );
    assert_eq!(
        (bed.names("project"), bed.read("project/policies/mine.xml")),
        (vec!["policies".into()], "mine".into())
    );
}
