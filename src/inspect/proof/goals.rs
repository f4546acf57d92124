//! What a table's policies must imply.

use super::super::target::{Rights, Target, Verb};

/// What one role's policies for one verb must imply.
pub struct Goal<'a> {
    pub rights: &'a Rights,
    pub role: &'a str,
    pub verb: Verb,
    pub is_new_row: bool,
    pub kind: Kind<'a>,
    pub condition: String,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind<'a> {
    Fence,
    /// With what to call a row that breaks it.
    Rule(&'a str),
    /// The condition is that of the rows which need none.
    Permission,
}

pub fn goals<'a>(target: &'a Target, rights: &'a Rights) -> Vec<Goal<'a>> {
    let fence = target.org_column.as_ref().filter(|_| target.is_protected).and_then(|org| match &*rights.kind {
        _ if target.open_to.contains(&rights.name) => None,
        "user" | "platform" | "guest" => Some("false".to_owned()),
        "owner" => Some(format!("t.{org} = caller.org_id")),
        "staff" | "party" if target.is_administrative => Some(format!("t.{org} = caller.org_id")),
        _ => Some(format!("t.{org} = caller.org_id and caller.audience = '{}'", rights.name)),
    });
    let (reader, writer) = (&rights.read_role, &rights.write_role);
    // A caller can read under the role for writing too, which may meet more policies.
    let sides = [
        (Verb::Read, reader, false),
        (Verb::Read, writer, false),
        (Verb::Create, writer, true),
        (Verb::Change, writer, false),
        (Verb::Change, writer, true),
        (Verb::Delete, writer, false),
    ];
    let mut goals = Vec::new();
    for (verb, role, is_new_row) in sides {
        let mut add = |kind, condition| goals.push(Goal { rights, role, verb, is_new_row, kind, condition });
        let is_granted = rights.may(verb);
        // The fence must hold even beside a careless grant.
        if let Some(fence) = fence.as_ref().filter(|_| is_granted || verb == Verb::Read || rights.kind == "owner") {
            add(Kind::Fence, fence.clone());
        }
        for rule in rights.rules.iter().filter(|_| is_granted) {
            if if is_new_row { rule.binds_creating } else { rule.binds_seeing } {
                add(Kind::Rule(&rule.breach), rule.condition.clone());
            }
        }
        if is_granted && rights.is_in_org() && (verb != Verb::Change || is_new_row) {
            add(Kind::Permission, rights.opening(verb));
        }
    }
    goals
}
