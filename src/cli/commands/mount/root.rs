//! Runs a command as root, through sudo unless the user is root.

use std::{
    io::{IsTerminal, Write},
    process::{Command, Stdio},
};

use crate::{
    error::{Kind, Result},
    platform,
};

pub fn as_root(program: &str) -> Command {
    if platform::user_id() == 0 {
        return Command::new(program);
    }
    let mut sudo = Command::new("sudo");
    sudo.args((!std::io::stdin().is_terminal()).then_some("--non-interactive")).arg(program);
    sudo
}

/// Whether `command` goes through sudo, and sudo is missing or does not let this user run it. A
/// password that was just typed is still cached, so asking does not prompt again.
fn is_refused_by_sudo(command: &Command) -> bool {
    if command.get_program() != "sudo" {
        return false;
    }
    let mut query = Command::new("sudo");
    query.args(["--non-interactive", "--list"]);
    query.args(command.get_args().filter(|word| *word != "--non-interactive"));
    !query.output().is_ok_and(|answer| answer.status.success())
}

/// Returns the warnings of a command that succeeds, as one line.
pub fn run(command: &mut Command, input: &str) -> Result<String> {
    let program = command.get_program().display().to_string();
    let started =
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn();
    let ended = started.and_then(|mut child| {
        // A command that fails at once has closed the pipe, and its own error message says more.
        let _ = child.stdin.take().map(|mut pipe| pipe.write_all(input.as_bytes()));
        child.wait_with_output()
    });
    let cause = match ended {
        Ok(ended) if ended.status.success() => return Ok(one_line(&ended.stderr)),
        Ok(ended) if ended.stderr.trim_ascii().is_empty() => {
            format!("{command:?} failed without saying why ({})", ended.status)
        }
        Ok(ended) => one_line(&ended.stderr),
        Err(cause) => format!("cannot run {program}: {cause}"),
    };
    let advice = if is_refused_by_sudo(command) {
        "; davfs2 needs root, so without sudo, use `vofs cp` or the web page"
    } else {
        ""
    };
    Err(Kind::Conflict.because(format_args!("{cause}{advice}")))
}

fn one_line(text: &[u8]) -> String {
    String::from_utf8_lossy(text).split_whitespace().collect::<Vec<_>>().join(" ")
}
