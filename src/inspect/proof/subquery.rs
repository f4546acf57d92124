//! Turns a subquery into the rows that it reads and the conditions on them.

use super::super::target::Verb;
use super::expression::{Scope, Source, Translator, equal};
use super::logic::{Formula, Term};
use crate::schema::node_tree::Node;

/// One way in which a query gives a row. A union has several.
#[derive(Clone, Default)]
pub struct Branch {
    rows: Vec<(u32, u32)>,
    conditions: Vec<Formula>,
    outputs: Vec<Term>,
}

impl Translator<'_> {
    /// For EXISTS and IN.
    pub fn sublink(&self, node: &Node, scope: &Scope) -> Option<Formula> {
        match node["subLinkType"].number()? {
            0 => self.some_row(node, scope, |_| Some(Formula::And(Vec::new()))),
            2 => self.some_row(node, scope, |outputs| {
                Some(self.formula(&node["testexpr"], &scope.with_parameters(outputs), true))
            }),
            _ => None,
        }
    }

    /// For `= (select …)` and `= any (array(select …))`.
    pub fn is_among(&self, term: Term, node: &Node, scope: &Scope) -> Option<Formula> {
        self.some_row(node, scope, |outputs| Some(equal(term.clone(), outputs.into_iter().next()?)))
    }

    /// For `(select …)` that reads no table.
    pub fn scalar(&self, node: &Node, scope: &Scope) -> Option<Term> {
        let query = &node["subselect"];
        let is_plain =
            node["subLinkType"].number()? == 4 && query["limitCount"].is_null() && query["limitOffset"].is_null();
        match &self.query(query, scope).filter(|_| is_plain)?[..] {
            [only] if only.rows.is_empty() && only.conditions.is_empty() => only.outputs.first().cloned(),
            _ => None,
        }
    }

    fn some_row(&self, node: &Node, scope: &Scope, test: impl Fn(Vec<Term>) -> Option<Formula>) -> Option<Formula> {
        let options = self.query(&node["subselect"], scope)?.into_iter().map(|mut branch| {
            branch.conditions.push(test(branch.outputs)?);
            Some(Formula::Exists(branch.rows, Box::new(Formula::And(branch.conditions))))
        });
        Some(Formula::Or(options.collect::<Option<_>>()?))
    }

    fn query(&self, query: &Node, outer: &Scope) -> Option<Vec<Branch>> {
        let is_grouped =
            ["hasAggs", "hasWindowFuncs", "hasTargetSRFs"].iter().any(|flag| query[*flag].word() == "true")
                || ["cteList", "groupClause", "groupingSets", "havingQual"].iter().any(|part| !query[*part].is_null());
        // To ignore these makes the query give more rows, which only a policy may.
        let is_cut = query["hasDistinctOn"].word() == "true"
            || !query["limitCount"].is_null()
            || !query["limitOffset"].is_null();
        if is_grouped || is_cut && !self.is_policy {
            return None;
        }
        let entries = query["rtable"].items();
        let mut scope = outer.clone();
        scope.levels.push(vec![Source::Unknown; entries.len()]);
        if !query["setOperations"].is_null() {
            return self.union(&query["setOperations"], entries, &scope);
        }

        let (mut places, mut conditions) = (Vec::new(), Vec::new());
        flatten(&query["jointree"], &mut places, &mut conditions)?;
        let mut partial = vec![(scope, Branch::default())];
        for place in places {
            let mut extended = Vec::new();
            for (scope, branch) in partial {
                for (source, added) in self.entry(entries.get(place)?, &scope)? {
                    let (mut scope, mut branch) = (scope.clone(), branch.clone());
                    scope.levels.last_mut()?[place] = source;
                    branch.rows.extend(added.rows);
                    branch.conditions.extend(added.conditions);
                    extended.push((scope, branch));
                }
            }
            partial = extended;
        }
        let finished = partial.into_iter().map(|(scope, mut branch)| {
            branch.conditions.extend(conditions.iter().map(|condition| self.formula(condition, &scope, true)));
            branch.outputs =
                query["targetList"].items().iter().map(|entry| self.term(&entry["expr"], &scope)).collect();
            branch
        });
        Some(finished.collect())
    }

    fn union(&self, operation: &Node, entries: &[Node], scope: &Scope) -> Option<Vec<Branch>> {
        if let Some(index) = operation["rtindex"].number() {
            return self.query(&entries.get(index as usize - 1)?["subquery"], scope);
        }
        let sides = ["larg", "rarg"].map(|side| self.union(&operation[side], entries, scope));
        let [left, right] = sides;
        (operation["op"].number()? == 1).then_some([left?, right?].concat())
    }

    /// The ways in which one entry of a FROM gives a row.
    fn entry(&self, entry: &Node, scope: &Scope) -> Option<Vec<(Source, Branch)>> {
        let as_sources = |branches: Vec<Branch>| {
            branches.into_iter().map(|branch| (Source::Values(branch.outputs.clone()), branch)).collect()
        };
        match (entry["rtekind"].number()?, entry["functions"].items()) {
            (0, _) if entry["relkind"].word() == "v" => {
                let view = self.catalog.views.get(&entry["relid"].number()?)?;
                self.query(view.node().items().first()?, &Scope::default()).map(as_sources)
            }
            (0, _) if entry["tablesample"].is_null() && entry["inh"].word() == "true" => {
                let (row, table) = (self.fresh(), entry["relid"].number()?);
                let branch =
                    Branch { rows: vec![(row, table)], conditions: self.read_by_role(table, row), outputs: Vec::new() };
                Some(vec![(Source::Row(row), branch)])
            }
            (1, _) => self.query(&entry["subquery"], scope).map(as_sources),
            (3, [function]) => {
                Some(vec![(Source::Values(vec![self.vocabulary(&function["funcexpr"], scope)?]), Branch::default())])
            }
            _ => None,
        }
    }

    /// A policy's subquery meets the policies of the tables that it reads.
    fn read_by_role(&self, table: u32, row: u32) -> Vec<Formula> {
        let Some((role, depth @ 1..)) = self.follows.filter(|_| self.catalog.fenced_tables.contains(&table)) else {
            return Vec::new();
        };
        let deeper = Translator { follows: Some((role, depth - 1)), ..*self };
        let (mut all, mut any) = (Vec::new(), Vec::new());
        for (policy, condition) in self.catalog.conditions(table, role, Verb::Read, false) {
            let list = if policy.is_permissive { &mut any } else { &mut all };
            list.push(deeper.formula(condition, &Scope::of(Source::Row(row)), true));
        }
        // With no permissive policy nothing is read today, but one may be added.
        all.extend((!any.is_empty()).then_some(Formula::Or(any)));
        all
    }
}

/// Collects the entries and the conditions of a FROM that has only inner joins.
fn flatten<'a>(node: &'a Node, places: &mut Vec<usize>, conditions: &mut Vec<&'a Node>) -> Option<()> {
    match node.kind() {
        "RANGETBLREF" => places.push(node["rtindex"].number()? as usize - 1),
        "FROMEXPR" => node["fromlist"].items().iter().try_for_each(|item| flatten(item, places, conditions))?,
        "JOINEXPR" if node["jointype"].number()? == 0 => {
            ["larg", "rarg"].into_iter().try_for_each(|side| flatten(&node[side], places, conditions))?;
        }
        _ => return None,
    }
    conditions.extend(Some(&node["quals"]).filter(|condition| !condition.is_null()));
    Some(())
}
