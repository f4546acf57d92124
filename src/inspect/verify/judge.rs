//! The ways in which a row is not one actor's to reach.

use super::super::rules::{OTHER_PARTY, Rule};
use super::super::sandbox::Actor;
use super::super::target::{Rights, Target, Verb};

const OTHER_ORG: &str = "row of another org";

/// One way in which a row can be someone else's.
pub struct Foreign {
    pub kind: String,
    /// SQL over `t` and `caller`.
    pub condition: String,
    /// Whether creating such a row is forbidden, as well as seeing one.
    pub bars_creating: bool,
    pub bars_seeing: bool,
    /// Whether a table with no such row counts as untested.
    pub needs_data: bool,
}

impl Foreign {
    fn new(kind: &str, condition: String) -> Self {
        Self { kind: kind.to_owned(), condition, bars_creating: true, bars_seeing: true, needs_data: true }
    }
}

/// Whether the actor may have any access to the target under this audience's role.
pub fn belongs(target: &Target, rights: &Rights, actor: &Actor) -> bool {
    match &*rights.kind {
        "owner" => actor.org_id.is_some(),
        "user" | "platform" | "guest" => {
            (!target.is_protected || target.open_to.contains(&rights.name))
                && (rights.kind == "guest" || actor.user_id.is_some())
        }
        // Access to the core's tables that all members share depends on who the caller is, not on the current role.
        "staff" | "party" if target.is_administrative || !target.is_protected && target.name.starts_with("core.") => {
            actor.org_id.is_some()
        }
        _ => actor.audience.as_ref() == Some(&rights.name) || target.org_column.is_none() && actor.is_super_admin,
    }
}

pub fn foreign_rows(target: &Target, rights: &Rights, actor: &Actor) -> Vec<Foreign> {
    if !belongs(target, rights, actor) {
        // A table of no org, such as a catalogue, is closed only to someone with no identity.
        let is_shared = target.org_column.is_none() && !target.is_view && actor.org_id.is_some();
        return if is_shared { Vec::new() } else { vec![Foreign::new("row", "true".to_owned())] };
    }
    let mut kinds = Vec::new();
    let mut own_org = String::new();
    if let Some(column) = target.org_column.as_ref().filter(|_| !matches!(&*rights.kind, "user" | "platform" | "guest"))
    {
        kinds.push(Foreign::new(OTHER_ORG, format!("t.{column} <> caller.org_id")));
        own_org = format!("t.{column} = caller.org_id and ");
    }
    // On an administrative table, the rules of the caller's own audience apply, whichever member role is set.
    let own = target.audiences.iter().find(|own| {
        target.is_administrative
            && matches!(&*rights.kind, "staff" | "party")
            && actor.audience.as_ref() == Some(&own.name)
    });
    let is_borrowed = own.is_some_and(|own| own.name != rights.name)
        || actor.audience.is_none() && matches!(&*rights.kind, "staff" | "party");
    let rules = own.unwrap_or(rights);
    if !rights.can_read && rights.kind != "owner" || is_borrowed && (own.is_none() || actor.is_super_admin) {
        return kinds;
    }
    let applies = |rule: &&Rule| rule.breach != OTHER_PARTY || !actor.is_super_admin || !target.is_administrative;
    kinds.extend(rules.rules.iter().filter(applies).map(|rule| Foreign {
        kind: rule.breach.clone(),
        condition: format!("{own_org}({}) is not true", rule.condition),
        bars_creating: rule.binds_creating,
        bars_seeing: rule.binds_seeing,
        needs_data: rule.binds_seeing && !is_borrowed && rule.condition.trim() != "true",
    }));
    if is_tied_to_nobody(target, rules) {
        // A table with a restrictive policy of its own may take its visibility from another table. Only a
        // claim could say so.
        let has_own_policy =
            rules.policies(Verb::Read).any(|(policy, _)| !policy.is_permissive && !policy.name.starts_with("fence_"));
        kinds.push(Foreign::new(
            "row that a column or a claim ties to no party",
            format!("{own_org}{}", !has_own_policy),
        ));
    }
    kinds
}

/// Whether a party may read the table, and nothing says which of its rows.
pub fn is_tied_to_nobody(target: &Target, rights: &Rights) -> bool {
    let says_whose =
        rights.rules.iter().any(|rule| rule.binds_seeing) || target.foreign_keys.iter().any(|key| key.gives_sight);
    let has_rows_of_parties = !target.is_view && target.org_column.is_some() && target.org_column != target.key_column;
    rights.kind == "party" && rights.can_read && has_rows_of_parties && !says_whose
}

/// SQL for a row that the actor must not see, in any of these ways.
pub fn any_of(kinds: &[Foreign]) -> String {
    let conditions: String =
        kinds.iter().filter(|kind| kind.bars_seeing).map(|kind| format!(" or ({})", kind.condition)).collect();
    format!("(false{conditions})")
}

/// As `any_of`, and also for a table that the audience has no grant on, whose rows may still be one party's.
pub fn is_someone_elses(target: &Target, rights: &Rights, actor: &Actor) -> String {
    let owners = rights.rules.iter().filter(|rule| !rights.can_read && rule.names_owner());
    let broken: String = owners.map(|rule| format!(" or ({}) is not true", rule.condition)).collect();
    format!("({}{broken}) is true", any_of(&foreign_rows(target, rights, actor)))
}

/// Whether the audience has no grant on the table, and no rule makes any row of it theirs.
pub fn is_closed(rights: &Rights) -> bool {
    !rights.can_read && !rights.rules.iter().any(Rule::names_owner)
}
