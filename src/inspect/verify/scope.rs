//! What one run looks at, and which tables need rows for that.

use std::collections::BTreeSet;

use anyhow::ensure;

use super::super::sandbox::{Actor, INSPECTOR};
use super::super::target::{self, Target};
use super::Verifier;
use super::routine::Routine;
use crate::db::quote_literal;

pub struct Scope<'a> {
    pub relations: Vec<&'a Target>,
    pub routines: Vec<&'a Routine>,
}

impl<'a> Scope<'a> {
    pub async fn of(verifier: &'a Verifier, names: &[String], modules: &[String]) -> anyhow::Result<Self> {
        let Verifier { sandbox, targets, routines, .. } = verifier;
        let mut chosen = BTreeSet::new();
        for name in names {
            let is_named = |routine: &&Routine| {
                let bare = routine.name.split('(').next().unwrap_or_default();
                !routine.is_view()
                    && [&*routine.name, bare, bare.rsplit('.').next().unwrap_or_default()].contains(&&**name)
            };
            match (target::find(targets, name), routines.iter().filter(is_named).collect::<Vec<_>>()) {
                (Err(_), functions) if !functions.is_empty() => {
                    chosen.extend(functions.iter().map(|own| own.name.clone()))
                }
                (relation, _) => _ = chosen.insert(relation?.name.clone()),
            }
        }
        for module in modules {
            // Its own objects, and the tables of others that it gave a policy or a grant.
            let query = format!(
                "select distinct substring(removal from '^(?:drop (?:view|routine|policy .*? on)|revoke .*? on table) (.*?)(?: from \\S+)?$')
                 from fence_install.objects where module = {} and removal !~ '^drop policy fence_'",
                quote_literal(module)
            );
            let own = sandbox.attempt(&Actor::default(), "rowfence_owner", "", &query).await?.into_rows()?;
            ensure!(!own.is_empty(), "the module {module} is not installed. Run `rowfence migrate` with its folder");
            // A table that its migrations made and its files forgot, or a function made by hand, is in its schema.
            let schema = |name: &str| name.split('.').next().map(str::to_owned);
            let tables = targets.iter().filter(|table| table.module.as_ref() == Some(module));
            let schemas: BTreeSet<_> = tables.map(|table| schema(&table.name)).collect();
            let strays = targets
                .iter()
                .map(|table| (&table.name, &table.module))
                .chain(routines.iter().map(|own| (&own.name, &own.module)));
            let strays = strays.filter(|(name, of)| of.is_none() && schemas.contains(&schema(name)));
            chosen.extend(strays.map(|(name, _)| name.clone()).chain(own));
        }
        sandbox.client.batch_execute(&format!("set local role {INSPECTOR}")).await?;
        let is_chosen = |name: &String| names.is_empty() && modules.is_empty() || chosen.contains(name);
        let relations: Vec<_> = targets.iter().filter(|target| is_chosen(&target.name)).collect();
        let is_there =
            |routine: &&Routine| !routine.is_view() || relations.iter().any(|view| view.name == routine.name);
        let routines = routines.iter().filter(|routine| is_chosen(&routine.name)).filter(is_there).collect();
        Ok(Self { relations, routines })
    }

    /// Whole modules, since a table's policies and triggers may look at any of its neighbours.
    pub fn tables(&self, targets: &'a [Target]) -> Vec<&'a Target> {
        let mut tables = self.relations.clone();
        tables.extend(self.routines.iter().flat_map(|routine| routine.reaches(targets)));
        let mut next = 0;
        while let Some(relation) = tables.get(next) {
            tables.extend(relation.sources.iter().filter_map(|name| target::find(targets, name).ok()));
            next += 1;
        }
        let modules: BTreeSet<_> = tables.iter().filter_map(|table| table.module.as_deref()).collect();
        // The audit log has entries of every module.
        let has_log = tables.iter().any(|table| {
            table.name.starts_with("core.audit_") && self.relations.iter().any(|own| own.name == table.name)
        });
        let is_wanted = |module: &str| has_log || module != "core" && modules.contains(module);
        tables.extend(targets.iter().filter(|table| table.module.as_deref().is_some_and(is_wanted)));
        tables
    }

    /// The tables on which an answer could depend.
    pub fn watched(&self, targets: &'a [Target]) -> BTreeSet<&'a str> {
        let answering = self.routines.iter().filter(|routine| routine.has_own_rights && routine.gives_value);
        answering.flat_map(|routine| routine.reaches(targets)).map(|table| table.name.as_str()).collect()
    }
}
