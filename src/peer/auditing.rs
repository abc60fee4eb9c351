//! Who may read this peer's audit log, and how much of it.

use std::sync::Arc;

use serde_json::Value;
use voms::{Right, VoPath};

use super::Peer;
use crate::{
    audit::{AuditPage, AuditQuery},
    error::{Error, Kind, Result, blocking},
    pep::Subject,
};

impl Peer {
    pub fn is_admin(&self, subject: &Subject) -> bool {
        let state = &self.replica.snapshot().state;
        subject.check_manages(state).is_ok()
            && state.user(&subject.user).is_some_and(|user| user.is_admin(self.clock.now()))
    }

    /// An admin has no right to others' files, so a write names its path only if they may list it.
    pub async fn read_audit(&self, subject: &Arc<Subject>, query: AuditQuery) -> Result<AuditPage> {
        if !self.is_admin(subject) {
            return Err(Kind::Denied.because(format_args!(
                "{} is not an admin, and only admins read the audit log",
                subject.user
            )));
        }
        let audit = self.audit.clone();
        let failed = |cause| Error::of_own_io(&cause, "cannot read the audit log");
        let mut page = blocking(move || audit.read(query).map_err(failed)).await?;
        let may_list = |path: &Value| {
            let path = path.as_str().and_then(|path| path.parse::<VoPath>().ok());
            path.is_some_and(|path| self.files.rights(subject, &path).has(Right::List))
        };
        for event in &mut page.events {
            event.retain(|field, value| {
                !matches!(field.as_str(), "path" | "from") || may_list(value)
            });
        }
        Ok(page)
    }
}
