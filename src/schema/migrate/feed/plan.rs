//! Works out each audience's steps: which tables its lists depend on, in which order, and by which links.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::catalog::{Catalog, List, Number, Oid, Part, Relation};
use super::links::{Finder, Links};

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// Gives the versions of a table's rows that the caller saw.
    Table,
    /// Tells only whether a row that meets a rule has changed, be it seen or not.
    Watch,
    List,
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Link {
    relation: String,
    /// These are empty where a row of the input may affect every row.
    theirs: String,
    own: String,
    r#type: String,
}

pub struct Step<'a> {
    pub audience: &'a str,
    pub kind: Kind,
    pub name: String,
    pub relation: Oid,
    /// A table's policies, or a watch's rule.
    pub condition: &'a str,
    pub list: Option<&'a List>,
    pub sources: Sources,
    pub paths: BTreeSet<&'a str>,
}

/// What a step's policies or view read.
#[derive(Default)]
pub struct Sources {
    pub inputs: Vec<Oid>,
    pub views: Vec<Oid>,
    pub links: BTreeSet<Link>,
    pub resets_on: BTreeSet<String>,
}

pub struct Plan<'a> {
    pub catalog: &'a Catalog,
    pub steps: Vec<Step<'a>>,
    /// The columns that some step needs, by relation.
    pub needed: BTreeMap<Oid, BTreeSet<Number>>,
    audience: &'a str,
    /// The tables whose steps are being worked out.
    unfinished: Vec<Oid>,
}

impl<'a> Plan<'a> {
    pub fn of(catalog: &'a Catalog) -> Self {
        let mut plan =
            Self { catalog, steps: Vec::new(), needed: BTreeMap::new(), audience: "", unfinished: Vec::new() };
        for list in &catalog.lists {
            plan.audience = &list.audience;
            plan.add_list(list);
        }
        plan
    }

    fn add_list(&mut self, list: &'a List) {
        let relation = self.catalog.relations.get(&list.relation);
        let Some(relation) = relation.filter(|relation| relation.readers.contains_key(self.audience)) else { return };
        let key = relation.columns.iter().filter(|column| list.key_columns.contains(&column.name));
        self.need(list.relation, key.map(|column| column.number));
        let mut finder = Finder::new(self.catalog);
        finder.relation(list.relation, relation.columns.iter().map(|column| (column.number, column.number)).collect());
        let sources = self.sources(finder, &[], relation, &list.key_columns);
        self.add(Kind::List, list.path.clone(), list.relation, "", sources).list = Some(list);

        let mut wanted = BTreeSet::from([list.path.clone()]);
        for step in self.steps.iter_mut().rev().filter(|step| step.audience == list.audience) {
            if wanted.contains(&step.name) {
                step.paths.insert(&list.path);
                wanted.extend(step.sources.inputs.iter().map(|oid| self.catalog.relations[oid].name.clone()));
                wanted.extend(step.sources.resets_on.iter().cloned());
            }
        }
    }

    /// Gives whether the table has a step, by which its rows can be followed one by one.
    fn add_table(&mut self, oid: Oid) -> bool {
        let table = &self.catalog.relations[&oid];
        let Some(reader) = table.readers.get(self.audience) else { return false };
        let has_key = !table.key.is_empty() && table.key.iter().all(|number| reader.readable.contains(number));
        if !table.is_ours || !has_key || self.unfinished.contains(&oid) {
            return false;
        } else if self.has(&table.name) {
            return true;
        }
        self.unfinished.push(oid);
        self.need(oid, table.key.iter().copied());
        let mut finder = Finder::new(self.catalog);
        for policy in &reader.parts {
            finder.policy(policy, table.columns.iter().map(|column| column.number));
            if has_whole_row(policy) {
                self.need(oid, table.columns.iter().map(|column| column.number));
            }
        }
        let key: Vec<_> = table.key_columns().map(|column| column.name.clone()).collect();
        let mut sources = self.sources(finder, &reader.parts, table, &key);
        if !table.is_open_to_owner {
            // Nobody can look up the rows that have left the caller's sight.
            sources.resets_on.extend(sources.inputs.iter().map(|input| self.catalog.relations[input].name.clone()));
        }
        self.unfinished.pop();
        self.add(Kind::Table, table.name.clone(), oid, &reader.text, sources);
        true
    }

    /// `result` is the table that `policies` guard, or the list's view.
    fn sources(&mut self, finder: Finder, policies: &'a [Part], result: &Relation, key: &[String]) -> Sources {
        let catalog = self.catalog;
        let mut sources = Sources { views: finder.views.clone(), ..Sources::default() };
        let mut visited = BTreeSet::new();
        for (oid, links) in &finder.uses {
            if self.add_table(*oid) {
                let link = best_link(&catalog.relations[oid], result, links, key);
                sources.links.insert(link);
                sources.inputs.extend(Some(*oid).filter(|oid| !sources.inputs.contains(oid)));
            } else {
                self.reset_on_relation(*oid, false, &mut sources.resets_on, &mut visited);
            }
        }
        // The same plan must come of the same schema, whichever order the catalog has.
        sources.inputs.sort_by_key(|oid| &catalog.relations[oid].name);
        let queries = finder.views.iter().flat_map(|oid| &catalog.relations[oid].view).flat_map(|view| &view.parts);
        for part in policies.iter().chain(queries) {
            for (oid, number) in &part.columns {
                let all = catalog.relations.get(oid).into_iter().flat_map(|relation| &relation.columns);
                let used = all.map(|column| column.number).filter(|own| own == number || has_whole_row(part));
                self.need(*oid, used);
            }
            for function in &part.functions {
                self.reset_on_function(*function, false, &mut sources.resets_on, &mut visited);
            }
        }
        sources
    }

