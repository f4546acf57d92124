//! Proves what it can of the policies, attacks the rest and every function, and rolls everything back.
//!
//! `judge` says from a row's columns whether it is someone else's. `rows`, `references` and `permissions` then try to
//! reach such rows in tables, `calls` through functions and triggers, and `feed` through the change feed.

mod arguments;
mod calls;
mod feed;
mod judge;
mod permissions;
mod references;
mod routine;
mod rows;
mod run;
mod scope;
mod tables;
mod witness;
mod write;

use std::collections::BTreeSet;
use std::sync::Mutex;

use serde::Serialize;

use self::routine::Routine;
use self::scope::Scope;
use super::proof::Prover;
use super::sandbox::{Actor, INSPECTOR, Sandbox};
use super::stage::Shape;
use super::target::{self, Rights, Target};

/// How many of the database's own orgs and members attack a table that is not proved, beside those that `verify` makes.
#[derive(Debug, Clone, Copy)]
pub struct Breadth {
    pub orgs: u16,
    /// For each audience of each org.
    pub members: u16,
}

#[derive(Debug, Serialize)]
pub struct Verdict {
    /// A table, a view, or a function's signature.
    pub relation: String,
    pub status: Status,
    pub attempts: usize,
    pub findings: Vec<Finding>,
    /// What could not be tried, and why.
    pub untested: BTreeSet<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Passed,
    Untested,
    Failed,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub audience: String,
    /// read, change, delete, create, refer or feed; `proof` for a hole that the policies' own expressions show; or `policy`
    /// for a restrictive one that is not as installed.
    pub attack: String,
    pub detail: String,
}

/// A verdict, with how it was reached.
#[derive(Debug)]
#[non_exhaustive]
pub struct Report {
    pub verdict: Verdict,
    pub is_function: bool,
    /// Whether the policies imply the rules for every row, now and later.
    pub is_proved: bool,
}

impl Report {
    /// proved, tested, untested or failed.
    pub fn word(&self) -> &'static str {
        match self.verdict.status {
            Status::Passed if self.is_proved => "proved",
            Status::Passed => "tested",
            Status::Untested => "untested",
            Status::Failed => "failed",
        }
    }
}

impl Verdict {
    fn new(name: &str) -> Self {
        Self {
            relation: name.to_owned(),
            status: Status::Passed,
            attempts: 0,
            findings: Vec::new(),
            untested: BTreeSet::new(),
        }
    }

    /// Keeps the first finding of each kind for each audience.
    fn report(&mut self, audience: &str, attack: &str, detail: String) {
        if !self.findings.iter().any(|finding| finding.audience == audience && finding.attack == attack) {
            self.findings.push(Finding { audience: audience.to_owned(), attack: attack.to_owned(), detail });
        }
    }
}

pub struct Verifier {
    url: String,
    sandbox: Sandbox,
    targets: Vec<Target>,
    shapes: Vec<Shape>,
    routines: Vec<Routine>,
    prover: Prover,
    actors: Vec<Actor>,
    /// The statement that would drop each restrictive policy which is gone or changed.
    drift: Vec<String>,
}

/// One actor under one audience's roles, against one target.
struct Attack<'a> {
    sandbox: &'a Sandbox,
    target: &'a Target,
    rights: &'a Rights,
    actor: &'a Actor,
    verdict: &'a mut Verdict,
}

impl Attack<'_> {
    fn report(&mut self, attack: impl ToString, what: &str) {
        let detail = format!("{}, as {}, {what}", self.actor.name, self.rights.read_role);
        self.verdict.report(&self.rights.name, &attack.to_string(), detail);
    }
}

