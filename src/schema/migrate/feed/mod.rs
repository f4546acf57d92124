//! Plans the change feed from the policies and views of each exposed list. `sql/core/8_feed` runs the plan.

mod catalog;
mod links;
mod plan;
mod text;

use tokio_postgres::Client;
use tokio_postgres::types::Json;

use catalog::Catalog;
use plan::Plan;
use text::Queries;

/// Brings the plan and the log's triggers up to date. If they or the modules changed, every follower reads again.
/// Gives whether they changed.
pub(super) async fn install(client: &Client, have_modules_changed: bool) -> anyhow::Result<bool> {
    client
        .batch_execute(&format!("{}; set local row_security = on; set local datestyle = 'ISO'", super::RESET))
        .await?;
    let catalog: Catalog = serde_json::from_str(client.query_one(include_str!("catalog.sql"), &[]).await?.get(0))?;
    let plan = Plan::of(&catalog);
    let mut steps = Vec::new();
    for (place, step) in plan.steps.iter().enumerate() {
        let mut queries = plan.queries(step);
        if let Some(fault) = fault_in(client, &queries).await? {
            tracing::warn!("the feed cannot follow {} row by row, so a change resets it: {fault}", step.name);
            (queries.rows_now, queries.rows_then) = (None, None);
        }
        steps.push(plan.row(place, step, queries));
    }
    let installed = "select fence.install_feed($1, $2)";
    let installed = client.query_one(installed, &[&Json(steps), &Json(plan.logged_tables())]).await?;
    let has_changed = installed.get(0);
    if have_modules_changed || has_changed {
        client.batch_execute("set local role rowfence_core; select core.reset_feed()").await?;
    }
    client.batch_execute(super::RESET).await?;
    Ok(has_changed)
}

/// Why Postgres refuses a step's SQL. It may, where a policy or a view uses a system column.
async fn fault_in(client: &Client, queries: &Queries) -> anyhow::Result<Option<String>> {
    let trial = format!(
        "savepoint trial; prepare feed_trial as {} select from (select null::jsonb as version, 0::bigint as moment) \
         as \"the moment\", lateral ({}) as rows; deallocate feed_trial; release trial",
        queries.preface,
        queries.rows_then.as_deref().unwrap_or_default()
    );
    let Err(error) = client.batch_execute(&trial).await else { return Ok(None) };
    let Some(refusal) = error.as_db_error().filter(|details| details.code().code().starts_with("42")) else {
        return Err(error.into());
    };
    client.batch_execute("rollback to trial; release trial").await?;
    Ok(Some(refusal.message().to_owned()))
}
