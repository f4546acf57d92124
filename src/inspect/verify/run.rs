//! Sets a stage for each scope and attacks it, several at a time.

use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::Context;
use futures_util::future::join_all;

use super::super::sandbox::Sandbox;
use super::super::stage::Stage;
use super::calls::Calls;
use super::routine::Routine;
use super::scope::Scope;
use super::witness::Witness;
use super::{Report, Verdict, Verifier};

/// Each waits for its answers about a third of the time, so these keep two cores busy.
const MAX_CONNECTIONS: usize = 3;

impl Verifier {
    /// `begin` gets the name of each piece of work.
    pub(super) async fn run(&self, scopes: &[Scope<'_>], begin: &impl Fn(&str)) -> anyhow::Result<Vec<Report>> {
        let (mut reports, mut left) = (Vec::new(), scopes.iter().collect::<Vec<_>>());
        // Where the login may have fewer connections, those do it all.
        let others = join_all((1..scopes.len().min(MAX_CONNECTIONS)).map(|_| Sandbox::open(&self.url))).await;
        let others: Vec<_> = others.into_iter().flatten().collect();
        if !others.is_empty() {
            let next = AtomicUsize::new(0);
            let work = async |sandbox: &Sandbox| {
                let mut finished = Vec::new();
                sandbox.has_rival.store(true, Ordering::Relaxed);
                while let Some(scope) = scopes.get(next.fetch_add(1, Ordering::Relaxed)) {
                    finished.extend(self.run_scope(sandbox, scope, begin).await.map(|reports| (scope.module, reports)));
                }
                sandbox.has_rival.store(false, Ordering::Relaxed);
                finished
            };
            let done = join_all(others.iter().chain([&self.sandbox]).map(work)).await;
            // Two stages may need one row, such as a counter that all orgs share. What failed is tried again alone.
            for (module, finished) in done.into_iter().flatten() {
                left.retain(|scope| scope.module != module);
                reports.extend(finished);
            }
        }
        for scope in left {
            reports.extend(self.run_scope(&self.sandbox, scope, begin).await?);
        }
        Ok(reports)
    }

    async fn run_scope(
        &self,
        sandbox: &Sandbox,
        scope: &Scope<'_>,
        begin: &impl Fn(&str),
    ) -> anyhow::Result<Vec<Report>> {
        sandbox.client.batch_execute("savepoint stage").await?;
        let reports = self.attack(sandbox, scope, begin).await;
        let undone = sandbox.client.batch_execute("rollback to stage; release stage").await;
        reports.and_then(|reports| Ok(undone.map(|()| reports)?))
    }

    async fn attack(&self, sandbox: &Sandbox, scope: &Scope<'_>, begin: &impl Fn(&str)) -> anyhow::Result<Vec<Report>> {
        begin(&format!("making orgs, members and rows for {}", scope.module));
        for trigger in scope.routines.iter().flat_map(|routine| &routine.write).flat_map(|write| &write.deferred) {
            sandbox.client.batch_execute(&format!("set constraints {trigger} immediate")).await?;
        }
        let stage = Stage::build(
            sandbox,
            &self.targets,
            &self.shapes,
            scope.tables(&self.targets),
            &scope.watched(&self.targets),
        )
        .await?;

        let mut reports = Vec::new();
        for target in &scope.relations {
            begin(&target.name);
            let is_repeat = target.name.starts_with("core.") && scope.module != "core";
            let report = self.examine(sandbox, target, &stage, is_repeat).await;
            reports.push(report.with_context(|| format!("cannot verify {}", target.name))?);
        }
        let mut witness = Witness::new(sandbox, &stage, &self.targets).await?;
        for routine in &scope.routines {
            begin(&match &routine.write {
                Some(write) => format!("{}, when {} {write}", routine.name, routine.audiences.concat()),
                None => routine.name.clone(),
            });
            if verdict_of(&mut reports, routine).is_err() {
                reports.push(Report { verdict: Verdict::new(&routine.name), is_function: true, is_proved: false });
            }
            let verdict = verdict_of(&mut reports, routine)?;
            witness.follow_next(routine);
            // With no rights of its own a function is the same to all, so one audience will do.
            let count = if routine.is_suspect() { usize::MAX } else { 1 };
            for audience in routine.audiences.iter().take(count) {
                let mut calls =
                    Calls { witness: &mut witness, routine, rights: self.targets[0].rights_of(audience)?, verdict };
                calls.attack().await.with_context(|| format!("cannot verify {}", routine.name))?;
            }
        }
        for dependence in witness.take_down().await? {
            verdict_of(&mut reports, dependence.routine)?.report(&dependence.audience, "read", dependence.detail);
        }
        Ok(reports)
    }
}

fn verdict_of<'a>(reports: &'a mut [Report], routine: &Routine) -> anyhow::Result<&'a mut Verdict> {
    let mut verdicts = reports.iter_mut().map(|report| &mut report.verdict);
    verdicts.find(|verdict| verdict.relation == routine.name).context("each routine has a verdict")
}
