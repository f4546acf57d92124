//! Why a member can or cannot reach one row, and who can see it. The real policies are evaluated.

use anyhow::{Context, bail, ensure};
use percent_encoding::percent_decode_str;
use serde::Serialize;
use serde_json::Value;

use super::sandbox::{Actor, Outcome, Sandbox};
use super::target::{self, Rights, Target, Verb};
use crate::db::quote_literal;

#[derive(Debug, Serialize)]
pub struct Explanation {
    pub member: String,
    pub org: Option<String>,
    pub audience: String,
    pub verbs: Vec<Decision>,
    /// The member's per-record grants for the row.
    pub grants: Vec<Value>,
}

#[derive(Debug, Serialize)]
pub struct Decision {
    pub verb: Verb,
    /// What the real statement did.
    pub allowed: bool,
    pub reason: String,
    pub policies: Vec<Evaluation>,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Evaluation {
    /// visibility or permission.
    pub gate: &'static str,
    pub policy: String,
    pub condition: String,
    pub passes: bool,
    pub permissions: Vec<String>,
    /// Each of `permissions` that the member holds, and where they get it from.
    pub held_through: Vec<String>,
}

pub async fn explain(url: &str, email: &str, org: Option<&str>, table: &str, id: &str) -> anyhow::Result<Explanation> {
    let sandbox = Sandbox::open(url).await?;
    let targets = target::load(&sandbox.client, true).await?;
    let target = table_of(&targets, table)?;
    let actors =
        sandbox.actors(&format!("select * from actors where name = core.fold_email({})", quote_literal(email))).await?;
    ensure!(!actors.is_empty(), "there is no active user {email}");
    let own_orgs: Vec<_> = actors.iter().filter_map(|actor| actor.org_id).collect();
    let (row_org, row) = find_row(&sandbox, target, id, org, &own_orgs).await?;

    let mut actor = actors.iter().find(|actor| actor.org_id == Some(row_org)).unwrap_or(&actors[0]).clone();
    if actor.is_super_admin && actor.org_id != Some(row_org) {
        actor =
            Actor { org_id: Some(row_org), org_slug: None, member_id: None, party_id: None, audience: None, ..actor };
    }
    describe(&sandbox, target, &actor, &row, &[Verb::Read, Verb::Change, Verb::Delete]).await
}

/// Each member of the row's org, and each super admin, who can read it.
pub async fn who_sees(url: &str, org: Option<&str>, table: &str, id: &str) -> anyhow::Result<Vec<Explanation>> {
    let sandbox = Sandbox::open(url).await?;
    let targets = target::load(&sandbox.client, true).await?;
    let target = table_of(&targets, table)?;
    let (row_org, row) = find_row(&sandbox, target, id, org, &[]).await?;
    let choice = format!(
        "select distinct on (name) * from actors where org_id = '{row_org}' or is_super_admin order by name, org_id = '{row_org}' is true desc"
    );
    let mut readers = Vec::new();
    for mut actor in sandbox.actors(&choice).await? {
        if actor.org_id != Some(row_org) {
            actor = Actor {
                org_id: Some(row_org),
                org_slug: None,
                member_id: None,
                party_id: None,
                audience: None,
                ..actor
            };
        }
        let role = &target.rights_of(actor.audience.as_deref().unwrap_or("staff"))?.read_role;
        if sandbox.attempt(&actor, role, "", &target.select(std::slice::from_ref(&row))).await?.count() > 0 {
            readers.push(describe(&sandbox, target, &actor, &row, &[Verb::Read]).await?);
        }
    }
    Ok(readers)
}

fn table_of<'a>(targets: &'a [Target], name: &str) -> anyhow::Result<&'a Target> {
    let named = target::find(targets, name)?;
    let table = named.base.as_ref().map_or(Ok(named), |base| target::find(targets, base))?;
    ensure!(table.is_protected, "{name} is no table under fence.protect, and no view of one");
    Ok(table)
}

async fn find_row(
    sandbox: &Sandbox,
    target: &Target,
    id: &str,
    org: Option<&str>,
    preferred: &[uuid::Uuid],
) -> anyhow::Result<(uuid::Uuid, String)> {
    let org_column = target.org_column.as_ref().context("a protected table has an org")?;
    let (name, key) = (&target.name, target.key.join(", "));
    let parts: Vec<_> = match target.key.len() {
        1 => vec![quote_literal(id)],
        _ => id.split(',').map(|part| quote_literal(&percent_decode_str(part).decode_utf8_lossy())).collect(),
    };
    ensure!(parts.len() == target.key.len(), "the key of {name} is ({key}). Give each part, with commas between them");
    let in_org = org.map_or("true".to_owned(), |org| format!("{} in (o.slug, o.id::text)", quote_literal(org)));
    // Looks the row up org by org, since every index starts with the org column.
    let query = format!(
        "select json_build_array(o.id, to_jsonb(t.*)::text) from core.orgs o, lateral (
           select * from {name} where {org_column} = o.id and ({key}) = ({}) offset 0) t where {in_org}",
        parts.join(", ")
    );
    let mut rows: Vec<(uuid::Uuid, String)> =
        sandbox.values(&query).await.with_context(|| format!("{id} is no id of {name}"))?;
    if rows.iter().any(|(org, _)| preferred.contains(org)) {
        rows.retain(|(org, _)| preferred.contains(org));
    }
    match rows.len() {
        0 => bail!("{name} has no row {id}"),
        1 => Ok(rows.remove(0)),
        _ => bail!("{name} has several rows with the {key} {id}. If they are in different orgs, choose one with --org"),
    }
}

