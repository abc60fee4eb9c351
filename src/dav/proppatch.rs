//! PROPPATCH. Either all of its changes are made, or none.

use axum::response::Response;
use http::StatusCode;

use super::{
    DavRequest,
    live::LiveProperty,
    respond_xml,
    times::{parse_date, parse_seconds},
    url,
    xml::{self, DAV},
};
use crate::{
    backend::{Edit, Patch, PropertyName},
    error::{Kind, Result},
    streams::ByteStream,
};

/// Each property in the request, with its error status if it is refused.
type PropertyStatuses = Vec<(PropertyName, Option<&'static str>)>;

pub async fn proppatch(request: &DavRequest<'_>, body: ByteStream) -> Result<Response> {
    let text =
        xml::read(body).await?.ok_or_else(|| Kind::Invalid.because("PROPPATCH needs a body"))?;
    let (patch, statuses) = parse(&text)?;
    let refused = statuses.iter().any(|(_, refusal)| refusal.is_some());
    // An empty patch still finds out whether the file exists and may be changed.
    let patch = if refused { Patch::default() } else { patch };
    request
        .files
        .edit(request.subject, &request.path, request.conditions().await?, Edit::Patch(patch))
        .await?;

    let href = url::as_requested(request.head.uri.path());
    let slash = if request.head.uri.path().ends_with('/') { "/" } else { "" };
    let mut out =
        [xml::PROLOG, xml::MULTISTATUS, "<D:response><D:href>", &href, slash, "</D:href>"].concat();
    for (name, refusal) in statuses {
        let mut property = String::new();
        xml::push_name(&mut property, &name);
        xml::push_propstat(
            &mut out,
            &property,
            refusal.unwrap_or(if refused { "424 Failed Dependency" } else { "200 OK" }),
        );
    }
    Ok(respond_xml(StatusCode::MULTI_STATUS, out + "</D:response>\n" + xml::MULTISTATUS_END))
}

fn parse(text: &str) -> Result<(Patch, PropertyStatuses)> {
    let document = xml::parse(text)?;
    let is_step = |node: &roxmltree::Node<'_, '_>| {
        node.has_tag_name((DAV, "set")) || node.has_tag_name((DAV, "remove"))
    };
    let steps = xml::root(&document, "propertyupdate")?.children().filter(is_step);
    let lists =
        steps.flat_map(|step| step.children()).filter(|node| node.has_tag_name((DAV, "prop")));
    let mut patch = Patch::default();
    let mut statuses = PropertyStatuses::new();
    let mut budget = xml::BUDGET;
    for (name, node) in xml::names(lists.flat_map(|list| list.children()))? {
        let sets = node.ancestors().nth(2).is_some_and(|step| step.has_tag_name((DAV, "set")));
        let value = node.text().unwrap_or_default().trim();
        let refusal = match LiveProperty::named(&name) {
            None | Some(LiveProperty::DisplayName) => {
                patch.properties.push((
                    name.clone(),
                    sets.then(|| xml::detach(node, &mut budget)).transpose()?,
                ));
                None
            }
            Some(LiveProperty::Executable) if sets => {
                patch.executable =
                    ["F", "T"].iter().position(|known| *known == value).map(|at| at == 1);
                patch.executable.is_none().then_some("409 Conflict")
            }
            Some(LiveProperty::WindowsModified) if sets => {
                patch.modified = parse_date(value);
                patch.modified.is_none().then_some("409 Conflict")
            }
            Some(LiveProperty::UnixModified) if sets => {
                patch.modified = parse_seconds(value);
                patch.modified.is_none().then_some("409 Conflict")
            }
            Some(_) => Some("403 Forbidden"),
        };
        statuses.push((name, refusal));
    }
    if statuses.is_empty() {
        return Err(Kind::Invalid.because("the propertyupdate names no property"));
    }
    Ok((patch, statuses))
}
