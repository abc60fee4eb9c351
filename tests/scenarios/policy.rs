//! The XACML repository, and admins' own policies.

use voms::{Host, Right};

use crate::harness::{Peer, TestBed, memory::MemoryVo};

const XS: &str = "http://www.w3.org/2001/XMLSchema#";

/// A policy with one rule, which holds `inside`.
fn policy(effect: &str, inside: &str) -> String {
    format!(
        r#"<Policy xmlns="urn:oasis:names:tc:xacml:3.0:core:schema:wd-17" PolicyId="p" Version="1"
             RuleCombiningAlgId="urn:oasis:names:tc:xacml:3.0:rule-combining-algorithm:deny-overrides">
           <Target/><Rule RuleId="r" Effect="{effect}">{inside}</Rule></Policy>"#
    )
}

/// The rights for which `why` says Permit.
fn permitted(peer: &Peer, user: &str, path: &str, at: &str) -> String {
    let why = peer.json(&format!("why {path} --user {user} --at {at}"));
    let rulings =
        why["rights"].as_array().unwrap().iter().filter(|ruling| ruling["decision"] == "Permit");
    rulings.map(|ruling| ruling["right"].as_str().unwrap()).collect()
}

#[test]
fn setacl_writes_a_xacml_file_that_any_engine_can_evaluate() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    let name = ada.column("policy list", "name").pop().unwrap();
    assert_eq!(bed.names("a/policies"), [format!("{name}.xml"), "default.xml".into()]);
    assert_eq!(
        bed.read(&format!("a/policies/{name}.xml")).trim_end(),
        bob.ok(&format!("policy show {name}"))
    );

    let attribute = |id: &str, value: &str| {
        format!(
            r#"<Attribute AttributeId="{id}" IncludeInResult="false"><AttributeValue DataType="{XS}string">{value}</AttributeValue></Attribute>"#
        )
    };
    let category = |name: &str, attributes: String| {
        format!(
            r#"<Attributes Category="urn:oasis:names:tc:xacml:{name}">{attributes}</Attributes>"#
        )
    };
    let resource =
        attribute("urn:oasis:names:tc:xacml:2.0:resource:resource-ancestor-or-self", "/d")
            + &attribute("urn:vofs:resource:claim", &ada.column("claim list", "id")[0]);
    for (role, action, decision) in [
        ("teacher", "list", "Permit"),
        ("teacher", "administer", "NotApplicable"),
        ("student", "read", "NotApplicable"),
    ] {
        let categories = [
            category(
                "1.0:subject-category:access-subject",
                attribute("urn:oasis:names:tc:xacml:2.0:subject:role", role),
            ),
            category(
                "3.0:attribute-category:action",
                attribute("urn:oasis:names:tc:xacml:1.0:action:action-id", action),
            ),
            category("3.0:attribute-category:resource", resource.clone()),
        ];
        bed.write(
            "request.xml",
            format!(
                r#"<Request xmlns="urn:oasis:names:tc:xacml:3.0:core:schema:wd-17">{}</Request>"#,
                categories.concat()
            ),
        );
        assert_eq!(
            bed.home("none").ok(&format!("policy eval a/policies/{name}.xml request.xml")),
            decision
        );
    }
    ada.ok("setacl -dir /d -acl teacher none");
    assert_eq!(bed.names("a/policies"), ["default.xml"]);
}

