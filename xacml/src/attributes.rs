//! The interface through which a policy looks up the attributes of a request.

use std::borrow::Cow;

use crate::{DataType, Value};

/// An `<AttributeDesignator>`, which selects a bag of values from the request.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Designator {
    pub category: String,
    pub id: String,
    pub data_type: DataType,
    /// If set, only values from this issuer are selected. Otherwise values from any issuer are.
    pub issuer: Option<String>,
    /// If true, an empty bag makes the designator Indeterminate. The engine enforces this, so
    /// [`Attributes::bag`] need not.
    pub must_be_present: bool,
}

/// A source of the attributes that a decision is based on.
pub trait Attributes {
    /// Returns the values that `designator` selects, which may be none. A value whose type is not
    /// the designator's makes the designator Indeterminate.
    fn bag(&self, designator: &Designator) -> Cow<'_, [Value]>;
}
