//! What an adopted table's triggers, cascades, generated columns and neighbours can reach.

use super::*;

const SHOP: &str = "
create table teams (id int primary key);
create table products (id serial primary key, team_id int not null references teams, sku text, cost int);
create table orders (id serial primary key, team_id int not null references teams);
create table lines (id serial primary key, order_id int not null references orders on delete cascade, sku text);
create table refunds (id serial primary key, team_id int not null references teams, amount int);
create function refund() returns trigger language plpgsql as
  'begin insert into refunds (team_id, amount) select 1, cost from products where sku = old.sku; return old; end';
create trigger refund before delete on lines for each row execute function refund();

create table events (
  id serial primary key, team_id int not null references teams, data jsonb,
  order_id int generated always as ((data ->> 'order')::int) stored references orders);

create table accounts (
  id serial primary key, team_id int not null references teams, name text, password text,
  start text generated always as (left(password, 20)) stored);
create table changes (id serial primary key, team_id int not null references teams, entry jsonb);
create table labels (id serial primary key, team_id int not null references teams, name text unique);
create function log() returns trigger language plpgsql as $$ begin
  insert into changes (team_id, entry) values (new.team_id, to_jsonb(new));
  insert into labels (team_id, name) values (new.team_id, new.name) on conflict (name) do nothing;
  return null;
end $$;
create trigger log after insert on accounts for each row execute function log();
create table visitors (id int primary key, order_id int references orders on delete cascade);

create schema auth;
create type auth.level as enum ('low');
alter table accounts add level auth.level;
create function auth.passwords() returns setof text language sql security definer as 'select password from public.accounts';

insert into teams values (1), (2);
insert into products (team_id, sku, cost) values (1, 'own', 5), (2, 'theirs', 777);
insert into orders (team_id) values (1), (2);
insert into lines (order_id, sku) values (1, 'own'), (1, 'theirs');
insert into accounts (team_id, name, password) values (1, 'Ann', 'hunter2')";

#[tokio::test]
async fn nothing_around_a_table_leads_past_the_fence() {
    let legacy = Legacy::new(SHOP).await;
    let plan = legacy.adopt("public", "teams", &["--closed", "visitors"]).await["problems"].to_string();
    for words in ["cascades into public.visitors", "public.log() has ON CONFLICT (name)"] {
        assert!(plan.contains(words), "{plan}");
    }
    legacy.migrate("/old/orders").await;
    let token = legacy.invite("select org_id from teams where id = 1", "owner").await;
    let (first, sql) = (legacy.world.bearer(&token), legacy.world.sql_with_token(&token, "staff_write").await);

    for order in [2, 99] {
        first.post("/old/events", json!({"data": {"order": order}})).await.refused(400, "unknown_reference");
    }
    let event = first.post("/old/events", json!({"data": {"order": 1}})).await;
    first.delete(event.header("location")).await.is(204);

    // A cascade lifts row security for the tables' owner.
    assert_eq!(sql.run("delete from orders").await, 1);
    assert_eq!(values(&first, "/old/refunds", "amount").await, [5]);

    let served = json!([first.list("/old/accounts").await, first.list("/old/changes").await]).to_string();
    assert!(served.contains("Ann") && !served.contains("hunter2"), "{served}");
    sql.denies("select auth.passwords()").await;
    printed(legacy.check(&[]).await);
}

#[tokio::test]
async fn a_child_that_is_not_fenced_yet_keeps_its_foreign_key() {
    let legacy = Legacy::new(
        "create table parents (id serial primary key, tenant text not null);
         create table children (id serial primary key, tenant text not null, parent_id int references parents);
         insert into parents (tenant) values ('x')",
    )
    .await;
    assert!(
        legacy.scaffold("public.parents", &["--tenant-column", "tenant"]).await.contains("Scaffold this table next")
    );
    legacy.migrate("/parents").await;
    legacy.dba.refuses("insert into children (tenant, parent_id) values ('x', 999)", "23514").await;
    legacy.dba.run("insert into children (tenant) values ('x')").await;
}

const HABITS: &str = r#"
create table tenants (code text primary key);
create table users (id numeric(19) primary key, tenant_code text references tenants, login text unique, reset_digest text);
create table posts (id serial primary key, tenant_code text references tenants, login text references users (login));
create table post_log (at timestamptz, like posts);
alter table post_log add foreign key (tenant_code) references tenants;
create schema audit;
create function audit.log() returns trigger language plpgsql as $$ begin
  if new.login is null then raise 'no author' using errcode = 'ZZ001'; end if;
  insert into public.post_log select now(), new.*;
  return null;
end $$;
create trigger log after insert on posts for each row execute function audit.log();

create table "Orders" ("Firm" text references tenants, "Number" int, primary key ("Firm", "Number"));
create table "Lines" ("Firm" text, "Number" int, "Line" int, primary key ("Firm", "Number", "Line"),
  foreign key ("Firm", "Number") references "Orders") partition by hash ("Line");
create table audit.lines partition of "Lines" for values with (modulus 1, remainder 0);
create table days (at timestamp, tenant_id int) partition by range (date_trunc('day', at));

insert into tenants values ('a'), ('b');
insert into users values (7, 'a', 'ann', 'digest'), (8, 'a', 'bob', null);
insert into posts (tenant_code, login) values ('b', 'ann');
insert into "Orders" values ('a', 1)"#;

#[tokio::test]
async fn history_tables_natural_keys_and_other_schemas_go_on_working() {
    let legacy = Legacy::new(HABITS).await;
    let plan = legacy.adopt("public", "tenants", &[]).await;
    assert!(plan["problems"].to_string().contains("link_of_another_type"));
    legacy.migrate("/old/posts").await;
    let first = legacy.world.bearer(&legacy.invite("select org_id from tenants where code = 'a'", "owner").await);

    // The other tenant's old post still needs this login.
    first.delete("/old/users/7").await.refused(409, "in_use");
    assert!(first.patch("/old/users/7", json!({"login": "anne"})).await.status >= 400);
    first.patch("/old/users/8", json!({"login": "rob"})).await.is(200);
    for _ in 0..2 {
        first.post("/old/posts", json!({"login": "rob"})).await.is(201);
    }
    assert_eq!(first.list("/old/post-log").await.len(), 2);
    first.post("/old/posts", json!({})).await.refused(400, "refused");

    let user = first.post("/old/users", json!({"login": "cy"})).await.is(201);
    assert_eq!((&user["id"], user.get("resetDigest")), (&json!("9"), None));
    assert_eq!(first.post("/old/lines", json!({"Number": 1, "Line": 1})).await.is(201)["Firm"], "a");
    printed(legacy.check(&[]).await);
}
