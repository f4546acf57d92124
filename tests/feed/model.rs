//! Random writes, with each caller's lists read in raw SQL after every commit. The feed must name exactly the rows
//! that differed between any two of those readings, so a client that read at any of them ends up right.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::*;

const STEPS: usize = 240;
const CALLERS: [(&str, &str); 8] = [
    ("admin", "staff"),
    ("officer_a", "staff"),
    ("officer_b", "staff"),
    ("customer_a", "customer"),
    ("customer_b", "customer"),
    ("carrier_x", "carrier"),
    ("carrier_y", "carrier"),
    ("rival_admin", "staff"),
];
/// A function's reads or a system column decide these, so they are reset at any change.
const RESET_FREELY: [&str; 3] = ["/boards/notes", "/boards/drafts", "/boards/stored"];

/// `@org` is acme, `@member` one of its staff, `@n` a small number, and `@(table)` the id of one of its rows.
const RAW_WRITES: [&str; 22] = [
    "insert into boards.boards values (@org, @n, 'B@n', @n > 2)",
    "update boards.boards set is_public = not is_public where id = @n",
    "update boards.boards set name = name || '@n' where id = @n",
    "delete from boards.boards where id = @n and @n = 0",
    "insert into boards.shares values (@org, @n, @member, 'r' || @n % 2)",
    "delete from boards.shares where board_id = @n",
    "insert into boards.bans values (@org, @n, @member)",
    "delete from boards.bans where member_id = @member",
    "insert into boards.labels values (@org, @n, 'L') on conflict (org_id, id) do update set name = labels.name || 'x'",
    "delete from boards.labels where id = @n",
    r#"insert into boards."Cards" select @org, id, 'c@n', 'T', nullif(@n, 0), @n from boards.boards on conflict do nothing"#,
    r#"update boards."Cards" set board_id = @n, points = points + 1 where board_id = @n and code = 'c@n' or board_id = @n"#,
    r#"update boards."Cards" set title = 'boards.labels', points = points + 1 where code = 'c@n' and board_id < @n"#,
    r#"delete from boards."Cards" where code = 'c@n'"#,
    "insert into boards.notes values (@org, @n, @n); insert into boards.drafts values (@org, @n, @n)",
    "insert into boards.colours values ('c@n', '') on conflict (name) do update set hex = colours.hex || 'f'",
    "insert into lending.loan_grants (org_id, member_id, loan_id, vendor_number, report_name)
     values (@org, @member, @(lending.loans), 'G@n@n', 'active-pipeline')",
    "delete from lending.loan_grants where loan_id = @(lending.loans) and member_id = @member",
    "update lending.loans set amount = coalesce(amount, 0) + 1 where id = @(lending.loans)",
    "update lending.borrowers set name = name || 'x' where id = @(lending.borrowers)",
    "delete from lending.borrowers where id = @(lending.borrowers)",
    "delete from lending.loans where id = @(lending.loans) and @n < 2",
];

