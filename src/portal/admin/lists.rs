//! Saves a list of roles, permissions or people. Only the boxes that the user changed are applied, to the list as it
//! is now, so a form that was opened earlier undoes nothing that others have done since.

use std::collections::BTreeSet;

use poem::http::{Method, StatusCode};
use serde_json::json;

use crate::error::Result;
use crate::portal::page::{display_text, items};
use crate::portal::request::PageRequest;

/// Others may save between the read and the write, which then starts again.
const MAX_ATTEMPTS: usize = 5;

pub struct List {
    method: Method,
    /// The record's list in the API, and what follows its id in the write's path.
    route: [&'static str; 2],
    /// In the form and in the write.
    name: &'static str,
    /// In the record.
    field: &'static str,
}

impl List {
    pub fn of(action: &str) -> Option<Self> {
        let (method, route, name, field) = match action {
            "set-roles" => (Method::PUT, ["/members", "/roles"], "roleIds", "roleIds"),
            "set-permissions" => (Method::PUT, ["/members", "/permissions"], "permissions", "permissions"),
            "change-role" => (Method::PATCH, ["/roles", ""], "permissions", "permissions"),
            "set-members" => (Method::PUT, ["/teams", "/members"], "memberIds", "memberIds"),
            "set-managers" => (Method::PUT, ["/teams", "/managers"], "memberIds", "managerIds"),
            _ => return None,
        };
        Some(Self { method, route, name, field })
    }

    /// Gives the code of another notice than the action's own, if one is due.
    pub async fn save(&self, request: &mut PageRequest<'_>) -> Result<Option<&'static str>> {
        let sent: BTreeSet<_> = request.values(self.name).into_iter().map(str::to_owned).collect();
        let shown = serde_json::from_str::<BTreeSet<String>>(request.field("shown")).ok();
        if shown.as_ref() == Some(&sent) {
            return Ok(Some("unchanged"));
        }
        let (record, mut attempts) = (format!("{}/{}", self.route[0], request.id()), 0);
        let listed =
            |record: &serde_json::Value| items(&record[self.field]).iter().map(display_text).collect::<BTreeSet<_>>();
        loop {
            let (present, tag) = request.get_with_tag(&record).await?;
            let wanted = match &shown {
                Some(shown) => &(&listed(&present) - &(shown - &sent)) | &(&sent - shown),
                None => sent.clone(),
            };
            // If it is refused, the form shows the list as it would have been.
            request.form.retain(|(name, _)| name != self.name && name != "shown");
            request.form.extend(wanted.iter().map(|value| (self.name.to_owned(), value.clone())));
            let (route, body) = (format!("{record}{}", self.route[1]), json!({self.name: wanted}));
            attempts += 1;
            match request.try_send(self.method.clone(), &route, body, Some(&tag)).await {
                Err(problem) if problem.status == StatusCode::PRECONDITION_FAILED && attempts < MAX_ATTEMPTS => {}
                saved => {
                    return Ok(
                        (!listed(&saved?).is_subset(&wanted) && self.field == "memberIds").then_some("manager-stays")
                    );
                }
            }
        }
    }
}
