//! Webhooks, and each one's deliveries.

use serde_json::{Value, json};

use super::{address, offered, referred};
use crate::error::Result;
use crate::portal::form::{Field, Form};
use crate::portal::page::{Link, Page, Section, allows, display_text, items, named};
use crate::portal::request::{PageRequest, escape};
use crate::portal::table::{Cell, Row};
use crate::portal::workspace::Workspace;

fn name_of(webhook: &Value) -> String {
    display_text(if webhook["description"].is_null() { &webhook["url"] } else { &webhook["description"] })
}

fn followed(webhook: &Value) -> String {
    if webhook["resources"].is_null() { "Everything".to_owned() } else { display_text(&webhook["resources"]) }
}

pub async fn list(request: &PageRequest<'_>) -> Result<Page> {
    let (webhooks, table) =
        request.page_of("/webhooks?allowed=true", &["Webhook", "Status", "Follows", "Member"]).await?;
    let members = referred(request, "/members", &webhooks, "memberId").await?;
    let rows = webhooks.iter().map(|webhook| {
        let url = if webhook["description"].is_null() { String::new() } else { display_text(&webhook["url"]) };
        let is_own = webhook["memberId"] == request.membership["memberId"];
        let cells = [
            Cell::from(name_of(webhook)).note(url),
            Cell::of(webhook, "status"),
            followed(webhook).into(),
            if is_own { "You".into() } else { named(&members, &json!([webhook["memberId"]]), "name").into() },
        ];
        let delete = Form::on(webhook, "delete-webhook", "Delete webhook").confirmed("Delete");
        Row { forms: offered(webhook, [("delete", delete)]), ..Row::new(cells) }
            .leading_to(address(request, &format!("/webhooks/{}", display_text(&webhook["id"]))))
    });
    let fields = vec![
        Field::of_kind("url", "url", "Address").hint("Each delivery is posted here."),
        Field::text("description", "What it is for").optional(),
        Field::checkboxes("resources", "Lists to follow", Workspace::of(request).lists(), &[])
            .hint("With none ticked, it follows all."),
    ];
    let may_create = request.holds("webhooks.manage") && !request.membership.is_null();
    let create = may_create
        .then(|| Form::new("create-webhook", "Create webhook", fields).collapsed("New webhook").issuing_secret());
    let lead = "A webhook tells a server of yours whenever a record that its member can see changes.";
    let table = table.or_else("There are no webhooks yet.").with(rows);
    Ok(Page::new("Webhooks", lead, vec![Section::new("", table, Vec::from_iter(create))]))
}

pub async fn one(request: &PageRequest<'_>, id: &str) -> Result<Page> {
    let webhook = request.get(&format!("/webhooks/{}?allowed=true", escape(id))).await?;
    let url = Field::of_kind("url", "url", "Address").value(display_text(&webhook["url"]));
    let forms = [
        ("test", Form::on(&webhook, "test-webhook", "Send a test")),
        ("pause", Form::on(&webhook, "pause-webhook", "Pause")),
        ("resume", Form::on(&webhook, "resume-webhook", "Resume")),
        ("update", Form::on(&webhook, "change-webhook", "Save").and(url).collapsed("Change address")),
        ("update", Form::on(&webhook, "rotate-webhook", "Replace the secret").confirmed("Rotate").issuing_secret()),
    ];
    let facts = [
        ("Address", display_text(&webhook["url"])),
        ("Follows", followed(&webhook)),
        ("Paused because", display_text(&webhook["pauseReason"])),
    ];
    let facts = facts.into_iter().filter(|(_, value)| !value.is_empty());
    let mut sections = vec![Section::new("", None, offered(&webhook, forms)).facts(facts)];
    if allows(&webhook, "test") {
        let target = format!("/webhook-deliveries?allowed=true&webhookId={}", escape(id));
        let (deliveries, table) =
            request.page_of(&target, &["Made", "Status", "Attempts", "Holds", "Last answer"]).await?;
        let rows = deliveries.iter().map(|delivery| {
            let forms = offered(delivery, [("replay", Form::on(delivery, "replay", "Send again"))]);
            let holds = match (delivery["type"] == "test", items(&delivery["changes"]).len()) {
                (true, _) => "A test".to_owned(),
                (_, 1) => "1 change".to_owned(),
                (_, count) => format!("{count} changes"),
            };
            let answer = Cell::of(delivery, "responseStatus").note(display_text(&delivery["error"]));
            Row::of(delivery, &["createdAt", "status", "attempts"], forms).and(holds).and(answer)
        });
        sections.push(Section::new("Deliveries", table.or_else("Nothing has been sent yet.").with(rows), Vec::new()));
    }
    let page = Page::new(name_of(&webhook), "", sections).status(&display_text(&webhook["status"]));
    Ok(page.under(Link::new("Webhooks", &address(request, "/webhooks"))))
}
