//! Tries to read and write one's own rows with no permission, and to write them with only the permissions to read.

use std::collections::BTreeSet;

use super::super::sandbox::{Actor, Outcome};
use super::super::target::{self, Target, Verb};
use super::rows::sample;
use super::{Attack, judge};

const MAX_ROWS: usize = 50;

/// `attack.actor` holds all of their audience's permissions.
pub async fn attack(attack: &mut Attack<'_>, targets: &[Target]) -> anyhow::Result<()> {
    let Attack { sandbox, target, rights, actor: member, .. } = *attack;
    let mut trials = vec![(Vec::new(), Verb::ALL.to_vec())];
    // A rule that looks a parent up needs the permission to read that, and so hides that a write asks for none.
    let parents = target.foreign_keys.iter().filter_map(|key| target::find(targets, &key.parent).ok());
    let readers = parents.chain([target]).filter_map(|table| table.rights_of(&rights.name).ok());
    let reading: BTreeSet<_> = readers.filter_map(|own| own.permissions(Verb::Read).into_iter().next()).collect();
    for verb in Verb::ALL[1..].iter().copied().filter(|verb| rights.may(*verb) && rights.permissions(*verb).is_empty())
    {
        let is_asked = |key: &&String| rights.met_by(verb).any(|policy| policy.permissions.contains(key));
        let held: Vec<_> =
            reading.iter().filter(|key| !is_asked(key) && member.permissions.contains(key)).cloned().collect();
        trials.extend((!held.is_empty()).then_some((held, vec![verb])));
    }
    for (held, verbs) in trials {
        let name = match held.join(" and ") {
            keys if keys.is_empty() => format!("{} with no permission", member.name),
            keys => format!("{} with only {keys}", member.name),
        };
        let actor = &Actor { name, ..sandbox.narrowed(member, held).await? };
        try_verbs(&mut Attack { actor, verdict: attack.verdict, ..*attack }, &verbs).await?;
    }
    Ok(())
}

async fn try_verbs(attack: &mut Attack<'_>, verbs: &[Verb]) -> anyhow::Result<()> {
    let Attack { sandbox, target, rights, actor, .. } = *attack;
    if !target.is_inspectable || target.primary_key.is_empty() {
        return Ok(());
    }
    let is_near = target.org_column.as_ref().map_or("true".to_owned(), |column| format!("t.{column} = caller.org_id"));
    let is_foreign = judge::any_of(&judge::foreign_rows(target, rights, actor));
    for verb in verbs.iter().copied().filter(|verb| rights.may(*verb)) {
        let guarded = format!("{is_near} and not {is_foreign} and ({}) is not true", rights.opening(verb));
        let rows = sample(attack, target, &guarded, MAX_ROWS).await?;
        if rows.is_empty() {
            continue;
        }
        attack.verdict.attempts += 1;
        let advice = "If that is meant, say so with fence.declare_open";
        if verb == Verb::Read {
            for role in [&rights.read_role, &rights.write_role] {
                if sandbox.attempt(actor, role, "", &target.select(&rows)).await?.count() > 0 {
                    attack.verdict.report(
                        &rights.name,
                        "read",
                        format!("{}, as {role}, reads rows. {advice}", actor.name),
                    );
                }
            }
            continue;
        }
        // The policies pick the row, since a trigger may refuse most of them for other reasons.
        let (mut any, mut all) = ("false".to_owned(), String::new());
        for (policy, condition) in rights.policies(verb) {
            if policy.is_permissive {
                any += &format!(" or ({condition})")
            } else {
                all += &format!(" and ({condition})")
            }
        }
        let (alias, relation) = (&target.alias, target.relation_of(&rows, &target.alias));
        let passing =
            format!("select to_jsonb({alias}.*) from {relation} where case when {any} then true{all} end limit 1");
        let Outcome::Done(1, found) = sandbox.attempt(actor, &rights.write_role, "", &passing).await? else { continue };
        let columns = rights.inserts.join(", ");
        let statement = match target.write_at_cursor(rights, verb, &found[0]).filter(|_| verb != Verb::Create) {
            Some(statement) => statement,
            None => format!(
                "insert into {} ({columns}) select {columns} from {}",
                target.name,
                target.relation_of(&found, "old")
            ),
        };
        match sandbox.attempt(actor, &rights.write_role, &target.open_cursor_on(&found[0]), &statement).await? {
            Outcome::Done(0, _) => {}
            Outcome::Done(..) => attack.report(verb, &format!("can {verb} a row. {advice}")),
            refusal if refusal.is_refusal() => {}
            Outcome::Failed { message, .. } => {
                attack.report(verb, &format!("passes the policies to {verb} a row, and is stopped only by: {message}"));
            }
        }
    }
    Ok(())
}
