//! The function library. Each function identifier is resolved to a signature and an operation once,
//! when the policy is loaded.

mod higher_order;
mod number;
mod pattern;
mod per_type;
mod temporal;
mod text;

use std::fmt;

pub use higher_order::{HigherOrder, Quantifier};
pub use pattern::Pattern;

use crate::{DataType, Value};

/// The static type of an expression.
#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub enum Type {
    One(DataType),
    Bag(DataType),
}

pub const BOOLEAN: Type = Type::One(DataType::Boolean);
const INTEGER: Type = Type::One(DataType::Integer);
const DOUBLE: Type = Type::One(DataType::Double);
const STRING: Type = Type::One(DataType::String);

impl Type {
    pub fn is_bag(self) -> bool {
        matches!(self, Type::Bag(_))
    }

    pub fn data_type(self) -> DataType {
        let (Type::One(data_type) | Type::Bag(data_type)) = self;
        data_type
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Type::One(data_type) => write!(f, "{data_type}"),
            Type::Bag(data_type) => write!(f, "bag of {data_type}"),
        }
    }
}

#[derive(Debug)]
pub struct Function {
    /// The last part of the identifier.
    pub name: String,
    params: Vec<Type>,
    /// If the function is variadic, the type of the arguments that follow `params`.
    rest: Option<Type>,
    pub returns: Type,
    pub op: Op,
}

#[derive(Debug)]
pub enum Op {
    /// A comparison that cannot fail. Nearly every `<Match>` is one.
    Test(fn(&Value, &Value) -> bool),
    /// A computation, which returns `None` if the result is undefined or out of range.
    Compute(fn(&[&Value]) -> Option<Value>),
    /// A regular expression match. It holds the compiled pattern if the pattern is a literal.
    Regexp(Option<Pattern>),
    Logic(Quantifier),
    NOf,
    Bag(BagOp),
}

#[derive(Copy, Clone, Debug)]
pub enum BagOp {
    OneAndOnly,
    Size,
    IsIn,
    Make,
    Intersection,
    Union,
    Overlaps,
    Subset,
    SetEquals,
}

impl Function {
    pub fn resolve(id: &str) -> Option<Function> {
        let name = short_name(id)?;
        let function = logic(name)
            .or_else(|| number::resolve(name))
            .or_else(|| text::resolve(name))
            .or_else(|| temporal::resolve(name))
            .or_else(|| per_type::resolve(name))?;
        Some(Function { name: name.to_owned(), ..function })
    }

    fn new(params: &[Type], returns: Type, op: Op) -> Function {
        Function { name: String::new(), params: params.to_vec(), rest: None, returns, op }
    }

    fn test(params: [Type; 2], test: fn(&Value, &Value) -> bool) -> Function {
        Function::new(&params, BOOLEAN, Op::Test(test))
    }

    fn compute(params: &[Type], returns: Type, f: fn(&[&Value]) -> Option<Value>) -> Function {
        Function::new(params, returns, Op::Compute(f))
    }

    fn variadic(self, rest: Type) -> Function {
        Function { rest: Some(rest), ..self }
    }

    /// Type-checks a call with arguments of these types. The error says what is wrong.
    pub fn check(&self, args: &[Type]) -> Result<(), String> {
        let name = &self.name;
        let wanted = self.params.len();
        let given = args.len();
        if given < wanted || (given > wanted && self.rest.is_none()) {
            let or_more = if self.rest.is_some() { " or more" } else { "" };
            return Err(format!("{name} takes {wanted}{or_more} argument(s), not {given}"));
        }
        let params = self.params.iter().chain(self.rest.iter().cycle());
        match (1..).zip(params.zip(args)).find(|(_, (param, arg))| param != arg) {
            Some((n, (param, arg))) => {
                Err(format!("argument {n} of {name} must be {param}, not {arg}"))
            }
            None => Ok(()),
        }
    }

    /// Like [`Function::check`], for a function that is applied to each value of a bag in turn.
    pub fn check_members(&self, args: &[Type]) -> Result<(), String> {
        if matches!(self.op, Op::Bag(_)) {
            return Err(format!("{} works on bags and cannot be applied to each value", self.name));
        }
        let members: Vec<_> = args.iter().map(|arg| Type::One(arg.data_type())).collect();
        self.check(&members)
    }

    pub fn check_predicate(&self) -> Result<(), String> {
        if self.returns == BOOLEAN {
            return Ok(());
        }
        Err(format!("{} must return boolean here, not {}", self.name, self.returns))
    }
}

/// Strips the prefix and the version from a function identifier. Any of the three versions is
/// accepted, because real policies mix them up and no name means different things in two versions.
fn short_name(id: &str) -> Option<&str> {
    let (version, name) = id.strip_prefix("urn:oasis:names:tc:xacml:")?.split_once(":function:")?;
    matches!(version, "1.0" | "2.0" | "3.0").then_some(name)
}

fn logic(name: &str) -> Option<Function> {
    Some(match name {
        "and" => Function::new(&[], BOOLEAN, Op::Logic(Quantifier::All)).variadic(BOOLEAN),
        "or" => Function::new(&[], BOOLEAN, Op::Logic(Quantifier::Any)).variadic(BOOLEAN),
        "n-of" => Function::new(&[INTEGER], BOOLEAN, Op::NOf).variadic(BOOLEAN),
        "not" => Function::compute(&[BOOLEAN], BOOLEAN, |args| match args {
            [Value::Boolean(b)] => Some(Value::Boolean(!b)),
            _ => None,
        }),
        _ => return None,
    })
}