/// Who sends it, the method, the path and the body.
const REQUESTS: [(&str, &str, &str, &str); 14] = [
    ("customer_a", "POST", ORDERS, r#"{"origin": "A@n", "destination": "Z"}"#),
    ("customer_b", "POST", ORDERS, r#"{"origin": "B@n", "destination": "Z"}"#),
    ("admin", "DELETE", "/freight/orders/@(freight.orders)", ""),
    ("admin", "POST", "/freight/loads", r#"{"orderId": "@(freight.orders)"}"#),
    ("admin", "POST", "/freight/loads/@(freight.loads)/offer", r#"{"carrierId": "@(freight.carriers)", "rate": "5"}"#),
    ("admin", "POST", "/freight/loads/@(freight.loads where status = 'offered')/withdraw", ""),
    ("carrier_x", "POST", "/carrier-portal/loads/@(freight.loads where status = 'offered')/accept", ""),
    ("admin", "POST", "/freight/invoices", r#"{"orderId": "@(freight.orders)", "amount": "9"}"#),
    ("admin", "POST", "/freight/invoices/@(freight.invoices where status = 'draft')/issue", ""),
    ("admin", "PATCH", "/freight/customers/@(freight.customers)", r#"{"name": "C@n@n@n@n"}"#),
    ("admin", "POST", "/teams", r#"{"name": "T@n@n@n"}"#),
    ("officer_a", "POST", "/lending/loans", r#"{"loanNumber": "M@n@n@n"}"#),
    ("officer_a", "POST", "/lending/borrowers", r#"{"loanId": "@(lending.loans)", "name": "N"}"#),
    ("officer_a", "POST", "/lending/sync-requests", r#"{"loanId": "@(lending.loans)"}"#),
];

type Rows = BTreeMap<(String, String), String>;

struct Observer {
    name: &'static str,
    follower: Follower,
    /// A connection and its prepared reading, for each audience whose lists it follows.
    readers: Vec<(Sql, tokio_postgres::Statement)>,
    rows: Rows,
    /// Since its last page.
    differed: BTreeSet<(String, String)>,
    may_be_reset: bool,
}

impl Observer {
    async fn new(world: &World, name: &'static str, token: &str, audiences: &[&str]) -> Self {
        let mut readers = Vec::new();
        for audience in audiences {
            let lists = world.root.value(&format!(
                "select string_agg(format(
                   'select %L, fence.key_text(to_jsonb(t.*), %L), md5(t::text) from %s t where (select fence.admits(%L, %L))',
                   path, key_columns, relation, audience, coalesce(read_permissions, '{{}}')), ' union all ')
                 from fence.resources where audience = '{audience}' and path not in ('/audit', '/webhook-deliveries')"
            )).await;
            let sql = world.sql_with_token(token, audience).await;
            sql.run("set jit = off").await;
            let reading = sql.0.prepare(&lists).await.unwrap();
            readers.push((sql, reading));
        }
        let follower = Follower::start(world.bearer(token), "").await;
        let mut observer =
            Self { name, follower, readers, rows: Rows::new(), differed: [].into(), may_be_reset: false };
        observer.look().await;
        observer.differed.clear();
        observer
    }

    async fn look(&mut self) {
        let mut rows = Rows::new();
        for (sql, reading) in &self.readers {
            let read = sql.0.query(reading, &[]).await.unwrap();
            rows.extend(read.iter().map(|row| ((row.get(0), row.get(1)), row.get(2))));
        }
        let keys = rows.keys().chain(self.rows.keys());
        self.differed.extend(keys.filter(|key| rows.get(key) != self.rows.get(key)).cloned());
        self.rows = rows;
    }

    /// Counts each kind that it heard, by list.
    async fn check(&mut self, history: &[String], heard: &mut BTreeMap<(String, String), u32>, has_overlap: bool) {
        let context = format!("{} after {:#?}", self.name, &history[history.len().saturating_sub(12)..]);
        for change in self.follower.page().await["changes"].as_array().unwrap() {
            let (resource, kind) = (text(&change["resource"]), text(&change["kind"]));
            *heard.entry((kind.clone(), resource.clone())).or_default() += 1;
            if kind == "reset" {
                assert!(self.may_be_reset || RESET_FREELY.contains(&&*resource), "needless {change} for {context}");
                self.differed.retain(|(own, _)| *own != resource);
                continue;
            }
            let key = (resource, text(&change["id"]));
            assert_eq!(kind == "changed", self.rows.contains_key(&key), "{change} for {context}");
            // Of two overlapping transactions, the other order may have shown what this one did not.
            let may_be_idle = self.may_be_reset && (kind == "changed" || self.is_view(&key.0));
            assert!(self.differed.remove(&key) || may_be_idle, "{change} leaks to {context}");
        }
        assert!(self.differed.is_empty(), "{:?} never reached {context}", self.differed);
        self.may_be_reset = has_overlap;
    }

    fn is_view(&self, path: &str) -> bool {
        ["totals", "by-label", "top", "empty", "pipeline"].iter().any(|name| path.ends_with(name))
    }
}

struct Writer<'a> {
    world: &'a World,
    random: Rng,
    /// Transactions that have written and not ended.
    open: Vec<Sql>,
    history: Vec<String>,
    worked: BTreeSet<&'static str>,
}

impl Writer<'_> {
    async fn fill(&mut self, template: &str, quote: &str) -> String {
        let mut parts = template.split('@');
        let mut filled = parts.next().unwrap().to_owned();
        for part in parts {
            let (value, rest) = if let Some((rows, rest)) = part.strip_prefix('(').and_then(|own| own.split_once(')')) {
                let org = self.world.org_id("admin");
                let newest =
                    format!("select id from (select * from {rows}) t where org_id = '{org}' order by id desc limit 4");
                let ids = self.world.root.column(&newest).await;
                (self.random.choice(ids).unwrap_or(MISSING.to_owned()), rest)
            } else if let Some(rest) = part.strip_prefix("org") {
                (self.world.org_id("admin"), rest)
            } else if let Some(rest) = part.strip_prefix("member") {
                (self.world.member_id(CALLERS[self.random.usize(..3)].0), rest)
            } else {
                filled += &format!("{}{}", self.random.u8(..4), &part[1..]);
                continue;
            };
            filled += &format!("{quote}{value}{quote}{rest}");
        }
        self.history.push(filled.clone());
        filled
    }

    /// A write that breaks a constraint, or that would wait for an open transaction, is left out.
    async fn write(&mut self, sql: &Sql) {
        let template = RAW_WRITES[self.random.usize(..RAW_WRITES.len())];
        let write = format!("savepoint attempt; set local lock_timeout = 20; {}", self.fill(template, "'").await);
        match sql.0.batch_execute(&write).await {
            Ok(()) => drop(self.worked.insert(template)),
            Err(_) => drop(sql.run("rollback to attempt").await),
        }
    }

    /// Commits one transaction at most. Gives the caller whose rights it changed.
    async fn step(&mut self) -> Option<&'static str> {
        let world = self.world;
        match self.random.u8(..100) {
            ..3 => {
                let name = CALLERS[self.random.usize(1..3)].0;
                let toggled = "case when 'boards.view' = any (permissions) then '{}'::text[] else '{boards.view}' end";
                let is_revoked = self.random.u8(..3) == 0;
                let permissions = if is_revoked { toggled } else { "'{boards.view, teams.view}'" };
                let member = world.member_id(name);
                world.root.run(&format!("update core.members set permissions = {permissions} where id = '{member}' and permissions <> {permissions}")).await;
                return Some(name);
            }
            3..38 => {
                let (name, method, path, body) = REQUESTS[self.random.usize(..REQUESTS.len())];
                // These would wait for a loan that an open transaction has locked.
                if self.open.is_empty() || !body.contains("lending") {
                    let reply =
                        world.http(name).send(method, &self.fill(path, "").await, self.fill(body, "").await).await;
                    assert!(reply.status < 500, "{reply:?}");
                    self.worked.extend((reply.status < 300).then_some(path));
                }
            }
            38..58 if !self.open.is_empty() => {
                let sql = self.open.swap_remove(self.random.usize(..self.open.len()));
                let ending = if self.random.u8(..5) == 0 { "rollback" } else { "commit" };
                self.history.push(format!("{ending} an open one"));
                sql.run(ending).await;
            }
            chance => {
                let sql = root(world).await;
                sql.run("begin").await;
                for _ in 0..self.random.u8(1..4) {
                    self.write(&sql).await;
                }
                if chance >= 92 && self.open.len() < 3 {
                    self.history.push("leave open".to_owned());
                    self.open.push(sql);
                } else {
                    self.history.push("commit".to_owned());
                    sql.run("commit").await;
                }
            }
        }
        None
    }
}

#[tokio::test]
async fn the_feed_names_every_row_that_changed_in_sight_and_no_other() {
    let world = World::with_fixture("boards").await;
    let officers = ["officer_a", "officer_b"].map(|name| format!("'{}'", world.member_id(name))).join(", ");
    world.root.run(&format!("update core.members set permissions = '{{boards.view}}' where id in ({officers})")).await;
    let mut observers = Vec::new();
    for (name, audience) in CALLERS {
        observers.push(Observer::new(&world, name, &world.account(name).token, &["member", audience]).await);
    }
    let key = json!({"name": "Narrow", "permissions": ["orders.view", "boards.view"]});
    let key = text(&world.http("admin").post("/api-keys", key).await.is(201)["token"]);
    observers.push(Observer::new(&world, "a narrow key", &key, &["member", "staff"]).await);
    observers.push(Observer::new(&world, "the sync key", &shared().manifest.sync_key, &["sync"]).await);

    let mut writer =
        Writer { world: &world, random: seeded_random(), open: vec![], history: vec![], worked: [].into() };
    let mut heard = BTreeMap::new();
    for step in 1..=STEPS {
        let had_overlap = !writer.open.is_empty();
        let changed_rights = writer.step().await;
        futures_util::future::join_all(observers.iter_mut().map(Observer::look)).await;
        for observer in &mut observers {
            observer.may_be_reset |= had_overlap || changed_rights == Some(observer.name);
            if step == STEPS || writer.random.u8(..7) == 0 {
                observer.check(&writer.history, &mut heard, !writer.open.is_empty()).await;
            }
        }
    }

    let count =
        |kind: &str| heard.iter().filter(|((own, path), _)| own == kind && !RESET_FREELY.contains(&&**path)).count();
    assert!(count("changed") >= 20 && count("gone") >= 10, "{heard:?}");
    assert!(writer.worked.len() >= RAW_WRITES.len() + REQUESTS.len() - 6, "{:#?}", writer.worked);
}