    /// A function cannot be asked what it would have answered, so a change to what it reads means reading again.
    fn reset_on_function(&mut self, oid: Oid, sees_all: bool, steps: &mut BTreeSet<String>, visited: &mut Visited) {
        let Some(function) = self.catalog.functions.get(&oid) else { return };
        if let Some(declared) = &function.reads {
            let tables = declared.iter().filter_map(|(table, rule)| Some(((*table)?, rule)));
            return tables.for_each(|(table, rule)| steps.extend(self.add_watch(table, rule)));
        }
        let sees_all = sees_all || function.is_definer;
        if visited.insert((oid, sees_all)) {
            let (relations, functions) = self.catalog.named_by(function);
            relations.into_iter().for_each(|oid| self.reset_on_relation(oid, sees_all, steps, visited));
            functions.into_iter().for_each(|oid| self.reset_on_function(oid, sees_all, steps, visited));
        }
    }

    /// `sees_all` where it is read with other rights than the caller's, so that hidden rows count too.
    fn reset_on_relation(&mut self, oid: Oid, sees_all: bool, steps: &mut BTreeSet<String>, visited: &mut Visited) {
        let Some(relation) = self.catalog.relations.get(&oid).filter(|_| visited.insert((oid, sees_all))) else {
            return;
        };
        if let Some(view) = &relation.view {
            let sees_all = sees_all || !view.is_invoker;
            for part in &view.parts {
                part.columns.iter().for_each(|(oid, _)| self.reset_on_relation(*oid, sees_all, steps, visited));
                part.functions.iter().for_each(|oid| self.reset_on_function(*oid, sees_all, steps, visited));
            }
        } else if !sees_all && self.add_table(oid) {
            steps.insert(relation.name.clone());
        } else if relation.schema != "core" || relation.is_open_to_owner {
            // The core's other tables are its logs, and those of accounts, which every org shares.
            steps.extend(self.add_watch(oid, "true"));
        }
    }

    /// Gives the step's name.
    fn add_watch(&mut self, oid: Oid, rule: &'a str) -> Option<String> {
        let table = self.catalog.relations.get(&oid).filter(|table| table.is_ours)?;
        let name = format!("{} where {rule}", table.name);
        if !self.has(&name) {
            let named = table.columns.iter().filter(|column| rule.to_lowercase().contains(&column.name.to_lowercase()));
            self.need(oid, named.map(|column| column.number));
            self.add(Kind::Watch, name.clone(), oid, rule, Sources::default());
        }
        Some(name)
    }

    fn add(&mut self, kind: Kind, name: String, relation: Oid, condition: &'a str, sources: Sources) -> &mut Step<'a> {
        let (audience, place) = (self.audience, self.steps.len());
        self.steps.push(Step {
            audience,
            kind,
            name,
            relation,
            condition,
            list: None,
            sources,
            paths: BTreeSet::new(),
        });
        &mut self.steps[place]
    }

    fn has(&self, name: &str) -> bool {
        self.steps.iter().any(|step| step.audience == self.audience && step.name == name)
    }

    fn need(&mut self, relation: Oid, columns: impl Iterator<Item = Number>) {
        self.needed.entry(relation).or_default().extend(columns);
    }
}

/// Functions and relations, each with whether it was reached with other rights than the caller's.
type Visited = BTreeSet<(Oid, bool)>;

/// Postgres records no dependency on the columns of a whole row.
fn has_whole_row(part: &Part) -> bool {
    part.tree.contains(":varattno 0 ")
}

/// A link to the result's key leads to the fewest rows, and one by the org leads to all.
fn best_link(input: &Relation, result: &Relation, links: &Links, key: &[String]) -> Link {
    let columns = links.iter().filter_map(|(theirs, own)| input.column(*theirs).zip(result.column(*own)));
    let usable = columns.filter(|(theirs, own)| {
        own.link_type.is_some() && own.link_type == theirs.link_type && input.org_column.as_ref() != Some(&theirs.name)
    });
    let best = usable.min_by_key(|(theirs, own)| (!key.contains(&own.name), !input.key.contains(&theirs.number)));
    Link {
        relation: input.name.clone(),
        theirs: best.map(|(theirs, _)| theirs.name.clone()).unwrap_or_default(),
        own: best.map(|(_, own)| own.name.clone()).unwrap_or_default(),
        r#type: best.and_then(|(_, own)| own.link_type.clone()).unwrap_or_default(),
    }
}
