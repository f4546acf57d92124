//! The ways in which a module's files are damaged.

use std::collections::HashMap;

use rowfence::migrate::Module;

use crate::text::{Span, bracketed, conjuncts, masked, operand, places, statements};

/// A call, and what takes its place.
const GATES: [(&str, &str); 4] = [
    ("fence.require(", "null"),
    ("fence.require_audience(", "null"),
    ("fence.fail_unseen(", "null"),
    ("fence.check_reference(", "true"),
];
/// A condition that has one of these is a gate.
const CALLER: [&str; 5] = ["fence.org_as(", "fence.org_with", "fence.party_id(", "fence.member_id(", ".holds("];

pub struct Mutant {
    pub module: usize,
    pub rule: &'static str,
    /// What is damaged, and how. It stays the same while other lines move.
    pub name: String,
    file: usize,
    span: Span,
    replacement: String,
}

impl Mutant {
    pub fn apply(&self, module: &Module) -> Module {
        let mut module = module.clone();
        module.definitions[self.file].text.replace_range(self.span.clone(), &self.replacement);
        module
    }
}

/// What a rule needs to know of the installed module.
pub struct Facts {
    pub permissions: Vec<String>,
    /// Those that have members.
    pub audiences: Vec<String>,
    /// For each table, its columns but for the org, the id and the stamps.
    pub columns: HashMap<String, Vec<String>>,
}

struct Statement<'a> {
    text: &'a str,
    mask: &'a str,
    span: Span,
    facts: &'a Facts,
    found: Vec<(&'static str, Span, String)>,
}

pub fn mutants(index: usize, module: &Module, facts: &Facts) -> Vec<Mutant> {
    let mut all: Vec<Mutant> = Vec::new();
    for (file, text) in module.definitions.iter().map(|file| &file.text).enumerate() {
        let mask = &masked(text);
        for span in statements(mask) {
            let words: Vec<_> = mask[span.clone()].split([' ', '(']).filter(|word| !word.is_empty()).collect();
            let mut statement = Statement { text, mask, span, facts, found: Vec::new() };
            let subject = match words[..] {
                _ if words.contains(&"rowfence_core") && words[0] != "create"
                    || words.ends_with(&["rowfence_owner"]) =>
                {
                    continue;
                }
                ["create", "policy", "core", ..] => continue,
                ["create", "policy", name, "on", table, ..] => {
                    statement.policy(table, words.contains(&"restrictive"));
                    format!("policy {name} on {table}")
                }
                ["create", "or", "replace", "function" | "procedure", name, ..] => {
                    statement.function();
                    format!("function {name}")
                }
                ["grant", ..] => statement.grant(&words),
                _ => continue,
            };
            for (rule, span, replacement) in statement.found {
                let old: String =
                    text[span.clone()].split_whitespace().collect::<Vec<_>>().join(" ").chars().take(60).collect();
                let name = format!("{subject}: {rule}: `{old}` to `{}`", replacement.trim());
                all.push(Mutant { module: index, rule, name, file, span, replacement });
            }
        }
    }
    all
}

