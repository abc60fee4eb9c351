//! An XACML 3.0 policy engine. It does no IO and reads no clock.
//!
//! [`Policy::parse`] resolves and type-checks everything it can, and refuses what the engine does
//! not implement, so a policy that loads means what the standard says it means.
//! [`Policy::evaluate`] cannot fail: errors become [`Decision::Indeterminate`].
//!
//! ```
//! use xacml::{Decision, Policy, Request};
//!
//! let policy = Policy::parse(
//!     r#"<Policy xmlns="urn:oasis:names:tc:xacml:3.0:core:schema:wd-17" PolicyId="closed"
//!          RuleCombiningAlgId="urn:oasis:names:tc:xacml:3.0:rule-combining-algorithm:deny-overrides">
//!          <Target/>
//!          <Rule RuleId="nobody" Effect="Deny"/>
//!        </Policy>"#,
//! )?;
//! assert_eq!(policy.evaluate(&Request::default()).decision, Decision::Deny);
//! # Ok::<(), xacml::Error>(())
//! ```

mod attributes;
mod error;
mod eval;
mod function;
pub mod ids;
pub mod limits;
mod load;
mod outcome;
mod policy;
mod request;
mod tree;
mod value;
mod xml;

pub use attributes::{Attributes, Designator};
pub use error::{Error, ErrorKind};
pub use outcome::{Advice, Assignment, Decision, Extended, Obligation, Outcome};
pub use policy::Policy;
pub use request::Request;
pub use value::{DataType, Moment, Rfc822Name, Value, X500Name};
