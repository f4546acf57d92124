//! Reapplies the `sql/` folder of each module that has changed or drifted, and of those that depend on it.

use anyhow::Context;
use tokio_postgres::Client;
use tokio_postgres::error::DbError;

use super::{BuiltIn, SqlModule, script};
use crate::engine::{Catalog, RouteName};

/// Gives the names of the modules that it reapplied.
pub(super) async fn reapply(client: &Client, modules: &[SqlModule], built_in: &BuiltIn) -> anyhow::Result<Vec<String>> {
    let stale = stale_modules(client, modules).await?;
    let names: Vec<&str> = stale.iter().map(|module| module.name.as_str()).collect();
    if stale.is_empty() {
        client.batch_execute("select core.mend_standings(); call core.recount_usage()").await?;
        return Ok(Vec::new());
    }

    client.batch_execute(super::CLOSE_TURNSTILE).await?;
    client.execute("call fence_install.take_out($1)", &[&names]).await?;
    client.batch_execute("set local check_function_bodies = off").await?;
    let mut in_place: Vec<&str> =
        modules.iter().map(|module| &*module.name).filter(|name| !names.contains(name)).collect();
    for module in &stale {
        in_place.push(&module.name);
        install(client, module, built_in, &in_place).await?;
    }
    client
        .batch_execute("call fence_install.drop_abandoned()")
        .await
        .context("an object has left its module, and something outside the module still needs it")?;
    validate(client, built_in).await.map_err(|error| locate(error, &stale))?;
    Ok(names.into_iter().map(str::to_owned).collect())
}

/// Records the new checksums, and gives the modules to reapply, in their order.
async fn stale_modules<'a>(client: &Client, modules: &'a [SqlModule]) -> anyhow::Result<Vec<&'a SqlModule>> {
    let names: Vec<&str> = modules.iter().map(|module| module.name.as_str()).collect();
    let checksums: Vec<String> = modules.iter().map(SqlModule::checksum).collect();
    let changed = "with changed as (
                     insert into fence_install.modules as m select * from unnest($1::text[], $2::text[])
                     on conflict (name) do update set checksum = excluded.checksum where m.checksum <> excluded.checksum
                     returning name)
                   select array(table changed union select module from fence_install.drift() where module = any ($1))";
    let mut stale: Vec<String> = client.query_one(changed, &[&names, &checksums]).await?.get(0);
    // Every module calls the core's functions, so a change to the core makes them all stale.
    if stale.iter().any(|name| name == "core") {
        return Ok(modules.iter().collect());
    }

    let mut next = 0;
    while let Some(name) = stale.get(next).cloned() {
        let ties = client.query_one("select * from fence_install.ties_of($1)", &[&name]).await?;
        let (provided, amending): (Vec<String>, Vec<String>) = (ties.get(0), ties.get(1));
        let later = modules.iter().skip_while(|module| module.name != name).skip(1);
        let users =
            later.filter(|module| name == "core" || mentions(module, &provided)).map(|module| module.name.clone());
        for tied in users.chain(amending) {
            if !stale.contains(&tied) {
                stale.push(tied);
            }
        }
        next += 1;
    }
    Ok(modules.iter().filter(|module| stale.contains(&module.name)).collect())
}

/// Postgres records no dependency for a function's body or a permission's key, so the text is searched.
/// The files run with no schema on the search path, so each name is there in full.
fn mentions(module: &SqlModule, names: &[String]) -> bool {
    let plain = |text: &str| text.to_lowercase().replace('"', "");
    let text: String = module.definitions.iter().map(|file| plain(&file.text) + "\n").collect();
    let is_part = |letter: char| letter.is_alphanumeric() || "_-/.".contains(letter);
    names.iter().map(|name| plain(name)).any(|name| {
        text.match_indices(&name).any(|(start, _)| {
            let after = &text[start + name.len()..];
            !text[..start].ends_with(is_part) && (after.starts_with(['.', '/']) || !after.starts_with(is_part))
        })
    })
}

/// `in_place` are the modules whose objects are whole once this one has run.
async fn install(client: &Client, module: &SqlModule, built_in: &BuiltIn, in_place: &[&str]) -> anyhow::Result<()> {
    let before = "select array(select removal from fence_install.live_objects()), set_config('fence.module', $1, true)";
    let before: Vec<String> = client.query_one(before, &[&module.name]).await?.get(0);
    // A module may use the audience of a built-in module that is not installed.
    for audience in built_in.party_audiences().iter().filter(|_| module.name != "core") {
        if module.definitions.iter().any(|file| file.text.contains(audience)) {
            client.execute("call fence.declare_audience($1)", &[audience]).await?;
        }
    }
    for file in &module.definitions {
        script::run(client, &module.name, "sql", file).await?;
        client.batch_execute(super::RESET).await?;
    }
    // An audience outlives its declaration, and so must its fences on other modules' tables.
    client.batch_execute("call fence.add_missing_fences()").await?;
    client.execute("call fence_install.record($1, $2, $3)", &[&module.name, &before, &in_place]).await?;
    Ok(())
}

/// Fails on what could not run or be served.
async fn validate(client: &Client, built_in: &BuiltIn) -> anyhow::Result<()> {
    client
        .batch_execute("call fence_install.check_bodies(); select core.apply_declarations(), core.mend_standings()")
        .await?;
    client.batch_execute("call core.recount_usage(); call fence.drop_search_indexes()").await?;
    client
        .batch_execute("set local role rowfence_core; select core.extend_search_paths(); set local role rowfence_owner")
        .await?;
    let description = client.query_one("select fence.catalog()::text", &[]).await?;
    Catalog::parse(description.get(0), &built_in.readers).map(drop)
}

/// Adds the place of the declaration at fault. SQL names that in the error's table and column fields.
fn locate(error: anyhow::Error, modules: &[&SqlModule]) -> anyhow::Error {
    let details = error.chain().find_map(|cause| cause.downcast_ref::<DbError>());
    let place =
        match (error.downcast_ref::<RouteName>(), details.and_then(|details| details.table().zip(details.column()))) {
            (Some(route), _) => {
                let (resource, action) = route.path.split_once("/{id}/").unwrap_or_default();
                script::find(modules, &["fence.expose", &format!("'{}'", route.path)]).or_else(|| {
                    script::find(modules, &["expose_action", &format!("'{resource}'"), &format!("'{action}'")])
                })
            }
            (_, Some((statement, name))) => script::find(modules, &[statement, name]),
            _ => None,
        };
    match place {
        Some(place) => error.context(place),
        None => error,
    }
}
