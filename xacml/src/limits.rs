//! The limits that keep any input from exhausting the stack, memory or time.

/// The most bytes in a policy or a request.
pub const DOCUMENT_BYTES: usize = 1 << 20;

/// The deepest nesting of elements, and of an expression with its variables expanded. Loading and
/// evaluating recurse once per level.
pub const DEPTH: usize = 64;

/// The most XML attributes on one element, and the most namespace declarations in scope at one
/// element. The XML parser takes quadratic time in both.
pub const XML_ATTRIBUTES: usize = 64;

/// The most expressions in a policy, with every variable reference expanded.
pub const EXPRESSIONS: usize = 100_000;

/// The most bytes in the text of one regular expression.
pub const PATTERN_BYTES: usize = 4096;

/// The most bytes in one compiled regular expression.
pub const COMPILED_PATTERN_BYTES: usize = 1 << 20;

/// The most bytes in all the compiled regular expressions of a policy together.
pub const COMPILED_PATTERNS_BYTES: usize = 16 << 20;

/// The most steps in one evaluation. Comparing or copying one value, or 16 bytes, is about one
/// step.
pub const STEPS: usize = 1_000_000;
