//! A list of the API as a table, a page at a time in both directions. No page counts rows or skips over them.

use serde_json::Value;

use super::form::{Field, Form};
use super::request::{PageRequest, with_query};
use super::table::Table;
use crate::error::Result;

/// The parameters that say which page is shown: where it starts, in which order, and whether that runs backwards.
const POSITION: [&str; 3] = ["cursor", "_by", "_back"];

impl PageRequest<'_> {
    /// One page of a list, and a table with a search and with links to the pages around it.
    pub async fn page_of(&self, target: &str, headings: &[&str]) -> Result<(Vec<Value>, Table)> {
        let (rows, table) = self.page_in_order(&with_query(target, [("q", self.parameter("q"))]), "").await?;
        let mut filters = self.search_form();
        let others =
            self.query.iter().filter(|(name, _)| !POSITION.contains(&&**name) && name != "q" && name != "notice");
        filters.fields.extend(others.map(|(name, value)| Field::hidden(name, value)));
        let is_searched = !self.parameter("q").is_empty();
        let filters = (is_searched || !rows.is_empty()).then_some(filters);
        let when_empty = is_searched.then(|| "Nothing matches this search.".to_owned());
        Ok((rows, Table { filters, when_empty, ..table }.headed(headings)))
    }

    pub(super) fn search_form(&self) -> Form {
        Form::query(
            "Search",
            vec![Field::of_kind("search", "q", "Words to find").value(self.parameter("q")).optional()],
        )
    }

    /// The table has only the links. An empty `sort` is the list's own.
    pub(super) async fn page_in_order(&self, target: &str, sort: &str) -> Result<(Vec<Value>, Table)> {
        let [cursor, by, back] = POSITION.map(|name| self.parameter(name));
        let answer = self
            .read(&with_query(target, [("sort", if by.is_empty() { sort } else { by }), ("cursor", cursor)]))
            .await?;
        let link = |cursor: &str, by: &str, back: &str| self.here(&[("cursor", cursor), ("_by", by), ("_back", back)]);
        let onward = answer.next.map(|cursor| link(&cursor, by, back));
        let opposite = answer.way_back.map(|way| link(&way.cursor, &way.sort, if back.is_empty() { "1" } else { "" }));
        let Value::Array(mut rows) = answer.json else { return Ok(Default::default()) };
        let (previous, next) = if back.is_empty() { (opposite, onward) } else { (onward, opposite) };
        if !back.is_empty() {
            rows.reverse();
        }
        let first = (previous.is_some() || rows.is_empty() && !cursor.is_empty()).then(|| self.first_page(&[]));
        Ok((rows, Table { first, previous, next, ..Table::default() }))
    }

    /// Every page of a list that one of the org's limits keeps short. It is empty if the caller may not read it.
    pub(super) async fn whole_list(&self, target: &str) -> Result<Vec<Value>> {
        let (mut rows, mut next) = (Vec::new(), Some(String::new()));
        while let Some(cursor) = next {
            let (page, onward) = self.list_with_cursor(&with_query(target, [("cursor", cursor)])).await?;
            rows.extend(page);
            next = onward;
        }
        Ok(rows)
    }

    /// The start of this list, with these parameters changed.
    pub(super) fn first_page(&self, changes: &[(&str, &str)]) -> String {
        self.here(&[changes, &POSITION.map(|name| (name, ""))].concat())
    }
}
