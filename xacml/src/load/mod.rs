//! Loads a [`Policy`] from XML. Anything that the loader does not understand is refused, because
//! skipping an element could turn a Deny into a Permit.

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
    let id = element.required_attribute(id)?.to_owned();
    Ok(Policy { id, root, designators: loader.designators.into_iter().collect() })
}

#[derive(Default)]
struct Loader<'a> {
    designators: BTreeSet<Arc<Designator>>,
    /// The variables of the `<Policy>` that is being loaded.
    variables: Variables<'a>,
    /// The number of expressions so far, with variables expanded.
    expressions: usize,
    pattern_bytes: usize,
}

/// The child elements of a policy set, policy or rule. Those that all three can have get a field
/// each, and the rest are in `others`.
#[derive(Default)]
struct Children<'a> {
    target: Option<Element<'a>>,
    obligations: Option<Element<'a>>,
    advice: Option<Element<'a>>,
    others: Vec<Element<'a>>,
}

impl<'a> Children<'a> {
    fn of(element: Element<'a>) -> Result<Children<'a>, Error> {
        let mut elements = Children::default();
        for child in element.children()? {
            match child.name() {
                "Target" => set_once(&mut elements.target, child)?,
                "ObligationExpressions" => set_once(&mut elements.obligations, child)?,
                "AdviceExpressions" => set_once(&mut elements.advice, child)?,
                _ => elements.others.push(child),
            }
        }
        Ok(elements)
    }
}

fn set_once<'a>(slot: &mut Option<Element<'a>>, element: Element<'a>) -> Result<(), Error> {
    match slot.replace(element) {
        Some(_) => Err(element.error(
            Malformed,
            format!("found a second <{}> where only one is allowed", element.name()),
        )),
        None => element.allow_attributes(&[]),
    }
}

impl<'a> Loader<'a> {
    fn policy_set(&mut self, element: Element<'a>) -> Result<Node, Error> {
        element.allow_attributes(&[
            "PolicySetId",
            "Version",
            "PolicyCombiningAlgId",
            "MaxDelegationDepth",
        ])?;
        element.required_attribute("PolicySetId")?;
        let algorithm = algorithm::for_policies(element)?;
        let elements = Children::of(element)?;
        let mut children = Vec::new();
        for &child in &elements.others {
            match child.name() {
                "PolicySet" => children.push(self.policy_set(child)?),
                "Policy" => children.push(self.policy(child)?),
                // This element only picks a version of XPath. It can be ignored, because everything
                // that uses XPath is refused.
                "PolicySetDefaults" => {
                    child.zero_or_more("XPathVersion")?;
                }
                _ => return Err(child.unexpected()),
            }
        }
        self.node(&elements, Body::Combine(algorithm, children))
    }

    fn policy(&mut self, element: Element<'a>) -> Result<Node, Error> {
        element.allow_attributes(&[
            "PolicyId",
            "Version",
            "RuleCombiningAlgId",
            "MaxDelegationDepth",
        ])?;
        element.required_attribute("PolicyId")?;
        let algorithm = algorithm::for_rules(element)?;
        let elements = Children::of(element)?;
        self.variables = Variables::declare(&elements.others)?;
        let mut rules = Vec::new();
        for &child in &elements.others {
            match child.name() {
                "Rule" => rules.push(self.rule(child)?),
                // Load a variable even if nothing refers to it, so that its errors are reported.
                "VariableDefinition" => {
                    self.variable(child, 0)?;
                }
                "PolicyDefaults" => {
                    child.zero_or_more("XPathVersion")?;
                }
                _ => return Err(child.unexpected()),
            }
        }
        let node = self.node(&elements, Body::Combine(algorithm, rules));
        self.variables = Variables::default();
        node
    }

    fn rule(&mut self, element: Element<'a>) -> Result<Node, Error> {
        element.allow_attributes(&["RuleId", "Effect"])?;
        element.required_attribute("RuleId")?;
        let effect = effect(element, "Effect")?;
        let elements = Children::of(element)?;
        let mut condition = None;
        for &child in &elements.others {
            match child.name() {
                "Condition" => set_once(&mut condition, child)?,
                _ => return Err(child.unexpected()),
            }
        }
        let condition = condition.map(|element| self.condition(element)).transpose()?;
        self.node(&elements, Body::Rule(effect, condition))
    }

    fn condition(&mut self, element: Element<'a>) -> Result<Expr, Error> {
        let typed = self.expression(element.only_child()?, 0)?;
        if typed.ty != BOOLEAN {
            let message = format!("<Condition> must be boolean, not {}", typed.ty);
            return Err(element.error(ErrorKind::Type, message));
        }
        Ok(typed.expr)
    }

    fn node(&mut self, elements: &Children<'a>, body: Body) -> Result<Node, Error> {
        let target = elements.target.map(|target| self.target(target)).transpose()?;
        let mut directives = Vec::new();
        if let Some(list) = elements.obligations {
            for element in list.one_or_more("ObligationExpression")? {
                directives.push(self.directive(element, ["ObligationId", "FulfillOn"], true)?);
            }
        }
        if let Some(list) = elements.advice {
            for element in list.one_or_more("AdviceExpression")? {
                directives.push(self.directive(element, ["AdviceId", "AppliesTo"], false)?);
            }
        }
        Ok(Node { target: target.unwrap_or_default(), body, directives })
    }

    fn target(&mut self, element: Element<'a>) -> Result<Target, Error> {
        let mut target = Target::new();
        for any_of in element.zero_or_more("AnyOf")? {
            let mut alternatives = Vec::new();
            for all_of in any_of.one_or_more("AllOf")? {
                let matches =
                    all_of.one_or_more("Match")?.into_iter().map(|m| self.match_element(m));
                alternatives.push(matches.collect::<Result<_, _>>()?);
            }
            target.push(alternatives);
        }
        Ok(target)
    }

    fn match_element(&mut self, element: Element<'a>) -> Result<Match, Error> {
        element.allow_attributes(&["MatchId"])?;
        let mut function = expression::function(element, "MatchId")?;
        let wrong_children = || {
            element.error(
                Malformed,
                "<Match> needs an <AttributeValue>, then an <AttributeDesignator>",
            )
        };
        let [first, second] = element.children()?[..] else {
            return Err(wrong_children());
        };
        let first = self.expression(first, 0)?.expr;
        let second = self.expression(second, 0)?.expr;
        let (Expr::Literal(literal), Expr::Designator(designator)) = (first, second) else {
            return Err(wrong_children());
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
        is_obligation: bool,
    ) -> Result<Directive, Error> {
        element.allow_attributes(&[id, on])?;
        let mut assignments = Vec::new();
        for child in element.zero_or_more("AttributeAssignmentExpression")? {
            child.allow_attributes(&["AttributeId", "Category", "Issuer"])?;
            assignments.push(AssignmentExpr {
                id: child.required_attribute("AttributeId")?.to_owned(),
                category: child.attribute("Category").map(str::to_owned),
                issuer: child.attribute("Issuer").map(str::to_owned),
                expr: self.expression(child.only_child()?, 0)?.expr,
            });
        }
        let id = element.required_attribute(id)?.to_owned();
        Ok(Directive { id, is_obligation, on: effect(element, on)?, assignments })
    }
}

fn effect(element: Element<'_>, name: &str) -> Result<Effect, Error> {
    match element.required_attribute(name)? {
        "Permit" => Ok(Effect::Permit),
        "Deny" => Ok(Effect::Deny),
        other => {
            Err(element.error(Malformed, format!("{name} must be Permit or Deny, not {other:?}")))
        }
    }
}
