//! Class lists, policies, passwords and settings, as people and their programs save them.

use crate::harness::TestBed;

/// `text` in each encoding and line ending that can be detected.
fn forms(text: &str) -> [Vec<u8>; 5] {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |order: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(order).collect();
    [
        text.into(),
        text.replace('\n', "\r").into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        windows.clone().into(),
    ]
}

fn latin1(text: &str) -> Vec<u8> {
    text.chars().map(|c| c as u8).collect()
}

#[test]
fn a_class_list_gives_the_same_users_however_it_was_saved() {
    let bed = TestBed::new();
    let ada = bed.found();
    let list = "Klass 9B;;\n\nUser Name;ROLES;Password\n\u{c5}sa;ta;l\u{f6}sen\n;;\nbo;;\n";
    let import = |flags: &str| {
        let printed = ada.ok(&format!("user import list.csv --role student {flags}"));
        assert_eq!(
            ada.column("user list", "roles"),
            [r#"["admin"]"#, r#"["student"]"#, r#"["student","ta"]"#]
        );
        ada.dav_with("\u{e5}sa", "l\u{f6}sen").get("/").is(200);
        ada.dav_with("bo", printed.strip_prefix("user,password\nbo,").unwrap()).get("/").is(200);
        for user in ["bo", "\u{e5}sa"] {
            ada.ok(&format!("user remove {user}"));
        }
    };
    for form in forms(list) {
        bed.write("list.csv", form);
        import("");
    }
    bed.write("list.csv", latin1(list));
    ada.refuses(
        "user import list.csv",
        "line 4 is not valid UTF-8; the file may be in a legacy code page",
    );
    ada.refuses("user import list.csv", "as in --encoding windows-1252");
    import("--encoding windows-1252");
}

#[test]
fn a_class_list_with_faults_adds_nobody_and_names_each_line() {
    let bed = TestBed::new();
    let ada = bed.found();
    for (list, faults) in [
        (
            "user\nann\nb b\ncy\nd/d\n",
            ["line 3: \"b b\" is not a valid user name", "line 5: \"d/d\""],
        ),
        (
            "user\nann\nada\ncy\nAnn\n",
            ["line 3: ada is a user already", "line 5: ann is listed twice"],
        ),
    ] {
        bed.write("list.csv", list);
        let output = ada.run("user import list.csv");
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(1) && faults.iter().all(|fault| said.contains(fault)),
            "{said}"
        );
        assert_eq!(ada.column("user list", "name"), ["ada"]);
    }
}

#[test]
fn a_policy_and_a_password_read_the_same_however_they_were_saved() {
    let bed = TestBed::new();
    let ada = bed.found();
    let policy = include_str!("../../policies/lab.xml").replace("/lab<", "/labb\u{e4}nk<");
    let declared = policy.replace("UTF-8", "windows-1252");
    let saved = forms(&policy)
        .map(|form| (form, &policy))
        .into_iter()
        .chain([(latin1(&declared), &declared)]);
    for (form, text) in saved {
        bed.write("lab.xml", form);
        ada.ok("policy add lab.xml");
        assert_eq!(ada.json("policy show lab")["xml"], **text);
    }
    bed.write("lab.xml", latin1(&policy));
    ada.refuses("policy add lab.xml", "is not valid UTF-8");

    for (form, n) in forms(" p\u{e5} \n").into_iter().zip(0..) {
        bed.write("password", form);
        ada.ok(&format!("user add u{n} --password-file password"));
        ada.dav_with(&format!("u{n}"), " pa\u{30a} ").get("/").is(200);
    }
}

#[test]
fn settings_read_the_same_however_they_were_saved_and_are_not_rewritten() {
    let bed = TestBed::spawned();
    let mut ada = bed.found();
    ada.stop();
    let settings = format!("# f\u{f6}r labbet\n\nlisten = \"{}\"\n", ada.address);
    for form in forms(&settings) {
        bed.write("a/settings.toml", &form);
        ada.spawn(ada.command("up"));
        ada.stop();
        assert_eq!(std::fs::read(bed.path("a/settings.toml")).unwrap(), form);
    }
    for (form, cause) in [
        (latin1(&settings), "line 1 is not valid UTF-8"),
        (settings.replace("listen", "Listen").into(), "line 3: unknown field `Listen`"),
        (settings.replace('#', ";").into(), "settings.toml: line 1"),
    ] {
        bed.write("a/settings.toml", form);
        ada.refuses("up", cause);
    }
}
