//! The policies and views as Postgres parsed them, and what their operators and functions are.

use std::collections::{HashMap, HashSet};
use std::sync::OnceLock;

use serde::Deserialize;

use super::super::target::Verb;
use crate::schema::node_tree::Node;

#[derive(Deserialize)]
pub struct Catalog {
    policies: Vec<Policy>,
    pub fenced_tables: HashSet<u32>,
    /// Only those that read as their caller.
    pub views: HashMap<u32, Stored>,
    pub vocabulary: HashMap<u32, String>,
    pub impure_functions: HashSet<u32>,
    /// True for each `=`, and false for each `<>`.
    pub equalities: HashMap<u32, bool>,
    pub loose_collations: HashSet<u32>,
    pub exact_types: HashMap<u32, String>,
}

#[derive(Deserialize)]
pub struct Policy {
    relation: u32,
    pub name: String,
    pub is_permissive: bool,
    command: String,
    using: Option<Stored>,
    check: Option<Stored>,
    roles: Vec<String>,
}

/// A tree that is read when it is first needed.
#[derive(Deserialize)]
#[serde(from = "String")]
pub struct Stored(String, OnceLock<Node>);

impl From<String> for Stored {
    fn from(text: String) -> Self {
        Self(text, OnceLock::new())
    }
}

impl Stored {
    pub fn node(&self) -> &Node {
        self.1.get_or_init(|| Node::parse(&self.0))
    }
}

impl Catalog {
    /// Each policy that the role meets, with its condition for a row that is there, or else for a new one.
    pub fn conditions(&self, relation: u32, role: &str, verb: Verb, is_new_row: bool) -> Vec<(&Policy, &Node)> {
        let applies = |policy: &&Policy| {
            policy.relation == relation
                && [verb.command(), "*"].contains(&&*policy.command)
                && policy.roles.iter().any(|own| own == role)
        };
        let policies = self.policies.iter().filter(applies);
        let conditions = policies.filter_map(|policy| {
            let condition = policy.check.as_ref().filter(|_| is_new_row).or(policy.using.as_ref())?;
            Some((policy, condition.node()))
        });
        conditions.collect()
    }
}
