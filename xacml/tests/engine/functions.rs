//! Tests the function library.

use xacml::{Decision, Request, Value, ids};

use crate::build::*;

/// Calls `name` on literals written `type:text`.
fn call(name: &str, args: &[&str]) -> String {
    let literals = args.iter().filter_map(|arg| arg.split_once(':'));
    apply(name, &literals.map(|(t, text)| value(t, text)).collect::<Vec<_>>())
}

#[track_caller]
fn assert_returns(name: &str, args: &[&str], expected: &str) {
    let (t, text) = expected.split_once(':').expect("a typed literal");
    let equal = apply(&format!("{t}-equal"), &[call(name, args), value(t, text)]);
    assert_eq!(evaluate_condition(&equal), Some(true), "{name}{args:?}");
}

#[track_caller]
fn assert_no_result(name: &str, args: &[&str], returns: &str) {
    let equal = apply(&format!("{returns}-equal"), &[call(name, args), call(name, args)]);
    let cause = format!("{name} has no result for its arguments");
    assert_eq!(run(&permit_if(&equal)).cause(), Some(cause.as_str()));
}

fn integers(items: &[i64]) -> String {
    apply("integer-bag", &items.iter().map(|&n| integer(n)).collect::<Vec<_>>())
}

#[test]
fn arithmetic() {
    assert_returns(
        "integer-add",
        &["integer:1", "integer: +2 ", "integer:3", "integer:4"],
        "integer:10",
    );
    assert_returns("integer-subtract", &["integer:1", "integer:3"], "integer:-2");
    assert_returns("integer-multiply", &["integer:2", "integer:3", "integer:4"], "integer:24");
    assert_returns("integer-divide", &["integer:-7", "integer:2"], "integer:-3");
    assert_returns("integer-mod", &["integer:7", "integer:4"], "integer:3");
    assert_returns("integer-abs", &["integer:-7"], "integer:7");
    assert_returns("double-divide", &["double:1e1", "double:4"], "double:2.5");
    assert_returns("round", &["double:2.5"], "double:2");
    assert_returns("floor", &["double:-2.5"], "double:-3");
    assert_returns("double-to-integer", &["double:-2.9"], "integer:-2");
    assert_returns("double-less-than", &["double:-INF", "double:0"], "boolean:true");
    assert_returns("double-less-than-or-equal", &["double:NaN", "double:0"], "boolean:false");
    assert_returns("integer-greater-than-or-equal", &["integer:2", "integer:2"], "boolean:true");
    assert_returns("integer-greater-than", &["integer:2", "integer:2"], "boolean:false");
}

#[test]
fn arithmetic_out_of_range_is_indeterminate() {
    let min = "integer:-9223372036854775808";
    let max = "integer:9223372036854775807";
    assert_no_result("integer-add", &[max, "integer:1"], "integer");
    assert_no_result("integer-subtract", &[min, "integer:1"], "integer");
    assert_no_result("integer-multiply", &[max, max], "integer");
    assert_no_result("integer-divide", &[min, "integer:-1"], "integer");
    assert_no_result("integer-mod", &[max, "integer:0"], "integer");
    assert_no_result("integer-abs", &[min], "integer");
    assert_no_result("double-divide", &["double:1", "double:0"], "double");
    assert_no_result("double-to-integer", &["double:9223372036854775808"], "integer");
    assert_no_result("double-to-integer", &["double:NaN"], "integer");
}

#[test]
fn strings() {
    assert_returns("string-starts-with", &["string:/a", "string:/a/b"], "boolean:true");
    assert_returns("string-starts-with", &["string:/a/b", "string:/a"], "boolean:false");
    assert_returns("string-ends-with", &["string:.rs", "string:lib.rs"], "boolean:true");
    assert_returns("anyURI-contains", &["string:a/b", "anyURI:urn:a/b/c"], "boolean:true");
    assert_returns("string-equal", &["string: a", "string:a"], "boolean:false");
    assert_returns(
        "string-equal",
        &["string:a<!-- -->&amp;<![CDATA[b]]>", "string:a&#38;b"],
        "boolean:true",
    );
    assert_returns("string-equal-ignore-case", &["string:Été", "string:éTÉ"], "boolean:true");
    assert_returns("string-normalize-space", &["string: a  b\n"], "string:a  b");
    assert_returns("string-concatenate", &["string:a", "string:", "string:b"], "string:ab");
    assert_returns("string-substring", &["string:héllo", "integer:1", "integer:3"], "string:él");
    assert_returns("string-substring", &["string:héllo", "integer:2", "integer:-1"], "string:llo");
    assert_returns("integer-from-string", &["string:42"], "integer:42");
    assert_returns("string-from-integer", &["integer:+42"], "string:42");
    assert_no_result("string-substring", &["string:abc", "integer:2", "integer:1"], "string");
    assert_no_result("string-substring", &["string:abc", "integer:0", "integer:4"], "string");
    assert_no_result("integer-from-string", &["string:4x"], "integer");
}

