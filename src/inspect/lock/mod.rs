//! The lock file: who may do what, one fact to a line, so that a review sees each change of access as a diff.

mod widening;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use anyhow::{Context, ensure};

use super::target::{self, Rights, Target, Verb};

const HEADER: &str =
    "# Who may do what. `rowfence matrix --lock` writes this file, and `rowfence check --lock` fails on each widening.";

/// Each section's lines. A section is named for an audience or a kind of object, and then the object.
#[derive(Default)]
pub struct Lock(BTreeMap<String, BTreeSet<String>>);

impl Lock {
    pub async fn of_database(url: &str) -> anyhow::Result<Self> {
        let client = super::connect(url).await?;
        client.batch_execute("begin isolation level repeatable read, read only; set local role rowfence_owner").await?;
        let mut lock = Self::default();
        for row in client.query(concat!(include_str!("../catalog.sql"), include_str!("entries.sql")), &[]).await? {
            lock.add(row.get(0), row.get(1));
        }
        for target in target::load(&client, false).await? {
            for rights in target.audiences.iter().filter(|rights| rights.has_grant()) {
                for verb in Verb::ALL.into_iter().filter(|verb| rights.may(*verb)) {
                    lines(&target, rights, verb)
                        .iter()
                        .for_each(|line| lock.add(&format!("{}: {}", rights.name, target.name), line));
                }
            }
        }
        Ok(lock)
    }

    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let (mut lock, mut section) = (Self::default(), None);
        for (line, number) in
            text.lines().zip(1..).filter(|(line, _)| !line.trim().is_empty() && !line.starts_with('#'))
        {
            let fault =
                || format!("line {number} is neither a heading, such as `staff: core.members`, nor indented under one");
            if line.starts_with(char::is_whitespace) {
                lock.add(section.with_context(fault)?, line);
            } else {
                ensure!(line.split_once(": ").is_some_and(|(kind, _)| !kind.contains(' ')), fault());
                section = Some(line);
            }
        }
        ensure!(!lock.0.is_empty(), "it has no entries. `rowfence matrix --lock` writes them");
        Ok(lock)
    }

    fn add(&mut self, section: &str, line: &str) {
        let one_line = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
        self.0.entry(one_line(section)).or_default().insert(one_line(line));
    }
}

/// A heading starts its line, so that `git diff` shows it above each change.
impl fmt::Display for Lock {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(formatter, "{HEADER}")?;
        for (section, lines) in &self.0 {
            writeln!(formatter, "\n{section}")?;
            lines.iter().try_for_each(|line| writeln!(formatter, "  {line}"))?;
        }
        Ok(())
    }
}

/// The columns, then a line `if` for each way to be permitted, and a line `only if` for each limit.
fn lines(target: &Target, rights: &Rights, verb: Verb) -> Vec<String> {
    let columns = [&rights.selects, &rights.inserts, &rights.updates, &Vec::new()][verb as usize].clone();
    let mut lines: Vec<_> = columns.iter().map(|column| format!("{verb} column {column}")).collect();
    lines.extend((verb == Verb::Delete).then(|| "delete rows".to_owned()));
    for policy in rights.met_by(verb) {
        let new_row = policy.check.as_ref().or(policy.using.as_ref());
        let sides = match verb {
            Verb::Create => vec![("create", new_row)],
            Verb::Change => vec![("change", policy.using.as_ref()), ("save", new_row)],
            _ => vec![(if verb == Verb::Read { "read" } else { "delete" }, policy.using.as_ref())],
        };
        for (word, rule) in sides.into_iter().filter_map(|(word, rule)| Some((word, super::tidy_rule(rule?)))) {
            let (link, operator) = if policy.is_permissive { ("if", " OR ") } else { ("only if", " AND ") };
            let rule = in_words(&rule, target);
            let parts = split(&rule, operator).into_iter().filter(|part| policy.is_permissive || *part != "true");
            lines.extend(parts.map(|part| format!("{word} {link} {part}")));
        }
    }
    lines
}

/// Spells a test of permissions as `holds orders.view`, and leaves all else as Postgres prints it.
fn in_words(rule: &str, target: &Target) -> String {
    for operator in [" OR ", " AND "] {
        if let parts @ [_, _, ..] = &split(rule, operator)[..] {
            return format!("({})", parts.iter().map(|part| in_words(part, target)).collect::<Vec<_>>().join(operator));
        }
    }
    let start = format!("{} = (SELECT fence.org_with", target.org_column.as_deref().unwrap_or_default());
    let within = |(before, after)| bare(rule).strip_prefix(&start)?.strip_prefix(before)?.strip_suffix(after);
    let list = [("('", "'))"), ("_any(ARRAY['", "']))")].into_iter().find_map(within);
    match list.map(|list| list.split("', '").collect::<Vec<_>>()) {
        Some(keys) if keys.iter().all(|key| !key.contains(['\'', ' '])) => {
            format!("(holds {})", keys.join(" OR holds "))
        }
        _ => rule.to_owned(),
    }
}

/// Each place in the text that is outside all quotes and brackets.
fn outer_places(text: &str) -> impl Iterator<Item = usize> {
    let (mut depth, mut quote) = (0, None);
    text.char_indices().filter_map(move |(at, letter)| {
        let was_outer = depth == 0 && quote.is_none();
        match (quote, letter) {
            (None, '\'' | '"') => quote = Some(letter),
            (Some(open), _) if open == letter => quote = None,
            (None, '(') => depth += 1,
            (None, ')') => depth -= 1,
            _ => {}
        }
        was_outer.then_some(at)
    })
}

/// Less the brackets around the whole of it.
fn bare(rule: &str) -> &str {
    let inner = rule.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
    inner.filter(|inner| outer_places(rule).count() == 1 && !inner.starts_with("SELECT")).map_or(rule, bare)
}

/// Postgres puts brackets around each AND and OR, so the outermost ones are those outside all others.
fn split<'a>(rule: &'a str, operator: &str) -> Vec<&'a str> {
    let rule = bare(rule);
    match outer_places(rule).find(|at| rule[*at..].starts_with(operator)) {
        Some(at) => [split(&rule[..at], operator), split(&rule[at + operator.len()..], operator)].concat(),
        None => vec![rule],
    }
}
