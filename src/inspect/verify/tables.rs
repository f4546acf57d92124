//! The verdict on one table or view: its proof, and then the attacks that are left to make.

use std::collections::BTreeSet;

use super::super::sandbox::{Actor, Sandbox};
use super::super::stage::Stage;
use super::super::target::{self, Rights, Target, Verb};
use super::{Attack, Report, Verdict, Verifier, feed, judge, permissions, references, rows};

impl Verifier {
    /// A core table `is_repeat` on a module's stage, where only that module's rows and rules are new.
    pub(super) async fn examine(
        &self,
        sandbox: &Sandbox,
        target: &Target,
        stage: &Stage,
        is_repeat: bool,
    ) -> anyhow::Result<Report> {
        let mut verdict = Verdict::new(&target.name);
        let is_proved = self.prove(sandbox, target, &mut verdict).await?;
        for rights in &target.audiences {
            let (mut needed, mut found) = (BTreeSet::new(), BTreeSet::new());
            let member = stage.attackers().find(|actor| actor.audience.as_ref() == Some(&rights.name));
            // A rule about permissions hides nothing from someone who holds them all.
            let mut least = None;
            if let Some(member) =
                member.filter(|_| rights.rules.iter().any(|rule| rule.condition.contains("caller.permissions")))
            {
                least =
                    Some(sandbox.narrowed(member, rights.permissions(Verb::Read).into_iter().take(1).collect()).await?);
            }
            for actor in self.actors_for(target, rights, stage, is_proved || is_repeat).into_iter().chain(&least) {
                let mut attack = Attack { sandbox, target, rights, actor, verdict: &mut verdict };
                for (kind, had_rows) in rows::attack(&mut attack, &self.targets).await? {
                    found.extend(had_rows.then(|| kind.clone()));
                    needed.insert(kind);
                }
                references::attack(&mut attack, &self.targets).await?;
            }
            if rights.can_read && rights.kind != "owner" && !is_proved {
                verdict
                    .untested
                    .extend(needed.difference(&found).map(|kind| format!("{}: there is no {kind}", rights.name)));
            }
            if let Some(actor) = member.filter(|_| rights.has_grant()) {
                let mut attack = Attack { sandbox, target, rights, actor, verdict: &mut verdict };
                permissions::attack(&mut attack, &self.targets).await?;
            }
        }
        if !is_repeat {
            feed::attack(sandbox, target, stage, &mut verdict).await?;
        }
        let writes = |rights: &Rights| Verb::ALL[1..].iter().any(|verb| rights.may(*verb));
        if target.has_own_writes && target.audiences.iter().any(writes) {
            verdict
                .untested
                .insert("a trigger or a rule takes its writes, and is not tried. An action would be".to_owned());
        }
        if !is_proved && target.audiences.iter().any(Rights::has_grant) {
            verdict.untested.extend(stage.gaps.get(&target.name).into_iter().flatten().cloned());
        }
        // No attack can detect a missing policy while another policy covers the same rows, so drift is
        // reported directly.
        for removal in self.drift.iter().filter(|removal| removal.ends_with(&format!(" on {}", target.name))) {
            let policy = removal.trim_start_matches("drop ");
            let detail = format!("the restrictive {policy} is gone or changed. `rowfence migrate` restores it");
            verdict.findings.push(super::Finding { audience: "any".to_owned(), attack: "policy".to_owned(), detail });
        }
        Ok(Report { verdict, is_function: false, is_proved })
    }

    /// A view is proved if it reads as its caller, calls no function of a module, and all that it reads is proved.
    async fn prove(&self, sandbox: &Sandbox, target: &Target, verdict: &mut Verdict) -> anyhow::Result<bool> {
        if target.is_view && target.audiences.iter().any(Rights::has_grant) {
            let mut is_proved = target.is_confined && self.routines.iter().all(|routine| routine.name != target.name);
            for source in &target.sources {
                let Ok(source) = target::find(&self.targets, source) else { return Ok(false) };
                is_proved = is_proved && Box::pin(self.prove(sandbox, source, &mut Verdict::new(""))).await?;
            }
            return Ok(is_proved);
        }
        let proof = self.prover.prove(sandbox, target).await?;
        for (audience, verb, hole) in proof.holes {
            verdict.report(&audience, "proof", format!("{audience}, to {verb}: {hole}"));
        }
        Ok(proof.is_whole && !target.audiences.iter().any(|rights| judge::is_tied_to_nobody(target, rights)))
    }

    /// The audience's own members, and one of each other kind. Fewer if the audience has no grant on the target, and
    /// only the stage's own member if it is proved.
    fn actors_for<'a>(&'a self, target: &Target, rights: &Rights, stage: &'a Stage, is_proved: bool) -> Vec<&'a Actor> {
        let has_grant = rights.has_grant();
        if !(has_grant || !is_proved && target.is_protected && target.is_inspectable) {
            return Vec::new();
        }
        let is_own = |actor: &&Actor| actor.audience.as_ref() == Some(&rights.name);
        if is_proved && rights.is_in_org() {
            return stage.attackers().filter(is_own).collect();
        }
        let mut kinds_seen = BTreeSet::new();
        let mut actors: Vec<_> = stage.attackers().chain(&self.actors).collect();
        actors.retain(|actor| {
            let is_first = kinds_seen.insert((&actor.audience, actor.is_super_admin));
            if has_grant {
                is_first || is_own(actor)
            } else {
                is_first && (is_own(actor) || actor.audience.as_deref() == Some("staff"))
            }
        });
        actors
    }
}
