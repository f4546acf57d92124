//! Proves from a table's policies that each row that they pass, now or later, meets the table's rules.
//!
//! Postgres parses both the policies and the rules. `expression` and `subquery` turn its trees into formulas, and
//! `logic` decides whether one implies another.

mod catalog;
mod expression;
mod goals;
mod logic;
mod subquery;

use std::cell::Cell;

use anyhow::Context;
use tokio_postgres::types::Json;

use self::catalog::{Catalog, Policy};
use self::expression::{Scope, Source, Translator, is_permitted};
use self::goals::{Goal, Kind, goals};
use self::logic::{Answer, FALSE, Formula, Term, prove};
use super::sandbox::{Actor, INSPECTOR, Sandbox};
use super::target::{Rights, Target, Verb};
use crate::schema::node_tree::Node;

/// How many tables deep a child's proof follows its parents' policies.
const MAX_DEPTH: u8 = 6;
/// The number of the row that a policy judges.
const ROW: u32 = 0;
/// And of that row as it was before a change.
const ROW_BEFORE: u32 = 1;

pub struct Prover(Catalog);

#[derive(Default)]
pub struct Proof {
    /// Whether every rule follows from the policies.
    pub is_whole: bool,
    /// Each audience and verb for which the policies surely let through too much, with how.
    pub holes: Vec<(String, Verb, String)>,
}

impl Prover {
    pub async fn load(sandbox: &Sandbox) -> anyhow::Result<Self> {
        Ok(Self(sandbox.client.query_one(include_str!("catalog.sql"), &[]).await?.try_get::<_, Json<_>>(0)?.0))
    }

    pub async fn prove(&self, sandbox: &Sandbox, target: &Target) -> anyhow::Result<Proof> {
        let has_grant = target.audiences.iter().any(Rights::has_grant);
        if target.is_view || !target.is_confined || !target.is_protected && (!has_grant || !target.is_inspectable) {
            return Ok(Proof { is_whole: !has_grant, holes: Vec::new() });
        }
        let goals: Vec<_> = target.audiences.iter().flat_map(|rights| goals(target, rights)).collect();
        let mut conditions: Vec<_> = goals.iter().map(|goal| goal.condition.as_str()).collect();
        conditions.sort_unstable();
        conditions.dedup();
        let parsed = parse(sandbox, target, &conditions).await.context("one of its claims is no valid condition")?;
        let query = parsed.items().first().context("a view has a query")?;

        let is_bounded =
            |rights: &Rights| goals.iter().any(|goal| goal.rights.name == rights.name && goal.kind != Kind::Permission);
        let is_whole = target.audiences.iter().all(|rights| !rights.has_grant() || is_bounded(rights));
        let mut proof = Proof { is_whole, holes: Vec::new() };
        for goal in &goals {
            let place = conditions.binary_search(&goal.condition.as_str()).unwrap_or_default();
            let condition = &query["targetList"].items().get(place).context("each goal has a column")?["expr"];
            let counter = Cell::new(0);
            let claims = Translator { catalog: &self.0, counter: &counter, is_policy: false, follows: None };
            // Both count from one number, so they are equal unless the condition reads a column that can change.
            let [formula, before] = [Source::Row(ROW), row_before(goal)].map(|row| {
                counter.set(ROW_BEFORE + 1);
                claims.formula(condition, &scope_of_claims(query, row), true)
            });
            let policies = Translator { is_policy: true, follows: Some((goal.role, MAX_DEPTH)), ..claims };
            let is_change = goal.verb == Verb::Change && goal.is_new_row;
            let (is_proved, hole) = match goal.kind {
                Kind::Rule(_) if is_change && formula == before && formula.is_known() => continue,
                Kind::Rule(breach) => prove_visibility(policies, target, goal, &formula, breach),
                Kind::Fence => prove_visibility(policies, target, goal, &formula, "row of another org or audience"),
                Kind::Permission => prove_permission(policies, target, goal, &Formula::And(vec![formula, before])),
            };
            proof.is_whole &= is_proved;
            proof.holes.extend(hole.map(|hole| (goal.rights.name.clone(), goal.verb, hole)));
        }
        Ok(proof)
    }
}

/// Has Postgres parse the conditions, as the columns of a view that is gone again at once.
async fn parse(sandbox: &Sandbox, target: &Target, conditions: &[&str]) -> anyhow::Result<Node> {
    let columns = conditions.iter().enumerate().map(|(index, condition)| format!("({condition}) and true as c{index}"));
    let statement = format!(
        "set local role none; create temporary view claims as select {} from {} t, {}; set local role {INSPECTOR};
         select ev_action from pg_rewrite where ev_class = 'pg_temp.claims'::regclass",
        columns.collect::<Vec<_>>().join(", "),
        target.name,
        Actor::default().as_sql()
    );
    let tree = sandbox.attempt(&Actor::default(), INSPECTOR, "", &statement).await?.into_rows()?;
    Ok(Node::parse(&tree.concat()))
}

