//! What one run looks at, and which tables need rows for that.

use std::collections::BTreeSet;

use anyhow::ensure;

use super::super::sandbox::Actor;
use super::super::target::{self, Target};
use super::Verifier;
use super::routine::Routine;

/// The part of a run that is about one module, and has a stage of its own.
pub struct Scope<'a> {
    pub module: &'a str,
    pub relations: Vec<&'a Target>,
    pub routines: Vec<&'a Routine>,
}

impl<'a> Scope<'a> {
    /// The largest first.
    pub async fn all_of(verifier: &'a Verifier, names: &[String], modules: &[String]) -> anyhow::Result<Vec<Self>> {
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
        // Each module's own objects, and the tables of others that it gave a policy or a grant.
        let query = "select json_build_array(module, name) from (
            select distinct module, substring(removal from
              '^(?:drop (?:view|routine|policy .*? on)|revoke .*? on table) (.*?)(?: from \\S+)?$') as name
            from fence_install.objects where removal !~ '^drop policy fence_') objects where name is not null";
        let rows = sandbox.attempt(&Actor::default(), "rowfence_owner", "", query).await?.into_rows()?;
        let touched =
            rows.iter().map(|row| serde_json::from_str(row)).collect::<Result<BTreeSet<(String, String)>, _>>()?;
        for module in modules {
            let own: Vec<_> = touched.iter().filter(|(by, _)| by == module).map(|(_, name)| name.clone()).collect();
            ensure!(!own.is_empty(), "the module {module} is not installed. Run `rowfence migrate` with its folder");
            // A table that its migrations made and its files forgot, or a function made by hand, is in its schema.
            let tables = targets.iter().filter(|table| table.module.as_ref() == Some(module));
            let schemas: BTreeSet<_> = tables.map(|table| schema(&table.name)).collect();
            let strays = targets
                .iter()
                .map(|table| (&table.name, &table.module))
                .chain(routines.iter().map(|own| (&own.name, &own.module)));
            let strays = strays.filter(|(name, of)| of.is_none() && schemas.contains(&schema(name)));
            chosen.extend(strays.map(|(name, _)| name.clone()).chain(own));
        }
        let is_chosen = |name: &String| names.is_empty() && modules.is_empty() || chosen.contains(name);
        let relations: Vec<_> = targets.iter().filter(|target| is_chosen(&target.name)).collect();
        let is_there =
            |routine: &&Routine| !routine.is_view() || relations.iter().any(|view| view.name == routine.name);
        let routines: Vec<_> = routines.iter().filter(|routine| is_chosen(&routine.name)).filter(is_there).collect();

        // A view or a function goes with the tables of its schema.
        let module_of = |name: &str| {
            let neighbours = targets.iter().filter(|table| table.name == name || schema(&table.name) == schema(name));
            let mut neighbours: Vec<_> = neighbours.collect();
            neighbours.sort_by_key(|table| table.name != name);
            neighbours.into_iter().find_map(|table| table.module.as_deref()).unwrap_or("core")
        };
        let modules: BTreeSet<_> = targets.iter().filter_map(|table| table.module.as_deref()).collect();
        // The audit log has entries of every module, and a module's policy on the core's table may read its own.
        let concerns = |module: &str, name: &str| {
            let is_lent = name.starts_with("core.") && touched.contains(&(module.to_owned(), name.to_owned()));
            name == "core.audit" || name.starts_with("core.audit_") || is_lent || module_of(name) == module
        };
        let scopes = modules.into_iter().map(|module| Self {
            module,
            relations: relations.iter().copied().filter(|own| concerns(module, &own.name)).collect(),
            routines: routines.iter().copied().filter(|own| module_of(&own.name) == module).collect(),
        });
        let mut scopes: Vec<_> = scopes.filter(|scope| scope.size() > 0).collect();
        scopes.sort_by_key(|scope| std::cmp::Reverse(scope.size()));
        Ok(scopes)
    }

    pub fn size(&self) -> usize {
        self.relations.len() + self.routines.len()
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
        let is_wanted = |module: &str| module != "core" && (module == self.module || modules.contains(module));
        tables.extend(targets.iter().filter(|table| table.module.as_deref().is_some_and(is_wanted)));
        tables
    }

    /// The tables on which an answer could depend.
    pub fn watched(&self, targets: &'a [Target]) -> BTreeSet<&'a str> {
        let answering = self.routines.iter().filter(|routine| routine.has_own_rights && routine.gives_value);
        answering.flat_map(|routine| routine.reaches(targets)).map(|table| table.name.as_str()).collect()
    }
}

fn schema(name: &str) -> Option<&str> {
    name.split('.').next()
}
