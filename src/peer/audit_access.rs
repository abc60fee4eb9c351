//! Decides who may read this peer's audit log, and how much of it.

use std::sync::Arc;

use serde_json::Value;
use voms::{Right, VoPath};

use crate::{
    audit::{Audit, AuditPage, AuditQuery},
    auth::is_admin,
    error::{Error, Kind, Result, blocking},
    files::Files,
    pep::{Pep, Subject},
};

pub struct AuditAccess {
    pub log: Arc<Audit>,
    pub(super) pep: Arc<Pep>,
    pub(super) files: Arc<Files>,
}

impl AuditAccess {
    /// Only admins read the log. An admin has no right to other users' files, so an event keeps its
    /// path only if the admin may list that path.
    pub async fn read(&self, subject: &Arc<Subject>, query: AuditQuery) -> Result<AuditPage> {
        if !is_admin(&self.pep, subject) {
            return Err(Kind::Denied.because(format_args!(
                "{} is not an admin, and only admins read the audit log",
                subject.user
            )));
        }
        let log = self.log.clone();
        let failed = |cause| Error::of_own_io(&cause, "cannot read the audit log");
        let mut page = blocking(move || log.read(query).map_err(failed)).await?;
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
