//! Finds each table that a policy or a view reads, and the columns by which its rows lead to the ones they affect.
//!
//! A link from a table's column to one of the result's says this: a row of the table affects only the result's rows
//! that have the same value there. A link that is missed only costs time, so anything unusual gives none.

use std::collections::BTreeSet;

use super::catalog::{Catalog, Number, Oid, Part};
use crate::schema::node_tree::Node;

/// Pairs of an inner column, and the column of the whole result that it is linked to.
pub type Links = BTreeSet<(Number, Number)>;
/// For one level of query: the place of a table in it, that table's column, and the result's column.
type Level = BTreeSet<(u32, Number, Number)>;

// Postgres's numbers for the kinds of range table entry, join and subquery.
const RELATION: &str = "0";
const SUBQUERY: &str = "1";
const INNER_JOIN: &str = "0";
const LEFT_JOIN: &str = "1";
const RIGHT_JOIN: &str = "3";
const ANY_SUBQUERY: &str = "2";

pub struct Finder<'a> {
    catalog: &'a Catalog,
    /// Each use of a table, or of a view that does not read as its caller.
    pub uses: Vec<(Oid, Links)>,
    /// The views that were looked into, each after those that it reads.
    pub views: Vec<Oid>,
}

impl<'a> Finder<'a> {
    pub fn new(catalog: &'a Catalog) -> Self {
        Self { catalog, uses: Vec::new(), views: Vec::new() }
    }

    pub fn policy(&mut self, policy: &Part, columns: impl Iterator<Item = Number>) {
        let own = columns.map(|number| (1, number, number)).collect();
        self.expression(&Node::parse(&policy.tree), &mut vec![own], true);
    }

    /// `links` are those of the relation's own columns.
    pub fn relation(&mut self, oid: Oid, links: Links) {
        let Some(relation) = self.catalog.relations.get(&oid) else { return };
        let Some(view) = relation.view.as_ref().filter(|view| view.is_invoker) else {
            return self.uses.push((oid, links));
        };
        for part in &view.parts {
            Node::parse(&part.tree).items().iter().for_each(|query| self.query(query, &links, &mut Vec::new()));
        }
        if !self.views.contains(&oid) {
            self.views.push(oid);
        }
    }

    /// `links` are those of the query's own columns, and `levels` those of the queries around it.
    fn query(&mut self, query: &Node, links: &Links, levels: &mut Vec<Level>) {
        let links = if mixes_rows(query) { &Links::new() } else { links };
        let (mut equalities, mut nullable) = (Vec::new(), BTreeSet::new());
        self.joins(&query["jointree"], &mut equalities, &mut nullable);

        let mut own = Level::new();
        for (target, number) in query["targetList"].items().iter().zip(1..) {
            // An outer join makes a row of nulls out of a missing one, whatever value that had.
            let source = variable(ungrouped(&target["expr"], query));
            if let Some((0, place, column)) = source.filter(|(_, place, _)| !nullable.contains(place)) {
                own.extend(linked(links, number).map(|result| (place, column, result)));
            }
        }
        levels.push(own);
        loop {
            let reached = equalities.iter().flat_map(|(from, (place, column))| {
                results_of(*from, levels).into_iter().map(|result| (*place, *column, result))
            });
            let (mut reached, depth): (Level, _) = (reached.collect(), levels.len() - 1);
            if reached.is_subset(&levels[depth]) {
                break;
            }
            levels[depth].append(&mut reached);
        }

        for (entry, place) in query["rtable"].items().iter().zip(1..) {
            let of_entry = levels.iter().next_back().into_iter().flatten().filter(|(own, ..)| *own == place);
            let of_entry: Links = of_entry.map(|(_, column, result)| (*column, *result)).collect();
            match entry["rtekind"].word() {
                // Before Postgres 16, a view's query has two entries for the view itself.
                RELATION if entry["inFromCl"].word() == "false" => {}
                RELATION => self.relation(entry["relid"].number().unwrap_or_default(), of_entry),
                SUBQUERY if query["setOperations"].is_null() => self.query(&entry["subquery"], &of_entry, levels),
                SUBQUERY => self.query(&entry["subquery"], links, levels),
                _ => self.expression(entry, levels, false),
            }
        }
        for (_, field) in query.children().filter(|(name, _)| *name != "rtable") {
            self.expression(field, levels, false);
        }
        levels.pop();
    }

