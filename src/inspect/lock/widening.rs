//! What the database allows that its lock file does not, in words.

use std::collections::BTreeSet;

use super::super::check::Finding;
use super::{Lock, split};

/// Sections that are about no audience.
const KINDS: [&str; 5] = ["function", "table", "role", "permission", "waiver"];

impl Lock {
    /// A rule that was only reworded counts too, since the text cannot show that it means no more.
    pub fn widenings_since(&self, locked: &Self) -> Vec<Finding> {
        let (mut findings, none) = (BTreeSet::new(), BTreeSet::new());
        for (section, now) in &self.0 {
            let Some((who, object)) = section.split_once(": ") else { continue };
            let before = locked.0.get(section).unwrap_or(&none);
            let gained = now.difference(before).filter_map(|line| gain(who, object, line, before));
            let lost = before.difference(now).filter_map(|line| loss(who, object, line, now));
            let mut risks: Vec<_> = gained.chain(lost).collect();
            if risks.is_empty() && before.difference(now).any(|line| line.starts_with("has the digest")) {
                risks.push(format!("the code of {} has changed, and it decides access", short(object)));
            }
            findings.extend(risks.into_iter().map(|risk| {
                Finding {
                    lint: "widening".to_owned(),
                    object: object.to_owned(),
                    risk,
                    fix:
                        "-- If that is meant, run `rowfence matrix --lock` again, and have the file's change reviewed."
                            .to_owned(),
                }
            }));
        }
        findings.into_iter().collect()
    }
}

fn people(audience: &str) -> String {
    match audience {
        "staff" => "staff".to_owned(),
        "sync" => "sync keys".to_owned(),
        "platform" => "super admins".to_owned(),
        _ if audience.ends_with('s') => audience.to_owned(),
        _ => format!("{audience}s"),
    }
}

/// Less its schema and its arguments.
fn short(object: &str) -> &str {
    let name = object.split('(').next().unwrap_or(object);
    name.split_once('.').map_or(name, |(_, own)| own)
}

fn verb_in_words(verb: &str) -> &str {
    if verb == "save" { "save a change to" } else { verb }
}

/// Whether one of `lines` starts with `start`, and has no part that `condition` lacks.
fn has_subset(lines: &BTreeSet<String>, start: &str, condition: &str, operator: &str) -> bool {
    let parts = split(condition, operator);
    let mut others = lines.iter().filter_map(|line| line.strip_prefix(start));
    others.any(|other| split(other, operator).iter().all(|part| parts.contains(part)))
}

fn gain(who: &str, object: &str, line: &str, before: &BTreeSet<String>) -> Option<String> {
    let (name, (word, rest)) = (short(object), line.split_once(' ').unwrap_or((line, "")));
    if KINDS.contains(&who) {
        return match (who, word) {
            ("function", "runs") => Some(format!("{name} now {line}, and not with its caller's rights")),
            ("role", _) if !before.iter().any(|held| held.starts_with("holds every ")) => {
                Some(format!("the role {object} now {line}"))
            }
            ("permission", _) => Some(format!("{} can now be given {object}", people(line.rsplit(' ').next()?))),
            ("waiver", _) => Some(format!("check and verify now let this pass for {object}: {line}")),
            _ => None,
        };
    }
    let can_now = format!("{} can now", people(who));
    match rest.split_once(' ').unwrap_or((rest, "")) {
        ("column", column) => {
            Some(format!("{can_now} {} {name}.{column}", if word == "read" { "read" } else { "write" }))
        }
        ("" | "rows", _) => Some(format!("{can_now} {word} {name}")),
        ("if", condition) => {
            let start = format!("{word} if ");
            let is_within = before.contains(&format!("{start}true")) || has_subset(before, &start, condition, " AND ");
            let when = match condition.strip_prefix("holds ") {
                _ if condition == "true" => "with no permission".to_owned(),
                Some(permission) if !permission.contains(' ') => format!("with {permission}"),
                _ => format!("if {condition}"),
            };
            // An update's permission is asked of the row that it saves.
            let is_first = before.iter().all(|line| !line.starts_with(&start));
            let is_usual = word == "change" && condition == "true" && is_first;
            (!is_within && !is_usual).then(|| format!("{can_now} {} {name} {when}", verb_in_words(word)))
        }
        _ => None,
    }
}

fn loss(who: &str, object: &str, line: &str, now: &BTreeSet<String>) -> Option<String> {
    if KINDS.contains(&who) {
        return line.starts_with("checks ").then(|| format!("{} no longer {line}", short(object)));
    }
    let (verb, condition) = line.split_once(" only if ")?;
    let granted = format!("{} ", if verb == "save" { "change" } else { verb });
    let is_kept = now.contains(&format!("{verb} only if false"))
        || has_subset(now, &format!("{verb} only if "), condition, " OR ");
    (now.iter().any(|line| line.starts_with(&granted)) && !is_kept).then(|| {
        format!("{} can now {} {} without meeting: {condition}", people(who), verb_in_words(verb), short(object))
    })
}