#[test]
fn a_broken_policy_is_refused_by_name_and_the_old_one_stays() {
    let bed = TestBed::new();
    let (ada, _bob) = bed.ada_and_bob();
    bed.write("rules.xml", policy("Deny", ""));
    ada.ok("policy add rules.xml");
    ada.dav("bob").get("/d").is(403).says("the policy rules denies it");
    ada.dav("ada").get("/d").is(200);

    bed.write(
        "rules.xml",
        policy("Permit", r#"<Condition><Apply FunctionId="urn:example:guess"/></Condition>"#),
    );
    ada.refuses("policy add rules.xml", "urn:example:guess");
    ada.refuses("policy eval rules.xml rules.xml", "urn:example:guess");
    ada.refuses("policy remove default", "no admin added");
    ada.dav("bob").get("/d").is(403);
    ada.ok("policy remove rules");
    ada.dav("bob").get("/d").is(200);
}

#[test]
fn indeterminate_decisions_and_unknown_obligations_permit_nothing() {
    let bed = TestBed::new();
    let (ada, _bob) = bed.ada_and_bob();
    let obligation = r#"<ObligationExpressions><ObligationExpression ObligationId="urn:example:watermark" FulfillOn="Permit"/></ObligationExpressions>"#;
    let missing = format!(
        r#"<Condition><Apply FunctionId="urn:oasis:names:tc:xacml:1.0:function:boolean-one-and-only">
           <AttributeDesignator Category="c" AttributeId="urn:example:cleared" DataType="{XS}boolean" MustBePresent="true"/></Apply></Condition>"#
    );
    for (effect, inside, decision) in [
        ("Permit", obligation, "Deny"),
        ("Deny", &missing, "Indeterminate"),
        ("Permit", &missing, "Permit"),
    ] {
        bed.write("p.xml", policy(effect, inside));
        ada.ok("policy add p.xml");
        assert_eq!(ada.json("why /d --user bob")["rights"][0]["decision"], decision);
        assert_eq!(ada.dav("bob").get("/d").status, if decision == "Permit" { 200 } else { 403 });
    }
}

#[test]
fn a_record_from_a_newer_release_makes_every_decision_an_error() {
    let vo = MemoryVo::new();
    let path = "/d".parse().unwrap();
    let now = vo.now();
    for (key, value) in
        [("ban/ada", r#"{"format":1}"#), ("acl/admin/deny/admin/d", r#"{"format":2}"#)]
    {
        assert!(vo.rights_at(&vo.ada.user, &path, now).has(Right::Read));
        vo.publish(vec![voms::Edit { key: key.into(), value: Some(value.into()) }]).unwrap();
        assert!(vo.rights_at(&vo.ada.user, &path, now).is_empty());
        let state = vo.state();
        let ruling = vofs::pep::Pep::explain(
            &state,
            vofs::pep::Question::about_path(&state, &vo.ada.user, &path),
            None,
            Right::Read,
            now,
        );
        assert!(
            ruling.decision == vofs::pep::Decision::Error && ruling.reason.contains("upgrade VOFS"),
            "{ruling:?}"
        );
        vo.publish(vec![voms::Edit { key: key.into(), value: None }]).unwrap();
    }
}

#[test]
fn the_worked_examples_do_what_they_say() {
    let bed = TestBed::new();
    let ada = bed.found();
    for name in ["course", "lab"] {
        bed.mkdir(name);
        ada.ok(&format!("expose {name} /{name}"));
        std::fs::copy(
            format!("{}/policies/{name}.xml", env!("CARGO_MANIFEST_DIR")),
            bed.path(format!("{name}.xml")),
        )
        .unwrap();
        let added = ada.run(&format!("policy add {name}.xml"));
        assert!(added.status.success() && added.stderr.is_empty(), "{added:?}");
    }
    for role in ["teacher", "student", "staff", "guest"] {
        bed.add_user(&ada, role, role);
    }
    // The 1st of June 2027 is a Tuesday, and Stockholm is then two hours ahead.
    for (user, path, at, rights) in [
        ("teacher", "/course/hand-in/a", "2027-06-02T00:00Z", "rlwid"),
        ("student", "/course/material/a", "2027-06-02T00:00Z", "rl"),
        ("student", "/course/hand-in/a", "2027-06-01T14:59:59Z", "i"),
        ("student", "/course/hand-in/a", "2027-06-01T15:00:00Z", ""),
        ("teacher", "/lab/a", "2027-06-01T12:00Z", ""),
        ("staff", "/lab/a.raw", "2027-06-05T00:00Z", "rlwid"),
        ("guest", "/lab/a", "2027-06-01T06:00Z", "rl"),
        ("guest", "/lab/a", "2027-06-01T16:00Z", ""),
        ("guest", "/lab/a", "2027-06-05T12:00Z", ""),
        ("guest", "/lab/a.raw", "2027-06-01T12:00Z", ""),
    ] {
        assert_eq!(permitted(&ada, user, path, at), rights, "{user} on {path} at {at}");
    }
}
