//! The real authority and PEP in one process with no network, and a clock that the caller sets.

use std::{cell::Cell, sync::Arc};

use jiff::Timestamp;
use tempfile::TempDir;
use tokio::sync::watch;
use vofs::{
    clock::Clock,
    namespace::{Tree, View},
    pep::{Pep, Question, Snapshot},
};
use voms::{
    Authority, Caller, Change, Edit, Enrolment, Grant, Host, Invitation, Lifetimes, Outcome,
    PeerId, PrivateKey, Rights, SetAcl, UserName, VoPath, VoState, Window,
};

pub struct MemoryVo {
    pub now: Cell<Timestamp>,
    pub pep: Arc<Pep>,
    /// The exposures that permits are checked against.
    pub tree: Arc<parking_lot::RwLock<Tree>>,
    /// The admin.
    pub ada: Caller,
    authority: Authority,
    snapshots: watch::Sender<Arc<Snapshot>>,
    _folder: TempDir,
}

impl Host for MemoryVo {
    fn now(&self) -> Timestamp {
        self.now.get()
    }

    fn state(&self) -> Arc<VoState> {
        self.pep.snapshot().state.clone()
    }

    fn publish(&self, edits: Vec<Edit>) -> voms::Result<()> {
        let generation = self.pep.snapshot().generation + 1;
        let mut state = VoState::clone(&self.state());
        for edit in edits.iter() {
            state.apply(&edit.key, edit.value.as_deref());
        }
        self.snapshots
            .send_replace(Snapshot { head: generation, generation, state: state.into() }.into());
        Ok(())
    }

    fn rights(&self, user: &UserName, path: &VoPath) -> Grant {
        self.pep.grant(user, path, self.now())
    }

    fn reserved_rights(&self, user: &UserName, path: &VoPath) -> voms::ReservedRights {
        self.pep.reserved_rights(user, path, self.now())
    }

    fn addresses(&self) -> Vec<String> {
        vec!["127.0.0.1:7443".into()]
    }
}

impl Default for MemoryVo {
    fn default() -> Self {
        Self::new()
    }
}

impl MemoryVo {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let now = Clock::system().now();
        let key = PrivateKey::generate().unwrap();
        let authority =
            Authority::create(folder.path().join("authority.json"), Lifetimes::default(), now)
                .unwrap();
        let (snapshots, receiver) = watch::channel(Arc::default());
        let tree = Arc::default();
        let ada =
            Caller { user: "ada".parse().unwrap(), peer: key.public().id(), credential: None };
        let vo = Self {
            now: now.into(),
            pep: Pep::new(receiver, Arc::clone(&tree)),
            tree,
            ada,
            authority,
            snapshots,
            _folder: folder,
        };
        vo.authority.found(&vo, vo.ada.user.clone(), &Enrolment::new(&key, Vec::new())).unwrap();
        vo
    }

    pub fn change(&self, caller: &Caller, change: Change) -> voms::Result<Outcome> {
        self.authority.change(self, caller, change)
    }

    pub fn invite(&self, user: &str, roles: &[&str]) -> Invitation {
        let invite = Change::Invite {
            user: user.parse().unwrap(),
            roles: roles.iter().map(|role| role.parse().unwrap()).collect(),
        };
        self.change(&self.ada, invite).unwrap().invitation.unwrap().reveal().parse().unwrap()
    }

    pub fn enrol(&self, key: &PrivateKey, invitation: &Invitation) -> voms::Result<PeerId> {
        let request = Enrolment::new(key, Vec::new()).with_invitation(invitation);
        self.authority.enrol(self, &request).map(|enrolled| enrolled.certificate.key.id())
    }

    pub fn join(&self, user: &str, roles: &[&str]) -> Caller {
        let peer = self.enrol(&PrivateKey::generate().unwrap(), &self.invite(user, roles)).unwrap();
        Caller { user: user.parse().unwrap(), peer, credential: None }
    }

    /// `entry` is `WHO RIGHTS`, with a minus before a negative one.
    pub fn set_acl(
        &self,
        caller: &Caller,
        folder: &str,
        entry: &str,
        window: Option<Window>,
    ) -> voms::Result<Outcome> {
        let (who, rights) = entry.trim_start_matches('-').split_once(' ').unwrap();
        let entries = vec![(who.parse().unwrap(), rights.parse().unwrap())];
        let negative = entry.starts_with('-');
        self.change(
            caller,
            Change::SetAcl(SetAcl { folder: folder.parse().unwrap(), entries, negative, window }),
        )
    }

    /// What the PEP, with its cache, lets `user` do with ada's files at that moment.
    pub fn rights_at(&self, user: &UserName, path: &VoPath, at: Timestamp) -> Rights {
        let snapshot = self.pep.snapshot();
        let question = Question {
            owner: Some(&self.ada.user),
            ..Question::about_path(&snapshot.state, user, path)
        };
        self.pep.rights(&snapshot, question, at)
    }

    pub fn view<T>(&self, tree: &Tree, look: impl FnOnce(&View<'_>) -> T) -> T {
        let snapshot = self.pep.snapshot();
        look(&View { tree, state: &snapshot.state, judge: &self.pep.judge(&snapshot) })
    }
}
