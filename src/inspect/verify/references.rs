//! Tries to make a row of one's own refer to a record that one cannot see.

use super::super::sandbox::{Actor, INSPECTOR, Outcome};
use super::super::target::{self, Reference, Target, Verb};
use super::rows::sample;
use super::{Attack, judge};

/// How many of the actor's own rows to try, since some are in a state that refuses any write.
const MAX_OWN_ROWS: usize = 6;

pub async fn attack(attack: &mut Attack<'_>, targets: &[Target]) -> anyhow::Result<()> {
    let Attack { sandbox, target, rights, actor, .. } = *attack;
    if actor.audience.as_ref() != Some(&rights.name)
        || !target.is_inspectable
        || !(rights.may(Verb::Create) || rights.may(Verb::Change))
    {
        return Ok(());
    }
    let is_foreign = judge::any_of(&judge::foreign_rows(target, rights, actor));
    for reference in
        target.references.iter().filter(|to| rights.inserts.contains(&to.column) || rights.updates.contains(&to.column))
    {
        let parent = target::find(targets, &reference.parent)?;
        let parent_rights = parent.rights_of(&rights.name)?;
        let mut own =
            sample(attack, target, &format!("t.{} is not null and not {is_foreign}", reference.column), MAX_OWN_ROWS)
                .await?;
        // A reference may be open to change only while it is empty.
        if rights.updates.contains(&reference.column) {
            own.extend(
                sample(attack, target, &format!("t.{} is null and not {is_foreign}", reference.column), 1).await?,
            );
        }
        let kinds = judge::foreign_rows(parent, parent_rights, actor);

        for kind in kinds.iter().filter(|kind| kind.bars_seeing) {
            // Skips a key that two orgs both use, since it would refer to the actor's own record.
            let twin = format!(
                "select from {} t where t.{} = other and not {}",
                parent.name,
                reference.parent_column,
                judge::any_of(&kinds)
            );
            let condition = format!(
                "{} and not exists (select from (select t.{} as other) o where exists ({twin}))",
                kind.condition, reference.parent_column
            );
            for hidden in sample(attack, parent, &condition, 1).await? {
                let key =
                    format!("(select {} from {})", reference.parent_column, parent.relation_of(&[hidden], "hidden"));
                try_naming(attack, actor, reference, &own[..own.len().min(2)], &key, &kind.kind).await?;
            }
        }

        // A record is hidden just as much from someone who lacks the permission to read it.
        let reading = parent_rights.permissions(Verb::Read);
        if !reference.is_tenant
            && actor.member_id.is_some()
            && actor.permissions.iter().any(|key| reading.contains(key))
        {
            let others = actor.permissions.iter().filter(|key| !reading.contains(key)).cloned().collect();
            let blind = sandbox.narrowed(actor, others).await?;
            for unseen in sample(attack, parent, &format!("not {}", judge::any_of(&kinds)), 2).await? {
                let key =
                    format!("(select {} from {})", reference.parent_column, parent.relation_of(&[unseen], "hidden"));
                try_naming(attack, &blind, reference, &own, &key, "record that it has no permission to read").await?;
            }
        }
    }
    Ok(())
}

/// Naming the hidden key must fail, and in the same words as naming a key that no row has.
async fn try_naming(
    attack: &mut Attack<'_>,
    actor: &Actor,
    reference: &Reference,
    own: &[String],
    key: &str,
    what: &str,
) -> anyhow::Result<()> {
    let Attack { sandbox, target, rights, .. } = *attack;
    let (name, column) = (&target.name, &reference.column);
    let missing = format!(
        "(select {column} from jsonb_populate_record(null::{name}, jsonb_build_object({}, \
           case when pg_typeof({key}) = 'uuid'::regtype then gen_random_uuid()::text else '-32768' end)))",
        crate::db::quote_literal(&column.trim_matches('"').replace("\"\"", "\""))
    );
    // For a type such as a date, no unused key can be made up. Then only the refusal itself is checked.
    let has_missing = sandbox.attempt(actor, INSPECTOR, "", &format!("select {missing}")).await?.count() > 0;
    // A unique name refuses an exact copy whatever it refers to.
    let is_name =
        |other: &&String| rights.inserts.contains(other) && target.references.iter().all(|to| to.column != **other);
    let names: Vec<_> = target.unique_texts.iter().filter(is_name).collect();
    for row in own {
        let row_of = target.relation_of(std::slice::from_ref(row), "old");
        let copy = |key: &str, renamed: &[&String]| {
            let value = |other: &String| match other {
                _ if other == column => key.to_owned(),
                _ if renamed.contains(&other) => format!("{other} || '0'"),
                _ => other.clone(),
            };
            let values: Vec<_> = rights.inserts.iter().map(value).collect();
            format!("insert into {name} ({}) select {} from {row_of}", rights.inserts.join(", "), values.join(", "))
        };
        let (insert, insert_renamed) = (|key: &str| copy(key, &[]), |key: &str| copy(key, &names));
        let update = |key: &str| format!("update {name} set {column} = {key} where current of target");
        let is_change =
            sandbox.values::<bool>(&format!("select to_json({column} is distinct from {key}) from {row_of}")).await?[0];
        type Statement<'a> = &'a dyn Fn(&str) -> String;
        let ways: [(bool, Statement); 3] = [
            (rights.inserts.contains(column), &insert),
            (rights.inserts.contains(column) && !names.is_empty(), &insert_renamed),
            (rights.updates.contains(column) && is_change, &update),
        ];
        for (_, statement) in ways.into_iter().filter(|(applies, _)| *applies) {
            attack.verdict.attempts += 1;
            let aim = target.open_cursor_on(row);
            match sandbox.attempt(actor, &rights.write_role, &aim, &statement(key)).await? {
                Outcome::Done(0, _) => {}
                Outcome::Done(..) => {
                    attack.report("refer", &format!("can set {column} to a {what} in {}", reference.parent))
                }
                refusal
                    if has_missing
                        && refusal
                            != sandbox.attempt(actor, &rights.write_role, &aim, &statement(&missing)).await? =>
                {
                    attack.report(
                        "refer",
                        &format!("can tell from the error for {column} that a {what} in {} exists", reference.parent),
                    );
                }
                Outcome::Failed { .. } => {}
            }
        }
    }
    Ok(())
}
