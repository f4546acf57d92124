//! Applies a module's new migrations with refinery, inside the transaction of the whole run.

use anyhow::Context;
use refinery::{AsyncMigrate, Migration, Runner};
use refinery_core::traits::r#async::{AsyncQuery, AsyncTransaction};
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;
use tokio_postgres::Client;

use super::{SqlFile, SqlModule, script};

/// Gives the names of those that it applied.
pub(super) async fn apply(client: &Client, module: &SqlModule) -> anyhow::Result<Vec<String>> {
    let name = &module.name;
    let parse = |file: &SqlFile| {
        Migration::unapplied(&file.name, &file.text)
            .with_context(|| format!("module {name}: {} must be named like V001__words.sql", file.name))
    };
    let migrations = module.migrations.iter().map(parse).collect::<anyhow::Result<Vec<_>>>()?;
    let mut runner = Runner::new(&migrations).set_grouped(true);
    runner.set_migration_table_name(format!("fence_install.{name}_history"));
    let mut driver = Driver { client, module, failure: None };
    let report = runner.run_async(&mut driver).await.map_err(|error| match error.kind() {
        refinery::error::Kind::MissingVersion(migration) => anyhow::anyhow!(
            "module {name}: the database and this release disagree about {migration}: the database is newer, or the file is out of order"
        ),
        refinery::error::Kind::DivergentVersion(_, migration) => {
            let file = migrations.iter().position(|own| own.version() == migration.version());
            let file = file.map_or(migration.to_string(), |index| module.migrations[index].name.clone());
            anyhow::anyhow!(
                "module {name}: {file} was edited after it was applied, if only in its spaces. Restore it, and add a new migration"
            )
        }
        _ => driver.failure.take().unwrap_or_else(|| anyhow::Error::new(error).context(format!("module {name}"))),
    })?;
    client.batch_execute(super::RESET).await?;
    Ok(report.applied_migrations().iter().map(|migration| format!("{name}/{migration}")).collect())
}

/// refinery's own driver would commit, and a later failure would leave the tables changed and unfenced.
struct Driver<'c> {
    client: &'c Client,
    module: &'c SqlModule,
    /// The cause of a failure with its place, which refinery's own error would bury.
    failure: Option<anyhow::Error>,
}

impl Driver<'_> {
    fn keep<T>(&mut self, outcome: anyhow::Result<T>) -> std::io::Result<T> {
        outcome.map_err(|failure| {
            self.failure = Some(failure);
            std::io::ErrorKind::Other.into()
        })
    }
}

impl AsyncTransaction for Driver<'_> {
    type Error = std::io::Error;

    async fn execute<'a, T: Iterator<Item = &'a str> + Send + 'a>(&'a mut self, queries: T) -> std::io::Result<usize> {
        let mut count = 0;
        for query in queries {
            let outcome = match self.module.migrations.iter().find(|file| file.text == query) {
                Some(file) => script::run(self.client, &self.module.name, "migrations", file).await,
                None => self.client.batch_execute(query).await.map_err(Into::into),
            };
            self.keep(outcome)?;
            count += 1;
        }
        Ok(count)
    }
}

impl AsyncQuery<Vec<Migration>> for Driver<'_> {
    async fn query<'a>(&'a mut self, query: &'a str) -> std::io::Result<Vec<Migration>> {
        let read = |row: &tokio_postgres::Row| {
            let applied_on = OffsetDateTime::parse(row.get(2), &Rfc3339)?;
            Ok(Migration::applied(row.get(0), row.get(1), applied_on, row.get::<_, &str>(3).parse()?))
        };
        let rows = self.client.query(query, &[]).await.map_err(anyhow::Error::new);
        self.keep(rows.and_then(|rows| rows.iter().map(read).collect()))
    }
}

impl AsyncMigrate for Driver<'_> {}