impl Statement<'_> {
    fn add(&mut self, rule: &'static str, span: Span, replacement: &str) {
        if self.text[span.clone()].trim() != replacement
            && self.found.iter().all(|(_, other, new)| (other, &**new) != (&span, replacement))
        {
            self.found.push((rule, span, replacement.to_owned()));
        }
    }

    fn places(&self, word: &str) -> Vec<usize> {
        places(self.mask, &self.span, word)
    }

    /// To drop a permissive policy only narrows, so that is left out.
    fn policy(&mut self, table: &str, is_restrictive: bool) {
        if is_restrictive {
            self.add("drop policy", self.span.clone(), "select");
        }
        for condition in [self.places(" using ("), self.places(" with check (")]
            .concat()
            .into_iter()
            .map(|at| bracketed(self.mask, at))
        {
            self.add("loosen policy", condition.clone(), "true");
            conjuncts(self.mask, &condition).into_iter().for_each(|part| self.add("drop conjunct", part, "true"));
            // Without its table's name, a column is that of the subquery.
            let own = format!("{}.", table.rsplit('.').next().unwrap_or_default());
            let outer = places(self.mask, &condition, &format!(", {own}")).into_iter().map(|at| at + 2);
            for at in outer.collect::<Vec<_>>() {
                let inner = self.mask[..at].rfind(") = (").and_then(|end| self.mask[..end].rsplit(", ").next());
                let length = self.mask[at..].find([',', ')']).unwrap_or(0);
                inner.into_iter().for_each(|inner| self.add("swap column", at..at + length, inner));
            }
            for at in
                places(self.mask, &condition, "_id = (select * from fence.my_").into_iter().filter(|_| is_restrictive)
            {
                let column = self.mask[..at + 3].rsplit([' ', '(']).next().unwrap_or_default();
                let star = at + "_id = (select ".len();
                self.add("swap column", star..star + 1, column);
            }
        }
        self.swap_permissions();
    }

    fn function(&mut self) {
        let body = self.places("$$").first().copied().unwrap_or(self.span.end);
        for (call, replacement) in GATES {
            self.places(call)
                .into_iter()
                .for_each(|at| self.add("drop gate", at..bracketed(self.mask, at).end + 1, replacement));
        }
        for at in CALLER.iter().flat_map(|word| self.places(word)).filter(|at| *at > body).collect::<Vec<_>>() {
            let mut condition = operand(self.mask, at);
            // As in `member_id = (select fence.member_id())`.
            if self.mask[..condition.start].ends_with("= (select ") {
                condition = operand(self.mask, condition.start - "(select ".len());
            }
            let follows = |word: &&str| self.mask[..condition.start].ends_with(*word);
            if [" where ", " and ", " or ", "if ", "("].iter().any(follows)
                && self.mask[condition.clone()].contains(['=', 'h'])
            {
                let is_negated = self.mask[condition.clone()].trim_start().starts_with("not ")
                    || self.mask[condition.clone()].contains(" is distinct");
                self.add("drop gate", condition, if is_negated { "false" } else { "true" });
            }
        }
        self.swap_permissions();
    }

    /// Each becomes the module's next one.
    fn swap_permissions(&mut self) {
        let keys = &self.facts.permissions;
        for (key, next) in keys.iter().zip(keys.iter().cycle().skip(1)) {
            for at in places(self.text, &self.span, &format!("'{key}'")) {
                self.add("swap key", at + 1..at + 1 + key.len(), next);
            }
        }
    }

    fn grant(&mut self, words: &[&str]) -> String {
        let after = |word| words.iter().skip_while(|own| **own != word).skip(1).find(|own| **own != "function");
        let object = after("on").map_or("", |name| name.trim_end_matches(','));
        let role = after("to").map_or("", |name| name.trim_end_matches(','));
        for verb in ["insert (", "update ("] {
            for list in self.places(verb).into_iter().map(|at| bracketed(self.mask, at)) {
                self.add("widen grant", list.start - verb.len()..list.end + 1, &verb[..6]);
                let granted: Vec<_> = self.mask[list.clone()].split(',').map(str::trim).collect();
                let mut columns = self.facts.columns.get(object).into_iter().flatten();
                if let Some(column) = columns.find(|column| !granted.contains(&column.as_str())) {
                    self.add("widen grant", list.start - verb.len()..list.start, &format!("{verb}{column}, "));
                }
            }
        }
        let suffix = if role.ends_with("_write") { "_write" } else { "" };
        let roles = self.facts.audiences.iter().map(|audience| format!("rowfence_{audience}{suffix}"));
        if let Some(other) = roles.into_iter().find(|other| !self.mask[self.span.clone()].contains(other)) {
            let to = self.places(" to ").pop().unwrap_or(self.span.end);
            self.add("widen grant", to..to + " to ".len(), &format!(" to {other}, "));
        }
        format!("grant {} on {object} to {}", words[1].trim_end_matches(','), role.trim_start_matches("rowfence_"))
    }
}
