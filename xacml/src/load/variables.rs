//! Loads variable definitions and references.
//!
//! A definition is loaded once and shared, but it is evaluated again at every reference. So each
//! reference counts against the limits as if the definition were expanded in its place.

use std::collections::HashMap;
use std::sync::Arc;

use super::Loader;
use super::expression::TypedExpr;
use crate::Error;
use crate::ErrorKind::Malformed;
use crate::function::Type;
use crate::tree::Expr;
use crate::xml::Element;

#[derive(Default)]
pub struct Variables<'a>(HashMap<&'a str, LoadState<'a>>);

#[derive(Clone)]
enum LoadState<'a> {
    Declared(Element<'a>),
    Loading,
    Loaded(Definition),
}

#[derive(Clone)]
pub struct Definition {
    expr: Arc<Expr>,
    ty: Type,
    height: usize,
    expressions: usize,
}

impl<'a> Variables<'a> {
    /// Collects the definitions among a policy's children before any is loaded, because a reference
    /// may come before its definition.
    pub fn declare(children: &[Element<'a>]) -> Result<Variables<'a>, Error> {
        let mut states = HashMap::new();
        for &child in children.iter().filter(|child| child.name() == "VariableDefinition") {
            let id = child.required_attribute("VariableId")?;
            if states.insert(id, LoadState::Declared(child)).is_some() {
                return Err(child.error(Malformed, format!("variable {id} is defined twice")));
            }
        }
        Ok(Variables(states))
    }
}

impl<'a> Loader<'a> {
    pub(super) fn reference(
        &mut self,
        element: Element<'a>,
        depth: usize,
    ) -> Result<TypedExpr, Error> {
        element.no_children()?;
        let Definition { expr, ty, height, expressions } = self.variable(element, depth + 1)?;
        self.count_expressions(element, expressions, depth + 1 + height)?;
        Ok(TypedExpr { expr: Expr::Variable(expr), ty, height: height + 1 })
    }

    /// Returns the definition of the variable that `element` names, and loads it on first use.
    pub(super) fn variable(
        &mut self,
        element: Element<'a>,
        depth: usize,
    ) -> Result<Definition, Error> {
        element.allow_attributes(&["VariableId"])?;
        let id = element.required_attribute("VariableId")?;
        let refuse = |why| Err(element.error(Malformed, format!("variable {id} {why}")));
        let source = match self.variables.0.get(id).cloned() {
            Some(LoadState::Loaded(definition)) => return Ok(definition),
            Some(LoadState::Declared(source)) => source,
            Some(LoadState::Loading) => return refuse("is defined in terms of itself"),
            None => return refuse("is not defined in this <Policy>"),
        };
        self.variables.0.insert(id, LoadState::Loading);
        // The definition's expressions are counted at each reference, not here.
        let before = self.expressions;
        let TypedExpr { expr, ty, height } = self.expression(source.only_child()?, depth)?;
        let expressions = self.expressions - before;
        self.expressions = before;
        let definition = Definition { expr: Arc::new(expr), ty, height, expressions };
        self.variables.0.insert(id, LoadState::Loaded(definition.clone()));
        Ok(definition)
    }
}