    /// `is_condition` where null means the same as false.
    fn expression(&mut self, node: &Node, levels: &mut Vec<Level>, is_condition: bool) {
        match node.kind() {
            "QUERY" => self.query(node, &Links::new(), levels),
            "SUBLINK" => {
                let mut links = Links::new();
                if is_condition && node["subLinkType"].word() == ANY_SUBQUERY {
                    for (outer, inner) in self.equalities(&node["testexpr"]) {
                        let Some((outer, number)) = variable(outer).zip(inner["paramid"].word().parse().ok()) else {
                            continue;
                        };
                        links.extend(results_of(outer, levels).into_iter().map(|result| (number, result)));
                    }
                }
                self.expression(&node["testexpr"], levels, false);
                self.query(&node["subselect"], &links, levels);
            }
            kind => {
                let passes_on = kind.is_empty() || kind == "BOOLEXPR" && node["boolop"].word() != "not";
                for (name, child) in node.children() {
                    self.expression(child, levels, name == "quals" || is_condition && passes_on);
                }
            }
        }
    }

    /// Collects the equalities along which a link passes, and the tables that an outer join may fill with nulls.
    /// Gives the places of the tables in `node`.
    fn joins(
        &self,
        node: &Node,
        equalities: &mut Vec<(Variable, (u32, Number))>,
        nullable: &mut BTreeSet<u32>,
    ) -> BTreeSet<u32> {
        if node.kind() == "RANGETBLREF" {
            return node["rtindex"].number().into_iter().collect();
        }
        let mut within = |node: &Node| self.joins(node, equalities, nullable);
        let (left, right) = match node.kind() {
            "JOINEXPR" => (within(&node["larg"]), within(&node["rarg"])),
            _ => (node["fromlist"].items().iter().flat_map(within).collect(), BTreeSet::new()),
        };
        let all = &left | &right;
        let (filtered, optional) = match node["jointype"].word() {
            "" | INNER_JOIN => (&all, None),
            LEFT_JOIN => (&right, Some(&right)),
            RIGHT_JOIN => (&left, Some(&left)),
            _ => (&BTreeSet::new(), Some(&all)),
        };
        nullable.extend(optional.into_iter().flatten());
        for (one, other) in self.equalities(&node["quals"]) {
            for (from, to) in [(one, other), (other, one)] {
                if let (Some(from), Some((0, place, column))) = (variable(from), variable(to)) {
                    equalities.extend(filtered.contains(&place).then_some((from, (place, column))));
                }
            }
        }
        all
    }

    /// The two sides of each equality that a condition requires.
    fn equalities<'n>(&self, condition: &'n Node) -> Vec<(&'n Node, &'n Node)> {
        let is_equality = condition["opno"].number().is_some_and(|oid| self.catalog.equalities.contains(&oid));
        match (condition.kind(), condition["args"].items()) {
            ("BOOLEXPR", parts) if condition["boolop"].word() == "and" => {
                parts.iter().flat_map(|part| self.equalities(part)).collect()
            }
            ("OPEXPR", [one, other]) if is_equality => vec![(unlabelled(one), unlabelled(other))],
            _ => Vec::new(),
        }
    }
}

/// How many levels out it is, its table's place there, and its column.
type Variable = (usize, u32, Number);

fn variable(node: &Node) -> Option<Variable> {
    let node = Some(unlabelled(node)).filter(|node| node.kind() == "VAR")?;
    Some((node["varlevelsup"].word().parse().ok()?, node["varno"].number()?, node["varattno"].word().parse().ok()?))
}

fn unlabelled(node: &Node) -> &Node {
    if node.kind() == "RELABELTYPE" { unlabelled(&node["arg"]) } else { node }
}

/// From Postgres 18 on, a grouped column is one of a table that stands for the grouping.
fn ungrouped<'n>(node: &'n Node, query: &'n Node) -> &'n Node {
    let Some((0, place, column)) = variable(node) else { return node };
    let entry = query["rtable"].items().iter().zip(1..).find(|(_, own)| *own == place);
    let mut grouped = entry.into_iter().flat_map(|(entry, _)| entry["groupexprs"].items().iter().zip(1..));
    grouped.find(|(_, own)| *own == column).map_or(node, |(expression, _)| expression)
}

fn linked(links: &Links, column: Number) -> impl Iterator<Item = Number> {
    links.iter().filter(move |(own, _)| *own == column).map(|(_, result)| *result)
}

fn results_of((out, place, column): Variable, levels: &[Level]) -> Vec<Number> {
    let level = levels.iter().rev().nth(out).into_iter().flatten();
    level.filter(|own| (own.0, own.1) == (place, column)).map(|own| own.2).collect()
}

/// Whether a row of the query can depend on rows that have other values.
fn mixes_rows(query: &Node) -> bool {
    let offset = &query["limitOffset"];
    let constant = offset["args"].items().first().unwrap_or(offset);
    let is_zero = constant.kind() == "CONST" && constant["constvalue"].items().iter().all(|byte| byte.word() == "0");
    !offset.is_null() && !is_zero
        || ["limitCount", "groupingSets"].iter().any(|field| !query[field].is_null())
        || ["hasWindowFuncs", "hasDistinctOn"].iter().any(|field| query[field].word() == "true")
}
