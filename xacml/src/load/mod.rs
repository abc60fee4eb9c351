//! From XML to a [`Policy`]. Whatever is not understood is refused: skipping an element could
//! turn a Deny into a Permit.

mod algorithm;
mod expression;
mod variables;

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::ErrorKind::{self, Malformed};
use crate::function::{BOOLEAN, Type};
use crate::tree::{AssignmentExpr, Body, Directive, Effect, Expr, Match, Node, Target};
use crate::xml::{self, Element};
use crate::{Designator, Error, Policy};
use variables::Variables;

pub fn policy(xml: &str) -> Result<Policy, Error> {
    let document = xml::parse(xml)?;
    let element = Element::new(document.root_element())?;
    let mut loader = Loader::default();
    let (id, root) = match element.name() {
        "Policy" => ("PolicyId", loader.policy(element)?),
        "PolicySet" => ("PolicySetId", loader.policy_set(element)?),
        other => {
            let message = format!("expected <Policy> or <PolicySet>, found <{other}>");
            return Err(element.error(Malformed, message));
        }
    };
    let id = element.required(id)?.to_owned();
    Ok(Policy { id, root, designators: loader.designators.into_iter().collect() })
}

#[derive(Default)]
struct Loader<'a> {
    designators: BTreeSet<Arc<Designator>>,
    /// Those of the `<Policy>` being read.
    variables: Variables<'a>,
    /// How many expressions there are so far, with variables written out.
    expressions: usize,
    pattern_bytes: usize,
}

/// The children that policy sets, policies and rules all have, and the others.
#[derive(Default)]
struct Parts<'a> {
    target: Option<Element<'a>>,
    obligations: Option<Element<'a>>,
    advice: Option<Element<'a>>,
    others: Vec<Element<'a>>,
}

impl<'a> Parts<'a> {
    fn of(element: Element<'a>) -> Result<Parts<'a>, Error> {
        let mut parts = Parts::default();
        for child in element.children()? {
            match child.name() {
                "Target" => set_once(&mut parts.target, child)?,
                "ObligationExpressions" => set_once(&mut parts.obligations, child)?,
                "AdviceExpressions" => set_once(&mut parts.advice, child)?,
                _ => parts.others.push(child),
            }
        }
        Ok(parts)
    }
}

fn set_once<'a>(slot: &mut Option<Element<'a>>, element: Element<'a>) -> Result<(), Error> {
    match slot.replace(element) {
        Some(_) => Err(element.error(Malformed, format!("a second <{}>", element.name()))),
        None => element.allow(&[]),
    }
}

impl<'a> Loader<'a> {
    fn policy_set(&mut self, element: Element<'a>) -> Result<Node, Error> {
        element.allow(&["PolicySetId", "Version", "PolicyCombiningAlgId", "MaxDelegationDepth"])?;
        element.required("PolicySetId")?;
        let algorithm = algorithm::for_policies(element)?;
        let parts = Parts::of(element)?;
        let mut children = Vec::new();
        for &child in &parts.others {
            match child.name() {
                "PolicySet" => children.push(self.policy_set(child)?),
                "Policy" => children.push(self.policy(child)?),
                // It only picks a version of XPath, and whatever uses XPath is refused.
                "PolicySetDefaults" => {
                    child.all("XPathVersion")?;
                }
                _ => return Err(child.unexpected()),
            }
        }
        self.node(&parts, Body::Combine(algorithm, children))
    }

    fn policy(&mut self, element: Element<'a>) -> Result<Node, Error> {
        element.allow(&["PolicyId", "Version", "RuleCombiningAlgId", "MaxDelegationDepth"])?;
        element.required("PolicyId")?;
        let algorithm = algorithm::for_rules(element)?;
        let parts = Parts::of(element)?;
        self.variables = Variables::declare(&parts.others)?;
        let mut rules = Vec::new();
        for &child in &parts.others {
            match child.name() {
                "Rule" => rules.push(self.rule(child)?),
                // Loaded even when nothing refers to it, so that its errors are reported.
                "VariableDefinition" => {
                    self.variable(child, 0)?;
                }
                "PolicyDefaults" => {
                    child.all("XPathVersion")?;
                }
                _ => return Err(child.unexpected()),
            }
        }
        let node = self.node(&parts, Body::Combine(algorithm, rules));
        self.variables = Variables::default();
        node
    }

