//! Audience × table × verb, the actions, and role × permission.

use anyhow::ensure;
use askama::Template;
use serde::{Deserialize, Serialize};
use tokio_postgres::types::Json;

use super::target::{self, Rights, Target, Verb};

#[derive(Debug, Serialize)]
pub struct Matrix {
    pub audiences: Vec<Audience>,
    pub roles: Vec<Role>,
    pub permissions: Vec<Permission>,
}

#[derive(Debug, Serialize)]
pub struct Audience {
    pub name: String,
    pub relations: Vec<Relation>,
    pub actions: Vec<Action>,
}

#[derive(Debug, Serialize)]
pub struct Relation {
    pub name: String,
    /// For a view: what it reads, under their policies.
    pub reads: Vec<String>,
    pub verbs: Vec<Allowance>,
    /// Each restrictive policy, with its condition.
    pub visibility: Vec<(String, String)>,
}

#[derive(Debug, Serialize)]
pub struct Allowance {
    pub verb: Verb,
    /// The conditions of which a row must meet one. A bare permission stands for holding it.
    pub needs: Vec<String>,
    pub columns: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Action {
    pub audience: String,
    pub route: String,
    pub function: String,
    pub permissions: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Role {
    pub name: String,
    pub audience: String,
    pub permissions: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Permission {
    pub key: String,
    pub module: String,
    pub description: String,
}

/// What one of Rowfence's own roles may do to some tables. No caller can become one, but functions run as them.
#[derive(Debug, Serialize)]
pub struct InternalAccess {
    pub role: String,
    pub verbs: Vec<String>,
    /// The condition that a row must meet. `true` is every org's rows.
    pub rows: String,
    pub tables: Vec<String>,
}

pub async fn internal_access(url: &str) -> anyhow::Result<Vec<InternalAccess>> {
    let client = super::connect(url).await?;
    let rows = client.query(include_str!("internal_access.sql"), &[]).await?;
    let access = |row: &tokio_postgres::Row| InternalAccess {
        role: row.get(0),
        verbs: row.get(1),
        rows: super::tidy_rule(row.get(2)),
        tables: row.get(3),
    };
    Ok(rows.iter().map(access).collect())
}

/// With `org`, the roles are that org's own, and otherwise those that the modules ship.
pub async fn matrix(url: &str, org: Option<&str>) -> anyhow::Result<Matrix> {
    let client = super::connect(url).await?;
    client.batch_execute("set role rowfence_inspector").await?;
    let lists = client
        .query_one(
            r#"select
               array_to_json(array(
                 select json_build_object('audience', audience, 'route', method || ' ' || path, 'function', split_part(signature, '(', 1),
                   'permissions', fence.permissions_named(substring(pg_get_functiondef(p.oid) from 'fence\.require\([^)]*\)')))
                 from fence.functions join pg_proc p on p.oid::regprocedure::text = signature order by path collate "C", method)),
               array_to_json(array(
                 select json_build_object('name', name, 'audience', audience, 'permissions', permissions) from (
                   select name, audience, coalesce(permissions, core.permissions_of_audience(audience)) as permissions
                   from core.role_templates where $1::text is null
                   union all
                   select r.name, audience, permissions from core.roles r join core.orgs o on o.id = org_id where $1 in (slug, o.id::text)) roles
                 order by audience <> 'staff', audience collate "C", name collate "C")),
               array_to_json(array(select to_json(p.*) from core.permissions p order by module collate "C", key collate "C")),
               array(select name from fence.audiences order by kind <> 'staff', kind <> 'party', name collate "C")"#,
            &[&org],
        )
        .await?;
    let (Json(mut actions), Json(roles)): (Json<Vec<Action>>, Json<Vec<Role>>) = (lists.try_get(0)?, lists.try_get(1)?);
    ensure!(!roles.is_empty(), "there is no org {}", org.unwrap_or_default());

    let targets = target::load(&client, false).await?;
    let audiences = lists.get::<_, Vec<String>>(3).into_iter().map(|name| Audience {
        relations: targets.iter().filter_map(|target| relation(target, target.rights_of(&name).ok()?)).collect(),
        actions: actions.extract_if(.., |action| action.audience == name).collect(),
        name,
    });
    Ok(Matrix { audiences: audiences.collect(), roles, permissions: lists.try_get::<_, Json<_>>(2)?.0 })
}

fn relation(target: &Target, rights: &Rights) -> Option<Relation> {
    let mut visibility = Vec::new();
    let mut verbs = Vec::new();
    for verb in [Verb::Read, Verb::Create, Verb::Change, Verb::Delete].into_iter().filter(|verb| rights.may(*verb)) {
        let mut needs = Vec::new();
        for (policy, condition) in rights.policies(verb) {
            let condition = super::tidy_rule(&condition);
            let is_permission_alone =
                condition.matches("SELECT").count() == 1 && !condition.contains(" AND ") && !condition.contains(" OR ");
            if !policy.is_permissive {
                let rule = (policy.name.clone(), condition);
                visibility.extend((!visibility.contains(&rule) && rule.1 != "true").then_some(rule));
            } else if is_permission_alone && !policy.permissions.is_empty() {
                needs.extend(policy.permissions.iter().cloned());
            } else {
                needs.push(condition);
            }
        }
        let columns = match verb {
            Verb::Create => rights.inserts.clone(),
            Verb::Change => rights.updates.clone(),
            _ => Vec::new(),
        };
        verbs.push(Allowance { verb, needs, columns });
    }
    let mut reads = target.sources.clone();
    reads.sort();
    (!verbs.is_empty()).then(|| Relation { name: target.name.clone(), reads, verbs, visibility })
}

impl Matrix {
    pub fn markdown(&self) -> askama::Result<String> {
        self.markdown_with(&[])
    }

    pub fn html(&self) -> askama::Result<String> {
        self.html_with(&[])
    }

    pub fn markdown_with(&self, internal: &[InternalAccess]) -> askama::Result<String> {
        #[derive(Template)]
        #[template(path = "matrix.md", escape = "none")]
        struct Page<'a> {
            matrix: &'a Matrix,
            internal: &'a [InternalAccess],
        }
        Page { matrix: self, internal }.render()
    }

    pub fn html_with(&self, internal: &[InternalAccess]) -> askama::Result<String> {
        #[derive(Template)]
        #[template(path = "matrix.html")]
        struct Page<'a> {
            matrix: &'a Matrix,
            internal: &'a [InternalAccess],
        }
        Page { matrix: self, internal }.render()
    }
}
