//! The bounds that keep any input from exhausting the stack, memory or time.

/// Bytes in a policy or a request.
pub const DOCUMENT_BYTES: usize = 1 << 20;

/// Levels of elements, and levels of an expression with its variables written out.
/// Loading and evaluating recurse once per level.
pub const DEPTH: usize = 64;

/// XML attributes on one element, and namespace declarations in scope at one element.
/// The XML parser is quadratic in both.
pub const XML_ATTRIBUTES: usize = 64;

/// Expressions in a policy with every variable reference written out.
pub const EXPRESSIONS: usize = 100_000;

/// Bytes in the text of one regular expression.
pub const PATTERN_BYTES: usize = 4096;

/// Bytes in one compiled regular expression.
pub const COMPILED_PATTERN_BYTES: usize = 1 << 20;

/// Bytes in all the compiled regular expressions of a policy.
pub const COMPILED_PATTERNS_BYTES: usize = 16 << 20;

/// Work in one evaluation. A step is about one value, or 16 bytes, compared or copied.
pub const STEPS: usize = 1_000_000;
