//! A resource's list, with its totals, and the form for a new record.

use poem::http::{Method, StatusCode};
use serde_json::Value;

use super::action::{Action, Inputs, result_of};
use super::words::{is_money, is_quantity, is_status, noun, shortened, value_cell};
use super::{Workspace, filters};
use crate::engine::catalog::{Field, Kind, Resource};
use crate::error::{Problem, Result};
use crate::portal::page::{Bar, Link, Outcome, Page, Section, items};
use crate::portal::request::{PageRequest, with_query};
use crate::portal::table::{Cell, Heading, Row, Table};
use crate::web::readable;

const MAX_CELL_LENGTH: usize = 140;
/// Totals read every row, so a longer list has them only on request.
const MAX_UNASKED_ROWS: &str = "1000";
/// Each row's link carries it.
const MAX_KEPT_QUERY: usize = 2000;
const MAX_BARS: &str = "20";

impl Workspace {
    pub(super) async fn list_page(&self, request: &mut PageRequest<'_>, resource: &Resource) -> Result<Outcome> {
        let create = self.action(Some(resource), Method::POST, &resource.path);
        match (request.parameter("_do"), create) {
            _ if !request.parameter("_choices").is_empty() => self.choices_as_json(request, resource).await,
            ("", create) => self.rows_page(request, resource, create).await,
            ("export", _) => {
                let query = filters::for_api(request, resource)
                    .into_iter()
                    .chain([("sort".into(), self.sort(request, resource))]);
                self.pass_on(request, &with_query(&resource.path, query), "text/csv; bom=true").await
            }
            ("create", Some(create)) => self.create_page(request, resource, &create).await,
            ("import", Some(_)) if resource.can_import => self.import_page(request, resource).await,
            _ => Err(Problem::new(StatusCode::FORBIDDEN, "forbidden", "You cannot do that to this list.")),
        }
    }

    fn sort(&self, request: &PageRequest, resource: &Resource) -> String {
        match request.parameter("sort") {
            "" => self.catalog.screen(&resource.path).sort.unwrap_or_default(),
            asked => asked.to_owned(),
        }
    }

    async fn rows_page(
        &self,
        request: &mut PageRequest<'_>,
        resource: &Resource,
        create: Option<Action<'_>>,
    ) -> Result<Outcome> {
        let (title, columns) = (self.title(&resource.path), self.columns(resource));
        let (query, sort) = (filters::for_api(request, resource), self.sort(request, resource));
        let target =
            with_query(&with_query(&resource.path, query.clone()), [("_expand", self.expansion(resource, &columns))]);
        let (records, paging) = match request.page_in_order(&target, &sort).await {
            Err(problem) if problem.status == StatusCode::BAD_REQUEST => {
                request.keep::<()>(Err(problem));
                (Vec::new(), Table { first: Some(request.path.clone()), ..Table::default() })
            }
            page => page?,
        };
        let is_whole = query.is_empty() && paging.first.is_none();
        let when_empty = match (is_whole, &create) {
            (false, _) => "Nothing matches. Try fewer words or filters.".to_owned(),
            (true, Some(create)) => format!("There is nothing here yet. Start with “{}”.", create.label),
            (true, None) => {
                format!("There is nothing here yet. Each {} that is yours to see will appear.", noun(resource))
            }
        };

        // A record's screen leads back to this page of this search.
        let here = request.here(&[]);
        let from = [(
            "_from",
            here.split_once('?')
                .map(|(_, query)| query)
                .filter(|query| query.len() <= MAX_KEPT_QUERY)
                .unwrap_or_default(),
        )];
        let mut table = self.table_of(resource, &columns, &records, &from);
        let name_field = self.name_fields(resource).first().copied();
        for (heading, field) in
            table.headings.iter_mut().zip([name_field].into_iter().chain(columns.iter().copied().map(Some)))
        {
            let Some(by) = field.and_then(|field| self.sort_term(resource, field)) else { continue };
            heading.order =
                (sort.trim_start_matches('-') == by).then(|| if sort == by { "ascending" } else { "descending" });
            heading.target = Some(request.first_page(&[("sort", &if sort == by { format!("-{by}") } else { by })]));
        }
        let is_bare = is_whole && records.is_empty();
        let filters = if is_bare { None } else { Some(self.filter_form(request, resource).await?) };

        let mut buttons = Vec::new();
        let mut sections = Vec::new();
        if paging.first.is_none() && !is_bare {
            match self.totals(request, resource, &columns, query).await {
                Totals::Shown(bars) => sections.push(Section { bars, ..Section::default() }),
                Totals::OnRequest => buttons.push(Link::new("Show totals", &request.here(&[("_totals", "1")]))),
                Totals::None => {}
            }
        }
        buttons
            .extend((!records.is_empty()).then(|| Link::new("Export CSV", &request.first_page(&[("_do", "export")]))));
        let to = |action| with_query(&request.path, [("_do", action), from[0]]);
        buttons.extend((create.is_some() && resource.can_import).then(|| Link::new("Import", &to("import"))));
        let tools = self.tools().filter(|function| self.owner_of(function).is_some_and(|it| it.path == resource.path));
        buttons.extend(tools.map(|function| Link::new(&self.title(&function.path), &self.address(&function.path))));
        buttons.extend(create.map(|create| Link::new(&create.label, &to("create")).primary(true)));

        let suggestions = self.suggestions(request, resource, &columns).await;
        let table = Table {
            suggestions,
            headings: table.headings,
            rows: table.rows,
            filters,
            when_empty: Some(when_empty),
            ..paging
        };
        sections.push(Section::new("", Some(table), Vec::new()));
        let lead = self.description(&resource.path, resource.comment.as_deref());
        Ok(Page::new(title, lead, sections).buttons(buttons).into())
    }

