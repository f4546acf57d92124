//! Keeps a table's own triggers, defaults and checks working for callers who hold no other grant.
//!
//! Postgres records nothing of what a function's body uses, so the body is searched for names.

use std::collections::BTreeSet;

use super::{Column, Key, Oid, Problem, RelationKind, Routine, Schema, Table};

#[derive(Default)]
pub struct Routines {
    /// For the migration, as the migrating login.
    pub statements: Vec<String>,
    /// Those that run as `rowfence_trigger` from now on.
    pub definers: BTreeSet<Oid>,
    /// Every routine that a write to the tables may run.
    pub reached: BTreeSet<Oid>,
    /// The relations that their triggers use.
    pub used: BTreeSet<Oid>,
    pub problems: Vec<Problem>,
}

/// What a routine uses, itself or through the routines and triggers that it sets off.
#[derive(Default)]
struct Uses {
    routines: BTreeSet<Oid>,
    relations: BTreeSet<Oid>,
}

/// A word of a routine's body, and the one before it if a dot joins them.
struct Word {
    qualifier: Option<String>,
    name: String,
}

impl Routines {
    /// `tables` are those that come behind the fence.
    pub fn adapt(schema: &Schema, tables: &[&Table]) -> Self {
        let mut adapted = Self::default();
        let mut needed = BTreeSet::new();
        let is_fenced = |oid: &Oid| tables.iter().any(|table| table.tree.contains(oid));
        for table in tables {
            for oid in schema.parts(table).flat_map(|part| &part.triggers).map(|trigger| trigger.routine) {
                let uses = uses(schema, oid);
                if !uses.relations.is_empty() {
                    adapted.definers.insert(oid);
                }
                adapted.definers.extend(uses.routines.iter().filter(|oid| schema.routines[oid].is_definer));
                needed.extend(&uses.relations);
                adapted.review_trigger(schema, table, &uses, tables);
                adapted.reached.extend(uses.routines);
            }
            let reads_setting =
                |column: &&Column| column.default.as_ref().is_some_and(|sql| sql.contains("current_setting("));
            for column in table.columns.iter().filter(reads_setting) {
                let message = "Its default reads a setting that Rowfence does not set. Clients must send a value.";
                adapted.problems.push(Problem::about(table, "routine_needs_review", message).in_column(&column.name));
            }
            for &oid in &schema.relations[&table.oid].calls {
                let uses = uses(schema, oid);
                adapted.review_call(schema, table, oid, &uses);
                needed.extend(uses.relations.iter().filter(|oid| schema.relations[oid].kind == RelationKind::Sequence));
                adapted.reached.extend(uses.routines);
            }
        }
        for oid in adapted.reached.clone() {
            adapted.adapt_routine(schema, oid, is_fenced);
        }
        adapted.grant(schema, &needed);
        adapted.used = needed;
        adapted
    }

    /// Whether a trigger with rights of its own fires before the policies judge a new row, and could skip it.
    pub fn may_act_unchecked(&self, schema: &Schema, table: &Table) -> bool {
        schema
            .parts(table)
            .flat_map(|part| &part.triggers)
            .any(|trigger| trigger.may_skip && self.definers.contains(&trigger.routine))
    }

