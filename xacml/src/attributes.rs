//! How a policy asks about a request.

use std::borrow::Cow;

use crate::{DataType, Value};

/// An `<AttributeDesignator>`: the name of a bag of values.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Designator {
    pub category: String,
    pub id: String,
    pub data_type: DataType,
    /// When set, only values from this issuer count. Otherwise those from any issuer do.
    pub issuer: Option<String>,
    /// Enforced by the engine: an empty bag is then Indeterminate.
    pub must_be_present: bool,
}

/// The facts a decision is made on.
pub trait Attributes {
    /// The designated values, or none. One of another type than the designator's makes the
    /// designator Indeterminate.
    fn bag(&self, designator: &Designator) -> Cow<'_, [Value]>;
}
