//! Time windows, asked of the real PEP with its cache warm, at chosen moments.

use jiff::{SignedDuration, Timestamp};
use voms::{Change, Host, Right, Window};

use crate::harness::{TestBed, eventually, memory::MemoryVo};

/// Checks that a teacher's right begins and ends at exactly the moments in `open`, which are in UTC.
fn assert_open(window: serde_json::Value, around: (&str, &str), open: &[(&str, &str)]) {
    let vo = MemoryVo::new();
    let bob = vo.join("bob", &["teacher"]).user;
    let path = "/d".parse().unwrap();
    vo.change(&vo.ada, Change::Place { path: "/d".parse().unwrap(), stamp: 1 }).unwrap();
    vo.set_acl(&vo.ada, "/d", "teacher r", Some(serde_json::from_value::<Window>(window).unwrap()))
        .unwrap();

    let at = |text: &str| format!("{text}Z").parse::<Timestamp>().unwrap();
    let open: Vec<_> = open.iter().map(|(from, to)| at(from)..at(to)).collect();
    let steps = std::iter::successors(Some(at(around.0)), |time| {
        Some(*time + SignedDuration::from_mins(15))
    });
    for step in steps.take_while(|time| *time < at(around.1)) {
        for moment in [-1000, -1, 0, 999].map(|millis| step + SignedDuration::from_millis(millis)) {
            let expected = open.iter().any(|span| span.contains(&moment));
            assert_eq!(vo.rights_at(&bob, &path, moment).has(Right::Read), expected, "at {moment}");
        }
    }
}

#[test]
fn a_window_opens_and_closes_on_the_second_in_its_own_zone() {
    let window = serde_json::json!({"time": ["01:00", "13:00"], "zone": "Asia/Kolkata"});
    assert_open(
        window,
        ("2027-01-04T12:00", "2027-01-05T12:00"),
        &[("2027-01-04T19:30", "2027-01-05T07:30")],
    );
}

#[test]
fn a_window_past_midnight_belongs_to_the_day_on_which_it_opens() {
    // The 8th and the 15th are Fridays.
    let window = serde_json::json!({"time": ["22:00", "02:00"], "days": "fri,sun", "date": ["2027-01-08", "2027-01-15"], "zone": "UTC"});
    let open = [
        ("2027-01-08T22:00", "2027-01-09T02:00"),
        ("2027-01-10T22:00", "2027-01-11T02:00"),
        ("2027-01-15T22:00", "2027-01-16T02:00"),
    ];
    assert_open(window, ("2027-01-03T00:00", "2027-01-19T00:00"), &open);
    let to_midnight = serde_json::json!({"time": ["22:00", "00:00"], "days": "fri", "zone": "UTC"});
    assert_open(
        to_midnight,
        ("2027-01-08T00:00", "2027-01-10T00:00"),
        &[("2027-01-08T22:00", "2027-01-09T00:00")],
    );
}

#[test]
fn a_window_follows_the_wall_clock_through_daylight_saving() {
    let window = serde_json::json!({"time": ["01:00", "04:00"], "zone": "Europe/Stockholm"});
    let spring = [
        ("2027-03-27T00:00", "2027-03-27T03:00"),
        ("2027-03-28T00:00", "2027-03-28T02:00"),
        ("2027-03-28T23:00", "2027-03-29T02:00"),
    ];
    assert_open(window.clone(), ("2027-03-26T12:00", "2027-03-29T12:00"), &spring);
    assert_open(
        window,
        ("2027-10-30T12:00", "2027-10-31T12:00"),
        &[("2027-10-30T23:00", "2027-10-31T03:00")],
    );
}

#[test]
fn dates_include_their_last_day() {
    let window =
        serde_json::json!({"date": ["2027-02-27", "2027-02-28"], "zone": "America/New_York"});
    assert_open(
        window,
        ("2027-02-26T00:00", "2027-03-02T00:00"),
        &[("2027-02-27T05:00", "2027-03-01T05:00")],
    );
}

#[test]
fn a_cached_decision_does_not_outlive_a_role() {
    let vo = MemoryVo::new();
    let user = vo.join("bob", &[]).user;
    let path = "/d".parse().unwrap();
    let end = vo.now() + SignedDuration::from_hours(1);
    vo.change(&vo.ada, Change::Place { path: "/d".parse().unwrap(), stamp: 1 }).unwrap();
    vo.set_acl(&vo.ada, "/d", "guest r", None).unwrap();
    vo.change(
        &vo.ada,
        Change::GrantRole { user: user.clone(), role: "guest".parse().unwrap(), until: Some(end) },
    )
    .unwrap();
    let moments = [vo.now(), end - SignedDuration::from_nanos(1), end, vo.now()];
    assert_eq!(
        moments.map(|at| vo.rights_at(&user, &path, at).to_string()),
        ["rl", "rl", "none", "rl"]
    );
}

#[test]
fn the_papers_line_works_as_written_in_the_callers_zone() {
    let bed = TestBed::new();
    let (ada, _bob) = bed.ada_and_bob();
    ada.ok("expose disk /se/kth");
    let mut command = ada.command("setacl -dir @/se/kth -acl teacher rwid -time 01:00:00 13:00:00");
    assert!(command.env("TZ", "Europe/Stockholm").status().unwrap().success());
    assert!(
        ada.ok("listacl @/se/kth").contains("teacher  rwid    01:00:00-13:00:00 Europe/Stockholm")
    );
    let ruling =
        |at: &str| ada.json(&format!("why /se/kth/f --user bob --at {at}"))["rights"][0].clone();
    assert_eq!(ruling("2027-01-04T11:59:59")["decision"], "Permit");
    assert!(
        ruling("2027-01-04T13:00+01:00")["reason"]
            .as_str()
            .unwrap()
            .ends_with("is not in force at this time")
    );
}

#[test]
fn a_real_window_closes_on_a_client_that_keeps_asking() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    let closes = Timestamp::from_second(bed.now().as_second() + 3).unwrap();
    let [from, to] = [closes - SignedDuration::from_hours(1), closes]
        .map(|time| time.strftime("%T").to_string());
    ada.ok(&format!("setacl -dir /d -acl teacher r -time {from} {to}"));
    let dav = bob.dav("bob");
    eventually("the window has closed", || {
        let sent = bed.now();
        let status = dav.propfind("/d", "0").status;
        let answered = bed.now();
        assert!(
            (status == 207 && sent < closes) || (status == 403 && answered >= closes),
            "{status} at {sent}"
        );
        status == 403
    });
}
