//! Watches calls: which rows they change, and whether their answers tell of rows that the caller cannot read.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::super::sandbox::{Actor, INSPECTOR, Outcome, Sandbox};
use super::super::stage::{Stage, Step};
use super::super::target::{self, Target};
use super::arguments::Candidate;
use super::routine::Routine;

/// How many answers of one function to one caller are followed while the stage is taken down.
const MAX_FOLLOWED: usize = 3;
const CALL_TIMEOUT: &str = "set local statement_timeout = '5s'";

pub struct Witness<'a> {
    pub sandbox: &'a Sandbox,
    pub stage: &'a Stage,
    pub targets: &'a [Target],
    /// The tables whose changes count, each with the places of its rows on the stage.
    tables: Vec<(&'a Target, String)>,
    /// The marks that each caller can read in each table.
    readable: HashMap<(Caller, String), HashSet<String>>,
    /// How each caller stands to the rows of each table.
    pub candidates: HashMap<(Caller, String), Vec<Candidate>>,
    followed: Vec<Followed<'a>>,
    /// Each function and caller, beside each answer that has been looked at for following.
    answers: Vec<(&'a str, Caller, String)>,
}

/// An actor's proof and permissions, and the role that they set.
pub type Caller = (String, Vec<String>, String);

pub fn caller(actor: &Actor, audience: &str) -> Caller {
    (actor.proof.clone(), actor.permissions.clone(), audience.to_owned())
}

pub struct Call<'a> {
    pub outcome: Outcome,
    pub asides: String,
    /// Each table that it wrote to, with the places of the rows that it changed or deleted.
    pub changes: Vec<(&'a Target, BTreeSet<String>)>,
}

struct Followed<'a> {
    routine: &'a Routine,
    actor: Actor,
    audience: String,
    role: String,
    /// Gives what the caller can read, and then the answer.
    script: String,
    tables: Vec<&'a str>,
    /// What the script gave, unless the stage has changed since.
    last: Option<Vec<String>>,
}

impl Followed<'_> {
    /// Empty if the call fails.
    async fn run(&self, sandbox: &Sandbox) -> anyhow::Result<Vec<String>> {
        Ok(sandbox.attempt(&self.actor, &self.role, CALL_TIMEOUT, &self.script).await?.into_rows().unwrap_or_default())
    }
}

/// A finding that comes only once the stage is down.
pub struct Dependence<'a> {
    pub routine: &'a Routine,
    pub audience: String,
    pub detail: String,
}

impl<'a> Witness<'a> {
    pub async fn new(sandbox: &'a Sandbox, stage: &'a Stage, targets: &'a [Target]) -> anyhow::Result<Self> {
        // The log also gets entries for what was refused.
        let is_watched =
            |table: &&Target| table.is_protected && table.is_inspectable && !table.name.starts_with("core.audit_");
        let tables: Vec<_> =
            targets.iter().filter(is_watched).filter(|table| stage.tables.contains(&table.name)).collect();
        let places = tables.iter().map(|table| {
            format!(
                "(select coalesce(string_agg(t.ctid::text, ' '), '') from {} t where {})",
                table.name,
                stage.holds(table)
            )
        });
        let query = format!("select {}", places.collect::<Vec<_>>().join(" || ';' || "));
        let script = format!("prepare places_{} as {query}; execute places_{0}", stage.mint.prefix);
        let places = sandbox.attempt(&Actor::default(), INSPECTOR, "", &script).await?.into_rows()?.concat();
        let tables = tables.into_iter().zip(places.split(';').map(str::to_owned)).collect();
        Ok(Self {
            sandbox,
            stage,
            targets,
            tables,
            readable: HashMap::new(),
            candidates: HashMap::new(),
            followed: Vec::new(),
            answers: Vec::new(),
        })
    }

