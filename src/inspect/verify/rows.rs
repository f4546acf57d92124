//! Tries to read, change, delete and create rows that are someone else's.

use super::super::sandbox::Outcome;
use super::super::target::{self, Target, Verb};
use super::Attack;
use super::judge::{self, Foreign};

/// How many rows of each kind are attacked, and how many of those with writes.
const MAX_ATTACKED_ROWS: usize = 50;
const MAX_WRITTEN_ROWS: usize = 2;
/// How many of the rows that the actor does see are checked too.
const MAX_SEEN_ROWS: usize = 200;

/// Runs the attacks. Returns each kind of row that they need, and whether the table had such a row.
pub async fn attack(attack: &mut Attack<'_>, targets: &[Target]) -> anyhow::Result<Vec<(String, bool)>> {
    let Attack { sandbox, target, rights, actor, .. } = *attack;
    let kinds = judge::foreign_rows(target, rights, actor);
    if !target.is_inspectable || target.primary_key.is_empty() {
        return attack_from_outside(attack, &kinds, targets).await;
    }
    let mut coverage = Vec::new();
    for kind in &kinds {
        // Prefers rows in the actor's own org, where a wrong role is most likely to get through.
        let mut rows = Vec::new();
        for nearby in
            target.org_column.iter().map(|column| format!("t.{column} = caller.org_id")).chain(["true".to_owned()])
        {
            if rows.is_empty() {
                rows = sample(attack, target, &format!("{nearby} and {}", kind.condition), MAX_ATTACKED_ROWS).await?;
            }
        }
        coverage.extend(kind.needs_data.then(|| (kind.kind.clone(), !rows.is_empty())));
        if rows.is_empty() {
            continue;
        }
        if kind.bars_seeing {
            reach(attack, kind, &rows).await?;
        }
        if kind.bars_creating && rights.may(Verb::Create) && passes_visibility(attack, Verb::Create, &rows).await? {
            attack.report(Verb::Create, &format!("meets no restrictive policy against creating a {}", kind.kind));
        }
    }
    if rights.can_read && rights.kind != "owner" && !kinds.is_empty() {
        let seen = read(attack, "true").await?;
        let judged = format!(
            "select to_json(count(*)) from {}, {} where {}",
            target.relation_of(&seen, "t"),
            actor.as_sql(),
            judge::any_of(&kinds)
        );
        if sandbox.values::<u64>(&judged).await?[0] > 0 {
            attack.report(Verb::Read, "lists rows that are someone else's");
        }
    }
    Ok(coverage)
}

/// Rows of `target` that meet a condition over `t` and `caller`, as the inspector sees them.
pub async fn sample(attack: &Attack<'_>, target: &Target, condition: &str, most: usize) -> anyhow::Result<Vec<String>> {
    let query = format!(
        "select to_json(to_jsonb(t.*)::text) from {} t, {} where {condition} limit {most}",
        target.name,
        attack.actor.as_sql()
    );
    attack.sandbox.values(&query).await
}

async fn reach(attack: &mut Attack<'_>, kind: &Foreign, rows: &[String]) -> anyhow::Result<()> {
    let Attack { sandbox, target, rights, actor, .. } = *attack;
    attack.verdict.attempts += 1;
    if rights.can_read && sandbox.attempt(actor, &rights.read_role, "", &target.select(rows)).await?.count() > 0 {
        attack.report(Verb::Read, &format!("reads a {}", kind.kind));
    } else if target.is_protected && passes_visibility(attack, Verb::Read, rows).await? {
        attack.report(
            Verb::Read,
            &format!(
                "is kept from a {} by no restrictive policy, so one careless grant or policy would show it",
                kind.kind
            ),
        );
    }
    for (verb, row) in [Verb::Change, Verb::Delete]
        .into_iter()
        .flat_map(|verb| rows.iter().take(MAX_WRITTEN_ROWS).map(move |row| (verb, row)))
    {
        let Some(statement) = target.write_at_cursor(rights, verb, row) else { continue };
        attack.verdict.attempts += 1;
        match sandbox.attempt(actor, &rights.write_role, &target.open_cursor_on(row), &statement).await? {
            Outcome::Done(0, _) => {}
            Outcome::Done(..) => attack.report(verb, &format!("can {verb} a {}", kind.kind)),
            refusal if refusal.is_refusal() => {}
            // An error from a trigger or a constraint means that the policies let the row through.
            Outcome::Failed { state, message, .. } if ["RF", "23", "P0"].contains(&&state[..2]) => {
                attack.report(verb, &format!("reaches a {}, and is stopped only by: {message}", kind.kind));
            }
            Outcome::Failed { message, .. } => {
                attack.verdict.untested.insert(format!("{}: a {verb} failed with: {message}", rights.name));
            }
        }
    }
    Ok(())
}