#[test]
fn names_and_bytes() {
    for (name, a, b, expected) in [
        ("x500Name-equal", "CN=Ada  L, O=Lab", "cn=ada l,2.5.4.10=LAB", true),
        ("x500Name-equal", "cn=a+ou=b,o=c", "ou=b+cn=a;o=c", true),
        ("x500Name-equal", r"cn=L\2C Ada", r#"cn="L, Ada""#, true),
        ("x500Name-equal", r"cn=a\,o=c", "cn=a,o=c", false),
        ("x500Name-equal", "cn=a,o=c", "o=c,cn=a", false),
        ("x500Name-match", "o=Lab,c=UK", "cn=Ada,o=Lab,c=UK", true),
        ("x500Name-match", "cn=Ada,o=Lab", "cn=Ada,o=Lab,c=UK", false),
        ("rfc822Name-equal", "ada@LAB.example", "ada@lab.example", true),
        ("rfc822Name-equal", "Ada@lab.example", "ada@lab.example", false),
        ("hexBinary-equal", "0fb8", "0FB8", true),
        ("base64Binary-equal", "YW Jj\nZA==", "YWJjZA==", true),
    ] {
        let (t, _) = name.split_once('-').unwrap();
        assert_eq!(
            evaluate_condition(&apply(name, &[value(t, a), value(t, b)])),
            Some(expected),
            "{a} {b}"
        );
    }
    for (pattern, address, expected) in [
        ("lab.example", "ada@LAB.example", true),
        ("lab.example", "ada@x.lab.example", false),
        (".lab.example", "ada@x.lab.example", true),
        (".lab.example", "ada@xlab.example", false),
    ] {
        let test = apply("rfc822Name-match", &[string(pattern), value("rfc822Name", address)]);
        assert_eq!(evaluate_condition(&test), Some(expected), "{pattern} {address}");
    }
}

#[test]
fn regular_expressions_follow_xpath() {
    for (pattern, text, expected) in [
        ("read|write", "overwrite", true),
        ("^(read|write)$", "overwrite", false),
        (r"^/a/.*\.txt$", "/a/é.txt", true),
        ("^[a-z-[aeiou]]+$", "xyz", true),
        ("^[a-z-[aeiou]]+$", "xaz", false),
        ("^[a~~b]$", "~", true),
        (r"^\w+\s\d{2}$", "été 42", true),
        (r"^[\w.]+$", "a.b", true),
        (r"^\w+$", "a_b", false),
        (r"^\p{Lu}", "Été", true),
    ] {
        let test = apply("string-regexp-match", &[string(pattern), string(text)]);
        assert_eq!(evaluate_condition(&test), Some(expected), "{pattern} {text}");
    }
}

#[test]
fn a_pattern_may_come_from_the_request() {
    let patterns = designator("string", "pattern", "");
    let test = apply("any-of", &[function("string-regexp-match"), patterns, string("abc")]);
    let policy = load(&permit_if(&test));
    for (pattern, expected) in [("^a", Some(true)), ("^b", Some(false)), ("(", None)] {
        let request =
            Request::default().with(ids::ENVIRONMENT, "pattern", Value::String(pattern.into()));
        assert_eq!(as_boolean(&policy.evaluate(&request)), expected);
    }
}

#[test]
fn an_error_counts_only_when_it_could_change_the_answer() {
    let t = || boolean(true);
    let f = || boolean(false);
    let e = indeterminate;
    for (name, args, expected) in [
        ("and", vec![], Some(true)),
        ("and", vec![e(), f()], Some(false)),
        ("and", vec![t(), e()], None),
        ("or", vec![], Some(false)),
        ("or", vec![e(), t()], Some(true)),
        ("or", vec![f(), e()], None),
        ("not", vec![f()], Some(true)),
        ("not", vec![e()], None),
        ("n-of", vec![integer(0)], Some(true)),
        ("n-of", vec![integer(2), t(), e(), t()], Some(true)),
        ("n-of", vec![integer(2), t(), e(), f()], None),
        ("n-of", vec![integer(2), e(), f(), f()], Some(false)),
        ("n-of", vec![integer(2), t()], None),
    ] {
        assert_eq!(evaluate_condition(&apply(name, &args)), expected, "{name}{args:?}");
    }
}

#[test]
fn bags_and_sets() {
    let on = |name: &str, a, b| apply(&format!("integer-{name}"), &[integers(a), integers(b)]);
    let size_is = |bag, n| {
        evaluate_condition(&apply(
            "integer-equal",
            &[apply("integer-bag-size", &[bag]), integer(n)],
        ))
    };
    assert_eq!(size_is(integers(&[1, 1, 2]), 3), Some(true));
    assert_eq!(size_is(on("union", &[1, 1, 2], &[2, 3]), 3), Some(true));
    assert_eq!(size_is(on("intersection", &[1, 2, 2], &[2, 3]), 1), Some(true));
    assert_eq!(evaluate_condition(&on("subset", &[1, 1], &[1, 2])), Some(true));
    assert_eq!(evaluate_condition(&on("subset", &[1, 2], &[1])), Some(false));
    assert_eq!(evaluate_condition(&on("set-equals", &[1, 2, 1], &[2, 1])), Some(true));
    assert_eq!(evaluate_condition(&on("set-equals", &[1], &[2, 1])), Some(false));
    assert_eq!(evaluate_condition(&on("at-least-one-member-of", &[1, 2], &[2, 3])), Some(true));
    assert_eq!(
        evaluate_condition(&apply("integer-is-in", &[integer(3), integers(&[1, 2])])),
        Some(false)
    );
    let only = |items| apply("integer-one-and-only", &[integers(items)]);
    assert_eq!(evaluate_condition(&apply("integer-equal", &[only(&[1]), integer(1)])), Some(true));
    assert_eq!(evaluate_condition(&apply("integer-equal", &[only(&[1, 1]), integer(1)])), None);
}

#[test]
fn higher_order() {
    for (name, a, b, expected) in [
        ("any-of", integer(2), integers(&[1, 3]), true),
        ("any-of", integers(&[2, 3]), integer(2), false),
        ("any-of", integer(2), integers(&[]), false),
        ("all-of", integer(2), integers(&[1, 3]), false),
        ("all-of", integer(2), integers(&[]), true),
        ("any-of-any", integers(&[5, 2]), integers(&[1, 3]), true),
        ("all-of-any", integers(&[1, 2]), integers(&[0, 3]), true),
        ("all-of-any", integers(&[1, 4]), integers(&[2, 3]), false),
        ("any-of-all", integers(&[1, 2]), integers(&[0, 3]), false),
        ("any-of-all", integers(&[1, 4]), integers(&[2, 3]), true),
        ("all-of-all", integers(&[1, 2]), integers(&[2, 3]), false),
    ] {
        let test = apply(name, &[function("integer-less-than"), a, b]);
        assert_eq!(evaluate_condition(&test), Some(expected), "{test}");
    }
    let sums = apply("map", &[function("integer-add"), integer(10), integers(&[1, 2]), integer(5)]);
    assert_eq!(
        evaluate_condition(&apply("integer-set-equals", &[sums, integers(&[16, 17])])),
        Some(true)
    );
    let both = || apply("boolean-bag", &[boolean(false), boolean(true)]);
    assert_eq!(
        evaluate_condition(&apply("any-of-any", &[function("and"), both(), both(), both()])),
        Some(true)
    );
}

#[test]
fn a_variable_may_be_used_before_it_is_defined() {
    let content = [
        rule_if("Permit", &reference("listed")),
        define("listed", &apply("integer-is-in", &[integer(2), reference("list")])),
        define("list", &integers(&[1, 2])),
    ];
    assert_eq!(run(&policy(&content.concat())).decision, Decision::Permit);
}
