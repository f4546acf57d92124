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