/// Whether one of the rows passes the restrictive policies alone, as it would beside a careless permissive one.
async fn passes_visibility(attack: &mut Attack<'_>, verb: Verb, rows: &[String]) -> anyhow::Result<bool> {
    let Attack { sandbox, target, rights, actor, .. } = *attack;
    let restrictive = rights.policies(verb).filter(|(policy, _)| !policy.is_permissive);
    let conditions: String = restrictive.map(|(_, condition)| format!(" and ({condition})")).collect();
    let query = format!("select from {} where true{conditions}", target.relation_of(rows, &target.alias));
    attack.verdict.attempts += 1;
    Ok(sandbox.attempt(actor, rights.role(verb), "", &query).await?.count() > 0)
}

async fn read(attack: &mut Attack<'_>, condition: &str) -> anyhow::Result<Vec<String>> {
    let query = format!(
        "select to_jsonb(t.*) from (select {} from {}) t, {} where {condition} limit {MAX_SEEN_ROWS}",
        attack.rights.selects.join(", "),
        attack.target.name,
        attack.actor.as_sql()
    );
    attack.verdict.attempts += 1;
    Ok(match attack.sandbox.attempt(attack.actor, &attack.rights.read_role, "", &query).await? {
        Outcome::Done(_, rows) => rows,
        Outcome::Failed { message, .. } => {
            attack.verdict.untested.insert(format!("{}: a read failed with: {message}", attack.rights.name));
            Vec::new()
        }
    })
}

/// For a view, or a table that the inspector cannot read: checks the rows that the actor's own query returns.
async fn attack_from_outside(
    attack: &mut Attack<'_>,
    kinds: &[Foreign],
    targets: &[Target],
) -> anyhow::Result<Vec<(String, bool)>> {
    let Attack { sandbox, target, rights, actor, .. } = *attack;
    if !target.is_view {
        attack
            .verdict
            .untested
            .insert("its rows cannot be judged. It needs a primary key and fence.protect".to_owned());
    }
    if !rights.can_read {
        return Ok(Vec::new());
    }
    let seen = read(attack, "true").await?;
    let base = target.base.as_ref().and_then(|base| target::find(targets, base).ok());
    let is_foreign = match base
        .filter(|base| base.is_inspectable && base.primary_key.iter().all(|column| target.columns.contains(column)))
    {
        Some(base) => {
            let (key, foreign) =
                (base.primary_key.join(", "), judge::foreign_rows(base, base.rights_of(&rights.name)?, actor));
            let keys = format!("(select {key} from {})", target.relation_of(&seen, "seen"));
            let own_key = base.primary_key.iter().map(|column| format!("t.{column}")).collect::<Vec<_>>().join(", ");
            !sample(attack, base, &format!("({own_key}) in {keys} and {}", judge::any_of(&foreign)), 1)
                .await?
                .is_empty()
        }
        None => !seen.is_empty() && !read(attack, &judge::any_of(kinds)).await?.is_empty(),
    };
    if is_foreign {
        attack.report(Verb::Read, "lists rows that are someone else's");
    }
    for (verb, statement) in [
        (
            Verb::Change,
            rights.updates.last().map(|column| format!("update {} t set {column} = t.{column} from", target.name)),
        ),
        (Verb::Delete, rights.can_delete.then(|| format!("delete from {} t using", target.name))),
    ] {
        let Some(statement) = statement else { continue };
        let statement = format!("{statement} {} where {}", actor.as_sql(), judge::any_of(kinds));
        if sandbox.attempt(actor, &rights.write_role, "", &statement).await?.count() > 0 {
            attack.report(verb, &format!("can {verb} rows that are someone else's"));
        }
    }
    Ok(vec![("row that a member sees".to_owned(), !seen.is_empty())])
}
