//! Fills one table for one side: a plain row, and one for each value that something turns on.
//!
//! Rows go in as the owner, with triggers on. Where the database refuses one, its error says what to try instead.

use std::cell::Cell;
use std::collections::HashMap;

use super::super::sandbox::{Actor, Outcome, Sandbox};
use super::super::target::{self, ForeignKey, Target};
use super::values::{Value, distinct};
use super::{AS_VALUES, ATTACKERS, Row, Shape, Stage, Step, Values};
use crate::db::quote_literal;

const OWNER: &str = "rowfence_owner";
const MAX_CASES: usize = 40;
/// How many inserts to try for a plain row, and for each row that differs from it.
const MAX_PLAIN_TRIES: usize = 120;
const MAX_CASE_TRIES: usize = 30;

/// The choice for each slot that made a table's plain row, or the row for a slot and its choice. The attackers' side
/// finds them, and the others start from there.
pub type Recipes = HashMap<(String, Option<(usize, usize)>), Vec<usize>>;

/// Columns that get their values together.
struct Slot {
    columns: Vec<String>,
    choices: Vec<Vec<Value>>,
    /// The choices that each get a row.
    cases: Vec<usize>,
    is_link: bool,
    decides: bool,
}

pub struct Maker<'a> {
    pub sandbox: &'a Sandbox,
    pub targets: &'a [Target],
    pub table: &'a Target,
    pub shape: &'a Shape,
    pub side: usize,
    pub is_watched: bool,
    /// Whether the next row may be seen by others than the last one is, and so needs a step of its own.
    pub is_apart: Cell<bool>,
}

/// The table's foreign keys, and the references that its columns' names suggest.
pub fn links(table: &Target, targets: &[Target]) -> Vec<ForeignKey> {
    let mut links = table.foreign_keys.clone();
    for column in table.columns.iter().filter(|column| table.org_column.as_ref() != Some(column)) {
        let is_party = table.audiences.iter().any(|rights| rights.party_column.as_ref() == Some(column));
        let is_parent = |parent: &&Target| match &*parent.name {
            "core.parties" => is_party,
            "core.members" => column == "member_id",
            _ => {
                parent.module == table.module
                    && parent.entity.as_ref().is_some_and(|entity| *column == format!("{entity}_id"))
            }
        };
        let parent = targets.iter().find(is_parent).filter(|parent| parent.key.len() == 1 && parent.name != table.name);
        if let Some(parent) = parent.filter(|_| links.iter().all(|key| !key.columns.contains(column))) {
            let (columns, parent_columns) = (vec![column.clone()], parent.key.clone());
            links.push(ForeignKey { columns, parent: parent.name.clone(), parent_columns, ..ForeignKey::default() });
        }
    }
    links
}

