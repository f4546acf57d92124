//! After each random change, the API, each member's reporting login and a model agree on the rows.

use std::collections::BTreeSet;

use crate::support::*;

const KEYS: [&str; 3] = ["orders.view", "drivers.view", "loans.view"];
/// For each key: the table, the party audience that may hold it, and the routes of staff and of that party.
const TABLES: [(&str, &str, &str, &str); 3] = [
    ("freight.orders", "customer", "/freight/orders", "/customer-portal/orders"),
    ("freight.drivers", "carrier", "/freight/drivers", "/carrier-portal/drivers"),
    ("lending.loans", "", "/lending/loans", ""),
];
const LABELS: [(&str, &str); 3] = [("origin", "origin"), ("name", "name"), ("loanNumber", "loan_number")];

struct Org {
    owner: Client,
    sync: Client,
    parties: Vec<(String, &'static str)>,
    roles: Vec<Role>,
    /// A table, a label and a party.
    rows: Vec<(usize, String, String)>,
}

struct Role {
    id: String,
    audience: &'static str,
    keys: BTreeSet<&'static str>,
}

struct Member {
    org: usize,
    id: String,
    audience: &'static str,
    party: Option<String>,
    is_active: bool,
    roles: Vec<usize>,
    direct: BTreeSet<&'static str>,
    reports: [BTreeSet<String>; 2],
    http: Client,
    url: String,
    sql: Option<Sql>,
}

impl Member {
    /// The model.
    fn sees(&self, org: &Org, table: usize) -> BTreeSet<String> {
        let may = self.direct.contains(KEYS[table])
            || self.roles.iter().any(|role| org.roles[*role].keys.contains(KEYS[table]));
        match (self.is_active && may, table) {
            (false, _) => BTreeSet::new(),
            (true, 2) => &self.reports[0] | &self.reports[1],
            _ => {
                let is_own = |party: &String| self.party.as_ref().is_none_or(|own| own == party);
                org.rows
                    .iter()
                    .filter(|(own, _, party)| *own == table && is_own(party))
                    .map(|(_, label, _)| label.clone())
                    .collect()
            }
        }
    }
}

fn some_keys(random: &mut fastrand::Rng, audience: &str) -> BTreeSet<&'static str> {
    (0..3)
        .filter(|table| (audience == "staff" || TABLES[*table].1 == audience) && random.u8(..4) > 0)
        .map(|table| KEYS[table])
        .collect()
}

async fn found_org(world: &World, random: &mut fastrand::Rng, slug: &str) -> Org {
    world.http("loner").create("/orgs", json!({"name": slug, "slug": slug})).await;
    let owner = world.http("loner").in_org(slug);
    let sync =
        world.bearer(&text(&owner.post("/api-keys", json!({"name": "LOS", "kind": "sync"})).await.is(201)["token"]));
    let mut org = Org { owner, sync, parties: Vec::new(), roles: Vec::new(), rows: Vec::new() };
    for (index, audience) in ["staff", "customer", "carrier"].repeat(2).into_iter().enumerate() {
        let keys = some_keys(random, audience);
        let id = org
            .owner
            .create("/roles", json!({"name": format!("r{index}"), "audience": audience, "permissions": keys}))
            .await;
        org.roles.push(Role { id, audience, keys });
        match audience {
            "staff" => drop(org.owner.create("/lending/reports", json!({"name": format!("r{}", index / 3)})).await),
            _ => org
                .parties
                .push((org.owner.create(&format!("/freight/{audience}s"), json!({"name": "Party"})).await, audience)),
        }
    }
    org
}