    /// A reference is sorted by its parent's name.
    fn sort_term(&self, resource: &Resource, field: &Field) -> Option<String> {
        match self.parent_of(resource, field).filter(|(hop, _)| self.reads(hop.to)) {
            Some((hop, _)) => Some(format!("{}.{}", hop.link.name, self.name_fields(hop.to).first()?.name)),
            None => {
                let own = resource.label_of(field).map_or(field, |label| &label.field);
                own.kind.is_comparable().then(|| own.name.clone())
            }
        }
    }

    /// Each record's name, which leads to its screen with `query`, and then these columns.
    pub(super) fn table_of(
        &self,
        resource: &Resource,
        columns: &[&Field],
        records: &[Value],
        query: &[(&str, &str)],
    ) -> Table {
        let heading = |field: &&Field| Heading {
            label: self.label(&resource.path, field),
            is_number: is_quantity(field) && self.parent_of(resource, field).is_none(),
            ..Heading::default()
        };
        let first = match self.name_fields(resource)[..] {
            [only] => self.label(&resource.path, only),
            _ => readable::words(&noun(resource)),
        };
        let row = |record: &Value| {
            let target = with_query(&self.address_of(resource, record), query.iter().copied());
            let cells = columns.iter().map(|field| self.cell(resource, field, record));
            let cells = cells.map(|cell| Cell { text: shortened(&cell.text, MAX_CELL_LENGTH), ..cell });
            let download =
                resource.chunks.as_ref().map(|_| Link::new("Download", &with_query(&target, [("_do", "download")])));
            let name = Cell::from(self.name_of(resource, record)).leading_to(target);
            Row { links: Vec::from_iter(download), ..Row::new([name].into_iter().chain(cells)) }
        };
        let mut table = Table { rows: records.iter().map(row).collect(), ..Table::new(&[&first]) };
        table.headings.extend(columns.iter().map(heading));
        table
    }

