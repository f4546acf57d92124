//! The operations that read many records: lists and aggregates.

use serde_json::{Map, Value, json};

use super::schema::field_schema;
use super::{names, noun, query, reference};
use crate::engine::catalog::{Catalog, Field, Kind, Resource};
use crate::engine::request::{MAX_GROUPS, MAX_ROWS, Measure, PERIODS, RESERVED_PARAMETERS};

const FILTERS: &str = "Each filter also takes [ne], [gt], [gte], [lt], [lte], [in], [notIn], [startsWith] and [null].";

fn text() -> Value {
    json!({"type": "string"})
}

/// The parameters that say what each record holds.
pub fn projection(catalog: &Catalog, resource: &Resource) -> Vec<Value> {
    let own = |resource: &Resource| {
        let hops = catalog.hops(resource).map(|hop| hop.link.name.clone());
        hops.chain(resource.labels.iter().map(|label| label.field.name.clone())).collect::<Vec<_>>()
    };
    let further = catalog
        .hops(resource)
        .flat_map(|hop| own(hop.to).into_iter().map(move |name| format!("{}.{name}", hop.link.name)));
    let relations: Vec<_> = own(resource).into_iter().chain(further).collect();
    let fields = "The fields to give, with commas between them, such as id,parent.name. The others are then absent.";
    let mut parameters = vec![
        query(&resource.free_name("fields"), fields, text()),
        query(
            &resource.free_name("allowed"),
            "Adds what the caller could do with each record.",
            json!({"type": "boolean"}),
        ),
    ];
    parameters.extend(names(
        &resource.free_name("expand"),
        "Related records to bring. The server also takes a third step, which the schemas leave out.",
        &relations,
    ));
    parameters
}

pub fn list(catalog: &Catalog, resource: &Resource) -> Value {
    let limit = json!({"type": "integer", "minimum": 1, "maximum": MAX_ROWS, "default": resource.page_size});
    let mut parameters = vec![
        query("limit", "Rows in a page.", limit),
        query("cursor", "From the Link header of the page before.", text()),
        query("sort", "Fields, or a parent's, with commas between them. A leading minus descends.", text()),
        search(resource),
        query("count", "Adds X-Total-Count.", json!({"type": "boolean"})),
    ];
    parameters.extend(filters(resource).into_iter().chain(projection(catalog, resource)));
    json!({
        "summary": format!("List each {}", noun(resource)),
        "parameters": parameters,
        "responses": {"200": {
            "description": format!("A page as JSON, or every row as CSV. {FILTERS}"),
            "headers": {
                "Link": {"description": "The next page, as rel=\"next\".", "schema": text()},
                "X-Total-Count": {"schema": {"type": "integer"}},
            },
            "content": {
                "application/json": {"schema": {"type": "array", "items": reference(resource)}},
                "text/csv": {"schema": text()},
            },
        }},
    })
}

pub fn aggregate(catalog: &Catalog, resource: &Resource) -> Value {
    let grouped = || resource.readable().filter(|field| field.kind.is_comparable());
    let with_periods = |field: &Field| {
        let periods =
            PERIODS.iter().filter(|period| field.kind.is_time() && (field.kind != Kind::Date || **period != "hour"));
        [field.name.clone()]
            .into_iter()
            .chain(periods.map(|period| format!("{}:{period}", field.name)))
            .collect::<Vec<_>>()
    };
    let mut parameters = vec![
        query(
            &resource.free_name("timeZone"),
            "The zone whose days the periods go by, such as Europe/Paris. UTC by default.",
            text(),
        ),
        query("sort", "What the answer has, such as -count or -sum.price. The groups by default.", text()),
        query("limit", "Only the first groups.", json!({"type": "integer", "minimum": 1, "maximum": MAX_GROUPS})),
        search(resource),
    ];
    let of_parents = catalog.hops(resource).filter(|hop| !hop.link.is_to_many).flat_map(|hop| {
        let fields = hop.to.readable().filter(|field| field.kind.is_comparable() && field.column != "org_id");
        fields.map(move |field| (format!("{}.{}", hop.link.name, field.name), field.kind.clone()))
    });
    let of_parents: Vec<_> = of_parents.collect();
    let choices: Vec<_> =
        grouped().flat_map(with_periods).chain(of_parents.iter().map(|(name, _)| name.clone())).collect();
    parameters.extend(names(&resource.free_name("groupBy"), "What to group by.", &choices));
    let bare =
        |name: &String, kind: Kind| (name.clone(), field_schema(&Field::derived(name, String::new(), kind, ""), true));
    let mut properties: Map<_, _> = grouped().map(|field| bare(&field.name, field.kind.clone())).collect();
    properties.extend(of_parents.into_iter().map(|(name, kind)| bare(&name, kind)));
    let count = resource.free_name("count");
    properties.insert(count.clone(), json!({"type": "integer"}));
    for measure in Measure::ALL {
        let of: Map<_, _> =
            resource.readable().filter_map(|field| Some(bare(&field.name, measure.of(&field.kind)?))).collect();
        let name = resource.free_name(measure.name());
        parameters.extend(names(
            &name,
            &format!("The fields to take the {} of.", measure.name()),
            &of.keys().cloned().collect::<Vec<_>>(),
        ));
        properties.extend((!of.is_empty()).then(|| (name, json!({"type": "object", "properties": of}))));
    }
    parameters.extend(filters(resource));
    let group = json!({"type": "object", "required": [count], "properties": properties});
    json!({
        "summary": format!("Count and sum each {}, in groups", noun(resource)),
        "parameters": parameters,
        "responses": {"200": {
            "description": format!("One item for each group, and at most {MAX_GROUPS}. {FILTERS}"),
            "content": {"application/json": {"schema": {"type": "array", "items": group}}},
        }},
    })
}

fn search(resource: &Resource) -> Value {
    let searched: Vec<_> = resource.searched().map(|field| field.name.as_str()).collect();
    query("q", &format!("Words to find in: {}.", searched.join(", ")), text())
}

fn filters(resource: &Resource) -> Vec<Value> {
    let mut parameters = Vec::new();
    for field in resource.readable().filter(|field| field.kind.is_comparable() && field.column != "org_id") {
        let (name, schema) = (&field.name, field.kind.schema());
        let equals = if RESERVED_PARAMETERS.contains(&name.as_str()) { format!("{name}[eq]") } else { name.clone() };
        parameters.push(query(&equals, "Equals.", schema.clone()));
        match field.kind {
            Kind::Choice(_) | Kind::Uuid => {
                parameters.push(query(&format!("{name}[in]"), "Any of these, with commas between them.", text()))
            }
            Kind::Integer { .. }
            | Kind::Float
            | Kind::Decimal { .. }
            | Kind::Date
            | Kind::Instant
            | Kind::LocalDateTime => {
                parameters.push(query(&format!("{name}[gte]"), "At least.", schema.clone()));
                parameters.push(query(&format!("{name}[lte]"), "At most.", schema));
            }
            _ => {}
        }
    }
    // An object in this style is written as its pairs, so a typed client can send any filter through it.
    let meaning = "Any other filters, by name: parent.name, children.status[in], jsonField.key, name[startsWith], \
                   status[notIn], or alternatives as or[0][status] and or[1][price][gt].";
    let mut others =
        query(&resource.free_name("filters"), meaning, json!({"type": "object", "additionalProperties": text()}));
    others["explode"] = json!(true);
    // A viewer would otherwise make up some pairs.
    others["example"] = json!({});
    parameters.push(others);
    parameters
}
