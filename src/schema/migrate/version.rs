//! Whether a database's schema is the one that this binary was built for.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use anyhow::bail;

use super::SqlModule;
use crate::db::{Identity, Pool, Query};

pub async fn require_current(api: &Pool, modules: &[SqlModule]) -> anyhow::Result<()> {
    let query = Query::new("select fence.migrations_applied()::text");
    let row = api.read_one(&Identity::nobody("rowfence_guest"), query).await?;
    let applied: BTreeMap<String, usize> = serde_json::from_str(row.get(0))?;
    for SqlModule { name, migrations, .. } in modules {
        let (known, Some(found)) = (migrations.len(), applied.get(name)) else { continue };
        let counts = format!("the database has {found} migrations of {name}, and this binary knows {known}");
        match found.cmp(&known) {
            Ordering::Greater => bail!("this binary is too old for the schema: {counts}. Install a newer release"),
            Ordering::Less => bail!("{counts}. Run `rowfence migrate`"),
            Ordering::Equal => {}
        }
    }
    Ok(())
}
