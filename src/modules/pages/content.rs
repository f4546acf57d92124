//! A page as the site gives it out.

use std::collections::HashSet;

use poem_openapi::Object;
use rowfence::Result;
use serde::Deserialize;
use serde_json::{Map, Value};
use uuid::Uuid;

use super::sanitise::Sanitiser;

/// What `pages.show` gives.
#[derive(Deserialize)]
pub struct Shown {
    id: Uuid,
    pub org_id: Uuid,
    title: String,
    slug: String,
    site_name: String,
    variant: String,
    theme: Option<Theme>,
    #[serde(default)]
    menu: Vec<MenuItem>,
    /// For a draft: whether its viewer could open it.
    pub is_open: Option<bool>,
    /// Each parent comes just before its children.
    pub blocks: Vec<FlatBlock>,
}

#[derive(Deserialize)]
pub struct FlatBlock {
    depth: usize,
    pub r#type: String,
    pub props: Map<String, Value>,
}

#[derive(Object)]
#[oai(rename_all = "camelCase")]
pub struct SitePage {
    pub id: Uuid,
    pub title: String,
    pub slug: String,
    pub site_name: String,
    /// The A/B variant that this viewer gets, or `control`.
    pub variant: String,
    #[oai(nullable)]
    pub theme: Option<Theme>,
    pub blocks: Vec<Block>,
    /// The home page and up to 30 others that this viewer may see. A preview has none.
    pub menu: Vec<MenuItem>,
}

#[derive(Object, Deserialize)]
#[oai(rename = "SiteMenuItem", rename_all = "camelCase")]
pub struct MenuItem {
    pub slug: String,
    pub title: String,
    pub is_home_page: bool,
}

#[derive(Object, Deserialize)]
#[oai(rename = "SiteTheme", rename_all = "camelCase")]
pub struct Theme {
    pub primary_color: String,
    pub background_color: String,
    pub text_color: String,
    pub font_family: String,
    pub corner_radius: i32,
}

#[derive(Object)]
#[oai(rename = "SiteBlock")]
pub struct Block {
    #[oai(rename = "type")]
    pub kind: String,
    /// `html` is sanitised. A block with a data source has its `rows`, or `unavailable`.
    pub props: Value,
    pub children: Vec<Block>,
}

/// A column is a key, or an object with `key` and `label`.
pub fn column_key(column: &Value) -> &str {
    column.as_str().or(column["key"].as_str()).unwrap_or_default()
}

impl FlatBlock {
    /// A viewer gets only the columns that the block names, if it names any.
    pub fn fill(&mut self, rows: Option<Vec<Value>>) {
        self.props.extend(rows.is_none().then(|| ("unavailable".to_owned(), true.into())));
        let mut rows = rows.unwrap_or_default();
        if let Some(columns) = self.props.get("columns").and_then(Value::as_array) {
            let named: HashSet<_> = columns.iter().map(column_key).collect();
            for row in rows.iter_mut().filter_map(Value::as_object_mut) {
                row.retain(|key, _| named.contains(key.as_str()));
            }
        }
        self.props.insert("rows".to_owned(), rows.into());
    }
}

impl Shown {
    pub fn into_page(self) -> Result<SitePage> {
        let (mut blocks, sanitiser): (Vec<Block>, _) = (Vec::new(), Sanitiser::default());
        for FlatBlock { depth, r#type, mut props } in self.blocks {
            if let Some(html) = props.get_mut("html") {
                *html = sanitiser.clean(html.as_str().filter(|_| r#type == "html").unwrap_or_default())?.into();
            }
            let siblings = (1..depth).try_fold(&mut blocks, |level, _| Some(&mut level.last_mut()?.children));
            if let Some(siblings) = siblings {
                siblings.push(Block { kind: r#type, props: props.into(), children: Vec::new() });
            }
        }
        let Self { id, title, slug, site_name, variant, theme, menu, .. } = self;
        Ok(SitePage { id, title, slug, site_name, variant, theme, blocks, menu })
    }
}
