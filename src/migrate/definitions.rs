//! Reapplies the `sql/` folders in one transaction, when any of them has changed or the database has drifted.

use anyhow::Context;
use tokio_postgres::error::ErrorPosition;
use tokio_postgres::{Client, Transaction};

use super::{Module, SqlFile};
use crate::resource::Catalog;

/// Returns whether anything was reapplied.
pub(super) async fn reapply(client: &mut Client, modules: &[Module]) -> anyhow::Result<bool> {
    let names: Vec<&str> = modules.iter().map(|module| module.name.as_str()).collect();
    let checksums: Vec<String> = modules.iter().map(Module::checksum).collect();
    let transaction = client.transaction().await?;
    let changed = transaction
        .execute(
            "insert into fence_install.modules as m select * from unnest($1::text[], $2::text[])
             on conflict (name) do update set checksum = excluded.checksum where m.checksum <> excluded.checksum",
            &[&names, &checksums],
        )
        .await?;
    let drift = "select from fence_install.drift() where module = any ($1) limit 1";
    if changed == 0 && transaction.query(drift, &[&names]).await?.is_empty() {
        transaction.batch_execute("select core.mend_standings()").await?;
        transaction.commit().await?;
        return Ok(false);
    }

    transaction.batch_execute(super::CLOSE_TURNSTILE).await?;
    // A module builds on those before it, so they all go out and come back together.
    transaction.execute("call fence_install.take_out($1)", &[&names]).await?;
    transaction.batch_execute("set local check_function_bodies = off").await?;
    for module in modules {
        install(&transaction, module).await?;
    }
    transaction
        .batch_execute("call fence_install.drop_abandoned()")
        .await
        .context("an object has left its module, and something outside the module still needs it")?;
    transaction
        .batch_execute("call fence_install.check_bodies(); select core.apply_declarations(), core.mend_standings()")
        .await?;
    transaction
        .execute(
            "update fence_install.objects o set definition = live.definition
             from fence_install.live_definitions() live where live.removal = o.removal and module = any ($1)",
            &[&names],
        )
        .await?;

    let description = transaction.query_one("select fence.catalog()::text", &[]).await?;
    Catalog::parse(description.get(0), crate::readers::ALL)?;
    transaction.commit().await?;
    Ok(true)
}

async fn install(transaction: &Transaction<'_>, module: &Module) -> anyhow::Result<()> {
    let before = transaction
        .query_one(
            "select array(select removal from fence_install.live_objects()), set_config('fence.module', $1, true)",
            &[&module.name],
        )
        .await?;
    for file in &module.definitions {
        if let Err(error) = transaction.batch_execute(&file.text).await {
            let place = format!("sql/{}/{}{}", module.name, file.name, line_of(&error, file));
            return Err(error).context(place);
        }
        transaction.batch_execute("set local role rowfence_owner; set local search_path = pg_catalog, pg_temp").await?;
    }
    transaction
        .execute(
            "insert into fence_install.objects (removal, module)
             select removal, $1 from (select removal from fence_install.live_objects() except select unnest($2::text[])) added
             on conflict (removal) do update set module = excluded.module",
            &[&module.name, &before.get::<_, Vec<&str>>(0)],
        )
        .await?;
    Ok(())
}

fn line_of(error: &tokio_postgres::Error, file: &SqlFile) -> String {
    match error.as_db_error().and_then(|details| details.position()) {
        Some(ErrorPosition::Original(position)) => {
            let breaks = file.text.chars().take(*position as usize).filter(|letter| *letter == '\n').count();
            format!(", line {}", breaks + 1)
        }
        _ => String::new(),
    }
}
