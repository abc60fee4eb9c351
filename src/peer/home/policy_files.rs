//! Keeps the policy repository on disk, one XACML file for each policy in force.
//!
//! The files hold exactly the text that the PDP evaluates. Only the signed log can change a policy,
//! so a file that was edited by hand is overwritten at the next start.

use std::{
    collections::{HashMap, HashSet},
    fs, io,
    path::PathBuf,
    sync::Arc,
};

use parking_lot::Mutex;
use voms::repository::{DEFAULT_NAME, DEFAULT_XML};

use crate::{
    error::{Error, Result, blocking},
    pep::Snapshot,
    state::Replica,
};

pub struct PolicyFiles {
    folder: PathBuf,
    replica: Arc<Replica>,
    written: Mutex<Option<WrittenFiles>>,
}

struct WrittenFiles {
    /// Keeps the policies allocated, so that no new policy can reuse one's address.
    snapshot: Arc<Snapshot>,
    /// Maps each policy's address in memory to its name. An unchanged policy keeps its address.
    names: HashMap<usize, String>,
}

impl PolicyFiles {
    pub fn new(folder: PathBuf, replica: Arc<Replica>) -> Self {
        Self { folder, replica, written: Mutex::new(None) }
    }

    pub async fn update(self: &Arc<Self>) -> Result<()> {
        let files = self.clone();
        blocking(move || {
            voms::file::create_dir(&files.folder)?;
            files.write().map_err(|cause| Error::of_own_io(&cause, files.folder.display()))
        })
        .await
    }

    fn write(&self) -> io::Result<()> {
        let mut written = self.written.lock();
        let snapshot = self.replica.snapshot();
        if written.as_ref().is_some_and(|written| Arc::ptr_eq(&written.snapshot, &snapshot)) {
            return Ok(());
        }
        let mut old = written.take();
        let mut names = HashMap::new();
        let file = |name: &str| self.folder.join(format!("{name}.xml"));
        let mut ensure_file = |address: usize, render: &dyn Fn() -> (String, String)| {
            let name = match old.as_mut().and_then(|old| old.names.remove(&address)) {
                Some(name) => name,
                None => {
                    let (name, xml) = render();
                    if !fs::read(file(&name)).is_ok_and(|found| found == xml.as_bytes()) {
                        fs::write(file(&name), xml)?;
                    }
                    name
                }
            };
            names.insert(address, name);
            io::Result::Ok(())
        };
        ensure_file(0, &|| (DEFAULT_NAME.into(), DEFAULT_XML.into()))?;
        for acl in snapshot.state.repository().acl_policies() {
            ensure_file(Arc::as_ptr(acl).addr(), &|| (acl.name(), acl.xml()))?;
        }
        for custom in snapshot.state.repository().custom() {
            ensure_file(Arc::as_ptr(custom).addr(), &|| {
                (custom.source.name.clone(), custom.source.xml.clone())
            })?;
        }

        let maybe_stale: Vec<String> = match old {
            Some(old) => old.names.into_values().collect(),
            None => {
                let found = fs::read_dir(&self.folder)?
                    .flatten()
                    .filter_map(|entry| entry.file_name().into_string().ok());
                found.filter_map(|name| name.strip_suffix(".xml").map(Into::into)).collect()
            }
        };
        let live: HashSet<_> = names.values().collect();
        for name in maybe_stale.iter().filter(|name| !live.contains(name)) {
            fs::remove_file(file(name))?;
        }
        *written = Some(WrittenFiles { snapshot, names });
        Ok(())
    }
}
