//! Renders an ACL entry as an XACML 3.0 policy.

use jiff::{
    SignedDuration,
    civil::{Date, Time},
};

use super::attribute::{self as id, path_value};
use crate::{AclEntry, Days, Scope, Who, Window};

const XS: &str = "http://www.w3.org/2001/XMLSchema#";
const FUNCTION: &str = "urn:oasis:names:tc:xacml:1.0:function:";
const LAST_SECOND: Time = Time::constant(23, 59, 59, 0);

pub(super) fn policy(name: &str, entry: &AclEntry) -> String {
    let mut target = vec![
        any_of(id::RESOURCE, id::FOLDERS, [&*path_value(entry.folder.key())]),
        match &entry.who {
            Who::Role(role) => any_of(id::SUBJECT, id::ROLE, [role.as_str()]),
            Who::User(user) => any_of(id::SUBJECT, id::USER, [user.as_str()]),
        },
    ];
    if let Scope::Claim(claim) = entry.scope {
        target.push(any_of(id::RESOURCE, id::CLAIM, [&*claim.to_string()]));
    }
    if let Some(user) = &entry.only_on {
        target.push(any_of(id::RESOURCE, id::OWNER, [user.as_str()]));
    }

    let (effect, rights) = if entry.negative {
        ("Deny", entry.rights.rights.denying())
    } else {
        ("Permit", entry.rights.rights.granting())
    };
    let actions = any_of(id::ACTION, id::ACTION_ID, rights.iter().map(|right| right.action()));
    let mut rule = vec![element("Target", "", [actions])];
    if let Some(window) = &entry.window {
        rule.push(element("Condition", "", [condition(window)]));
    }

    let attributes = format!(
        " xmlns=\"urn:oasis:names:tc:xacml:3.0:core:schema:wd-17\" PolicyId=\"urn:vofs:{name}\" \
         Version=\"1\" RuleCombiningAlgId=\
         \"urn:oasis:names:tc:xacml:3.0:rule-combining-algorithm:deny-overrides\""
    );
    let children = [
        format!("<Description>{}</Description>", escape(&path_value(&entry.to_string()))),
        element("Target", "", target),
        element("Rule", &format!(" RuleId=\"entry\" Effect=\"{effect}\""), rule),
    ];
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{}\n",
        element("Policy", &attributes, children)
    )
}

fn condition(window: &Window) -> String {
    let part = |times, dates, days| same_day_condition(&window.zone, times, dates, days);
    let Some((opens, closes)) = window.time else {
        return part(None, window.date, window.days);
    };
    // `time-in-range` includes its end and a window does not, so subtract a second. The exception
    // is 23:59:59, by which people mean the end of the day.
    let last = if closes == LAST_SECOND {
        closes
    } else {
        closes.wrapping_sub(SignedDuration::from_secs(1))
    };
    if opens <= last {
        return part(Some((opens, last)), window.date, window.days);
    }
    let next = |date: Date| date.tomorrow().unwrap_or(date);
    let evening = part(Some((opens, LAST_SECOND)), window.date, window.days);
    let morning = part(
        Some((Time::midnight(), last)),
        window.date.map(|(first, last)| (next(first), next(last))),
        window.days.map(Days::following),
    );
    apply("or", [evening, morning])
}

/// Renders the condition for a part of a window that does not cross midnight.
fn same_day_condition(
    zone: &str,
    times: Option<(Time, Time)>,
    dates: Option<(Date, Date)>,
    days: Option<Days>,
) -> String {
    let now = |prefix: &str, kind: &str| {
        let bag = designator(id::ENVIRONMENT, &format!("{prefix}{zone}"), kind);
        apply(&format!("{kind}-one-and-only"), [bag])
    };
    let mut tests = Vec::new();
    if let Some((first, last)) = times {
        let [first, last] = [first, last].map(|time| value("time", &time.to_string()));
        let function = " FunctionId=\"urn:oasis:names:tc:xacml:2.0:function:time-in-range\"";
        tests.push(element("Apply", function, [now(id::LOCAL_TIME, "time"), first, last]));
    }
    if let Some((first, last)) = dates {
        for (function, date) in
            [("date-greater-than-or-equal", first), ("date-less-than-or-equal", last)]
        {
            tests.push(apply(
                function,
                [now(id::LOCAL_DATE, "date"), value("date", &date.to_string())],
            ));
        }
    }
    if let Some(days) = days {
        let bag = apply("string-bag", days.names().map(|day| value("string", day)));
        tests.push(apply("string-is-in", [now(id::LOCAL_WEEKDAY, "string"), bag]));
    }
    apply("and", tests)
}

/// Renders an `<AnyOf>` that matches when the string attribute has one of `values`.
fn any_of<'a>(
    category: &str,
    attribute: &str,
    values: impl IntoIterator<Item = &'a str>,
) -> String {
    let all_of = |text| {
        let operands = [value("string", text), designator(category, attribute, "string")];
        let function = format!(" MatchId=\"{FUNCTION}string-equal\"");
        element("AllOf", "", [element("Match", &function, operands)])
    };
    element("AnyOf", "", values.into_iter().map(all_of))
}

fn apply(function: &str, arguments: impl IntoIterator<Item = String>) -> String {
    element("Apply", &format!(" FunctionId=\"{FUNCTION}{function}\""), arguments)
}

fn value(kind: &str, text: &str) -> String {
    format!("<AttributeValue DataType=\"{XS}{kind}\">{}</AttributeValue>", escape(text))
}

fn designator(category: &str, attribute: &str, kind: &str) -> String {
    format!(
        "<AttributeDesignator Category=\"{category}\" AttributeId=\"{}\" DataType=\"{XS}{kind}\" \
         MustBePresent=\"false\"/>",
        escape(attribute)
    )
}

fn element(name: &str, attributes: &str, children: impl IntoIterator<Item = String>) -> String {
    let indent = |child: String| format!("\n  {}", child.replace('\n', "\n  "));
    let inner: String = children.into_iter().map(indent).collect();
    format!("<{name}{attributes}>{inner}\n</{name}>")
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