/// The view's FROM ends with `t` and `caller`.
fn scope_of_claims(query: &Node, row: Source) -> Scope {
    let entries = query["rtable"].items();
    let names = entries.last().map_or(&[][..], |caller| caller["eref"]["colnames"].items());
    let mut sources = vec![Source::Unknown; entries.len().saturating_sub(2)];
    let caller = names.iter().map(|name| Term::caller(name.word().trim_matches('"')));
    sources.extend([row, Source::Values(caller.collect())]);
    Scope { levels: vec![sources], parameters: Vec::new() }
}

/// For any other verb than a change, it is the row itself.
fn row_before(goal: &Goal) -> Source {
    let changed = if goal.verb == Verb::Change { goal.rights.update_numbers.clone() } else { Vec::new() };
    Source::Before { row: ROW, was: ROW_BEFORE, changed }
}

/// The permissive or the restrictive policies, for the goal's own row or for that row as it was.
fn translate<'a>(
    translator: Translator<'a>,
    target: &Target,
    goal: &Goal,
    is_before: bool,
    is_permissive: bool,
) -> Vec<(&'a Policy, Formula)> {
    let mut conditions = translator.catalog.conditions(target.oid, goal.role, goal.verb, goal.is_new_row && !is_before);
    conditions.retain(|(policy, _)| policy.is_permissive == is_permissive);
    let scope = Scope::of(if is_before { row_before(goal) } else { Source::Row(ROW) });
    conditions.into_iter().map(|(policy, node)| (policy, translator.formula(node, &scope, true))).collect()
}

/// On an administrative table the role says nothing of the caller, so each audience's rules are for its own members.
fn assumptions(target: &Target, rights: &Rights) -> Formula {
    let is_of_audience = Formula::Equal(Term::caller("audience"), Term::text(&rights.name));
    let facts = vec![is_of_audience, Term::caller("is_super_admin").is(false)];
    Formula::And(if target.is_administrative && matches!(&*rights.kind, "staff" | "party") {
        facts
    } else {
        Vec::new()
    })
}

/// Only the restrictive policies count, since a permissive one can be added at any time.
fn prove_visibility(
    translator: Translator,
    target: &Target,
    goal: &Goal,
    rule: &Formula,
    breach: &str,
) -> (bool, Option<String>) {
    let (policies, assumed) = (translate(translator, target, goal, false, false), assumptions(target, goal.rights));
    let premises: Vec<_> = policies.iter().map(|(_, formula)| formula).chain([&assumed]).collect();
    let is_plain = !rule.parts().iter().any(|part| matches!(part, Formula::Exists(..)));
    match prove(&premises, rule) {
        Answer::Proved => return (true, None),
        // No attack moves a row.
        Answer::Refuted if goal.verb == Verb::Change && goal.is_new_row && is_plain => {
            return (false, Some(format!("no restrictive policy keeps a row from becoming a {breach}")));
        }
        Answer::Refuted | Answer::Open => {}
    }
    // An OR that keeps the rule in one branch was written for it, so another branch that does not is a hole. Where
    // both that branch and the rule look further, the two may only be spelled differently.
    let gives = |branch, goal| prove(&[&premises[..], &[branch]].concat(), goal) == Answer::Proved;
    let never = FALSE;
    let hole = policies.iter().filter(|_| rule.is_known()).find(|(_, formula)| {
        formula.parts().into_iter().any(|part| {
            let Formula::Or(branches) = part else { return false };
            branches.iter().any(|branch| gives(branch, rule) && !gives(branch, &never))
                && branches.iter().any(|branch| (is_plain || branch.is_known()) && !gives(branch, rule))
        })
    });
    let describe = |(policy, _): &(&Policy, _)| {
        format!("the policy {} has a branch that no claim accounts for, which lets through a {breach}", policy.name)
    };
    (false, hole.map(describe))
}

fn prove_permission(translator: Translator, target: &Target, goal: &Goal, opening: &Formula) -> (bool, Option<String>) {
    // To see a parent is no permission to write its children.
    let follows = translator.follows.filter(|_| goal.verb == Verb::Read);
    let restrictive = translate(Translator { follows, ..translator }, target, goal, false, false);
    // A change must pass some policy's USING as well, and that may be what asks.
    let before = translate(translator, target, goal, true, true).into_iter().map(|(_, formula)| formula);
    let before = if goal.verb == Verb::Change { Formula::Or(before.collect()) } else { logic::TRUE };
    let (assumed, wanted) = (assumptions(target, goal.rights), Formula::Or(vec![is_permitted(), opening.clone()]));
    let mut is_proved = true;
    for (policy, formula) in translate(translator, target, goal, false, true) {
        let premises: Vec<_> =
            [&formula, &before, &assumed].into_iter().chain(restrictive.iter().map(|(_, all)| all)).collect();
        match prove(&premises, &wanted) {
            Answer::Proved => {}
            Answer::Open => is_proved = false,
            Answer::Refuted => {
                let hole = format!(
                    "the policy {} lets a member {} with no permission. If that is meant, say so with fence.declare_open",
                    policy.name, goal.verb
                );
                return (false, Some(hole));
            }
        }
    }
    (is_proved, None)
}
