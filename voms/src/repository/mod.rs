//! The policy repository. It holds the default policy, one XACML policy for each ACL entry, and the
//! custom policies that admins add. It is indexed so that a decision reads only the policies that
//! can apply.

pub mod attribute;
mod render;

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, LazyLock, OnceLock},
};

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use xacml::Policy;

use crate::{AclEntry, ErrorKind::Invalid, Result, UserName, VoPath, Who, sha256};

/// The text of the built-in policy, which is evaluated first and which no admin can change.
pub const DEFAULT_XML: &str = include_str!("../../../policies/default.xml");
/// The name under which the default policy is listed.
pub const DEFAULT_NAME: &str = "default";

pub static DEFAULT: LazyLock<Policy> =
    LazyLock::new(|| Policy::parse(DEFAULT_XML).expect("the built-in policy is valid"));

/// An ACL entry and its XACML policy, which is compiled on first use.
#[derive(Debug)]
pub struct AclPolicy {
    pub entry: AclEntry,
    compiled: OnceLock<Result<Policy, String>>,
}

impl AclPolicy {
    pub fn name(&self) -> String {
        format!("acl-{}", HEXLOWER.encode(&sha256(self.entry.key().as_bytes())[..12]))
    }

    pub fn xml(&self) -> String {
        render::policy(&self.name(), &self.entry)
    }

    pub fn policy(&self) -> Result<&Policy, &str> {
        let compile = || Policy::parse(&self.xml()).map_err(|cause| cause.to_string());
        self.compiled.get_or_init(compile).as_ref().map_err(String::as_str)
    }
}

/// The name and the text of a custom policy, as an admin gave them.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PolicySource {
    pub name: String,
    pub xml: String,
}

/// A custom policy that has been compiled successfully.
#[derive(Debug)]
pub struct CustomPolicy {
    pub source: PolicySource,
    pub policy: Policy,
}

impl CustomPolicy {
    pub(crate) fn compile(source: PolicySource) -> Result<Self> {
        let policy = Policy::parse(&source.xml).map_err(|cause| {
            Invalid.because(format!("the policy {} is refused: {cause}", source.name))
        })?;
        Ok(Self { source, policy })
    }
}

type FolderAcl = HashMap<Who, Vec<Arc<AclPolicy>>>;

#[derive(Debug, Clone, Default)]
pub struct Repository {
    acls: Arc<BTreeMap<VoPath, Arc<FolderAcl>>>,
    /// Each folder that has an entry with [`AclEntry::reserved_at`] set, and the user in that
    /// field.
    reserved: Arc<HashMap<VoPath, UserName>>,
    custom: BTreeMap<String, Arc<CustomPolicy>>,
}

impl Repository {
    pub(crate) fn set_entry(
        &mut self,
        folder: VoPath,
        who: Who,
        key: &str,
        entry: Option<AclEntry>,
    ) {
        let acls = Arc::make_mut(&mut self.acls);
        let acl = Arc::make_mut(acls.entry(folder.clone()).or_default());
        let policies = acl.entry(who.clone()).or_default();
        let is_reserved = |policy: &Arc<AclPolicy>| policy.entry.reserved_at.is_some();
        let was_reserved = policies.iter().any(is_reserved);
        policies.retain(|old| old.entry.key() != key);
        if let Some(entry) = entry {
            policies.push(AclPolicy { entry, compiled: OnceLock::new() }.into());
        }
        let touches_reserved = was_reserved || policies.iter().any(is_reserved);
        if policies.is_empty() {
            acl.remove(&who);
        }
        if touches_reserved {
            let owner =
                acl.values().flatten().filter_map(|policy| policy.entry.reserved_at.clone()).min();
            let reserved = Arc::make_mut(&mut self.reserved);
            reserved.remove(&folder);
            if let Some(owner) = owner {
                reserved.insert(folder.clone(), owner);
            }
        }
        if acl.is_empty() {
            acls.remove(&folder);
        }
    }

    pub(crate) fn set_custom(&mut self, name: &str, policy: Option<CustomPolicy>) {
        self.custom.remove(name);
        if let Some(policy) = policy {
            self.custom.insert(name.into(), policy.into());
        }
    }

    /// The entries at or above `path` that name one of `subjects`.
    pub fn applying<'a: 'q, 'q>(
        &'a self,
        path: &'q VoPath,
        subjects: &'q [Who],
    ) -> impl Iterator<Item = &'a Arc<AclPolicy>> {
        let acls = path.ancestor_keys().filter_map(|key| self.acls.get(key));
        acls.flat_map(|acl| subjects.iter().filter_map(|who| acl.get(who)).flatten())
    }

    /// Finds the first of `keys` that is a reserved folder. Returns the folder, and the user whose
    /// peer has it.
    pub fn reservation<'k>(
        &self,
        mut keys: impl Iterator<Item = &'k str>,
    ) -> Option<(&VoPath, &UserName)> {
        keys.find_map(|key| self.reserved.get_key_value(key))
    }

    /// The entries on exactly the folder with this key.
    pub fn on(&self, key: &str) -> impl Iterator<Item = &AclEntry> {
        self.acls.get(key).into_iter().flat_map(|acl| acl.values().flatten()).map(|p| &p.entry)
    }

    /// The entries for `who` on exactly `folder`.
    pub(crate) fn entries_for(
        &self,
        folder: &VoPath,
        who: &Who,
    ) -> impl Iterator<Item = &AclEntry> + use<'_> {
        self.acls.get(folder).and_then(|acl| acl.get(who)).into_iter().flatten().map(|p| &p.entry)
    }

    /// The entries on folders strictly below `path`.
    pub fn below(&self, path: &VoPath) -> impl Iterator<Item = &AclEntry> {
        self.acls
            .range::<str, _>(path.keys_below())
            .flat_map(|(_, acl)| acl.values().flatten())
            .map(|p| &p.entry)
    }

    pub fn acl_policies(&self) -> impl Iterator<Item = &Arc<AclPolicy>> {
        self.acls.values().flat_map(|acl| acl.values().flatten())
    }

    pub fn entries(&self) -> impl Iterator<Item = &AclEntry> {
        self.acl_policies().map(|policy| &policy.entry)
    }

    pub fn custom(&self) -> impl Iterator<Item = &Arc<CustomPolicy>> {
        self.custom.values()
    }

    /// The XACML text of the policy with this name, whether it is custom, the default or an ACL
    /// entry's.
    pub fn xml(&self, name: &str) -> Option<String> {
        match self.custom.get(name) {
            Some(custom) => Some(custom.source.xml.clone()),
            None if name == DEFAULT_NAME => Some(DEFAULT_XML.into()),
            None => self.acl_policies().find(|policy| policy.name() == name).map(|p| p.xml()),
        }
    }
}
