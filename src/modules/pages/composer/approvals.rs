//! The org's chain of approval.

use poem::http::{Method, StatusCode};
use rowfence::screen::{Field, Form, Outcome, PageRequest, Row, Section, Table, display_text};
use rowfence::{Problem, Result};
use serde_json::json;

use super::{home, role_name};

const MAX_STEPS: usize = 10;

pub async fn chain(request: &mut PageRequest<'_>) -> Result<Outcome> {
    let steps = request.list("/portal/approval-steps").await?;
    let present: Vec<_> = steps.iter().map(|step| display_text(&step["roleId"])).collect();
    if request.is_post() {
        let sent = (0..MAX_STEPS).map(|step| request.field(&format!("step{step}")).to_owned());
        let sent: Vec<_> = sent.filter(|role| !role.is_empty()).collect();
        if request.field("shown") != present.join(",") {
            let detail = "Someone changed the steps after you opened them. They are listed as they are now. Save again \
                          to replace them.";
            request.keep::<()>(Err(Problem::new(StatusCode::CONFLICT, "stale_version", detail)));
        } else if sent == present {
            return Ok(request.done(request.here(&[]), "You changed nothing, so nothing was saved."));
        } else if request.send(Method::PUT, "/portal/approval-steps", json!({"roleIds": sent})).await.is_some() {
            return Ok(request.done(request.here(&[]), "The steps are saved. Each draft's approval starts again."));
        }
    }

    let (names, roles) =
        (request.list("/portal/roles").await?, request.list("/roles?audience=staff&limit=1000").await?);
    let rows =
        steps.iter().map(|step| Row::of(step, &["position"], Vec::new()).and(role_name(&names, &step["roleId"])));
    let step = |index: usize| {
        let roles = roles.iter().map(|role| (display_text(&role["id"]), display_text(&role["displayName"])));
        let choices = [(String::new(), "No step".to_owned())].into_iter().chain(roles);
        let select = Field::select(&format!("step{index}"), &format!("Step {}", index + 1), choices);
        select.value(present.get(index).cloned().unwrap_or_default()).optional()
    };
    let fields =
        [Field::version("shown", present.join(","))].into_iter().chain((0..MAX_STEPS.min(steps.len() + 2)).map(step));
    let form = Form::new("steps", "Save steps", fields.collect()).collapsed("Change the steps");
    let table = Table::new(&["Step", "Role"]).or_else("Pages are published with no approval.").with(rows);
    let section = Section::new("", table, Vec::from_iter(request.holds("roles.manage").then_some(form)));
    let text = "Before a draft is published, someone with each step's role approves it, in this order.";
    Ok(home(request, "/approvals", vec![section.text(text)]).into())
}
