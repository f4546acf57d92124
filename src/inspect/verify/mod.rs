//! Attacks the live database as its own members, and rolls everything back.
//!
//! `judge` says from a row's columns whether it is someone else's. `rows` and `references` then try
//! to reach such rows.

mod judge;
mod references;
mod rows;

use std::collections::BTreeSet;

use serde::Serialize;

use super::sandbox::{Actor, INSPECTOR, Sandbox};
use super::target::{self, Rights, Target};

/// How many orgs and members `verify` acts as. Each member adds some dozens of statements for each table.
#[derive(Debug, Clone, Copy)]
pub struct Breadth {
    pub orgs: u16,
    /// For each audience of each org.
    pub members: u16,
}

#[derive(Debug, Serialize)]
pub struct Verdict {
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
    /// read, change, delete, create or refer; or `policy` for a restrictive one that is not as installed.
    pub attack: String,
    pub detail: String,
}

pub struct Verifier {
    sandbox: Sandbox,
    targets: Vec<Target>,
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
        let (audience, attack) = (self.rights.name.clone(), attack.to_string());
        if !self.verdict.findings.iter().any(|finding| finding.audience == audience && finding.attack == attack) {
            let detail = format!("{}, as {}, {what}", self.actor.name, self.rights.read_role);
            self.verdict.findings.push(Finding { audience, attack, detail });
        }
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
        let mut org_ids: Vec<_> = actors.iter().map(|actor| actor.org_id).collect();
        org_ids.dedup();
        for mut admin in sandbox.actors("select * from actors where is_super_admin and org_id is null limit 1").await? {
            admin.org_id = org_ids.first().copied().flatten();
            actors.push(admin);
        }
        let sync_permissions = sandbox.values("select to_json(unnest(core.permissions_of_audience('sync')))").await?;
        for org_id in org_ids {
            let sync =
                Actor { name: "a sync key".to_owned(), org_id, audience: Some("sync".to_owned()), ..Actor::default() };
            actors.push(sandbox.with_key(&sync, sync_permissions.clone()).await?);
        }
        actors.push(Actor { name: "nobody".to_owned(), ..Actor::default() });

        let targets = target::load(&sandbox.client).await?;
        sandbox.client.batch_execute("set local role rowfence_owner").await?;
        let drift = sandbox.values("select to_json(removal) from fence_install.drift() where definition ~ '^create policy \\S+ on \\S+ as restrictive'").await?;
        sandbox.client.batch_execute(&format!("set local role {INSPECTOR}")).await?;
        Ok(Self { sandbox, targets, actors, drift })
    }

    /// Those named, or all if none is.
    pub async fn verify(&self, names: &[String]) -> anyhow::Result<Vec<Verdict>> {
        let named = names.iter().map(|name| target::find(&self.targets, name)).collect::<anyhow::Result<Vec<_>>>()?;
        let mut verdicts = Vec::new();
        for target in if named.is_empty() { self.targets.iter().collect() } else { named } {
            verdicts.push(
                self.attack(target).await.map_err(|error| error.context(format!("cannot verify {}", target.name)))?,
            );
        }
        // A view counts as untested if a table that it reads is untested.
        let untested: Vec<_> = verdicts
            .iter()
            .filter(|verdict| verdict.status == Status::Untested)
            .map(|verdict| verdict.relation.clone())
            .collect();
        for verdict in verdicts.iter_mut().filter(|verdict| verdict.status == Status::Passed) {
            if let Some(source) =
                target::find(&self.targets, &verdict.relation)?.sources.iter().find(|source| untested.contains(source))
            {
                verdict.untested.insert(format!("it reads {source}, which is untested"));
                verdict.status = Status::Untested;
            }
        }
        Ok(verdicts)
    }

    async fn attack(&self, target: &Target) -> anyhow::Result<Verdict> {
        let mut verdict = Verdict {
            relation: target.name.clone(),
            status: Status::Passed,
            attempts: 0,
            findings: Vec::new(),
            untested: BTreeSet::new(),
        };
        for rights in &target.audiences {
            let (mut needed, mut found) = (BTreeSet::new(), BTreeSet::new());
            for actor in self.actors_for(target, rights) {
                let mut attack = Attack { sandbox: &self.sandbox, target, rights, actor, verdict: &mut verdict };
                for (kind, had_rows) in rows::attack(&mut attack, &self.targets).await? {
                    found.extend(had_rows.then(|| kind.clone()));
                    needed.insert(kind);
                }
                references::attack(&mut attack, &self.targets).await?;
            }
            if rights.can_read && rights.kind != "owner" {
                let gaps = needed.difference(&found).map(|kind| format!("{}: there is no {kind}", rights.name));
                verdict.untested.extend(gaps);
                let has_members = self.actors.iter().any(|actor| actor.audience.as_ref() == Some(&rights.name));
                verdict.untested.extend(
                    (matches!(&*rights.kind, "staff" | "party") && !has_members && !target.is_shared)
                        .then(|| format!("{}: it has no members", rights.name)),
                );
            }
        }
        // No attack can detect a missing policy while another policy covers the same rows, so drift is
        // reported directly.
        for removal in self.drift.iter().filter(|removal| removal.ends_with(&format!(" on {}", target.name))) {
            let detail = format!(
                "the restrictive {} is gone or changed. `rowfence migrate` restores it",
                removal.trim_start_matches("drop ")
            );
            verdict.findings.push(Finding { audience: "any".to_owned(), attack: "policy".to_owned(), detail });
        }
        verdict.status = match (verdict.findings.is_empty(), verdict.untested.is_empty()) {
            (false, _) => Status::Failed,
            (true, false) => Status::Untested,
            (true, true) => Status::Passed,
        };
        Ok(verdict)
    }

    /// The actors to attack with: the audience's own members, and one of each other kind. Fewer if the
    /// audience has no grant on the target.
    fn actors_for(&self, target: &Target, rights: &Rights) -> Vec<&Actor> {
        let has_grant = rights.kind != "owner"
            && (rights.can_read || rights.can_delete || !rights.inserts.is_empty() || !rights.updates.is_empty());
        if !(has_grant || target.is_protected && target.is_inspectable) {
            return Vec::new();
        }
        let mut kinds_seen = BTreeSet::new();
        let mut actors: Vec<_> = self.actors.iter().collect();
        actors.retain(|actor| {
            let is_first = kinds_seen.insert((&actor.audience, actor.is_super_admin));
            let is_own = actor.audience.as_ref() == Some(&rights.name);
            if has_grant {
                is_first || is_own
            } else {
                is_first && (is_own || actor.audience.as_deref() == Some("staff"))
            }
        });
        actors
    }
}