impl Maker<'_> {
    pub async fn fill(&self, stage: &mut Stage, recipes: &mut Recipes) -> anyhow::Result<()> {
        let name = &self.table.name;
        self.is_apart.set(true);
        stage.read_rows(self.sandbox, self.table, self.side, false).await?;
        if self.table.is_shared && stage.rows.get(name).is_some_and(|rows| !rows.is_empty()) {
            return Ok(());
        }
        let slots = self.slots(stage).await?;
        let start = recipes.get(&(name.clone(), None)).cloned().unwrap_or_else(|| vec![0; slots.len()]);
        let plain = match self.search(stage, &slots, start.clone(), None).await? {
            Ok((picks, _)) => picks,
            // A trigger may have made the only row that there can be, and an org may have only one.
            Err(_) if !self.candidates(stage, self.table).is_empty() => start,
            Err(cause) => {
                self.note_gap(stage, "a row", &cause);
                return Ok(());
            }
        };
        recipes.insert((name.clone(), None), plain.clone());
        // A second, where there can be one, gives a reference something to change to.
        if slots.iter().all(|slot| slot.cases.is_empty()) && !self.table.is_shared {
            _ = self.insert(stage, &slots, &plain, None).await?;
        }
        stage.read_rows(self.sandbox, self.table, self.side, false).await?;

        let mut cases: Vec<_> =
            slots.iter().enumerate().flat_map(|(at, slot)| slot.cases.iter().map(move |case| (at, *case))).collect();
        cases.retain(|(at, case)| plain[*at] != *case && !self.table.is_shared);
        cases.sort_by_key(|(at, _)| !slots[*at].decides);
        for (at, case) in cases.into_iter().take(MAX_CASES) {
            let (slot, key) = (&slots[at], (name.clone(), Some((at, case))));
            let first = (self.side == ATTACKERS).then(|| plain.clone());
            let Some(mut picks) = recipes.get(&key).cloned().or(first) else { continue };
            picks[at] = case;
            // A stranger's rows are all hidden alike.
            let is_apart = slot.decides && stage.sides[self.side].org == stage.sides[ATTACKERS].org;
            self.is_apart.set(self.is_apart.get() || is_apart);
            match self.search(stage, &slots, picks, Some(at)).await? {
                Ok((picks, made)) => {
                    recipes.insert(key, picks);
                    self.insist(stage, &made, &slot.columns[0], &slot.choices[case][0]).await?;
                    stage.read_rows(self.sandbox, self.table, self.side, slot.decides).await?;
                    self.is_apart.set(is_apart);
                }
                // A constraint says that there is no such row, but a trigger may allow it in some other way.
                Err(Outcome::Failed { state, .. }) if state.starts_with('2') || slot.is_link || !slot.decides => {}
                Err(cause) => self.note_gap(stage, &format!("a row for each value of {}", slot.columns[0]), &cause),
            }
        }
        Ok(())
    }

    fn note_gap(&self, stage: &mut Stage, what: &str, cause: &Outcome) {
        let Outcome::Failed { message, .. } = cause else { return };
        let gap =
            format!("cannot make {what}: {}. fence.declare_fixture can give the values", message.trim_end_matches('.'));
        let gaps = stage.gaps.entry(self.table.name.clone()).or_default();
        gaps.extend((self.side == ATTACKERS || gaps.is_empty()).then_some(gap));
    }

    fn staff<'s>(&self, stage: &'s Stage) -> &'s Actor {
        &stage.sides[self.side].members[0]
    }

    /// This side's rows of a table, or else its org's, or for a table of no org anyone's.
    fn candidates<'s>(&self, stage: &'s Stage, table: &Target) -> Vec<&'s Row> {
        let all = stage.rows.get(&table.name).into_iter().flatten();
        let is_near =
            |row: &&Row| table.org_column.is_none() || stage.sides[row.side].org == stage.sides[self.side].org;
        let own: Vec<_> = all.clone().filter(|row| row.side == self.side).collect();
        if own.is_empty() { all.filter(is_near).collect() } else { own }
    }

    async fn slots(&self, stage: &mut Stage) -> anyhow::Result<Vec<Slot>> {
        let field = |name: &String| self.shape.columns.iter().find(|field| field.name == *name);
        let mut slots: Vec<Slot> = Vec::new();
        for key in links(self.table, self.targets) {
            let Some(fields) = key.columns.iter().map(field).collect::<Option<Vec<_>>>() else { continue };
            let parents = self.parents(stage, &key).await?;
            let is_optional = fields.iter().any(|field| field.is_optional);
            if parents.is_empty() && !is_optional {
                continue;
            }
            let decides = fields.iter().any(|field| field.decides);
            // Each kind of member and party, and each parent that a policy tells from the others.
            let is_case = |at: &usize| decides && parents.get(*at).is_none_or(|(_, is_decisive)| *is_decisive);
            let cases = (0..parents.len() + usize::from(is_optional)).filter(is_case).collect();
            let none =
                fields.iter().map(|field| if field.is_optional { Value::Null } else { Value::Default }).collect();
            let choices = parents.into_iter().map(|(values, _)| values).chain(is_optional.then_some(none)).collect();
            slots.push(Slot { columns: key.columns, choices, cases, is_link: true, decides });
        }
        let members = stage.sides[self.side].members.iter();
        let ids = members.flat_map(|member| [member.member_id, member.user_id, member.party_id]).flatten();
        let ids: Vec<_> = ids.map(|id| Value::Fixed(id.to_string())).collect();
        for field in &self.shape.columns {
            if self.table.org_column.as_ref() == Some(&field.name)
                || slots.iter().any(|slot| slot.columns.contains(&field.name))
            {
                continue;
            }
            let may_name_caller = field.type_name == "uuid" && field.decides && !self.table.key.contains(&field.name);
            let cases = [if may_name_caller { ids.clone() } else { Vec::new() }, field.cases()].concat();
            let choices = distinct([field.guesses(), cases.clone()].concat());
            slots.push(Slot {
                columns: vec![field.name.clone()],
                cases: (0..choices.len()).filter(|at| cases.contains(&choices[*at])).collect(),
                choices: choices.into_iter().map(|value| vec![value]).collect(),
                is_link: false,
                decides: field.decides,
            });
        }
        Ok(slots)
    }

    /// The values of each row that the key could refer to, and whether a policy tells that row from the others.
    async fn parents(&self, stage: &mut Stage, key: &ForeignKey) -> anyhow::Result<Vec<(Vec<Value>, bool)>> {
        let Ok(parent) = target::find(self.targets, &key.parent) else { return Ok(Vec::new()) };
        if parent.name == "core.users" && key.parent_columns == ["id"] {
            let users = stage.sides[self.side].members.iter().filter_map(|member| member.user_id);
            return Ok(users.map(|user| (vec![Value::Fixed(user.to_string())], true)).collect());
        }
        stage.read_rows(self.sandbox, parent, self.side, false).await?;
        let mut rows = self.candidates(stage, parent);
        // This side has no row yet of its own table or of a later one, and must not borrow its neighbour's.
        let place = |table: &Target| stage.tables.iter().position(|name| *name == table.name);
        rows.retain(|row| row.side == self.side || key.is_required || place(parent) < place(self.table));
        let is_people = ["core.members", "core.parties"].contains(&&*parent.name);
        if is_people {
            let holders =
                self.table.audiences.iter().filter(|rights| rights.party_column.as_ref() == key.columns.first());
            let wanted = holders.map(|rights| &*rights.name).next().unwrap_or("staff");
            let members = &stage.sides[self.side].members;
            let ids: Vec<_> = members.iter().flat_map(|member| [member.member_id, member.party_id]).flatten().collect();
            rows.retain(|row| ids.iter().any(|id| row.values["id"] == Some(id.to_string())));
            rows.sort_by_key(|row| row.values["audience"].as_deref() != Some(wanted));
        }
        let values = |row: &Row| -> Option<Vec<_>> {
            key.parent_columns.iter().map(|column| row.values.get(column)?.clone().map(Value::Fixed)).collect()
        };
        Ok(rows.into_iter().filter_map(|row| Some((values(row)?, is_people || row.is_decisive))).collect())
    }

    /// Gives the choices that worked, with the row that they made, or else the first refusal.
    async fn search(
        &self,
        stage: &mut Stage,
        slots: &[Slot],
        start: Vec<usize>,
        pinned: Option<usize>,
    ) -> anyhow::Result<Result<(Vec<usize>, Values), Outcome>> {
        let mut tries_left = if pinned.is_some() { MAX_CASE_TRIES } else { MAX_PLAIN_TRIES };
        let mut last = match self.insert(stage, slots, &start, pinned).await? {
            Ok(made) => return Ok(Ok((start, made))),
            Err(refusal) => refusal,
        };
        let (mut seen, mut leads) = (vec![last.clone()], vec![(start, last.clone())]);
        while let Some((picks, refusal)) = leads.pop() {
            for (changed, other) in self.alternatives(slots, &picks, &refusal, pinned) {
                if tries_left == 0 {
                    return Ok(Err(last));
                }
                tries_left -= 1;
                match self.insert(stage, slots, &other, pinned).await? {
                    Ok(made) => return Ok(Ok((other, made))),
                    Err(Outcome::Failed { state, .. }) if state.starts_with("22") => {}
                    Err(next)
                        if seen.contains(&next)
                            || !slots[changed].is_link && self.blamed(slots, &next) == [changed] => {}
                    Err(next) => {
                        if !self.blamed(slots, &refusal).is_empty() {
                            last = next.clone();
                        }
                        seen.push(next.clone());
                        leads.push((other, next));
                    }
                }
            }
        }
        Ok(Err(last))
    }

    fn blamed(&self, slots: &[Slot], refusal: &Outcome) -> Vec<usize> {
        let Outcome::Failed { culprit: Some(culprit), .. } = refusal else { return Vec::new() };
        let fields: Vec<_> = self.shape.columns.iter().filter(|field| field.culprits.contains(culprit)).collect();
        (0..slots.len()).filter(|at| fields.iter().any(|field| slots[*at].columns.contains(&field.name))).collect()
    }

    /// Each differs in one slot. A constraint names its columns, but a trigger may mean any, or a parent's state.
    fn alternatives(
        &self,
        slots: &[Slot],
        picks: &[usize],
        refusal: &Outcome,
        pinned: Option<usize>,
    ) -> Vec<(usize, Vec<usize>)> {
        let mut suspects = self.blamed(slots, refusal);
        let is_constraint =
            !suspects.is_empty() && matches!(refusal, Outcome::Failed { state, .. } if state.starts_with("23"));
        let is_empty = |at: usize, choice: usize| slots[at].choices[choice].contains(&Value::Null);
        let mut changes = Vec::new();
        if is_constraint {
            // For "exactly one of these".
            for kept in suspects.iter().filter(|_| suspects.len() > 2) {
                let emptied = |(at, pick): (usize, &usize)| {
                    let none = (0..slots[at].choices.len()).find(|choice| is_empty(at, *choice));
                    none.filter(|_| suspects.contains(&at) && at != *kept && Some(at) != pinned).unwrap_or(*pick)
                };
                changes.push((*kept, picks.iter().enumerate().map(emptied).collect()));
            }
        } else {
            suspects = distinct([suspects, (0..slots.len()).collect()].concat());
        }
        let mut singles: Vec<_> =
            suspects.iter().flat_map(|at| (0..slots[*at].choices.len()).map(|choice| (*at, choice))).collect();
        singles.retain(|(at, choice)| Some(*at) != pinned && picks[*at] != *choice);
        if !is_constraint {
            singles.sort_by_key(|(at, choice)| !(slots[*at].is_link || *at == suspects[0] || is_empty(*at, *choice)));
        }
        changes
            .extend(singles.into_iter().map(|(at, choice)| (at, [&picks[..at], &[choice], &picks[at + 1..]].concat())));
        changes
    }

    async fn insert(
        &self,
        stage: &mut Stage,
        slots: &[Slot],
        picks: &[usize],
        pinned: Option<usize>,
    ) -> anyhow::Result<Result<Values, Outcome>> {
        let mut fixture = match self.fixture(stage).await? {
            Outcome::Done(_, rows) => {
                rows.first().map(|row| serde_json::from_str::<Values>(row)).transpose()?.unwrap_or_default()
            }
            refusal => return Ok(Err(refusal)),
        };
        let mut values = Values::new();
        values
            .extend(self.table.org_column.clone().map(|column| (column, Some(stage.sides[self.side].org.to_string()))));
        // Where two slots share a column, the first has it.
        for at in pinned.into_iter().chain(0..slots.len()) {
            let choice = slots[at].choices.get(picks.get(at).copied().unwrap_or(0)).unwrap_or(&slots[at].choices[0]);
            for (column, value) in slots[at].columns.iter().zip(choice).filter(|(_, value)| **value != Value::Default) {
                let length =
                    self.shape.columns.iter().find(|field| field.name == *column).and_then(|field| field.length);
                let given = fixture.remove(column).filter(|_| Some(at) != pinned);
                values.entry(column.clone()).or_insert_with(|| given.unwrap_or_else(|| stage.mint.make(value, length)));
            }
        }
        values.extend(fixture);
        let literals: Vec<_> =
            values.values().map(|value| value.as_deref().map_or("null".to_owned(), quote_literal)).collect();
        let list = match values.keys().cloned().collect::<Vec<_>>().join(", ") {
            columns if columns.is_empty() => "default values".to_owned(),
            columns => format!("({columns}) values ({})", literals.join(", ")),
        };
        // The audit log has enough to attack with the plain rows' entries.
        let is_quiet = if pinned.is_some() { "on" } else { "" };
        let statement = format!(
            "set local fence.migrating = '{is_quiet}'; insert into {} as t {list} returning {AS_VALUES}",
            self.table.name
        );
        Ok(match self.step(stage, &statement).await? {
            Outcome::Done(_, rows) => {
                let marks = stage.mint.marks_in(&literals.concat());
                marks
                    .into_iter()
                    .for_each(|mark| _ = stage.marks.entry(mark).or_insert_with(|| self.table.name.clone()));
                Ok(rows.first().map(|row| serde_json::from_str(row)).transpose()?.unwrap_or_default())
            }
            refusal => Err(refusal),
        })
    }

    async fn fixture(&self, stage: &Stage) -> anyhow::Result<Outcome> {
        let Some(query) = &self.shape.fixture else { return Ok(Outcome::Done(0, Vec::new())) };
        let may_read = |member: &&Actor| {
            member.audience.as_ref().is_some_and(|own| self.table.rights_of(own).is_ok_and(|rights| rights.can_read))
        };
        let party_id = stage.sides[self.side].members.iter().filter(may_read).find_map(|member| member.party_id);
        let caller = Actor { party_id, ..self.staff(stage).clone() };
        self.sandbox.step(&caller, OWNER, &stage.fixture_query(query, &caller), true).await
    }

    /// A trigger may have given a new row a first state of its own.
    async fn insist(&self, stage: &mut Stage, made: &Values, column: &str, wanted: &Value) -> anyhow::Result<()> {
        let Value::Fixed(wanted) = wanted else { return Ok(()) };
        if made.get(column).is_some_and(|value| value.as_ref() != Some(wanted))
            && let Some(is_it) = self.condition_for(made)
        {
            let update = format!("update {} set {column} = {} where {is_it}", self.table.name, quote_literal(wanted));
            self.step(stage, &update).await?;
        }
        Ok(())
    }

    fn condition_for(&self, row: &Values) -> Option<String> {
        let is_same = |name: &String| Some(format!("{name} = {}", quote_literal(row.get(name)?.as_deref()?)));
        let key: Vec<_> = self.table.key.iter().chain(&self.table.org_column).map(is_same).collect::<Option<_>>()?;
        (!self.table.key.is_empty()).then(|| key.join(" and "))
    }

    async fn step(&self, stage: &mut Stage, statement: &str) -> anyhow::Result<Outcome> {
        let is_apart = self.is_watched && self.is_apart.get();
        let outcome = self.sandbox.step(self.staff(stage), OWNER, statement, !is_apart).await?;
        if is_apart && let Outcome::Done(_, rows) = &outcome {
            let made: Option<Values> = rows.first().map(|row| serde_json::from_str(row)).transpose()?;
            let (org, row) = (stage.sides[self.side].org, made.and_then(|made| self.condition_for(&made)));
            stage.steps.push(Step { table: self.table.name.clone(), org, row });
            self.is_apart.set(false);
        }
        Ok(outcome)
    }
}

impl Stage {
    /// The first row of a module's fixture, in the form of `Values`.
    pub fn fixture_query(&self, query: &str, caller: &Actor) -> String {
        let number = self.mint.number();
        format!(
            "select {AS_VALUES} from {}, (select {number}) fresh (n), lateral ({query}\n) t limit 1",
            caller.as_sql()
        )
    }
}