    fn adapt_routine(&mut self, schema: &Schema, oid: Oid, is_fenced: impl Fn(&Oid) -> bool) {
        let routine = &schema.routines[&oid];
        let (name, is_definer) = (&routine.sql, self.definers.contains(&oid));
        let needs_path =
            !routine.has_search_path && (is_definer || schema.name != "public" && has_bare_names(schema, routine));
        // It runs in members' sessions, so its old owner must not be able to rewrite it.
        let changes_owner = is_definer || routine.is_controlled && schema.is_old_role(&routine.owner);
        if !changes_owner && !needs_path || routine.owner.starts_with("rowfence_") {
            return;
        }
        if !routine.is_controlled {
            return self.problems.push(super::handover::not_controlled(schema, &routine.owner, &[name]));
        }
        let rights = if is_definer { " security definer" } else { "" };
        let path = if schema.name == "public" { "public".to_owned() } else { format!("{}, public", schema.sql) };
        let setting = if needs_path { format!(" set search_path = {path}, pg_temp") } else { String::new() };
        self.statements.extend((is_definer || needs_path).then(|| format!("alter routine {name}{rights}{setting}")));
        if changes_owner {
            self.statements.extend([
                format!("grant create on schema {} to rowfence_trigger", routine.schema_sql),
                format!("alter routine {name} owner to rowfence_trigger"),
                format!("revoke create on schema {} from rowfence_trigger", routine.schema_sql),
            ]);
            if !routine.is_trigger && schema.is_old_role(&routine.owner) {
                self.statements.push(format!("grant execute on routine {name} to {}", routine.owner));
            }
        }
        if is_definer {
            let mut message = format!(
                "{name} runs as rowfence_trigger from now on, and sees only the caller's org in fenced tables."
            );
            let unfenced = uses(schema, oid).relations.into_iter().filter(|oid| !is_fenced(oid));
            let unfenced =
                unfenced.map(|oid| &schema.relations[&oid]).filter(|used| used.kind != RelationKind::Sequence);
            let unfenced: Vec<_> = unfenced.map(|used| used.sql.as_str()).collect();
            if !unfenced.is_empty() {
                message += &format!(
                    " It also uses {}, for any org. Check what it copies from there, and what it counts into there.",
                    unfenced.join(", ")
                );
            }
            self.problems.push(Problem::new("trigger_runs_as_owner", message));
        }
    }

    /// Lets `rowfence_trigger` use what the triggers use. Callers get nothing.
    fn grant(&mut self, schema: &Schema, needed: &BTreeSet<Oid>) {
        let mut schemas = BTreeSet::new();
        for relation in needed.iter().map(|oid| &schema.relations[oid]) {
            let name = &relation.sql;
            let grant = match relation.kind {
                // The module's files pass a default's sequence on to the audiences.
                RelationKind::Sequence => {
                    format!("grant usage on sequence {name} to rowfence_trigger, rowfence_owner with grant option")
                }
                _ => format!("grant select, insert, update, delete on {name} to rowfence_trigger"),
            };
            if relation.is_controlled {
                schemas.extend((relation.schema != schema.name).then_some(&relation.schema_sql));
                self.statements.push(grant);
            } else {
                let message = format!("A trigger uses {name}, so its owner {} must run: {grant}", relation.owner);
                self.problems.push(Problem::new("missing_grant", message));
            }
        }
        self.statements.extend(schemas.iter().map(|name| format!("grant usage on schema {name} to rowfence_trigger")));
    }

    fn review_trigger(&mut self, schema: &Schema, table: &Table, uses: &Uses, fenced: &[&Table]) {
        for routine in uses.routines.iter().map(|oid| &schema.routines[oid]) {
            let body = routine.body.to_lowercase();
            let words = words(&routine.body);
            let has = |name: &str| words.iter().any(|word| word.name == name);
            if has("execute") && !self.problems.iter().any(|known| known.message.starts_with(&routine.sql)) {
                let message = format!(
                    "{} builds SQL as it runs. If that uses another table, make it SECURITY DEFINER, owned by \
                     rowfence_trigger, and grant that role the table.",
                    routine.sql
                );
                self.problems.push(Problem::about(table, "routine_needs_review", message));
            }
            let copies_row = ["new.*", "old.*", "(new).*", "(old).*"].iter().any(|whole| {
                body.match_indices(whole)
                    .any(|(start, _)| !body[..start].ends_with("json(") && !body[..start].ends_with("jsonb("))
            });
            if copies_row && has("insert") {
                self.make_room_for_org(schema, table, routine, uses, fenced);
            }
        }
        let views =
            uses.relations.iter().map(|oid| &schema.relations[oid]).filter(|used| used.kind == RelationKind::View);
        for view in views.filter(|view| view.sources.iter().any(|oid| fenced.iter().any(|table| table.oid == *oid))) {
            let message =
                format!("Its trigger reads the view {0}, which needs: alter view {0} set (security_invoker)", view.sql);
            self.problems.push(Problem::about(table, "routine_needs_review", message));
        }
    }

