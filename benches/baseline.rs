//! What a careful team would write by hand on the same stack, with no row security: for each request,
//! one prepared statement that checks the session and the permission, has the WHERE, and audits a write.
//!
//! Arguments: a Postgres URL and a port.

use std::collections::HashMap;
use std::time::SystemTime;

use deadpool_postgres::{Manager, Pool};
use poem::http::{Method, StatusCode};
use poem::{Request, Response};
use serde::Serialize;
use tokio_postgres::Row;
use tokio_postgres::types::ToSql;
use uuid::Uuid;

const CALLER: &str = "caller as materialized (
    select m.org_id, m.id, m.party_id, u.id as user_id, u.name
    from core.credentials c
    join core.sessions s on s.id = c.session_id and s.expires_at > now()
    join core.users u on u.id = s.user_id and u.status = 'active'
    join core.members m on m.user_id = u.id and m.status = 'active' and m.audience = 'customer'
    join core.orgs o on o.id = m.org_id and o.status = 'active'
    where c.hash = sha256(convert_to($1, 'UTF8')) and ($2 = any (m.permissions) or exists (
      select from core.member_roles mr join core.roles r on (r.org_id, r.id) = (mr.org_id, mr.role_id)
      where (mr.org_id, mr.member_id) = (m.org_id, m.id) and $2 = any (r.permissions) offset 0))
    limit 1)";
const OWN: &str = "t.org_id = (select org_id from caller) and t.customer_id = (select party_id from caller)";
const ANSWER: &str = "select org_id, id, customer_id, status, origin, destination, reference, commodity, weight_lbs,
    pickup_date::text, delivery_date::text, instructions, price::text, created_at, updated_at from found";

/// It is quicker to write the JSON here than in Postgres.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Order<'a> {
    org_id: Uuid,
    id: Uuid,
    customer_id: Option<Uuid>,
    status: &'a str,
    origin: &'a str,
    destination: Option<&'a str>,
    reference: Option<&'a str>,
    commodity: Option<&'a str>,
    weight_lbs: Option<i32>,
    pickup_date: Option<&'a str>,
    delivery_date: Option<&'a str>,
    instructions: Option<&'a str>,
    price: Option<&'a str>,
    created_at: String,
    updated_at: String,
}

fn order(row: &Row) -> anyhow::Result<Order<'_>> {
    let time = |column| jiff::Timestamp::try_from(row.get::<_, SystemTime>(column)).map(|time| time.to_string());
    Ok(Order {
        org_id: row.get(0),
        id: row.get(1),
        customer_id: row.get(2),
        status: row.get(3),
        origin: row.get(4),
        destination: row.get(5),
        reference: row.get(6),
        commodity: row.get(7),
        weight_lbs: row.get(8),
        pickup_date: row.get(9),
        delivery_date: row.get(10),
        instructions: row.get(11),
        price: row.get(12),
        created_at: time(13)?,
        updated_at: time(14)?,
    })
}

fn statements() -> HashMap<&'static str, String> {
    let page = |condition: &str| {
        format!("found as (select * from freight.orders t where {OWN} {condition} order by id desc limit 50)")
    };
    let audited = |write: &str, action: &str, before: &str| {
        format!(
            "found as ({write} returning t.*), entry as (
               insert into core.audit_log (org_id, user_id, member_id, actor_name, action, entity_type, entity_id, address, request_id)
               select c.org_id, c.user_id, c.id, c.name, '{action}', 'order', t.id, '127.0.0.1', gen_random_uuid() from caller c, found t returning id
             ), contents as (
               insert into core.audit_contents (org_id, id, entity_type, entity_name, before, after)
               select t.org_id, entry.id, 'order', t.origin, {before}, to_jsonb(t.*) from entry, found t)"
        )
    };
    let insert =
        "insert into freight.orders as t (org_id, customer_id, origin) select org_id, party_id, $3::text from caller";
    let update = format!(
        "update freight.orders t set reference = $4::text where {OWN} and id = $3 and status in ('draft', 'booked')"
    );
    let bodies = [
        ("one", format!("found as (select * from freight.orders t where {OWN} and id = $3)")),
        ("page", page("")),
        ("before", page("and id < $3")),
        ("status", page("and status = $3")),
        (
            "q",
            page("and concat_ws(' ', origin, destination, reference, commodity, instructions) ilike '%' || $3 || '%'"),
        ),
        ("create", audited(insert, "order_create", "null")),
        (
            "update",
            audited(
                &update,
                "order_update",
                "(select to_jsonb(o.*) from freight.orders o where (o.org_id, o.id) = (t.org_id, t.id))",
            ),
        ),
    ];
    bodies.into_iter().map(|(name, body)| (name, format!("with {CALLER}, {body} {ANSWER}"))).collect()
}

async fn serve(pool: &Pool, statements: &HashMap<&str, String>, mut request: Request) -> anyhow::Result<Response> {
    let proof =
        rowfence::secret::proof(request.header("authorization").unwrap_or_default().trim_start_matches("Bearer "));
    let bytes = request.take_body().into_bytes_limit(1 << 20).await?;
    let body: HashMap<String, String> = if bytes.is_empty() { HashMap::new() } else { serde_json::from_slice(&bytes)? };
    let (filter, value) = request.uri().query().and_then(|query| query.split_once('=')).unwrap_or(("page", ""));
    let named: Option<Uuid> = request.uri().path().rsplit('/').next().and_then(|id| id.parse().ok());
    let (before, origin, reference) = (value.parse::<Uuid>().ok(), body.get("origin"), body.get("reference"));

    let (name, permission, rest): (_, _, Vec<&(dyn ToSql + Sync)>) = match (request.method(), filter) {
        (&Method::POST, _) => ("create", "orders.create", vec![&origin]),
        (&Method::PATCH, _) => ("update", "orders.update", vec![&named, &reference]),
        _ if named.is_some() => ("one", "orders.view", vec![&named]),
        (_, "page") => ("page", "orders.view", Vec::new()),
        (_, "before") => ("before", "orders.view", vec![&before]),
        _ => (filter, "orders.view", vec![&value]),
    };
    let client = pool.get().await?;
    let statement = client.prepare_cached(&statements[name]).await?;
    let rows = client.query(&statement, &[&[&proof as _, &permission as _], &rest[..]].concat()).await?;
    let records: Vec<Order> = rows.iter().map(order).collect::<anyhow::Result<_>>()?;
    let response = Response::builder().content_type("application/json");
    Ok(match (name, records.first()) {
        ("one" | "create" | "update", None) => StatusCode::FORBIDDEN.into(),
        ("one" | "create" | "update", Some(record)) => response.body(serde_json::to_vec(record)?),
        _ => response.body(serde_json::to_vec(&records)?),
    })
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let arguments: Vec<_> = std::env::args().collect();
    let pool = Pool::builder(Manager::new(arguments[1].parse()?, tokio_postgres::NoTls)).max_size(16).build()?;
    let shared: &'static _ = Box::leak(Box::new((pool, statements())));
    let endpoint = poem::endpoint::make(async |request| {
        serve(&shared.0, &shared.1, request).await.unwrap_or_else(|error| {
            Response::builder().status(StatusCode::INTERNAL_SERVER_ERROR).body(format!("{error:#}"))
        })
    });
    Ok(poem::Server::new(poem::listener::TcpListener::bind(format!("127.0.0.1:{}", arguments[2])))
        .run(endpoint)
        .await?)
}
