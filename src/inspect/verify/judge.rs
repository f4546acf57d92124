//! Decides who a row belongs to, from its own columns and the module's claims. No policy's condition is read here.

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
    if let Some(column) = rules.party_column.as_ref().filter(|_| !actor.is_super_admin || !target.is_administrative) {
        let condition = format!("{own_org}t.{column} is distinct from caller.party_id");
        kinds.push(Foreign { needs_data: !is_borrowed, ..Foreign::new("row of another party", condition) });
    }
    kinds.extend(hidden_with_parent(target, rules, actor, &own_org));
    let says_whose =
        rules.party_column.is_some() || target.parent.is_some() || rules.claims.iter().any(|claim| claim.verb == "see");
    if rules.kind == "party"
        && rules.can_read
        && !says_whose
        && !target.is_view
        && target.org_column.is_some()
        && target.org_column != target.key_column
    {
        // A table with a restrictive policy of its own may take its visibility from another table. Only a
        // claim could say so.
        let has_own_policy =
            rules.policies(Verb::Read).any(|(policy, _)| !policy.is_permissive && !policy.name.starts_with("fence_"));
        kinds.push(Foreign::new(
            "row that a column or a claim ties to no party",
            format!("{own_org}{}", !has_own_policy),
        ));
    }
    for claim in &rules.claims {
        let condition = format!("{own_org}({}) is not true", claim.rule);
        let bars_seeing = claim.verb == "see";
        let kind = format!("row outside \"{}\"", claim.meaning);
        kinds.push(Foreign {
            kind,
            condition,
            bars_creating: !bars_seeing,
            bars_seeing,
            needs_data: bars_seeing && !is_borrowed,
        });
    }
    if let Some((grants, column, own_column)) =
        target.grants.as_ref().filter(|_| rules.claims.is_empty() && rights.kind == "staff")
    {
        let held =
            format!("select from {grants} g where g.member_id = caller.member_id and g.{column} = t.{own_column}");
        kinds.push(Foreign {
            bars_creating: false,
            ..Foreign::new("row without the member's grant", format!("{own_org}not exists ({held})"))
        });
    }
    kinds
}

/// For a table that is seen by whoever sees its parent: a row whose parent is someone else's within the org.
fn hidden_with_parent(target: &Target, rights: &Rights, actor: &Actor, own_org: &str) -> Option<Foreign> {
    let ((_, columns, parent_columns), parent) = target.sight_from.as_ref().zip(target.parent.as_ref())?;
    let mut kinds = foreign_rows(parent, parent.rights_of(&rights.name).ok()?, actor);
    kinds.retain(|kind| kind.bars_seeing && kind.kind != OTHER_ORG);
    let parent_org = parent.org_column.as_ref().filter(|_| !kinds.is_empty())?;
    let condition = format!(
        "{own_org}exists (select from (select {columns} from (select t.*) own) own where ({columns}) in (
           select {parent_columns} from {} t where t.{parent_org} = caller.org_id and {}))",
        parent.name,
        any_of(&kinds)
    );
    Some(Foreign::new("row whose parent is someone else's", condition))
}

/// SQL for a row that the actor must not see, in any of these ways.
pub fn any_of(kinds: &[Foreign]) -> String {
    let conditions: String =
        kinds.iter().filter(|kind| kind.bars_seeing).map(|kind| format!(" or ({})", kind.condition)).collect();
    format!("(false{conditions})")
}