    /// A history table that takes `new.*` needs the new column too.
    fn make_room_for_org(&mut self, schema: &Schema, table: &Table, routine: &Routine, uses: &Uses, fenced: &[&Table]) {
        let types = |table: &Table| table.columns.iter().map(|column| column.type_name.clone()).collect::<Vec<_>>();
        let mut copies = uses.relations.iter().filter_map(|oid| schema.table(*oid));
        match copies.find(|copy| copy.oid != table.oid && types(copy).ends_with(&types(table))) {
            Some(copy) if fenced.iter().any(|table| table.oid == copy.oid) => {}
            Some(copy) if copy.column("org_id").is_none() && schema.relations[&copy.oid].is_controlled => {
                let statement = format!("alter table {} add if not exists org_id uuid", copy.sql);
                if !self.statements.contains(&statement) {
                    self.statements.push(statement);
                    let message =
                        format!("{} copies whole rows into it, so it gains a last column, org_id.", routine.sql);
                    self.problems.push(Problem::about(copy, "gains_column", message));
                }
            }
            _ => {
                let message = format!(
                    "{} copies whole rows, which gain a last column for the org. Have it name the columns instead.",
                    routine.sql
                );
                self.problems.push(Problem::about(table, "routine_needs_review", message));
            }
        }
    }

    /// A default or a check runs with the caller's rights. As a definer, any caller could run it on its own.
    fn review_call(&mut self, schema: &Schema, table: &Table, oid: Oid, uses: &Uses) {
        let tables =
            uses.relations.iter().map(|oid| &schema.relations[oid]).filter(|used| used.kind != RelationKind::Sequence);
        let tables: Vec<_> = tables.map(|used| used.sql.as_str()).collect();
        let Some(routine) = schema.routines.get(&oid).filter(|routine| routine.is_definer || !tables.is_empty()) else {
            return;
        };
        let grants =
            if tables.is_empty() { String::new() } else { format!(", which needs the use of {}", tables.join(", ")) };
        let message = format!(
            "A default or a check calls {}, and writes may fail until callers can run it. Make it SECURITY DEFINER, \
             owned by rowfence_owner{grants}, and grant execute to rowfence_staff_write.",
            routine.sql
        );
        self.problems.push(Problem::about(table, "routine_needs_review", message));
    }
}

/// The relations that this table's triggers may copy its rows into, whole, as JSON.
pub fn logs_of(schema: &Schema, table: &Table) -> BTreeSet<Oid> {
    let copies_row = |oid: &Oid| {
        words(&schema.routines[oid].body).windows(2).any(|pair| {
            ["to_json", "to_jsonb", "row_to_json", "hstore"].contains(&pair[0].name.as_str())
                && ["new", "old"].contains(&pair[1].name.as_str())
        })
    };
    let all = schema.parts(table).flat_map(|part| &part.triggers).map(|trigger| uses(schema, trigger.routine));
    all.filter(|uses| uses.routines.iter().any(copies_row)).flat_map(|uses| uses.relations).collect()
}

