//! XPath regular expressions. They are translated to the syntax of `regex-automata`, which matches
//! in time linear in the text.

use regex_automata::meta::{BuildError, Regex};
use regex_automata::nfa::thompson::WhichCaptures;
use regex_automata::util::syntax;

use crate::limits;

/// The bytes counted for each compiled pattern, on top of the memory that its states use.
const OVERHEAD_BYTES: usize = 4096;

/// The minimum bytes counted for each Unicode category in a pattern. A category is slow to look up
/// even where it compiles to nothing, as in `\w{0}`.
const CATEGORY_BYTES: usize = 4096;

/// The deepest nesting in a pattern. The regex compiler recurses once per level.
const MAX_NESTING: u32 = 50;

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
        // Capture groups and the other regex engines are turned off, because they need memory at
        // match time that `bytes` would not count.
        let config = Regex::config()
            .nfa_size_limit(Some(limits::COMPILED_PATTERN_BYTES))
            .which_captures(WhichCaptures::Implicit)
            .hybrid(false)
            .backtrack(false);
        let syntax = syntax::Config::new().nest_limit(MAX_NESTING);
        let built = Regex::builder().configure(config).syntax(syntax).build(&translated);
        let regex = built.map_err(|error| describe(&error))?;
        let bytes = OVERHEAD_BYTES + regex.memory_usage().max(categories * CATEGORY_BYTES);
        Ok(Pattern { regex, bytes })
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The steps to charge for matching `text`. Matching takes time in proportion to the length of
    /// the text times the size of the pattern.
    pub fn steps(&self, text: &str) -> usize {
        (text.len() + 1).saturating_mul(self.bytes / 1024)
    }

    /// Whether the pattern matches anywhere in `text`. Only `^` and `$` anchor it.
    pub fn is_match(&self, text: &str) -> bool {
        self.regex.is_match(text)
    }
}

fn describe(error: &BuildError) -> String {
    match (error.size_limit(), error.syntax_error()) {
        (Some(limit), _) => format!("larger than {limit} bytes when compiled"),
        // Keep only the last line. The others quote the translated pattern, which the policy's
        // author never wrote.
        (_, Some(syntax)) => {
            let report = syntax.to_string();
            report.lines().last().unwrap_or_default().trim_start_matches("error: ").to_owned()
        }
        _ => error.to_string(),
    }
}

/// Translates an XPath pattern to the syntax of `regex-automata`. Constructs that mean different
/// things in the two are rewritten, and those that only one of them has are refused.
fn translate(source: &str) -> Result<String, String> {
    let mut out = String::new();
    let mut open_classes = 0_usize;
    let mut chars = source.chars();
    while let Some(c) = chars.next() {
        let in_class = open_classes > 0;
        let rest = chars.as_str();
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
            '[' if in_class => return Err("[ inside a character class must be escaped".to_owned()),
            '[' => {
                if rest.starts_with(']') || rest.starts_with("^]") {
                    return Err("a character class is empty".to_owned());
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