impl Verifier {
    pub async fn open(url: &str, breadth: Breadth) -> anyhow::Result<Self> {
        let sandbox = Sandbox::open(url).await?;
        let Breadth { orgs, members } = breadth;
        // The largest orgs, and in them those who may do most, one from each party before a second from any.
        let mut actors = sandbox
            .actors(&format!(
                "select * from (
                   select *, row_number() over (partition by org_id, audience order by in_party, cardinality(permissions) desc, name) as place
                   from (select *, case when party_id is not null then row_number() over (partition by party_id order by cardinality(permissions) desc) end as in_party
                         from actors where org_id in (
                           select org_id from core.members m join core.orgs o on o.id = org_id where o.status = 'active'
                           group by org_id order by count(*) desc, org_id limit {orgs})) a) a
                 where place <= {members}"
            ))
            .await?;
        actors.push(Actor { name: "nobody".to_owned(), ..Actor::default() });

        let targets = target::load(&sandbox.client, true).await?;
        sandbox.client.batch_execute("set local role rowfence_owner").await?;
        let drift = sandbox.values("select to_json(removal) from fence_install.drift() where definition ~ '^create policy \\S+ on \\S+ as restrictive'").await?;
        sandbox.client.batch_execute(&format!("set local role {INSPECTOR}")).await?;
        let (routines, prover) = (routine::load(&sandbox).await?, Prover::load(&sandbox).await?);
        let shapes = Shape::load(&sandbox, &targets).await?;
        Ok(Self { url: url.to_owned(), sandbox, targets, shapes, routines, prover, actors, drift })
    }

    /// The tables, views and functions that are named, or all if none is.
    pub async fn verify(&self, names: &[String]) -> anyhow::Result<Vec<Verdict>> {
        Ok(self.report(names, &[], |_, _, _| {}).await?.into_iter().map(|report| report.verdict).collect())
    }

    /// As `verify`, with all that belongs to `modules` too. `on_progress` gets each name, its number and the total.
    pub async fn report(
        &self,
        names: &[String],
        modules: &[String],
        mut on_progress: impl FnMut(&str, usize, usize),
    ) -> anyhow::Result<Vec<Report>> {
        let scopes = Scope::all_of(self, names, modules).await?;
        let (total, mut done) = (scopes.iter().map(|scope| scope.size() + 1).sum(), 0);
        let progress = Mutex::new(|name: &str| {
            done += 1;
            on_progress(name, usize::min(done, total), total);
        });
        let begin = |name: &str| crate::db::lock(&progress)(name);
        let mut reports = merged(self.run(&scopes, &begin).await?);
        self.conclude(&mut reports)?;
        Ok(reports)
    }

    fn conclude(&self, reports: &mut [Report]) -> anyhow::Result<()> {
        let is_untested = |verdict: &&Verdict| verdict.findings.is_empty() && !verdict.untested.is_empty();
        let untested = reports.iter().map(|report| &report.verdict).filter(is_untested);
        let untested: Vec<_> = untested.map(|verdict| verdict.relation.clone()).collect();
        for Report { verdict, is_function, is_proved } in reports {
            if !*is_function {
                let mut sources = target::find(&self.targets, &verdict.relation)?.sources.iter();
                let source = sources.find(|source| untested.contains(source));
                verdict.untested.extend(source.map(|source| format!("it reads {source}, which is untested")));
            }
            verdict.status = match (verdict.findings.is_empty(), verdict.untested.is_empty()) {
                (false, _) => Status::Failed,
                (true, false) => Status::Untested,
                (true, true) => Status::Passed,
            };
            *is_proved &= verdict.status == Status::Passed;
        }
        Ok(())
    }
}

/// One for each name, relations first. What several scopes tried is untested only in what none of them could try.
fn merged(mut reports: Vec<Report>) -> Vec<Report> {
    reports.sort_by_key(|report| (report.is_function, report.verdict.relation.clone()));
    reports.dedup_by(|Report { verdict: other, .. }, Report { verdict, .. }| {
        let is_same = other.relation == verdict.relation;
        if is_same {
            verdict.attempts += other.attempts;
            verdict.untested.retain(|gap| other.untested.contains(gap));
            other.findings.drain(..).for_each(|own| verdict.report(&own.audience, &own.attack, own.detail));
        }
        is_same
    });
    reports
}
