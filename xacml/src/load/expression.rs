//! Loads expressions and checks their types.

use std::sync::Arc;

use super::Loader;
use crate::ErrorKind::{self, Limit, Malformed};
use crate::function::{Function, HigherOrder, Op, Pattern, Type};
use crate::tree::Expr;
use crate::xml::Element;
use crate::{DataType, Designator, Error, Value, limits};

pub struct TypedExpr {
    pub expr: Expr,
    pub ty: Type,
    /// The number of levels in this expression, with its variables expanded.
    pub height: usize,
}

struct Arguments {
    exprs: Vec<Expr>,
    types: Vec<Type>,
    height: usize,
}

impl<'a> Loader<'a> {
    /// `depth` is the number of expressions and variable references that enclose this one.
    pub(super) fn expression(
        &mut self,
        element: Element<'a>,
        depth: usize,
    ) -> Result<TypedExpr, Error> {
        self.count_expressions(element, 1, depth + 1)?;
        match element.name() {
            "AttributeValue" => literal(element),
            "AttributeDesignator" => self.designator(element),
            "VariableReference" => self.reference(element, depth),
            "Apply" => self.apply(element, depth),
            _ => Err(element.unexpected()),
        }
    }

    /// Adds `expressions` to the policy's total, and checks the limits on that total and on
    /// nesting. `levels` is the depth of the deepest of them.
    pub(super) fn count_expressions(
        &mut self,
        element: Element<'a>,
        expressions: usize,
        levels: usize,
    ) -> Result<(), Error> {
        self.expressions += expressions;
        let excess = if self.expressions > limits::EXPRESSIONS {
            format!("the policy has more than {} expressions", limits::EXPRESSIONS)
        } else if levels > limits::DEPTH {
            format!("an expression is nested more than {} deep", limits::DEPTH)
        } else {
            return Ok(());
        };
        Err(element.error(Limit, format!("with its variables expanded, {excess}")))
    }

    fn designator(&mut self, element: Element<'a>) -> Result<TypedExpr, Error> {
        element.allow_attributes(&[
            "Category",
            "AttributeId",
            "DataType",
            "Issuer",
            "MustBePresent",
        ])?;
        element.no_children()?;
        let flag = element.attribute("MustBePresent").unwrap_or("false");
        let Some(Value::Boolean(must_be_present)) = Value::parse(DataType::Boolean, flag) else {
            let message = format!("MustBePresent must be true or false, not {flag:?}");
            return Err(element.error(Malformed, message));
        };
        let designator = Designator {
            category: element.required_attribute("Category")?.to_owned(),
            id: element.required_attribute("AttributeId")?.to_owned(),
            data_type: element.data_type()?,
            issuer: element.attribute("Issuer").map(str::to_owned),
            must_be_present,
        };
        let ty = Type::Bag(designator.data_type);
        let shared = self.designators.get(&designator).cloned();
        let shared = shared.unwrap_or_else(|| Arc::new(designator));
        self.designators.insert(Arc::clone(&shared));
        Ok(TypedExpr { expr: Expr::Designator(shared), ty, height: 1 })
    }

    fn apply(&mut self, element: Element<'a>, depth: usize) -> Result<TypedExpr, Error> {
        element.allow_attributes(&["FunctionId"])?;
        let id = element.required_attribute("FunctionId")?;
        let kind = HigherOrder::resolve(id);
        let children = element.children()?;
        let (named_by, operands) = match children.split_first() {
            _ if kind.is_none() => (element, &children[..]),
            Some((first, rest)) if first.name() == "Function" => {
                first.no_children()?;
                (*first, rest)
            }
            _ => {
                return Err(element.error(
                    ErrorKind::Type,
                    format!("{id} needs a <Function> as its first argument"),
                ));
            }
        };
        let mut function = Box::new(function(named_by, "FunctionId")?);
        let Arguments { exprs, types, height } = self.arguments(operands, depth + 1)?;
        let type_error = |why: String| element.error(ErrorKind::Type, why);
        let ty = match kind {
            Some(kind) => {
                kind.check(&function, &types).map_err(|why| type_error(format!("{id}: {why}")))?
            }
            None => {
                function.check(&types).map_err(type_error)?;
                function.returns
            }
        };
        self.compile_pattern(element, &mut function, exprs.first().and_then(Expr::literal))?;
        let expr = match kind {
            Some(kind) => Expr::HigherOrder(kind, function, exprs),
            None => Expr::Apply(function, exprs),
        };
        Ok(TypedExpr { expr, ty, height: height + 1 })
    }

    fn arguments(&mut self, elements: &[Element<'a>], depth: usize) -> Result<Arguments, Error> {
        let mut arguments = Arguments { exprs: Vec::new(), types: Vec::new(), height: 0 };
        for &element in elements {
            let typed = self.expression(element, depth)?;
            arguments.exprs.push(typed.expr);
            arguments.types.push(typed.ty);
            arguments.height = arguments.height.max(typed.height);
        }
        Ok(arguments)
    }

    /// If `function` matches a regular expression and its `first` argument is a literal, compiles
    /// that pattern now and stores it in `function`.
    pub(super) fn compile_pattern(
        &mut self,
        element: Element<'a>,
        function: &mut Function,
        first: Option<&Value>,
    ) -> Result<(), Error> {
        let (Op::Regexp(slot), Some(Value::String(source))) = (&mut function.op, first) else {
            return Ok(());
        };
        let pattern = Pattern::compile(source).map_err(|why| {
            element.error(
                Malformed,
                format!("cannot compile the regular expression ({why}): {source}"),
            )
        })?;
        self.pattern_bytes += pattern.bytes();
        let limit = limits::COMPILED_PATTERNS_BYTES;
        if self.pattern_bytes > limit {
            let message = format!("the regular expressions compile to more than {limit} bytes");
            return Err(element.error(Limit, message));
        }
        *slot = Some(pattern);
        Ok(())
    }
}

fn literal(element: Element<'_>) -> Result<TypedExpr, Error> {
    let data_type = element.data_type()?;
    let expr = Expr::Literal(element.value(data_type)?);
    Ok(TypedExpr { expr, ty: Type::One(data_type), height: 1 })
}

pub fn function(element: Element<'_>, attribute: &str) -> Result<Function, Error> {
    let id = element.required_attribute(attribute)?;
    Function::resolve(id).ok_or_else(|| element.unsupported("function", id))
}
