//! What surrounds each page of an org: its name, its theme and the member's menu.

use serde_json::Value;

use super::admin;
use super::page::{Link, display_text, items};
use super::request::PageRequest;
use super::workspace::Workspace;
use crate::web::readable;

/// Of a longer menu, only the group that has the open page is unfolded.
const MAX_UNFOLDED_LINKS: usize = 20;

pub struct Frame {
    pub name: String,
    pub path: String,
    /// CSS declarations.
    pub theme: String,
    /// Each group's heading, and its links.
    pub menu: Vec<(String, Vec<Link>)>,
}

impl Default for Frame {
    fn default() -> Self {
        Self { name: "Rowfence".to_owned(), path: String::new(), theme: String::new(), menu: Vec::new() }
    }
}

impl Frame {
    pub fn unfolds(&self, group: &[Link]) -> bool {
        let has_open_page = |links: &[Link]| links.iter().any(|link| link.is_primary);
        let length: usize = self.menu.iter().map(|(_, links)| links.len()).sum();
        length <= MAX_UNFOLDED_LINKS || has_open_page(group) || has_open_page(&self.menu[0].1)
    }

    pub fn initial(&self) -> String {
        self.name.chars().find(|letter| letter.is_alphanumeric()).into_iter().flat_map(char::to_uppercase).collect()
    }
}

impl PageRequest<'_> {
    /// It is done last, since a redirect or a download needs none of it.
    pub(super) async fn complete_frame(&mut self) {
        self.frame.menu = self.menu();
        let target = self.portal.additions.theme.filter(|_| !self.membership.is_null());
        if let Some(target) = target
            && let Ok(themes) = self.list(target).await
        {
            self.frame.theme = themes.first().map(declarations).unwrap_or_default();
        }
    }

    fn menu(&self) -> Vec<(String, Vec<Link>)> {
        let root = &self.frame.path;
        let held = items(&self.membership["permissions"]);
        let screens = self.portal.additions.screens.iter().filter(|own| held.iter().any(|key| key == own.permission));
        let screens =
            screens.map(|own| (own.module.to_owned(), Link::new(own.label, &format!("{root}/{}", own.segment))));
        let mut entries: Vec<_> = screens.chain(Workspace::of(self).menu()).collect();
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        let modules = entries.chunk_by(|a, b| a.0 == b.0);
        let modules =
            modules.map(|own| (readable::words(&own[0].0), own.iter().map(|entry| entry.1.clone()).collect()));

        let mut menu = vec![(String::new(), vec![Link::new("Overview", root)])];
        menu.extend(modules.chain([("Administration".to_owned(), admin::links(self))]));
        menu.retain(|(_, links)| !links.is_empty());
        let path = format!("{}/", self.path.trim_end_matches('/'));
        let links = menu.iter_mut().flat_map(|(_, links)| links);
        let above = links.filter(|link| path.starts_with(&format!("{}/", link.target)));
        if let Some(nearest) = above.max_by_key(|link| link.target.len()) {
            nearest.is_primary = true;
        }
        menu
    }
}

/// Only what cannot leave its declaration is let through, wherever the theme came from.
fn declarations(theme: &Value) -> String {
    let properties =
        [("--brand", "primaryColor", ""), ("--font", "fontFamily", ", sans-serif"), ("--radius", "cornerRadius", "px")];
    let is_plain = |value: &str| value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"#, -".contains(&byte));
    let values = properties.map(|(property, field, suffix)| (property, display_text(&theme[field]), suffix));
    let values = values.into_iter().filter(|(_, value, _)| !value.is_empty() && is_plain(value));
    values.map(|(property, value, suffix)| format!("{property}: {value}{suffix}; ")).collect()
}