    fn rule(&mut self, element: Element<'a>) -> Result<Node, Error> {
        element.allow(&["RuleId", "Effect"])?;
        element.required("RuleId")?;
        let effect = effect(element, "Effect")?;
        let parts = Parts::of(element)?;
        let mut condition = None;
        for &child in &parts.others {
            match child.name() {
                "Condition" => set_once(&mut condition, child)?,
                _ => return Err(child.unexpected()),
            }
        }
        let condition = condition.map(|element| self.condition(element)).transpose()?;
        self.node(&parts, Body::Rule(effect, condition))
    }

    fn condition(&mut self, element: Element<'a>) -> Result<Expr, Error> {
        let typed = self.expression(element.only_child()?, 0)?;
        if typed.ty != BOOLEAN {
            let message = format!("<Condition> must be boolean, not {}", typed.ty);
            return Err(element.error(ErrorKind::Type, message));
        }
        Ok(typed.expr)
    }

    fn node(&mut self, parts: &Parts<'a>, body: Body) -> Result<Node, Error> {
        let target = parts.target.map(|target| self.target(target)).transpose()?;
        let mut directives = Vec::new();
        if let Some(list) = parts.obligations {
            for element in list.some("ObligationExpression")? {
                directives.push(self.directive(element, ["ObligationId", "FulfillOn"], true)?);
            }
        }
        if let Some(list) = parts.advice {
            for element in list.some("AdviceExpression")? {
                directives.push(self.directive(element, ["AdviceId", "AppliesTo"], false)?);
            }
        }
        Ok(Node { target: target.unwrap_or_default(), body, directives })
    }

    fn target(&mut self, element: Element<'a>) -> Result<Target, Error> {
        let mut target = Target::new();
        for any_of in element.all("AnyOf")? {
            let mut alternatives = Vec::new();
            for all_of in any_of.some("AllOf")? {
                let matches = all_of.some("Match")?.into_iter().map(|m| self.one_match(m));
                alternatives.push(matches.collect::<Result<_, _>>()?);
            }
            target.push(alternatives);
        }
        Ok(target)
    }

    fn one_match(&mut self, element: Element<'a>) -> Result<Match, Error> {
        element.allow(&["MatchId"])?;
        let mut function = expression::function(element, "MatchId")?;
        let shape = || {
            element.error(
                Malformed,
                "<Match> needs an <AttributeValue>, then an <AttributeDesignator>",
            )
        };
        let [first, second] = element.children()?[..] else {
            return Err(shape());
        };
        let (Expr::Literal(literal), Expr::Designator(designator)) =
            (self.expression(first, 0)?.expr, self.expression(second, 0)?.expr)
        else {
            return Err(shape());
        };
        function
            .check_members(&[Type::One(literal.data_type()), Type::Bag(designator.data_type)])
            .and_then(|()| function.check_predicate())
            .map_err(|why| element.error(ErrorKind::Type, why))?;
        self.compile_pattern(element, &mut function, Some(&literal))?;
        Ok(Match { function, literal, designator })
    }

    fn directive(
        &mut self,
        element: Element<'a>,
        [id, on]: [&str; 2],
        binding: bool,
    ) -> Result<Directive, Error> {
        element.allow(&[id, on])?;
        let mut assignments = Vec::new();
        for child in element.all("AttributeAssignmentExpression")? {
            child.allow(&["AttributeId", "Category", "Issuer"])?;
            assignments.push(AssignmentExpr {
                id: child.required("AttributeId")?.to_owned(),
                category: child.optional("Category").map(str::to_owned),
                issuer: child.optional("Issuer").map(str::to_owned),
                expr: self.expression(child.only_child()?, 0)?.expr,
            });
        }
        let id = element.required(id)?.to_owned();
        Ok(Directive { id, binding, on: effect(element, on)?, assignments })
    }
}

fn effect(element: Element<'_>, name: &str) -> Result<Effect, Error> {
    match element.required(name)? {
        "Permit" => Ok(Effect::Permit),
        "Deny" => Ok(Effect::Deny),
        other => {
            Err(element.error(Malformed, format!("{name} must be Permit or Deny, not {other:?}")))
        }
    }
}
