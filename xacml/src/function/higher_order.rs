//! The functions that apply another function across bags.

use super::{BOOLEAN, Function, Type, short_name};

#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub enum Quantifier {
    Any,
    All,
}

#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub enum HigherOrder {
    /// Over the one bag among the arguments.
    Over(Quantifier),
    /// Over every combination of the arguments' values.
    AnyOfAny,
    /// Over the first bag, and for each of its values over the second.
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

    /// The type of the result, or what is wrong with the arguments.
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
            _ => function.check_predicate().map(|()| BOOLEAN),
        }
    }
}
