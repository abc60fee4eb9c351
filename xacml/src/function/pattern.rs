//! XPath regular expressions, run in time linear in the text.

use regex_automata::meta::{BuildError, Regex};
use regex_automata::nfa::thompson::WhichCaptures;
use regex_automata::util::syntax;

use crate::limits;

/// What a compiled pattern costs before it has any states.
const OVERHEAD_BYTES: usize = 4096;

/// The least that a Unicode category counts for. It is slow to look up even where it compiles to
/// nothing, as in `\w{0}`.
const CATEGORY_BYTES: usize = 4096;

/// The regex compiler recurses once per level.
const NESTING: u32 = 50;

#[derive(Debug)]
pub struct Pattern {
    regex: Regex,
    bytes: usize,
}

impl Pattern {
    pub fn compile(source: &str) -> Result<Pattern, String> {
        if source.len() > limits::PATTERN_BYTES {
            return Err(format!("longer than {} bytes", limits::PATTERN_BYTES));
        }
        let translated = translate(source)?;
        let categories = translated.matches(r"\p").count() + translated.matches(r"\P").count();
        if categories * CATEGORY_BYTES > limits::COMPILED_PATTERN_BYTES {
            return Err("too many Unicode categories".to_owned());
        }
        // Groups and the other engines need memory at match time that `bytes` would not count.
        let config = Regex::config()
            .nfa_size_limit(Some(limits::COMPILED_PATTERN_BYTES))
            .which_captures(WhichCaptures::Implicit)
            .hybrid(false)
            .backtrack(false);
        let syntax = syntax::Config::new().nest_limit(NESTING);
        let built = Regex::builder().configure(config).syntax(syntax).build(&translated);
        let regex = built.map_err(|error| describe(&error))?;
        let bytes = OVERHEAD_BYTES + regex.memory_usage().max(categories * CATEGORY_BYTES);
        Ok(Pattern { regex, bytes })
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Matching takes time in proportion to the text times the size of the pattern.
    pub fn steps(&self, text: &str) -> usize {
        (text.len() + 1).saturating_mul(self.bytes / 1024)
    }

    /// Anywhere in `text`, unless the pattern has `^` or `$`.
    pub fn is_match(&self, text: &str) -> bool {
        self.regex.is_match(text)
    }
}

fn describe(error: &BuildError) -> String {
    match (error.size_limit(), error.syntax_error()) {
        (Some(limit), _) => format!("larger than {limit} bytes when compiled"),
        // The lines before the last draw the translated pattern, which the author never wrote.
        (_, Some(syntax)) => {
            let report = syntax.to_string();
            report.lines().last().unwrap_or_default().trim_start_matches("error: ").to_owned()
        }
        _ => error.to_string(),
    }
}

/// Rewrites what the two dialects read differently, and refuses what only one of them has.
fn translate(source: &str) -> Result<String, String> {
    let mut out = String::new();
    let mut open_classes = 0_usize;
    let mut chars = source.chars();
    while let Some(c) = chars.next() {
        let (in_class, rest) = (open_classes > 0, chars.as_str());
        match c {
            '\\' => match chars.next().ok_or("ends in a backslash")? {
                'd' => out.push_str(r"\p{Nd}"),
                'D' => out.push_str(r"\P{Nd}"),
                's' => out.push_str(r"[ \t\n\r]"),
                'S' => out.push_str(r"[^ \t\n\r]"),
                'w' => out.push_str(r"[^\p{P}\p{Z}\p{C}]"),
                'W' => out.push_str(r"[\p{P}\p{Z}\p{C}]"),
                e if "nrtpP\\|.?*+(){}-[]^$/".contains(e) => out.extend(['\\', e]),
                e => return Err(format!("the escape \\{e} is not supported")),
            },
            '-' if in_class && rest.starts_with('[') => {
                chars.next();
                open_classes += 1;
                out.push_str("--[");
            }
            '-' if in_class && rest.starts_with('-') => out.push_str(r"\-"),
            '[' if in_class => return Err("[ inside a class must be escaped".to_owned()),
            '[' => {
                if rest.starts_with(']') || rest.starts_with("^]") {
                    return Err("a class is empty".to_owned());
                }
                open_classes += 1;
                out.push(c);
            }
            ']' if in_class => {
                open_classes -= 1;
                out.push(c);
            }
            '&' | '~' if in_class => out.extend(['\\', c]),
            '.' if !in_class => out.push_str(r"[^\n\r]"),
            '(' if !in_class && rest.starts_with('?') && !rest.starts_with("?:") => {
                return Err("flags, named groups and look-around are not supported".to_owned());
            }
            _ => out.push(c),
        }
    }
    Ok(out)
}
