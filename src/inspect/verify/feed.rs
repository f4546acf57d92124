//! Tries the change feed: it is told that every row has just been deleted, and must name only those that the actor
//! reads. Entries are added to the log and no row is touched, so no trigger or foreign key gets in the way.

use std::collections::BTreeSet;

use serde::Deserialize;

use super::super::sandbox::{Actor, INSPECTOR, Outcome, Sandbox};
use super::super::stage::{ATTACKERS, Stage};
use super::super::target::Target;
use super::Verdict;
use crate::db::{array_literal, quote_literal};

/// A list in the feed.
#[derive(Deserialize)]
struct List {
    path: String,
    audience: String,
    /// Selects the ids that the list has.
    ids: String,
    /// Selects an entry of the log for each row that the list depends on, in the orgs `stage`.
    entries: Option<String>,
    /// The tables among those that lack one of the log's triggers.
    unlogged: Vec<String>,
    /// Whether each of its rows is one of a table that has an org. A view may have rows that no table has.
    is_table: bool,
}

pub async fn attack(sandbox: &Sandbox, target: &Target, stage: &Stage, verdict: &mut Verdict) -> anyhow::Result<()> {
    let orgs = quote_literal(&array_literal(stage.sides.iter().map(|side| side.org.to_string())));
    let lists = include_str!("feed.sql").replace("$1", &quote_literal(&target.name));
    for list in sandbox.values::<List>(&lists).await? {
        let List { path, audience, .. } = &list;
        for table in &list.unlogged {
            verdict.report(audience, "feed", format!("{path} misses changes to {table}. `rowfence migrate` mends it"));
        }
        let follows = |actor: &&Actor| {
            actor.audience.as_ref() == Some(audience) || audience == "member" && actor.member_id.is_some()
        };
        for actor in stage.attackers().filter(follows) {
            verdict.attempts += 1;
            if let Some(fault) = list.fault(sandbox, actor, &orgs).await? {
                verdict.report(audience, "feed", format!("{}, following {path}, {fault}", actor.name));
            }
        }
    }
    if target.name == "core.webhooks" {
        attack_with_keys(sandbox, stage, verdict).await?;
    }
    Ok(())
}

/// A new key has made no webhook. Any that it reaches may hear more than it does, and could be redirected.
async fn attack_with_keys(sandbox: &Sandbox, stage: &Stage, verdict: &mut Verdict) -> anyhow::Result<()> {
    for member in &stage.sides[ATTACKERS].members {
        let key = sandbox.with_key(member, member.permissions.clone()).await?;
        let audience = member.audience.as_deref().unwrap_or_default();
        let seen = sandbox.attempt(&key, &format!("rowfence_{audience}"), "", "select id from core.webhooks").await?;
        verdict.attempts += 1;
        if matches!(seen, Outcome::Done(1.., _)) {
            verdict.report(audience, "feed", format!("a key of {} reads a webhook that it did not make", member.name));
        }
    }
    Ok(())
}

impl List {
    async fn fault(&self, sandbox: &Sandbox, actor: &Actor, orgs: &str) -> anyhow::Result<Option<String>> {
        let Some(entries) = &self.entries else { return Ok(None) };
        let (role, path) = (format!("rowfence_{}", self.audience), quote_literal(&self.path));
        let readable = match sandbox.attempt(actor, &role, "", &self.ids).await? {
            Outcome::Done(_, ids) => ids,
            Outcome::Failed { message, .. } => return Ok(Some(format!("cannot read it: {message}"))),
        };
        let script = format!(
            "select from set_config('fence.tried_cursor', fence.change_cursor(), true);
             set local role {INSPECTOR};
             with stage as (select unnest({orgs}::uuid[]))
             select from set_config('fence.tried_entries', (select coalesce(jsonb_agg(e), '[]') from ({entries}) e)::text, true);
             set local role rowfence_core;
             insert into core.change_log (org_id, relation, is_new, version)
             select org_id, relation, false, version
             from jsonb_populate_recordset(null::core.change_log, current_setting('fence.tried_entries')::jsonb);
             set local role {role};
             select coalesce(id, '') from fence.changes(current_setting('fence.tried_cursor'), array[{path}])"
        );
        let heard: BTreeSet<_> = match sandbox.attempt(actor, &role, "", &script).await? {
            Outcome::Done(_, ids) => ids.into_iter().collect(),
            Outcome::Failed { message, .. } => return Ok(Some(format!("fails with: {message}"))),
        };
        let readable: BTreeSet<_> = readable.into_iter().collect();
        Ok(if heard.contains("") {
            // A reset names nothing, and misses nothing.
            None
        } else if self.is_table && !readable.is_subset(&heard) {
            Some("does not hear of a row that they read".to_owned())
        } else {
            (!heard.is_subset(&readable)).then(|| "hears the id of a row that they cannot read".to_owned())
        })
    }
}