/// A trigger that names a key's columns after ON CONFLICT fails once that key gains the org.
pub fn broken_upserts(schema: &Schema, routines: &Routines, table: &Table, key: &Key, org: &str) -> Vec<Problem> {
    let has_upsert = |routine: &&Routine| {
        let words = words(&routine.body);
        let mut targets = words.split(|word| word.name == "conflict").skip(1);
        words.iter().any(|word| word.name == table.name)
            && targets.any(|after| after.first().is_some_and(|first| key.columns.contains(&first.name)))
    };
    let problem = |routine: &Routine| {
        let (name, columns) = (&routine.sql, table.list(&key.columns));
        let message =
            format!("{name} has ON CONFLICT ({columns}). Once that key gains the org, it needs ({org}, {columns}).");
        Problem::about(table, "routine_needs_review", message)
    };
    routines.reached.iter().map(|oid| &schema.routines[oid]).filter(has_upsert).map(problem).collect()
}

/// The sequences that the functions in a table's defaults draw from.
pub fn sequences_of_defaults(schema: &Schema, table: &Table) -> BTreeSet<String> {
    let used = schema.relations[&table.oid].calls.iter().flat_map(|oid| uses(schema, *oid).relations);
    let sequences = used.map(|oid| &schema.relations[&oid]).filter(|used| used.kind == RelationKind::Sequence);
    sequences.filter(|sequence| sequence.is_controlled).map(|sequence| sequence.sql.clone()).collect()
}

fn uses(schema: &Schema, start: Oid) -> Uses {
    let (mut uses, mut pending) = (Uses::default(), vec![start]);
    while let Some(oid) = pending.pop() {
        let Some(routine) = schema.routines.get(&oid).filter(|_| uses.routines.insert(oid)) else { continue };
        let words = words(&routine.body);
        let is_named = |home: &str, name: &str| {
            let is_on_path = [&schema.name, &routine.schema, "public"].contains(&home);
            words
                .iter()
                .any(|word| word.name == name && word.qualifier.as_ref().map_or(is_on_path, |given| given == home))
        };
        pending.extend(
            schema.routines.iter().filter(|(_, other)| is_named(&other.schema, &other.name)).map(|(oid, _)| oid),
        );
        for (oid, relation) in
            schema.relations.iter().filter(|(_, relation)| is_named(&relation.schema, &relation.name))
        {
            uses.relations
                .extend(relation.sequences.iter().chain([oid]).filter(|oid| schema.relations.contains_key(oid)));
            pending
                .extend(relation.triggers.iter().map(|trigger| trigger.routine).chain(relation.calls.iter().copied()));
        }
    }
    uses
}

/// Whether it names something of the schema that only a search path would find.
fn has_bare_names(schema: &Schema, routine: &Routine) -> bool {
    let relations = schema.relations.values().filter(|relation| relation.schema == schema.name);
    let names: BTreeSet<_> = relations.map(|relation| &relation.name).chain(&schema.other_names).collect();
    words(&routine.body).iter().any(|word| word.qualifier.is_none() && names.contains(&word.name))
}

/// Strings are searched too, since they may hold SQL or a sequence's name.
fn words(body: &str) -> Vec<Word> {
    let is_part = |letter: char| letter.is_alphanumeric() || letter == '_';
    let (mut words, mut rest, mut follows_dot) = (Vec::<Word>::new(), body, false);
    while let Some(first) = rest.chars().next() {
        let (name, after) = if let Some((quoted, after)) = rest.strip_prefix('"').and_then(|rest| rest.split_once('"'))
        {
            (quoted.to_owned(), after)
        } else if is_part(first) {
            let (word, after) = rest.split_at(rest.find(|letter| !is_part(letter)).unwrap_or(rest.len()));
            (word.to_ascii_lowercase(), after)
        } else {
            follows_dot = first == '.';
            let comment_end = rest.starts_with("-- ").then(|| rest.find('\n').unwrap_or(rest.len()));
            rest = &rest[comment_end.unwrap_or(first.len_utf8())..];
            continue;
        };
        let qualifier = words.last().filter(|_| follows_dot).map(|before| before.name.clone());
        words.push(Word { qualifier, name });
        (rest, follows_dot) = (after, false);
    }
    words
}
