//! Prints results and messages. Names come from other members, so control characters are escaped
//! before they reach the terminal.

use std::{
    io::{IsTerminal, Write},
    sync::mpsc,
    time::Duration,
};

use jiff::{Timestamp, tz::TimeZone};

use crate::{
    api::types::Notes,
    error::{Kind, Result},
};

fn is_control_or_bidi(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

pub fn escape_controls(text: &str) -> String {
    text.chars()
        .map(|c| if is_control_or_bidi(c) { c.escape_default().to_string() } else { c.into() })
        .collect()
}

/// Prints results in one write. A closed pipe does not fail the command.
pub fn lines<S: AsRef<str>>(lines: impl IntoIterator<Item = S>) {
    let text: String =
        lines.into_iter().map(|line| escape_controls(line.as_ref()) + "\n").collect();
    raw(&text);
}

/// Prints text unescaped. Use this only for text that no other member controls.
pub fn raw(text: &str) {
    let mut out = std::io::stdout().lock();
    let _ = out.write_all(text.as_bytes()).and_then(|()| out.flush());
}

pub fn json(value: &impl serde::Serialize) {
    // JSON itself allows some control characters unescaped.
    let escape = |c: char| {
        if is_control_or_bidi(c) && c != '\n' {
            format!("\\u{:04x}", u32::from(c))
        } else {
            c.into()
        }
    };
    let text = serde_json::to_string_pretty(value).unwrap_or_default() + "\n";
    raw(&text.chars().map(escape).collect::<String>());
}

pub fn stderr_lines<S: AsRef<str>>(lines: impl IntoIterator<Item = S>) {
    let text: String =
        lines.into_iter().map(|line| escape_controls(line.as_ref()) + "\n").collect();
    let _ = std::io::stderr().write_all(text.as_bytes());
}

/// Prints one line to standard error, even if the message has line breaks in it.
pub fn note(message: &str) {
    stderr_lines([format!("vofs: {message}")]);
}

/// Runs `work`, and meanwhile prints the result of `progress` at intervals.
pub fn with_progress<T>(
    progress: impl Fn() -> Option<String> + Send,
    work: impl FnOnce() -> T,
) -> T {
    let on_terminal = std::io::stderr().is_terminal();
    let (period, start, end) = if on_terminal { (250, "\r\x1b[K", "") } else { (5000, "", "\n") };
    let (finished, waiting) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while waiting.recv_timeout(Duration::from_millis(period))
                == Err(mpsc::RecvTimeoutError::Timeout)
            {
                if let Some(line) = progress() {
                    let _ = write!(std::io::stderr(), "{start}{}{end}", escape_controls(&line));
                }
            }
            let _ = write!(std::io::stderr(), "{start}");
        });
        let _finished = finished;
        work()
    })
}

pub fn notes(Notes { notes }: Notes) {
    for message in notes {
        note(&message);
    }
}

pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) {
    let rows: Vec<_> = [header.map(Into::into)]
        .into_iter()
        .chain(rows)
        .map(|row| row.map(|cell: String| escape_controls(&cell)))
        .collect();
    let widths: [usize; N] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: Vec<_> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        cells.join("  ").trim_end().to_owned()
    };
    lines(rows.iter().map(line));
}

pub fn joined<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// Formats a time in the user's time zone.
pub fn time(time: Timestamp) -> String {
    TimeZone::system().to_datetime(time).strftime("%Y-%m-%d %H:%M:%S").to_string()
}

/// Prints why parts of a result are missing, and fails with `summary` if any are.
pub fn gaps(mut gaps: Vec<String>, summary: &str) -> Result<()> {
    let last = gaps.pop();
    for gap in &gaps {
        note(gap);
    }
    last.map_or(Ok(()), |gap| Err(Kind::Unavailable.because(gap).about(summary)))
}