async fn describe(
    sandbox: &Sandbox,
    target: &Target,
    actor: &Actor,
    row: &str,
    verbs: &[Verb],
) -> anyhow::Result<Explanation> {
    let rights = target.rights_of(actor.audience.as_deref().unwrap_or("staff"))?;
    let mut decisions = Vec::new();
    for verb in verbs {
        decisions.push(decide(sandbox, target, rights, actor, row, *verb).await?);
    }
    let mut grants = Vec::new();
    if let Some((relation, column, own)) = &target.grants {
        let query = format!(
            "select to_jsonb(g.*) from {relation} g, {} where g.{column} = t.{own}",
            target.relation_of(&[row.to_owned()], "t")
        );
        if let Outcome::Done(_, rows) = sandbox.attempt(actor, &rights.read_role, "", &query).await? {
            for row in rows {
                grants.push(with_path(sandbox, relation, serde_json::from_str(&row)?).await?);
            }
        }
    }
    let audience = actor
        .audience
        .clone()
        .unwrap_or_else(|| if actor.is_super_admin { "super admin" } else { "no member" }.to_owned());
    Ok(Explanation { member: actor.name.clone(), org: actor.org_slug.clone(), audience, verbs: decisions, grants })
}

/// Adds the team that a grant comes through, the member whose grant it follows from, and who shared it.
async fn with_path(sandbox: &Sandbox, relation: &str, grant: Value) -> anyhow::Result<Value> {
    if grant.get("source_id").is_none() {
        return Ok(grant);
    }
    let email_of = |member: &str| format!("(select email from core.members where (org_id, id) = (g.org_id, {member}))");
    let query = format!(
        "select shown || jsonb_strip_nulls(jsonb_build_object(
           'team', (select name from core.teams where (org_id, id) = (g.org_id, g.team_id)), 'through', {}, 'giver', {}))
         from (select {}::jsonb) as grants (shown), jsonb_populate_record(null::{relation}, shown) g
         left join {relation} s on (s.org_id, s.id) = (g.org_id, g.source_id)",
        email_of("s.member_id"),
        email_of("coalesce(g.granted_by, s.granted_by)"),
        quote_literal(&grant.to_string())
    );
    sandbox.values(&query).await?.pop().context("a grant gives one row")
}

async fn decide(
    sandbox: &Sandbox,
    target: &Target,
    rights: &Rights,
    actor: &Actor,
    row: &str,
    verb: Verb,
) -> anyhow::Result<Decision> {
    let (rows, role) = ([row.to_owned()], rights.role(verb));
    if !rights.may(verb) {
        let reason = format!("the {} audience has no grant to {verb} {}", rights.name, target.name);
        return Ok(Decision { verb, allowed: false, reason, policies: Vec::new() });
    }
    let mut policies = Vec::new();
    for (policy, condition) in rights.policies(verb) {
        let query = format!("select from {} where {condition}", target.relation_of(&rows, &target.alias));
        policies.push(Evaluation {
            gate: if policy.is_permissive { "permission" } else { "visibility" },
            policy: policy.name.clone(),
            condition: super::tidy_rule(&condition),
            passes: sandbox.attempt(actor, role, "", &query).await?.count() > 0,
            held_through: sources(sandbox, actor, &policy.permissions).await?,
            permissions: policy.permissions.clone(),
        });
    }
    let outcome = match target.write_at_cursor(rights, verb, row).filter(|_| verb != Verb::Read) {
        Some(statement) => sandbox.attempt(actor, role, &target.open_cursor_on(row), &statement).await?,
        None => sandbox.attempt(actor, role, "", &target.select(&rows)).await?,
    };

    let failing: Vec<_> = policies
        .iter()
        .filter(|found| found.gate == "visibility" && !found.passes)
        .map(|found| &*found.policy)
        .collect();
    let permitting = policies.iter().find(|found| found.gate == "permission" && found.passes);
    let reason = match (&outcome, permitting) {
        _ if !failing.is_empty() => format!("visibility: the row fails the policy {}", failing.join(" and ")),
        (_, None) => match rights.permissions(verb).join(" or ") {
            keys if keys.is_empty() => "permission: no policy permits it".to_owned(),
            keys => format!("permission: the member lacks {keys}"),
        },
        (Outcome::Failed { message, .. }, _) => format!("both gates pass, and a rule refuses: {message}"),
        (_, Some(policy)) if policy.held_through.is_empty() => {
            format!("both gates pass, by the policy {}", policy.policy)
        }
        (_, Some(policy)) => format!("both gates pass, with {}", policy.held_through.join(", ")),
    };
    Ok(Decision { verb, allowed: outcome.count() > 0, reason, policies })
}

async fn sources(sandbox: &Sandbox, actor: &Actor, permissions: &[String]) -> anyhow::Result<Vec<String>> {
    let keys = quote_literal(&serde_json::json!(permissions).to_string());
    let query = format!(
        "select to_json(key || ' ' || source) from json_array_elements_text({keys}) as key, {}, lateral (
           select 'as a super admin' where caller.is_super_admin
           union all select 'given directly' from core.members m where (m.org_id, m.id) = (caller.org_id, caller.member_id) and key = any (m.permissions)
           union all select 'from the role ' || r.name from core.member_roles mr join core.roles r on (r.org_id, r.id) = (mr.org_id, mr.role_id)
                     where (mr.org_id, mr.member_id) = (caller.org_id, caller.member_id) and key = any (r.permissions)) as sources (source)
         order by key, source",
        actor.as_sql()
    );
    sandbox.values(&query).await
}