async fn join(
    world: &World,
    org: &Org,
    org_index: usize,
    account: &str,
    party: Option<&(String, &'static str)>,
) -> Member {
    let (email, slug) = (&world.account(account).email, format!("org{org_index}"));
    org.owner.create("/invites", json!({"email": email, "partyId": party.map(|party| &party.0)})).await;
    let acceptance = json!({"token": world.mailed_token(email, &slug).await});
    let id = text(&world.http(account).post("/invites/accept", acceptance).await.is(200)["memberId"]);
    org.owner.put(&format!("/members/{id}/permissions"), json!({"permissions": ["reporting.connect"]})).await.is(200);
    let http = world.http(account).in_org(&slug);
    let url = text(&http.post("/reporting-logins", json!({})).await.is(201)["url"]);
    let (audience, party) = (party.map_or("staff", |party| party.1), party.map(|party| party.0.clone()));
    Member {
        org: org_index,
        id,
        audience,
        party,
        is_active: true,
        roles: Vec::new(),
        direct: BTreeSet::new(),
        reports: Default::default(),
        http,
        url,
        sql: None,
    }
}

async fn change(random: &mut fastrand::Rng, org: &mut Org, member: &mut Member, step: usize) {
    let path = format!("/members/{}", member.id);
    match random.u8(..12) {
        0..=2 => {
            member.roles = (0..org.roles.len())
                .filter(|role| org.roles[*role].audience == member.audience && random.u8(..3) > 0)
                .collect();
            let ids: Vec<_> = member.roles.iter().map(|role| &org.roles[*role].id).collect();
            org.owner.put(&format!("{path}/roles"), json!({"roleIds": ids})).await.is(200);
        }
        3 => {
            member.direct = some_keys(random, member.audience);
            org.owner.put(&format!("{path}/permissions"), json!({"permissions": member.direct})).await.is(200);
        }
        4 => {
            let role = &mut org.roles[random.usize(..6)];
            role.keys = some_keys(random, role.audience);
            org.owner.patch(&format!("/roles/{}", role.id), json!({"permissions": role.keys})).await.is(200);
        }
        5 => {
            org.owner.act(&format!("{path}/{}", if member.is_active { "suspend" } else { "restore" })).await.is(200);
            (member.is_active, member.sql) = (!member.is_active, None);
        }
        6..=8 if member.audience == "staff" => {
            let report = random.usize(..2);
            member.reports[report] = (0..8).filter(|_| random.bool()).map(|number| format!("L{number}")).collect();
            let rows: Vec<_> = member.reports[report].iter().map(|number| json!({"loanNumber": number})).collect();
            org.sync
                .put(&format!("/lending/reports/r{report}?force=true&member={}", member.id), json!(rows))
                .await
                .is(200);
        }
        9 if !org.rows.is_empty() => {
            let (table, label, _) = org.rows.swap_remove(random.usize(..org.rows.len()));
            let id =
                org.owner.column(&format!("{}?{}={label}", TABLES[table].2, LABELS[table].0), "id").await.remove(0);
            org.owner.delete(&format!("{}/{id}", TABLES[table].2)).await.is(204);
        }
        _ => {
            let (party, audience) = org.parties[random.usize(..4)].clone();
            let (table, label) = (usize::from(audience == "carrier"), format!("row{step}"));
            org.owner.create(TABLES[table].2, json!({LABELS[table].0: label, format!("{audience}Id"): party})).await;
            org.rows.push((table, label, party));
        }
    }
}

#[tokio::test]
async fn the_api_the_reporting_login_and_the_model_agree() {
    let (world, mut random) = (World::new().await, seeded_random());
    let (mut orgs, mut members) = (Vec::new(), Vec::new());
    for index in 0..2 {
        let org = found_org(&world, &mut random, &format!("org{index}")).await;
        // The same users are in both orgs, in whatever audience falls to them.
        let mut places: Vec<_> = [None, None].into_iter().chain(org.parties.iter().map(Some)).collect();
        random.shuffle(&mut places);
        let accounts = ["editor", "technician", "officer_a", "customer_a", "carrier_x"];
        members.extend(
            futures_util::future::join_all(
                accounts.iter().zip(places).map(|(account, party)| join(&world, &org, index, account, party)),
            )
            .await,
        );
        orgs.push(org);
    }
    for member in &members {
        orgs[member.org]
            .owner
            .put(&format!("/members/{}/permissions", member.id), json!({"permissions": []}))
            .await
            .is(200);
    }

    let mut rows_seen = [0; 3];
    for step in 0..120 {
        let member = random.usize(..members.len());
        change(&mut random, &mut orgs[members[member].org], &mut members[member], step).await;
        for member in &mut members {
            if member.sql.is_none() {
                member.sql = rowfence::db::connect(&member.url).await.ok().map(Sql);
            }
            assert_eq!(member.sql.is_some(), member.is_active);
            for (table, (relation, audience, staff_route, party_route)) in TABLES.iter().enumerate() {
                let route = if member.party.is_none() {
                    staff_route
                } else if member.audience == *audience {
                    party_route
                } else {
                    continue;
                };
                let expected = member.sees(&orgs[member.org], table);
                let reply = member.http.get(route).await;
                let listed = if reply.status == 403 { json!([]) } else { reply.is(200) };
                let over_http: BTreeSet<_> =
                    listed.as_array().unwrap().iter().map(|row| text(&row[LABELS[table].0])).collect();
                assert_eq!(over_http, expected, "step {step}, {route}");
                if let Some(sql) = &member.sql {
                    let in_sql: BTreeSet<_> =
                        sql.column(&format!("select {} from {relation}", LABELS[table].1)).await.into_iter().collect();
                    assert_eq!(in_sql, expected, "step {step}, {relation}");
                }
                rows_seen[table] += expected.len();
            }
        }
    }
    assert!(rows_seen.iter().all(|count| *count > 0), "this seed showed nobody some table: {rows_seen:?}");
}
