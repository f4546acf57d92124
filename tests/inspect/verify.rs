use super::verify;
use crate::commands::{printed, rowfence_on};
use crate::support::*;

#[tokio::test]
async fn our_modules_pass_and_nothing_changes() {
    let world = World::new().await;
    let state = "select (select count(*) from core.audit_log) || ' ' || (select count(*) from core.credentials) || ' ' || (select count(*) from fence.logins)";
    let before = world.root.value(state).await;
    assert!(
        printed(rowfence_on(&world.database.urls, &["verify", "--strict"]).output().await)
            .contains("Untested: 0. Failed: 0")
    );
    assert_eq!(world.root.value(state).await, before);
}

#[tokio::test]
async fn each_restrictive_policy_is_missed_when_it_is_gone() {
    let world = World::new().await;
    // An attack needs rows: events that no chore counts away, and a page that names a theme.
    let rows = "update fence.chores set due_at = 'infinity'; set session_replication_role = replica;
        insert into pages.events (org_id, page_id, variant, kind) select org_id, id, 'control', 'view' from pages.live_pages;
        update pages.pages p set theme_id = t.id from pages.themes t where t.org_id = p.org_id; reset session_replication_role";
    world.root.run(rows).await;
    let listing = "select distinct polrelid::regclass from pg_policy where not polpermissive";
    let mut unnoticed = Vec::new();
    for table in world.root.column(listing).await {
        // A fence for one audience says nothing of another's, so they all go at once. The rest go one at a time.
        let policies = format!(
            "select polname from pg_policy where polrelid = '{table}'::regclass and not polpermissive and polname"
        );
        let mut rounds = vec![world.root.column(&format!("{policies} ~ '^fence_'")).await];
        rounds.extend(world.root.column(&format!("{policies} !~ '^fence_'")).await.into_iter().map(|name| vec![name]));
        for names in rounds.into_iter().filter(|names| !names.is_empty()) {
            let removals: Vec<_> = names.iter().map(|name| format!("drop policy {name} on {table}")).collect();
            let restore =
                format!("select definition from fence_install.objects where removal in ('{}')", removals.join("', '"));
            let restore = world.root.column(&restore).await.join(";");
            world.root.run(&removals.join(";")).await;
            let findings = verify(&world, &[&table]).await.remove(0).findings;
            for name in &names {
                assert!(findings.iter().any(|finding| finding.detail.contains(&format!("policy {name} on"))));
                let audience = name.strip_prefix("fence_").filter(|audience| *audience != "member");
                let mut attacks = findings.iter().filter(|finding| finding.attack != "policy");
                let is_member_attack =
                    |found: &str| names.len() == 1 || ["staff", "customer", "carrier"].contains(&found);
                if !attacks.any(|finding| {
                    audience.map_or(is_member_attack(&finding.audience), |audience| finding.audience == audience)
                }) {
                    unnoticed.push(format!("{name} on {table}"));
                }
            }
            world.root.run(&restore).await;
        }
    }
    // A party, a member or a parent row is of one org, so a policy on that backs up the same role's fence.
    let backed_up = "select f.polname || ' on ' || polrelid::regclass from pg_policy f join pg_policy own using (polrelid)
                     where f.polname ~ '^fence_' and own.polname !~ '^fence_' and not own.polpermissive and own.polcmd = '*'
                       and pg_has_role(f.polroles[1], own.polroles[1], 'usage')";
    let backed_up = world.root.column(backed_up).await;
    unnoticed.retain(|policy| !backed_up.contains(policy));
    // No attack sends a guest's form or event to a hidden page. The loss of these shows as drift alone.
    // With no `instead_for_` policy, each audit entry is judged by its record again.
    unnoticed.retain(|policy| !policy.starts_with("instead_for_"));
    unnoticed.sort();
    assert_eq!(unnoticed, ["open_page on pages.events", "open_page on pages.submissions"]);
}

#[tokio::test]
async fn a_weakened_policy_or_a_leaky_view_is_caught_by_the_attack_that_it_allows() {
    let world = World::new().await;
    for (table, fault, attack) in [
        ("orders", "alter policy own_customer on freight.orders using (customer_id = (select fence.party_id()) or status = 'draft')", "read"),
        (
            "drivers",
            "drop policy own_carrier on freight.drivers;
             create policy own on freight.drivers as restrictive for select to rowfence_carrier using (carrier_id = (select fence.party_id()))",
            "change",
        ),
        ("quotes", "alter policy own_customer on freight.quotes with check (true)", "create"),
        ("loans", "alter policy granted on lending.loans using (exists (select from lending.loan_grants))", "read"),
        ("borrowers", "alter policy granted on lending.borrowers with check (true); drop trigger still_granted on lending.borrowers", "refer"),
        ("freight.loads", "grant select on freight.loads to rowfence_customer; create policy x on freight.loads to rowfence_customer using (true)", "read"),
        ("margins", "alter view freight.margins reset (security_invoker)", "read"),
        ("leak", "create view freight.leak as select origin from freight.orders; grant select on freight.leak to rowfence_carrier", "read"),
        ("lines", "create table freight.lines as select 1 as n; grant select on freight.lines to rowfence_staff", "read"),
    ] {
        world.root.run(fault).await;
        let verdict = verify(&world, &[table]).await.remove(0);
        assert!(verdict.findings.iter().any(|finding| finding.attack == attack), "`{fault}` gave {verdict:?}");
    }
    assert_eq!(
        rowfence_on(&world.database.urls, &["verify", "orders", "--json"]).output().await.unwrap().status.code(),
        Some(1)
    );
}

#[tokio::test]
async fn our_modules_pass_on_an_empty_database() {
    let database = Scratch::empty().await;
    printed(rowfence_on(&database.urls, &["migrate"]).output().await);
    let report: Value =
        serde_json::from_str(&printed(rowfence_on(&database.urls, &["verify", "--strict", "--json"]).output().await))
            .unwrap();
    let verdict = |list: &str, name: &str| {
        report[list].as_array().unwrap().iter().find(|entry| entry["relation"] == name).unwrap().clone()
    };
    for table in ["freight.orders", "freight.documents", "lending.borrowers", "core.members"] {
        assert_eq!(
            (&verdict("relations", table)["status"], &verdict("relations", table)["verdict"]),
            (&json!("passed"), &json!("proved"))
        );
    }
    assert_eq!(verdict("relations", "pages.live_blocks")["verdict"], "tested");
    assert_eq!(verdict("functions", "freight.accept_quote(uuid,numeric)")["verdict"], "tested");
}

#[tokio::test]
async fn a_table_named_like_a_word_in_the_core_does_not_fail_its_functions() {
    let world = World::with_fixture("roster").await;
    let verdict = verify(&world, &["core.suspend_member"]).await.remove(0);
    assert!(verdict.findings.is_empty() && verdict.attempts > 10, "{verdict:?}");
}
