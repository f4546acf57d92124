//! Erases an org or a person. The rules are in `sql/core/6_platform`.

use std::time::Duration;

use anyhow::{Context, ensure};
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use super::{Org, progress, warn};

/// A step gives way to other tenants' locks after a second, and is tried this often in a row.
const MAX_TRIES: u32 = 60;

/// Gives the number of rows erased. After an interruption, this or any server goes on from where it stopped.
pub async fn erase_org(client: &Client, Org { id, .. }: &Org) -> anyhow::Result<i64> {
    let begin = format!(
        "begin; select core.begin_maintenance('{id}'); call core.require_no_outside_reference('{id}');
         set local role rowfence_owner; select fence.require_reachable_tables(); rollback;
         update core.orgs set status = 'erasing', closed_at = coalesce(closed_at, now()) where id = '{id}'"
    );
    client.batch_execute(&begin).await.context("nothing was erased")?;

    let (mut total, mut tries) = (0, 0);
    loop {
        tries += 1;
        match client.query_one("select tables, row_count from core.erase_org_step($1)", &[id]).await {
            Ok(step) => {
                let Some(tables) = step.get::<_, Option<&str>>(0) else { break };
                (total, tries) = (total + step.get::<_, i64>(1), 0);
                progress(&format!("{tables}: {} rows", step.get::<_, i64>(1)));
            }
            Err(error) if tries < MAX_TRIES && error.code().is_some_and(is_contention) => {
                progress("Waiting for another transaction.");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            Err(error) => return Err(error).context("the org is erased in part. Mend the cause, and run this again"),
        }
    }
    client.batch_execute("select core.sweep_logins()").await?;
    Ok(total)
}

fn is_contention(state: &SqlState) -> bool {
    [SqlState::LOCK_NOT_AVAILABLE, SqlState::T_R_DEADLOCK_DETECTED].contains(state)
}

/// Gives the pseudonym, and the number of rows that changed.
pub async fn erase_user(client: &Client, email: &str) -> anyhow::Result<(String, i64)> {
    let warnings = search_unfenced(client, email).await.context("nothing was erased")?;
    client.batch_execute("set role rowfence_owner").await?;
    let outcome = client.query_one("call core.erase_user($1, null, null)", &[&email]).await;
    let outcome = outcome.context("nothing was erased")?;
    warnings.iter().for_each(|line| warn(line));
    ensure!(outcome.get::<_, i64>(1) > 0, "no row has {email}, in any table that the fence protects");
    client.batch_execute("set role rowfence_core; select core.sweep_logins()").await?;
    Ok((outcome.get(0), outcome.get(1)))
}

/// Names the tables outside the fence that have the email, or cannot be searched. No declaration covers those.
async fn search_unfenced(client: &Client, email: &str) -> anyhow::Result<Vec<String>> {
    client.batch_execute("set role rowfence_owner").await?;
    let facts = "select array(select relation::oid from fence.tenant_tables()),
                        core.pattern_for(array[core.valid_email($1)], true)";
    let facts = client.query_one(facts, &[&email]).await?;
    let (fenced, pattern): (Vec<u32>, &str) = (facts.get(0), facts.get(1));
    let (mut warnings, mut unread) = (Vec::new(), Vec::new());
    client.batch_execute("set role none").await?;
    for table in client.query(include_str!("unfenced.sql"), &[&fenced]).await? {
        let (name, count): (String, &str) = (table.get(0), table.get(2));
        let Some(role) = table.get::<_, Option<&str>>(1) else {
            unread.push(name);
            continue;
        };
        client.batch_execute(&format!("set role {role}")).await?;
        if let rows @ 1.. = client.query_one(count, &[&pattern]).await?.get::<_, i64>(0) {
            warnings.push(format!("{name} belongs to no org, and keeps {rows} rows with this email. Erase those."));
        }
    }
    if !unread.is_empty() {
        warnings.push(format!("This login cannot search {}.", unread.join(", ")));
    }
    Ok(warnings)
}
