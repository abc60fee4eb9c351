//! [`Policy`], the entry point for loading and evaluating a policy.

use std::sync::Arc;

use crate::tree::Node;
use crate::{Attributes, Designator, Error, Outcome, eval, load};

/// A `<Policy>` or a `<PolicySet>`.
#[derive(Debug)]
pub struct Policy {
    pub(crate) id: String,
    pub(crate) root: Node,
    pub(crate) designators: Vec<Arc<Designator>>,
}

impl Policy {
    pub fn parse(xml: &str) -> Result<Policy, Error> {
        load::policy(xml)
    }

    /// The `PolicyId` or `PolicySetId`.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Decides one request. This allocates only for obligations, advice, computed strings and bags,
    /// and the cause of an Indeterminate.
    pub fn evaluate(&self, attributes: &dyn Attributes) -> Outcome {
        eval::evaluate(&self.root, attributes)
    }

    /// Lists every attribute that the policy can ask for, sorted and without duplicates.
    pub fn designators(&self) -> Vec<&Designator> {
        self.designators.iter().map(Arc::as_ref).collect()
    }
}
