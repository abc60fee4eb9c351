//! Resolves and type-checks the higher-order functions, which apply another function to the values
//! in bags.

use super::{BOOLEAN, Function, Type, short_name};

#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub enum Quantifier {
    Any,
    All,
}

#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub enum HigherOrder {
    /// `any-of` and `all-of`, which quantify over the one bag among their arguments.
    Over(Quantifier),
    /// `any-of-any`, which tries every combination of its arguments' values.
    AnyOfAny,
    /// `all-of-any`, `any-of-all` and `all-of-all`. The first quantifier is for the first bag, and
    /// the second for the second bag.
    Nested(Quantifier, Quantifier),
    Map,
}

impl HigherOrder {
    pub fn resolve(id: &str) -> Option<HigherOrder> {
        use Quantifier::{All, Any};
        Some(match short_name(id)? {
            "any-of" => HigherOrder::Over(Any),
            "all-of" => HigherOrder::Over(All),
            "any-of-any" => HigherOrder::AnyOfAny,
            "all-of-any" => HigherOrder::Nested(All, Any),
            "any-of-all" => HigherOrder::Nested(Any, All),
            "all-of-all" => HigherOrder::Nested(All, All),
            "map" => HigherOrder::Map,
            _ => return None,
        })
    }

    /// Type-checks a call. Returns the type of the result, or a message that says what is wrong.
    pub fn check(self, function: &Function, args: &[Type]) -> Result<Type, String> {
        let bags = args.iter().filter(|arg| arg.is_bag()).count();
        let (fits, wanted) = match self {
            HigherOrder::Over(_) | HigherOrder::Map => (bags == 1, "exactly one bag"),
            HigherOrder::AnyOfAny => (!args.is_empty(), "at least one argument"),
            HigherOrder::Nested(..) => (bags == 2 && args.len() == 2, "exactly two bags"),
        };
        if !fits {
            return Err(format!("needs {wanted} after its <Function>"));
        }
        function.check_members(args)?;
        match self {
            HigherOrder::Map => Ok(Type::Bag(function.returns.data_type())),
            _ => {
                function.check_predicate()?;
                Ok(BOOLEAN)
            }
        }
    }
}
