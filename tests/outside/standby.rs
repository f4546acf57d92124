use crate::support::*;

#[tokio::test]
async fn a_reporting_login_works_on_a_hot_standby_and_a_revocation_follows() {
    let own = OwnCluster::start(&[]).await;
    let standby = own.standby().await;
    let login = own.manifest.accounts["officer_b"].reporting_url.as_ref().unwrap();
    let sql = Sql::connect(&on_port(login, standby.port())).await;
    assert_eq!(sql.value("select pg_is_in_recovery() || ' ' || count(*) from lending.loans").await, "true 3");

    Sql::connect(&own.manifest.database.superuser_url).await.run("delete from core.reporting_logins").await;
    eventually("the standby has caught up", async || (sql.run("select from lending.loans").await == 0).then_some(()))
        .await;
}

#[tokio::test]
async fn exports_come_from_a_replica_and_the_primary_decides_who_is_let_in() {
    let own = OwnCluster::start(&[]).await;
    let (standby, urls) = (own.standby().await, &own.manifest.database);
    let flags = ["--replica-url", &on_port(&urls.api_url, standby.port())];
    let guest = Client::new(&start_server(&urls.logins(), &flags).await);
    let signed_in =
        |name: &str| guest.header("authorization", &format!("Bearer {}", own.manifest.accounts[name].token));
    let export = async |name| signed_in(name).header("accept", "text/csv").get("/customer-portal/orders").await;
    let replica = Sql::connect(&on_port(&urls.superuser_url, standby.port())).await;
    replica.run("select pg_wal_replay_pause()").await;

    signed_in("customer_a").create("/customer-portal/orders", json!({"origin": "After the pause"})).await;
    let stale = export("customer_a").await;
    assert!(stale.status == 200 && stale.text().lines().count() > 1 && !stale.text().contains("After the pause"));
    signed_in("customer_b").act("/auth/sign-out").await.is(204);
    export("customer_b").await.refused(401, "invalid_token");
    Sql::connect(&urls.superuser_url).await.run("delete from lending.loan_grants").await;
    assert!(replica.run("select from lending.loan_grants").await > 0);
    let loans = signed_in("officer_a").header("accept", "text/csv").get("/lending/loans").await;
    assert_eq!((loans.status, loans.text().lines().count()), (200, 1));
    drop(standby);
    assert!(export("customer_a").await.text().contains("After the pause"));
}
