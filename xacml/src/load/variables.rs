//! Variables. A definition is loaded once and shared, but evaluated at every reference, so each
//! reference counts against the limits as if the definition were written out in its place.

use std::collections::HashMap;
use std::sync::Arc;

use super::Loader;
use super::expression::Typed;
use crate::Error;
use crate::ErrorKind::Malformed;
use crate::function::Type;
use crate::tree::Expr;
use crate::xml::Element;

#[derive(Default)]
pub struct Variables<'a>(HashMap<&'a str, State<'a>>);

#[derive(Clone)]
enum State<'a> {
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
    /// Finds the definitions among a policy's children, since a reference may come first.
    pub fn declare(children: &[Element<'a>]) -> Result<Variables<'a>, Error> {
        let mut states = HashMap::new();
        for &child in children.iter().filter(|child| child.name() == "VariableDefinition") {
            let id = child.required("VariableId")?;
            if states.insert(id, State::Declared(child)).is_some() {
                return Err(child.error(Malformed, format!("variable {id} is defined twice")));
            }
        }
        Ok(Variables(states))
    }
}

impl<'a> Loader<'a> {
    pub(super) fn reference(&mut self, element: Element<'a>, depth: usize) -> Result<Typed, Error> {
        element.no_children()?;
        let Definition { expr, ty, height, expressions } = self.variable(element, depth + 1)?;
        self.count(element, expressions, depth + 1 + height)?;
        Ok(Typed { expr: Expr::Variable(expr), ty, height: height + 1 })
    }

    /// The definition of the variable that `element` names.
    pub(super) fn variable(
        &mut self,
        element: Element<'a>,
        depth: usize,
    ) -> Result<Definition, Error> {
        element.allow(&["VariableId"])?;
        let id = element.required("VariableId")?;
        let refuse = |why| Err(element.error(Malformed, format!("variable {id} {why}")));
        let source = match self.variables.0.get(id).cloned() {
            Some(State::Loaded(definition)) => return Ok(definition),
            Some(State::Declared(source)) => source,
            Some(State::Loading) => return refuse("is defined in terms of itself"),
            None => return refuse("is not defined in this <Policy>"),
        };
        self.variables.0.insert(id, State::Loading);
        let before = self.expressions;
        let Typed { expr, ty, height } = self.expression(source.only_child()?, depth)?;
        let expressions = std::mem::replace(&mut self.expressions, before) - before;
        let definition = Definition { expr: Arc::new(expr), ty, height, expressions };
        self.variables.0.insert(id, State::Loaded(definition.clone()));
        Ok(definition)
    }
}
