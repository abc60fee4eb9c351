//! Invariants that the parsers must keep on any input. The targets in `fuzz/` and the property
//! tests run these same checks, from the same valid inputs.

mod frames;
mod gossip;
mod invitations;
mod paths;
mod policies;
#[cfg(test)]
mod properties;
mod records;
mod requests;

use std::{fs, io, path::Path};

pub const PATHS: Target = Target {
    parsers: &[
        paths::VO_PATH,
        paths::URL,
        #[cfg(unix)]
        paths::DISK_NAME,
        requests::IF_FIELD,
        requests::RANGE,
        requests::XML,
    ],
};
pub const MESSAGES: Target =
    Target { parsers: &[frames::FRAMES, frames::JSON, gossip::FRAMES, records::RECORD] };
pub const INVITATIONS: Target = Target { parsers: &[invitations::CODE, invitations::BODY] };
pub const XACML: Target =
    Target { parsers: &[policies::POLICY, policies::REQUEST, policies::VALUE, policies::FUNCTION] };

struct Parser {
    /// Panics if an invariant is broken. Returns `None` if the input was refused.
    check: fn(&[u8]) -> Option<()>,
    /// Inputs that are accepted.
    seeds: fn() -> Vec<Vec<u8>>,
    /// The fuzzer's dictionary: fragments that are worth inserting into an input.
    words: &'static [&'static str],
}

/// The parsers that one fuzzer runs.
pub struct Target {
    parsers: &'static [Parser],
}

impl Target {
    /// The first byte chooses the parser that gets the rest.
    pub fn check(&self, input: &[u8]) {
        if let [choice, rest @ ..] = input {
            (self.parsers[usize::from(*choice) % self.parsers.len()].check)(rest);
        }
    }

    /// Writes the seeds and a dictionary where `scripts/fuzz` asks for them, if it does.
    pub fn prepare(&self) {
        if let Some(folder) = std::env::var_os("VOFS_FUZZ_SEEDS") {
            self.write_to(folder.as_ref()).expect("VOFS_FUZZ_SEEDS names a writable folder");
        }
    }

    fn write_to(&self, folder: &Path) -> io::Result<()> {
        let mut dictionary = String::new();
        for (choice, parser) in (0..).zip(self.parsers) {
            for (index, seed) in (parser.seeds)().iter().enumerate() {
                fs::write(
                    folder.join(format!("{choice}-{index}")),
                    [&[choice], &seed[..]].concat(),
                )?;
            }
            for word in parser.words {
                let escaped: String = word.bytes().map(|byte| format!("\\x{byte:02x}")).collect();
                dictionary.extend(["\"", &escaped, "\"\n"]);
            }
        }
        fs::write(folder.with_extension("dict"), dictionary)
    }
}

fn seeds(inputs: impl IntoIterator<Item: AsRef<[u8]>>) -> Vec<Vec<u8>> {
    inputs.into_iter().map(|input| input.as_ref().to_vec()).collect()
}

fn text(input: &[u8]) -> Option<&str> {
    str::from_utf8(input).ok()
}