    /// Makes the call and undoes it.
    pub async fn call(
        &self,
        routine: &Routine,
        actor: &Actor,
        role: &str,
        statement: &str,
    ) -> anyhow::Result<Call<'a>> {
        // What a function does with its caller's rights alone, the attacks on the tables have tried.
        if !routine.has_own_rights || !routine.may_write {
            return Ok(Call {
                outcome: self.sandbox.attempt(actor, role, CALL_TIMEOUT, statement).await?,
                asides: self.sandbox.take_asides(),
                changes: Vec::new(),
            });
        }
        let script = format!("{statement}; set local role {INSPECTOR}; execute places_{}", self.stage.mint.prefix);
        let mut outcome = self.sandbox.attempt(actor, role, CALL_TIMEOUT, &script).await?;
        let after = if let Outcome::Done(_, rows) = &mut outcome { rows.pop() } else { None };
        let pairs = self.tables.iter().zip(after.iter().flat_map(|after| after.split(';')));
        let changes = pairs.filter(|((_, before), after)| before != after).filter_map(|((table, before), after)| {
            let [before, after] = [before, after].map(|places| places.split_whitespace().collect::<BTreeSet<_>>());
            // The org's own row is rewritten as a lock.
            let counts = before != after && table.name != "core.orgs";
            counts.then(|| (*table, before.difference(&after).map(|place| (*place).to_owned()).collect()))
        });
        Ok(Call { changes: changes.collect(), outcome, asides: self.sandbox.take_asides() })
    }

    /// A query for all that the actor can read of a table, as one text. None if no role of theirs has a grant.
    fn readings(&self, table: &Target, actor: &Actor, audience: &str) -> Vec<(String, String)> {
        let is_theirs =
            |name: &String| actor.audience.as_deref().or(actor.is_super_admin.then_some("staff")) == Some(name);
        let roles = table.audiences.iter().filter(|rights| {
            rights.can_read && (is_theirs(&rights.name) || rights.name == audience && !rights.is_in_org())
        });
        let reading = |rights: &target::Rights| {
            let rows = format!("select {} from {}", rights.selects.join(", "), table.name);
            format!("select coalesce(string_agg(r::text, '' order by r::text), '') from ({rows}) r")
        };
        roles.map(|rights| (rights.read_role.clone(), reading(rights))).collect()
    }

    /// The table of a marked text in the answer that the actor cannot read anywhere.
    pub async fn hidden_source(
        &mut self,
        routine: &Routine,
        actor: &Actor,
        audience: &str,
        answer: &str,
        statement: &str,
    ) -> anyhow::Result<Option<String>> {
        let stage = self.stage;
        'marks: for mark in stage.mint.marks_in(answer).into_iter().collect::<BTreeSet<_>>() {
            let Some(source) = stage.marks.get(&mark).filter(|_| !statement.contains(&mark)) else { continue };
            let is_near = |row: &&super::super::stage::Row| Some(stage.sides[row.side].org) == actor.org_id;
            let mut revealed =
                routine.revealed.iter().filter_map(|table| stage.rows.get(table)).flatten().filter(is_near);
            if revealed.any(|row| row.values.values().flatten().any(|value| value.contains(&mark))) {
                continue;
            }
            // A trigger may have copied it to where they can read it.
            for name in std::iter::once(source).chain(&stage.tables) {
                let key = (caller(actor, audience), name.clone());
                if !self.readable.contains_key(&key) {
                    let mut text = String::new();
                    for (role, query) in self.readings(target::find(self.targets, name)?, actor, audience) {
                        text += &self
                            .sandbox
                            .attempt(actor, &role, "", &query)
                            .await?
                            .into_rows()
                            .unwrap_or_default()
                            .concat();
                    }
                    self.readable.insert(key.clone(), stage.mint.marks_in(&text).into_iter().collect());
                }
                if self.readable[&key].contains(&mark) {
                    continue 'marks;
                }
            }
            return Ok(Some(source.clone()));
        }
        Ok(None)
    }

    /// Has its next answer followed, even one that has been given for other arguments.
    pub fn follow_next(&mut self, routine: &Routine) {
        self.answers.retain(|(name, ..)| *name != routine.name);
    }

    /// Keeps the call, to make it again as the stage's rows are taken out.
    pub async fn follow(
        &mut self,
        routine: &'a Routine,
        actor: &Actor,
        audience: &str,
        role: &str,
        statement: &str,
        answer: &str,
    ) -> anyhow::Result<()> {
        let mut tables = routine.reaches(self.targets);
        tables.retain(|table| table.is_protected);
        let caller = caller(actor, audience);
        let earlier: Vec<_> =
            self.answers.iter().filter(|(name, by, _)| *name == routine.name && *by == caller).collect();
        let most = if routine.write.is_some() { 1 } else { MAX_FOLLOWED };
        if tables.is_empty() || earlier.len() >= most || earlier.iter().any(|(.., given)| given == answer) {
            return Ok(());
        }
        self.answers.push((&routine.name, caller, answer.to_owned()));
        let mut script = vec!["select coalesce(fence.member_id()::text, '')".to_owned()];
        for (role, query) in tables.iter().flat_map(|table| self.readings(table, actor, audience)) {
            script.push(format!("set local role {role}; select md5(({query}))"));
        }
        for table in routine.revealed.iter().filter_map(|name| target::find(self.targets, name).ok()) {
            let own = table.org_column.as_ref().zip(actor.org_id).map(|(column, org)| format!("t.{column} = '{org}'"));
            let rows = format!("from {} t where {}", table.name, own.unwrap_or_else(|| self.stage.holds(table)));
            script.push(format!(
                "set local role {INSPECTOR}; select md5(concat(string_agg(t::text, '' order by t::text))) {rows}"
            ));
        }
        let script = format!("{}; set local role {role}; {statement}", script.join("; "));
        let (actor, audience, role) = (actor.clone(), audience.to_owned(), role.to_owned());
        let tables = tables.iter().map(|table| table.name.as_str()).collect();
        let mut call = Followed { routine, actor, audience, role, script, tables, last: None };
        let first = call.last.insert(call.run(self.sandbox).await?);
        // An answer that is new each time, such as an id, shows nothing by changing.
        if first.last().is_some_and(|again| again == answer) {
            self.followed.push(call);
        }
        Ok(())
    }

    /// Undoes the stage's rows one by one. If an answer changes while all that its caller can read stays the same,
    /// it depends on a hidden row, even if only as a sum or a count.
    pub async fn take_down(mut self) -> anyhow::Result<Vec<Dependence<'a>>> {
        let mut found = Vec::new();
        self.sandbox.client.batch_execute(&format!("deallocate places_{}", self.stage.mint.prefix)).await?;
        let mut followed = std::mem::take(&mut self.followed);
        for step @ Step { table, .. } in self.stage.steps.iter().rev() {
            let (mut sights, mut blind) = (HashMap::new(), Vec::new());
            for call in followed.iter_mut().filter(|call| call.tables.contains(&&**table)) {
                let (who, last) = (caller(&call.actor, &call.audience), call.last.take());
                if !sights.contains_key(&who) {
                    sights.insert(who.clone(), self.sees(step, call).await?);
                }
                // An answer may depend on what its caller sees, so there is then nothing to find out.
                if !sights[&who] {
                    let before = if let Some(last) = last { last } else { call.run(self.sandbox).await? };
                    blind.push((call, before));
                }
            }
            self.sandbox.client.batch_execute("rollback to step; release step").await?;
            for (call, before) in blind {
                let now = if before.is_empty() { Vec::new() } else { call.run(self.sandbox).await? };
                if let (Some((answer, seen)), Some((earlier, seen_earlier))) = (now.split_last(), before.split_last())
                    && seen == seen_earlier
                    && answer != earlier
                    && call.run(self.sandbox).await? == now
                {
                    let others = call.tables.iter().filter(|other| call.routine.write.is_some() && *other != table);
                    let others: String =
                        others.map(|other| format!(", or on what a trigger wrote to {other}")).collect();
                    let detail = format!(
                        "{}, as {}, gets an answer that depends on a row of {table} that they cannot read{others}. \
                         If that is meant, say so with fence.declare_revealed",
                        call.actor.name, call.role
                    );
                    found.push(Dependence { routine: call.routine, audience: call.audience.clone(), detail });
                }
                call.last = Some(now);
            }
            let has_answer = |last: &Vec<String>| last.last().is_some_and(|answer| !answer.is_empty());
            followed.retain(|call| call.last.as_ref().is_none_or(has_answer));
        }
        Ok(found)
    }

    /// Whether the call's actor can read the row that the step began with.
    async fn sees(&self, step: &Step, call: &Followed<'_>) -> anyhow::Result<bool> {
        let table = target::find(self.targets, &step.table)?;
        let is_near = Some(step.org) == call.actor.org_id;
        let role = self.readings(table, &call.actor, &call.audience).pop().map(|(role, _)| role);
        let Some((role, is_it)) = role.zip(step.row.as_ref()).filter(|_| is_near) else { return Ok(false) };
        let query = format!("select from {} where {is_it}", table.name);
        Ok(self.sandbox.attempt(&call.actor, &role, "", &query).await?.count() > 0)
    }
}