    /// A list is of use without its totals, so a failure only leaves them out.
    async fn totals(
        &self,
        request: &PageRequest<'_>,
        resource: &Resource,
        columns: &[&Field],
        mut query: Vec<(String, String)>,
    ) -> Totals {
        let choices = || columns.iter().copied().filter(|field| matches!(field.kind, Kind::Choice(_)));
        let status = resource.readable().find(|field| is_status(field) && !field.rules.is_key);
        let Some(status) = status.or_else(|| choices().next()) else { return Totals::None };
        query.retain(|(name, _)| *name != status.name);
        if request.parameter("_totals").is_empty() {
            let probe = [("limit", MAX_UNASKED_ROWS), ("_fields", &status.name)];
            let answer = request.peek(&with_query(&with_query(&resource.path, query.clone()), probe)).await;
            if answer.is_ok_and(|answer| answer.next.is_some()) {
                return Totals::OnRequest;
            }
        }
        let money = [columns, &self.name_fields(resource)].concat().into_iter().find(|field| is_money(field));
        let [count, sum] = ["count", "sum"].map(|name| resource.free_name(name));
        let asked = [
            ("_groupBy", &*status.name),
            ("_sum", money.map_or("", |field| &field.name)),
            ("sort", &format!("-{count}")),
            ("limit", MAX_BARS),
        ];
        let target = with_query(&with_query(&format!("{}:aggregate", resource.path), query), asked);
        let Ok(answer) = request.peek(&target).await else { return Totals::None };
        let mut groups = items(&answer.json).to_vec();
        let most = groups.iter().filter_map(|group| group[&count].as_u64()).max().unwrap_or(1);
        if let Kind::Choice(order) = &status.kind {
            groups.sort_by_key(|group| order.iter().position(|state| group[&status.name] == **state));
        }
        let bars = groups.iter().map(|group| {
            let (state, number) = (group[&status.name].as_str(), group[&count].as_u64().unwrap_or_default());
            let label = state.map(|state| Cell::status(state).leading_to(request.first_page(&[(&status.name, state)])));
            let sum = money
                .map(|field| (self.label(&resource.path, field), value_cell(field, &group[&sum][&field.name]).text));
            Bar {
                label: label.unwrap_or_else(|| "None".into()),
                count: readable::grouped(&number.to_string()),
                sum: sum
                    .filter(|sum| !sum.1.is_empty())
                    .map_or("\u{a0}".to_owned(), |(label, sum)| format!("{label} {sum}")),
                percent: (number * 100).div_ceil(most.max(1)),
            }
        });
        if groups.is_empty() { Totals::None } else { Totals::Shown(bars.collect()) }
    }

    async fn create_page(
        &self,
        request: &mut PageRequest<'_>,
        resource: &Resource,
        create: &Action<'_>,
    ) -> Result<Outcome> {
        let list = self.way_back(request, resource);
        if create.is_asked(request) {
            let answer = create.run(request, "", "").await;
            if let Some(answer) = request.keep(answer) {
                if create.gives_result {
                    return Ok(Page::new(&create.label, "", vec![result_of(&answer.json)]).under(list).into());
                }
                let made = self.made_by(&answer).map(|made| with_query(&made, [("_from", request.parameter("_from"))]));
                let notice = match made {
                    Some(_) => format!("The {} is created.", noun(resource)),
                    None => format!("The {} is created, and is not yours to see.", noun(resource)),
                };
                return Ok(request.done(made.unwrap_or(list.target), &notice));
            }
        }
        let present: Inputs = filters::chosen(request).cloned().collect();
        let form = self.form_of(request, create, &Value::Null, &present, &list.target).await?;
        Ok(Page::new(&create.label, &create.description, vec![Section::new("", None, vec![form])]).under(list).into())
    }

    /// The link to the list, as it was when the member left it.
    pub(super) fn way_back(&self, request: &PageRequest, resource: &Resource) -> Link {
        let query = form_urlencoded::parse(request.parameter("_from").as_bytes());
        Link::new(&self.title(&resource.path), &with_query(&self.address(&resource.path), query))
    }
}

enum Totals {
    Shown(Vec<Bar>),
    OnRequest,
    None,
}
