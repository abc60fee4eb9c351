//! Invitation codes.

use data_encoding::BASE32_NOPAD;
use voms::{Invitation, sha256};

use super::{Parser, seeds, text};

pub const CODE: Parser = Parser {
    check: code,
    seeds: || {
        seeds(
            bodies()
                .iter()
                .flat_map(|body| [with_checksum(body), line_wrapped(&with_checksum(body))]),
        )
    },
    words: &["vofs1", "VOFS2", " ", "\r\n", "=", "\u{a0}", "\u{212a}"],
};

/// Fuzzes the body with a correct checksum added, because a mutated code never passes that check.
pub const BODY: Parser = Parser { check: body, seeds: bodies, words: &[",", ":7443", "[::1]"] };

const FIXED_BYTES: usize = 48;

fn bodies() -> Vec<Vec<u8>> {
    let addresses = ["lab.example.org:7443", "192.0.2.1:1,[::1]:7443"];
    seeds(addresses.map(|addresses| [&[7; FIXED_BYTES], addresses.as_bytes()].concat()))
}

fn with_checksum(body: &[u8]) -> String {
    let bytes = [body, &sha256(body)[..4]].concat();
    format!("vofs1{}", BASE32_NOPAD.encode(&bytes).to_lowercase())
}

fn line_wrapped(code: &str) -> String {
    let (first, second) = code.split_at(code.len() / 2);
    format!(" {first}\r\n{}\n", second.to_uppercase())
}

fn code(input: &[u8]) -> Option<()> {
    let given = text(input)?;
    let parsed = given.parse::<Invitation>();
    // Errors are logged, and a mistyped code still holds most of a secret.
    let refusals = ["vofs1", "vofs2"].map(str::parse::<Invitation>);
    assert!(parsed.is_ok() || refusals.contains(&parsed), "an error quotes the code");
    assert_eq!(parsed.ok()?.to_string(), given.replace(char::is_whitespace, "").to_lowercase());
    Some(())
}

fn body(input: &[u8]) -> Option<()> {
    let code = with_checksum(input);
    let parsed = code.parse::<Invitation>();
    assert_eq!(parsed.is_ok(), input.get(FIXED_BYTES..).and_then(text).is_some());
    let invitation = parsed.ok()?;
    assert_eq!([&invitation.fingerprint[..], &invitation.secret].concat(), input[..FIXED_BYTES]);
    assert_eq!(invitation.to_string(), code);
    assert_eq!(line_wrapped(&code).parse(), Ok(invitation));
    Some(())
}
