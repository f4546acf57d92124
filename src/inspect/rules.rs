//! Whose a row is, from its own columns, its parents and the module's claims. No policy's condition is read here.

use std::collections::HashMap;

use super::target::{ForeignKey, Rights, Target};

pub const OTHER_PARTY: &str = "row of another party";

/// A condition that an audience's rows must meet.
#[derive(Debug, Clone)]
pub struct Rule {
    /// What to call a row that breaks it.
    pub breach: String,
    /// SQL over `t` and `caller`.
    pub condition: String,
    pub binds_seeing: bool,
    pub binds_creating: bool,
}

impl Rule {
    fn new(breach: &str, condition: String) -> Self {
        Self { breach: breach.to_owned(), condition, binds_seeing: true, binds_creating: true }
    }

    /// Whether it tells one caller's rows from another's, and not only one state from another.
    pub fn names_owner(&self) -> bool {
        let names = |id| self.condition.contains(&format!("caller.{id}"));
        self.binds_seeing && ["party_id", "member_id", "user_id"].into_iter().any(names)
    }

    /// Whether it says whose a row is in place of this other table: it speaks of that table, or of every row, or ties
    /// the row to the caller in each of its branches.
    fn settles(&self, table: &str) -> bool {
        let text = self.condition.to_lowercase().split_whitespace().collect::<Vec<_>>().join(" ");
        let ties = |branch: &str| branch.contains("caller.") || branch.ends_with(" is null");
        self.binds_seeing && ["true", "false"].contains(&&*text)
            || self.names_owner() && (self.condition.contains(table) || text.split(" or ").all(ties))
    }
}

pub fn derive(targets: &mut [Target]) {
    for audience in 0..targets.first().map_or(0, |target| target.audiences.len()) {
        let mut known = HashMap::new();
        for index in 0..targets.len() {
            targets[index].audiences[audience].rules = rules_of(targets, index, audience, &mut known);
        }
    }
}

fn rules_of(targets: &[Target], index: usize, audience: usize, known: &mut HashMap<usize, Vec<Rule>>) -> Vec<Rule> {
    if let Some(rules) = known.get(&index) {
        return rules.clone();
    }
    let (target, rights) = (&targets[index], &targets[index].audiences[audience]);
    let mut rules = own_rules(target, rights);
    // A cycle of references ends here.
    known.insert(index, rules.clone());

    let is_declared = target.foreign_keys.iter().any(|key| key.gives_sight);
    let says_whose = |key: &&ForeignKey| match &*rights.kind {
        _ if is_declared => key.gives_sight,
        _ if rights.party_column.is_some() || rules.iter().any(|rule| rule.settles(&key.parent)) => false,
        // A member or a party that a row names is often only its author.
        _ if key.parent.starts_with("core.") => false,
        "party" => true,
        // Staff see the org's rows, unless a row cannot be without a parent that they may not see.
        "staff" => key.is_required && !key.is_declared,
        _ => false,
    };
    let (mut seen, mut absent) = (Vec::new(), Vec::new());
    for key in target.foreign_keys.iter().filter(says_whose) {
        let parent = targets.iter().position(|parent| parent.name == key.parent && parent.name != target.name);
        let Some(parent) = parent else { continue };
        let mut inherited = rules_of(targets, parent, audience, known);
        inherited.retain(|rule| rule.binds_seeing);
        if inherited.iter().any(Rule::names_owner) || key.gives_sight && !inherited.is_empty() {
            seen.extend(has_parent(key, &targets[parent], &inherited));
            absent.push(format!("t.{} is null", key.columns[0]));
        }
    }
    if !seen.is_empty() {
        let condition = format!("{} or {}", absent.join(" and "), seen.join(" or "));
        rules.push(Rule::new("row whose parent is someone else's", condition));
    }
    known.insert(index, rules.clone());
    rules
}

/// The parent's rules call it `t`, so the child's columns go by another name there.
fn has_parent(key: &ForeignKey, parent: &Target, rules: &[Rule]) -> Option<String> {
    let own: Vec<_> = key.columns.iter().map(|column| format!("t.{column}")).collect();
    let pairs = key.columns.iter().zip(&key.parent_columns).map(|(own, other)| format!(" and t.{other} = child.{own}"));
    let conditions: String = pairs.chain(rules.iter().map(|rule| format!(" and ({})", rule.condition))).collect();
    Some(format!(
        "exists (select from (select {}) child, {} t where t.{} = caller.org_id{conditions})",
        own.join(", "),
        parent.name,
        parent.org_column.as_ref()?
    ))
}

fn own_rules(target: &Target, rights: &Rights) -> Vec<Rule> {
    let claimed = rights.claims.iter().map(|claim| Rule {
        breach: format!("row outside \"{}\"", claim.meaning),
        // The rule may end in a comment.
        condition: format!("{}\n", claim.rule),
        binds_seeing: claim.verb == "see",
        binds_creating: claim.verb != "see",
    });
    let mut rules: Vec<_> = claimed.collect();
    if let Some(column) = &rights.party_column {
        // A claim about the party's own column may give it more rows to see than its own.
        let restates = |rule: &Rule| {
            rule.binds_seeing
                && rule.condition.contains("caller.party_id")
                && rule.condition.contains(&format!("t.{column}"))
        };
        let own = Rule::new(OTHER_PARTY, format!("t.{column} = caller.party_id"));
        rules.insert(0, Rule { binds_seeing: !rules.iter().any(restates), ..own });
    }
    if let Some((grants, column, own)) = &target.grants
        && rights.kind == "staff"
        && !rules.iter().any(|rule| rule.settles(grants))
    {
        let held =
            format!("exists (select from {grants} g where g.member_id = caller.member_id and g.{column} = t.{own})");
        rules.push(Rule { binds_creating: false, ..Rule::new("row without the member's grant", held) });
    }
    rules
}
