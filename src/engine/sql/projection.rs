//! What to select for a record with its related ones. Each of those comes in Postgres's binary form of a row, so that
//! the same code writes it as at its own route.

use crate::db::{Access, quote_literal};
use crate::engine::catalog::Resource;
use crate::engine::request::{Expansion, MAX_CHILDREN, MAX_CHILDREN_BYTES, Projection};

/// The columns over `t`: its fields, its labels, its expansions, and what is allowed. `access` is the statement's.
pub fn columns(projection: &Projection, access: Access) -> String {
    let own = Some(projection.shape.columns.clone()).filter(|columns| !columns.is_empty());
    let labels = projection.labels.iter().map(|label| label.call("t"));
    let allowed = projection.shows_allowed.then(|| allowed(projection.resource));
    let columns = own
        .into_iter()
        .chain(labels)
        .chain(projection.expansions.iter().map(|expansion| related(expansion, access)))
        .chain(allowed);
    columns.collect::<Vec<_>>().join(", ")
}

/// How many they are.
pub fn width(projection: &Projection) -> usize {
    let Projection { shape, labels, expansions, shows_allowed, .. } = projection;
    shape.fields.len() + labels.len() + expansions.len() + usize::from(*shows_allowed)
}

pub fn readable(resource: &Resource, alias: &str) -> String {
    resource.readable().map(|field| format!("{alias}.{}", field.quoted)).collect::<Vec<_>>().join(", ")
}

fn related(Expansion { hop, order, projection, .. }: &Expansion, access: Access) -> String {
    // Postgres takes an org and its party for independent, and so may expect one row of the party's own index, and read
    // all of that for each record. With sorts off, an order by the foreign key leaves it only that key's index.
    let ranged = hop.indexed_column().filter(|_| hop.link.is_to_many && matches!(access, Access::ReadInOrder));
    // Within it `t` is still the outer record. Outside it `t` is the related one.
    let rows = format!(
        "select {} from {} as r where {}{}",
        readable(hop.to, "r"),
        hop.to.relation,
        hop.condition_with_range("t", "r", ranged),
        ranged.map_or(String::new(), |column| format!(" order by r.{column}"))
    );
    let record = format!("record_send(row({}))", columns(projection, access));
    if !hop.link.is_to_many {
        return format!("(select {record} from ({rows} limit 1) as t)");
    }
    // Without `offset 0`, Postgres may look for each record's children among all of the org's, in their order.
    let first = format!("select * from ({rows} offset 0) as t order by {} limit {}", order.sql(), MAX_CHILDREN + 1);
    // A child beyond a limit is a row of -1 columns, which says that the rest are left out.
    format!(
        "(select string_agg(case when number <= {MAX_CHILDREN} and size - length(child) <= {MAX_CHILDREN_BYTES} \
           then child else int4send(-1) end, '') \
         from (select child, count(*) over so_far as number, sum(length(child)) over so_far as size \
               from (select {record} as child from ({first}) as t offset 0) as children \
               window so_far as (rows unbounded preceding)) as children)"
    )
}

fn allowed(resource: &Resource) -> String {
    let offers = resource.offers.iter();
    let names: Vec<_> =
        offers.map(|offer| format!("case when {} then {} end", offer.condition, quote_literal(&offer.name))).collect();
    format!("to_json(array_remove(array[{}]::text[], null))::text", names.join(", "))
}
