//! Input past each limit is refused with its reason, by a peer that may have 512 MiB.
#![cfg(target_os = "linux")]

use std::process::Command;

use rustix::process::{Resource, Rlimit, getrlimit, prlimit, setrlimit};

use crate::harness::{Dav, LOCK, Peer, TestBed, eventually};

const CAP: u64 = 512 << 20;

/// ada's peer, with `disk` at `/d`. An allocation past the cap would end it.
fn capped(bed: &TestBed, descriptors: u64) -> Peer {
    let own = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: own.maximum, ..own }).unwrap();
    bed.write("disk/f", "kept");
    let mut ada = bed.home("a");
    let flags = format!("--user ada --password-file {}", bed.password_file("ada"));
    let up = ada.command(&format!("up --listen {} {flags} --expose disk=/d", ada.address));
    let descriptors = descriptors.min(own.maximum.unwrap_or(u64::MAX));
    let mut shell = Command::new("sh");
    shell.arg("-c").arg(format!("ulimit -n {descriptors} && exec \"$0\" \"$@\""));
    // Each thread's stack counts, so the cap is for a machine of this size.
    shell.env("TOKIO_WORKER_THREADS", "4");
    shell.arg(up.get_program()).args(up.get_args()).current_dir(bed.path("."));
    ada.spawn(shell);
    prlimit(Some(ada.pid()), Resource::Data, Rlimit { current: Some(CAP), maximum: Some(CAP) })
        .unwrap();
    ada
}

/// The status of a PROPFIND whose body, of no stated length, is larger than the peer's memory.
fn endless_propfind(dav: &Dav) -> u16 {
    let chunk = format!("100000\r\n{}\r\n", " ".repeat(1 << 20));
    let mut raw = dav.raw("PROPFIND", "/d/f", "Transfer-Encoding: chunked\r\n");
    raw.send(&chunk);
    let status = raw.status();
    // The peer discards the rest for a while, and then hangs up.
    for _ in 0..(CAP >> 20) + 64 {
        if raw.try_send(&chunk).is_err() {
            break;
        }
    }
    status
}

