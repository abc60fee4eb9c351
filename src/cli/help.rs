//! Builds `--help`, shell completions and manual pages. Their examples come from `docs/commands.md`.

use std::path::Path;

use clap::{Command, CommandFactory};

use super::{args::Args, output};
use crate::error::{Error, Result};

const MANUAL: &str = include_str!("../../docs/commands.md");

fn examples() -> impl Iterator<Item = &'static str> {
    MANUAL.lines().filter(|line| line.starts_with("vofs "))
}

/// The command line, with its examples.
pub fn command() -> Command {
    Args::command().mut_subcommands(|command| with_examples(command, "vofs"))
}

fn with_examples(command: Command, parent: &str) -> Command {
    let name = format!("{parent} {}", command.get_name());
    let is_for_command = |line: &&str| {
        line.strip_prefix(&name).is_some_and(|rest| rest.is_empty() || rest.starts_with(' '))
    };
    let lines: String =
        examples().filter(is_for_command).map(|line| format!("\n  {line}")).collect();
    let before = command.get_after_help().map(|text| format!("{text}\n\n")).unwrap_or_default();
    command
        .after_help(format!("{before}Examples:{lines}"))
        .mut_subcommands(|inner| with_examples(inner, &name))
}

pub fn completions(shell: clap_complete::Shell) {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command(), "vofs", &mut script);
    output::raw(&String::from_utf8_lossy(&script));
}

/// Prints the main page, or writes it and one for each command into `folder`.
pub fn man(folder: Option<&Path>) -> Result<()> {
    let Some(folder) = folder else {
        let mut page = Vec::new();
        clap_mangen::Man::new(command().disable_help_subcommand(true))
            .render(&mut page)
            .map_err(|cause| Error::of_own_io(&cause, "cannot print the manual page"))?;
        output::raw(&String::from_utf8_lossy(&page));
        return Ok(());
    };
    let written =
        std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(command(), folder));
    written.map_err(|cause| Error::of_io(&cause, folder.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_an_example() {
        let mut commands: Vec<_> = command().get_subcommands().cloned().collect();
        while let Some(command) = commands.pop() {
            let help = command.get_after_help().unwrap().to_string();
            assert!(help.contains("Examples:\n  vofs "), "{}", command.get_name());
            commands.extend(command.get_subcommands().cloned());
        }
    }

    #[test]
    fn every_example_is_a_command_that_parses() {
        for line in examples() {
            let words = shlex::split(line)
                .unwrap()
                .into_iter()
                .take_while(|word| word != ">" && word != "|");
            let parsed = command().try_get_matches_from(
                crate::cli::commands::acl::expand_afs_flags(words.map(Into::into)),
            );
            assert!(parsed.is_ok(), "{line}: {}", parsed.unwrap_err());
        }
    }
}
