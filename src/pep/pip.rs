//! The policy information point: the attributes of one question, taken from the VO state.

use std::{
    borrow::Cow,
    cell::{Cell, RefCell},
    ops::Range,
    sync::LazyLock,
};

use jiff::{
    SignedDuration, Timestamp,
    civil::DateTime,
    tz::{Offset, TimeZone},
};
use voms::{
    Days, Right, Serial, User, UserName, VoPath, VoState, Who,
    repository::attribute::{Attribute, path_value},
};
use xacml::{Attributes, Designator, Value};

/// An access request, without the action: which user, on which path.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Question<'a> {
    pub user: &'a UserName,
    pub path: &'a VoPath,
    /// The user who exposes the file. `None` when the question is about the path alone.
    pub owner: Option<&'a UserName>,
    pub claim: Option<Serial>,
}

impl<'a> Question<'a> {
    pub fn about_path(state: &VoState, user: &'a UserName, path: &'a VoPath) -> Self {
        Self { user, path, owner: None, claim: state.claim_over(path).map(|claim| claim.id) }
    }
}

static ACTIONS: LazyLock<[[Value; 1]; 7]> =
    LazyLock::new(|| Right::ALL.map(|right| [text(right.action())]));

pub(super) struct Pip<'a> {
    /// The user and each of their roles.
    pub subjects: Vec<Who>,
    pub action: Cell<Right>,
    user: &'a User,
    /// `now` in whole seconds, as policies see it. A decision that read the clock is valid only for
    /// that second.
    second: Timestamp,
    now: Timestamp,
    pub read_clock: Cell<bool>,
    zone: RefCell<Option<(String, DateTime)>>,
    name: [Value; 1],
    roles: Vec<Value>,
    folders: Vec<Value>,
    owner: Option<Value>,
    claim: Option<Value>,
    holder: Option<Value>,
}

fn text(value: impl Into<String>) -> Value {
    Value::String(value.into())
}

impl<'a> Pip<'a> {
    pub fn new(state: &VoState, user: &'a User, question: Question<'_>, now: Timestamp) -> Self {
        let roles = || user.roles_at(now);
        let claim =
            state.claim_over(question.path).filter(|claim| Some(claim.id) == question.claim);
        Self {
            subjects: roles().map(Who::Role).chain([Who::User(user.name.clone())]).collect(),
            action: Cell::new(Right::Read),
            user,
            second: Timestamp::from_second(now.as_second()).unwrap_or(now),
            now,
            read_clock: Cell::new(false),
            zone: RefCell::new(None),
            name: [text(user.name.as_str())],
            roles: roles().map(|role| text(role.as_str())).collect(),
            folders: question.path.ancestor_keys().map(|key| text(path_value(key))).collect(),
            owner: question.owner.map(|owner| text(owner.as_str())),
            claim: claim.map(|claim| text(claim.id.to_string())),
            holder: claim.map(|claim| text(claim.holder.as_str())),
        }
    }

    /// The time span in which every attribute supplied so far stays the same.
    pub fn holds(&self) -> Range<Timestamp> {
        let mut span = Timestamp::MIN..Timestamp::MAX;
        if self.read_clock.get() {
            let next = self.second.checked_add(SignedDuration::from_secs(1));
            span = self.second..next.unwrap_or(self.second);
        }
        for lapse in self.user.roles.values().flatten().copied() {
            match self.now < lapse {
                true => span.end = span.end.min(lapse),
                false => span.start = span.start.max(lapse),
            }
        }
        span
    }

    /// The local time in `zone`. `None` for an unknown zone: the policy then cannot be decided, and
    /// admits nobody.
    fn wall_clock(&self, zone: &str) -> Option<DateTime> {
        let mut known = self.zone.borrow_mut();
        if known.as_ref().is_none_or(|(name, _)| name != zone) {
            *known = Some((zone.into(), voms::zone::find(zone).ok()?.to_datetime(self.second)));
        }
        known.as_ref().map(|(_, clock)| *clock)
    }

    fn clock(&self, attribute: Attribute<'_>) -> Option<Value> {
        self.read_clock.set(true);
        let utc = || TimeZone::UTC.to_datetime(self.second);
        Some(match attribute {
            Attribute::CurrentTime => Value::time(utc().time(), Some(Offset::UTC)),
            Attribute::CurrentDate => Value::date(utc().date(), Some(Offset::UTC)),
            Attribute::LocalTime(zone) => Value::time(self.wall_clock(zone)?.time(), None),
            Attribute::LocalDate(zone) => Value::date(self.wall_clock(zone)?.date(), None),
            Attribute::LocalWeekday(zone) => text(Days::name(self.wall_clock(zone)?.weekday())),
            _ => Value::date_time(self.second),
        })
    }
}

impl Attributes for Pip<'_> {
    fn bag(&self, designator: &Designator) -> Cow<'_, [Value]> {
        Cow::Borrowed(match Attribute::of(designator) {
            None => &[],
            Some(Attribute::User) => &self.name,
            Some(Attribute::Role) => &self.roles,
            Some(Attribute::Action) => &ACTIONS[self.action.get() as usize],
            Some(Attribute::Path) => &self.folders[..1],
            Some(Attribute::Folders) => &self.folders,
            Some(Attribute::Owner) => self.owner.as_slice(),
            Some(Attribute::Claim) => self.claim.as_slice(),
            Some(Attribute::ClaimHolder) => self.holder.as_slice(),
            Some(time) => return Cow::Owned(self.clock(time).into_iter().collect()),
        })
    }
}