#[test]
fn a_request_past_a_limit_is_refused_and_one_at_it_is_served() {
    let bed = TestBed::spawned();
    let ada = capped(&bed, 4096);
    let dav = ada.dav("ada");
    let path = |levels: usize, name: usize| {
        format!("/d{}", format!("/{}", "n".repeat(name)).repeat(levels))
    };
    dav.get(&path(127, 1)).is(404);
    dav.get(&path(128, 1)).is(400).says("128 levels");
    dav.get(&path(23, 177)).is(404);
    dav.get(&path(23, 178)).is(400).says("4096 bytes");

    let padded = |bytes| dav.raw("GET", "/d/f", &format!("X: {}\r\n", "x".repeat(bytes))).status();
    assert_eq!([padded(63 << 10), padded(65 << 10)], [200, 431]);
    let fields = |count| dav.raw("GET", "/d/f", &"X: x\r\n".repeat(count)).status();
    assert_eq!([fields(98), fields(99)], [200, 431]);

    let ask = |inside: String| {
        let body = format!(r#"<propfind xmlns="DAV:"><prop>{inside}</prop></propfind>"#);
        dav.send("PROPFIND", "/d/f", &[], body)
    };
    let nested = |levels| "<a>".repeat(levels) + &"</a>".repeat(levels);
    let names = |count| (0..count).map(|n| format!("<p{n}/>")).collect();
    for within in [nested(62), names(256), " ".repeat(255 << 10)] {
        ask(within).is(207);
    }
    ask(nested(63)).is(400).says("deeper than 64");
    ask(names(257)).is(413).says("256 properties");
    ask(format!("<a{}/>", (0..65).map(|n| format!(" b{n}=''")).collect::<String>())).is(400);
    ask(" ".repeat(257 << 10)).is(413).says("256 KiB");
    assert_eq!(endless_propfind(&dav), 413);
    dav.send("PROPFIND", "/d/f", &[], "<!DOCTYPE a [<!ENTITY b 'c'>]><a/>").is(400).says("DTD");
    dav.propfind("/d", "infinity").is(403).says("propfind-finite-depth");
    dav.proppatch("/d/f", &format!("<t:a>{}</t:a>", "x".repeat(63 << 10))).is(207).says("200 OK");
    dav.proppatch("/d/f", &format!("<t:b>{}</t:b>", "x".repeat(1 << 10))).is(507).says("64 KiB");

    let ranges = |count: usize| {
        dav.send(
            "GET",
            "/d/f",
            &[("range", &format!("bytes={}", vec!["0-0"; count].join(",")))],
            "",
        )
    };
    ranges(32).is(206);
    assert_eq!(ranges(33).is(200).text, "kept");
    let lists = |count| dav.send("GET", "/d/f", &[("if", &"(Not <a>)".repeat(count))], "");
    lists(256).is(200);
    lists(257).is(400).says("too long");

    let shared = || dav.send("LOCK", "/d/f", &[], LOCK.replace("exclusive", "shared"));
    for _ in 0..64 {
        shared().is(200);
    }
    shared().is(507).says("64 locks");
    let owner = format!("<owner>{}</owner></lockinfo>", "x".repeat(4096));
    dav.send("LOCK", "/d/g", &[], LOCK.replace("</lockinfo>", &owner)).is(413);
    assert_eq!((bed.names("disk"), dav.read("/d/f")), (vec!["f".into()], "kept".into()));
}

#[test]
fn a_user_who_has_too_many_locks_gets_no_more_until_one_is_released() {
    let bed = TestBed::spawned();
    let mut ada = capped(&bed, 4096);
    ada.stop();
    ada.up("--durability relaxed");
    let dav = ada.dav("ada");
    let shared = LOCK.replace("exclusive", "shared");
    let lock = |n: usize| dav.send("LOCK", &format!("/d/{}", n % 200), &[], shared.clone());
    let token = lock(0).is(201).header("lock-token");
    for n in 1..10_000 {
        assert!(lock(n).status < 300);
    }
    lock(0).is(507).says("10000 at one owner");
    dav.send("UNLOCK", "/d/0", &[("lock-token", &token)], "").is(204);
    lock(0).is(200);
}

/// The limit follows that on descriptors. `VOFS_CONNECTIONS` sets it, up to 8,192 or a third of
/// the most descriptors that this process may have.
#[test]
fn a_client_past_the_limit_on_connections_is_told_so_and_commands_still_work() {
    let most = std::env::var("VOFS_CONNECTIONS").map_or(200, |count| count.parse().unwrap());
    let bed = TestBed::spawned();
    let ada = capped(&bed, 3 * most);
    let dav = ada.dav("ada");
    let connect = |dav: &Dav| {
        let mut connection = dav.raw("OPTIONS", "/", "");
        (connection.status(), connection)
    };
    let mut open: Vec<_> = (0..most).map(|_| connect(&dav)).collect();
    assert!(open.iter().all(|(status, _)| *status == 200));
    dav.get("/d/f").is(503).says("too many connections");
    ada.ok("status");
    open.pop();
    eventually("the place is free again", || dav.get("/d/f").status == 200);
}

/// Each could hold as much as its buffers take. `VOFS_CONNECTIONS` sets how many there are.
#[test]
fn clients_that_stall_in_the_middle_of_a_transfer_do_not_use_up_the_memory() {
    let count = std::env::var("VOFS_CONNECTIONS").map_or(200, |count| count.parse().unwrap());
    let bed = TestBed::spawned();
    let ada = capped(&bed, u64::MAX);
    std::fs::File::create(bed.path("disk/big")).unwrap().set_len(1 << 30).unwrap();
    let dav = ada.dav("ada");
    let part = vec![0; 500 << 10];
    let resident = || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", ada.pid())).unwrap();
        let line = status.lines().find(|line| line.starts_with("RssAnon")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() << 10
    };
    let stall = |n| match n % 2 {
        0 => {
            let mut download = dav.raw("GET", "/d/big", "");
            assert_eq!(download.status(), 200);
            download
        }
        _ => {
            let mut upload = dav.begin_put(&format!("/d/{n}"), 1 << 30, "");
            upload.send(&part);
            upload
        }
    };
    dav.get("/d/f").is(200);
    let before = resident();
    let stalled: Vec<_> = (0..count.min(1000)).map(stall).collect();
    assert_eq!(dav.read("/d/f"), "kept");
    let each = resident().saturating_sub(before) / stalled.len() as u64;
    assert!(each < CAP / 1200, "each holds {each} bytes");
}
