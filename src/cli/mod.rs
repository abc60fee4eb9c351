//! The command line. `args` parses it, `commands` runs it, and `client` calls the peer. Results go to
//! standard output, and everything else to standard error.

mod args;
mod client;
mod commands;
mod help;
mod input;
mod output;

use std::process::ExitCode;

use args::Args;
use clap::FromArgMatches;
pub use commands::up::EmbeddedPeer;

const BAD_USAGE: u8 = 2;

pub fn main() -> ExitCode {
    let args = match parse() {
        Ok(args) => args,
        Err(error) => return report_parse_error(&error),
    };
    if let Err(error) = commands::check_usage(&args.command) {
        output::note(&error.message);
        return ExitCode::from(BAD_USAGE);
    }
    match commands::run(args) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::note(&error.message);
            ExitCode::FAILURE
        }
    }
}

fn parse() -> Result<Args, clap::Error> {
    let words = commands::acl::expand_afs_flags(std::env::args_os());
    Args::from_arg_matches(&help::command().try_get_matches_from(words)?)
}

fn report_parse_error(error: &clap::Error) -> ExitCode {
    // clap reports `--help` and `--version` as errors too.
    if !error.use_stderr() {
        error.exit();
    }
    let text = error.to_string();
    if error.kind() == clap::error::ErrorKind::ValueValidation {
        let without_footer = text.split("\n\nFor more").next().unwrap_or_default();
        output::note(without_footer.trim_start_matches("error: "));
    } else {
        // The message repeats what was typed, which may hold control characters from a listing.
        output::stderr_lines(text.lines());
    }
    ExitCode::from(BAD_USAGE)
}
