//! The core's background work, and the loop that runs each job.

use std::sync::Arc;
use std::time::Duration;

use crate::api::Api;
use crate::db::{AUTH_ROLE, Access, Identity, Pool, Query};
use crate::feed::Watcher;
use crate::feed::webhooks::Sender;
use crate::identity::mail::Mailer;
use crate::module::{Context, Job, Services};
use crate::schema::SqlModule;
use crate::schema::migrate::version;

const ERASURE_STEP_TIMEOUT: Duration = Duration::from_secs(3600);

pub fn core_jobs(context: &Context, api: Arc<Api>, modules: Vec<SqlModule>, mailer: Option<Mailer>) -> Vec<Job> {
    let (pool, auth, modules) = (context.api_pool().clone(), context.auth_pool().clone(), Arc::new(modules));
    let (eraser, follower) = (auth.clone(), pool.clone());
    let services = Services::default()
        .job("erase a closed org", Duration::from_secs(10), move || erase_due_orgs(eraser.clone()))
        .job("follow the schema", Duration::from_secs(1), move || {
            follow_schema(api.clone(), pool.clone(), modules.clone())
        })
        .job("follow the limits", Duration::from_secs(1), move || follow_limits(follower.clone()))
        .job("run scheduled jobs", Duration::from_secs(2), move || run_scheduled(auth.clone()));
    let Some(mailer) = mailer.map(Arc::new) else {
        tracing::warn!("ROWFENCE_SMTP_URL is not set, so mail waits in the outbox");
        return services.jobs;
    };
    services.job("send mail", Duration::from_millis(500), move || send_mail(mailer.clone())).jobs
}

pub fn feed_jobs(watcher: Arc<Watcher>, sender: Arc<Sender>) -> Vec<Job> {
    let turns = Arc::default();
    let services = Services::default().job("look for changes", Watcher::INTERVAL, move || watcher.clone().poll()).job(
        "send webhooks",
        Sender::INTERVAL,
        move || sender.clone().start_turns(Arc::clone(&turns)),
    );
    services.jobs
}

pub async fn run_for_ever(job: Job) {
    loop {
        tokio::time::sleep(job.interval).await;
        // In a task of its own, a panic ends one run and not the job.
        let mut run = tokio::task::JoinSet::from_iter([(job.run)()]);
        match run.join_next().await {
            Some(Ok(Err(error))) => tracing::warn!("cannot {}: {error:#}", job.name),
            Some(Err(panic)) => tracing::error!("cannot {}: {panic}", job.name),
            Some(Ok(Ok(()))) | None => {}
        }
    }
}

async fn follow_schema(api: Arc<Api>, pool: Pool, modules: Arc<Vec<SqlModule>>) -> anyhow::Result<()> {
    if api.refresh().await? {
        tracing::info!("the catalog changed, and was read again");
        // This only warns, so that servers can be upgraded one by one.
        version::require_current(&pool, &modules).await?;
    }
    Ok(())
}

async fn follow_limits(pool: Pool) -> anyhow::Result<()> {
    Ok(pool.follow_limits().await?)
}

/// Runs those of `fence.schedule`'s functions that are due.
async fn run_scheduled(auth: Pool) -> anyhow::Result<()> {
    let next = [Query::new("select chore, failure from core.do_chore()")];
    while let Some(done) = auth.transact(&Identity::nobody(AUTH_ROLE), Access::Write, &next).await?.pop() {
        if let Some(failure) = done.get::<_, Option<&str>>(1) {
            tracing::warn!(chore = done.get::<_, &str>(0), failure, "a chore failed");
        }
    }
    Ok(())
}

/// Erases the orgs that were closed 30 days ago, a step to a transaction.
async fn erase_due_orgs(auth: Pool) -> anyhow::Result<()> {
    let next = [Query::new("select org::text, tables, row_count from core.erase_due_org()")];
    loop {
        let mut transaction = auth.begin(&Identity::nobody(AUTH_ROLE), Access::Write).await?;
        transaction.set_statement_timeout(ERASURE_STEP_TIMEOUT);
        let Some(step) = transaction.commit(&next).await?.pop() else { return Ok(()) };
        let org: &str = step.get(0);
        match step.get::<_, Option<&str>>(1) {
            Some(tables) => tracing::info!(org, tables, rows = step.get::<_, i64>(2), "erasing an org"),
            None => tracing::info!(org, "erased an org"),
        }
    }
}

async fn send_mail(mailer: Arc<Mailer>) -> anyhow::Result<()> {
    mailer.send_due().await
}
