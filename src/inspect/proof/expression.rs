//! Turns a parsed expression into a formula.
//!
//! A policy may become a weaker formula than it is, and a claim only a stronger one. Whatever is not understood becomes
//! an unknown term, from which nothing follows and which follows from nothing.

use std::cell::Cell;

use super::catalog::Catalog;
use super::logic::{FALSE, Formula, TRUE, Term};
use crate::schema::node_tree::Node;

/// What an entry of a query's FROM stands for.
#[derive(Clone)]
pub enum Source {
    Row(u32),
    /// A row as it `was`, which differs from `row` only in the columns that can be `changed`.
    Before {
        row: u32,
        was: u32,
        changed: Vec<u32>,
    },
    Values(Vec<Term>),
    Unknown,
}

/// The sources of each query around an expression, and what its parameters stand for.
#[derive(Clone, Default)]
pub struct Scope {
    pub levels: Vec<Vec<Source>>,
    pub parameters: Vec<Term>,
}

impl Scope {
    pub fn of(row: Source) -> Self {
        Self { levels: vec![vec![row]], parameters: Vec::new() }
    }

    pub fn with_parameters(&self, parameters: Vec<Term>) -> Self {
        Self { levels: self.levels.clone(), parameters }
    }
}

#[derive(Clone, Copy)]
pub struct Translator<'a> {
    pub catalog: &'a Catalog,
    pub counter: &'a Cell<u32>,
    pub is_policy: bool,
    /// The role whose policies on other tables are taken in, and how many tables deep.
    pub follows: Option<(&'a str, u8)>,
}

/// The caller holds some permission.
pub fn is_permitted() -> Formula {
    Term::caller("is permitted").is(true)
}

fn holds(permission: Term) -> Formula {
    Term::Apply("holds".to_owned(), vec![permission]).is(true)
}

impl Translator<'_> {
    pub fn fresh(&self) -> u32 {
        self.counter.replace(self.counter.get() + 1)
    }

    pub fn unknown(&self) -> Term {
        Term::Unknown(self.fresh())
    }

    /// What holds where the expression has the value `truth`.
    pub fn formula(&self, node: &Node, scope: &Scope, truth: bool) -> Formula {
        self.understood(node, scope, truth).unwrap_or_else(|| self.term(node, scope).is(truth))
    }

    fn understood(&self, node: &Node, scope: &Scope, truth: bool) -> Option<Formula> {
        let arguments = node["args"].items();
        let join = |is_and: bool, parts| if is_and == truth { Formula::And(parts) } else { Formula::Or(parts) };
        Some(match (node.kind(), arguments) {
            ("BOOLEXPR", [only]) if node["boolop"].word() == "not" => self.formula(only, scope, !truth),
            ("BOOLEXPR", _) => join(
                node["boolop"].word() == "and",
                arguments.iter().map(|part| self.formula(part, scope, truth)).collect(),
            ),
            // IS TRUE, and IS FALSE.
            ("BOOLEANTEST", _) if truth && matches!(node["booltesttype"].number()?, 0 | 2) => {
                self.formula(&node["arg"], scope, node["booltesttype"].number()? == 0)
            }
            ("NULLTEST", _) if node["argisrow"].word() == "false" => {
                let term = self.term(&node["arg"], scope);
                if (node["nulltesttype"].number()? == 0) == truth { Formula::IsNull(term) } else { not_null(term) }
            }
            ("OPEXPR", [left, right]) => self.comparison(self.is_equality(node)? == truth, left, right, scope),
            ("SCALARARRAYOPEXPR", [left, right]) => {
                let (is_equal, is_any) = (self.is_equality(node)? == truth, node["useOr"].word() == "true");
                match right.kind() {
                    "ARRAYEXPR" => {
                        let elements = right["elements"].items().iter();
                        join(!is_any, elements.map(|element| self.comparison(is_equal, left, element, scope)).collect())
                    }
                    _ if !(truth && is_any && is_equal) => return None,
                    "SUBLINK" if right["subLinkType"].number()? == 6 => {
                        self.is_among(self.term(left, scope), right, scope)?
                    }
                    "VAR" if self.variable(right, scope)? == Term::caller("permissions") => {
                        holds(self.term(left, scope))
                    }
                    _ => return None,
                }
            }
            ("SUBLINK", _) if truth => self.sublink(node, scope)?,
            // It raises unless its second argument is true.
            ("FUNCEXPR", [_, is_visible]) if truth && self.word_of(node) == Some("check_reference") => {
                self.formula(is_visible, scope, true)
            }
            ("CONST", _) if node["constisnull"].word() == "true" => FALSE,
            _ => return None,
        })
    }

    fn is_equality(&self, node: &Node) -> Option<bool> {
        let is_exact = !self.catalog.loose_collations.contains(&node["inputcollid"].number()?);
        self.catalog.equalities.get(&node["opno"].number()?).copied().filter(|_| is_exact)
    }

    fn comparison(&self, is_equal: bool, left: &Node, right: &Node, scope: &Scope) -> Formula {
        if !is_equal {
            return Formula::Differ(self.term(left, scope), self.term(right, scope));
        }
        let (left, right) = if matches!(left.kind(), "CASEEXPR" | "SUBLINK") { (right, left) } else { (left, right) };
        let (term, other) = (self.term(left, scope), self.term(right, scope));
        match right.kind() {
            // One of its results, under that result's condition.
            "CASEEXPR" if self.is_policy => {
                let inner = scope.with_parameters(vec![self.term(&right["arg"], scope)]);
                let cases = right["args"].items().iter().map(|case| {
                    let result = self.comparison(true, left, &case["result"], scope);
                    Formula::And(vec![self.formula(&case["expr"], &inner, true), result])
                });
                Formula::Or(cases.chain([self.comparison(true, left, &right["defresult"], scope)]).collect())
            }
            "CONST" if right["constisnull"].word() == "true" => FALSE,
            "SUBLINK"
                if self.is_policy && right["subLinkType"].number() == Some(4) && matches!(other, Term::Unknown(_)) =>
            {
                self.is_among(term.clone(), right, scope).unwrap_or_else(|| equal(term, other))
            }
            _ => equal(term, other),
        }
    }

    pub fn term(&self, node: &Node, scope: &Scope) -> Term {
        let known = match node.kind() {
            "RELABELTYPE" => return self.term(&node["arg"], scope),
            // There are many ways to ask for a permission, and only `= any` is understood.
            "VAR" => self.variable(node, scope).filter(|term| *term != Term::caller("permissions")),
            "PARAM" => node["paramid"].number().and_then(|id| scope.parameters.get(id as usize - 1).cloned()),
            "CASETESTEXPR" => scope.parameters.first().cloned(),
            "SUBLINK" => self.scalar(node, scope),
            "CONST" => self.constant(node).or_else(|| self.application(node, scope)),
            "FUNCEXPR" => self.vocabulary(node, scope).or_else(|| self.application(node, scope)),
            _ => self.application(node, scope),
        };
        known.unwrap_or_else(|| self.unknown())
    }

    fn variable(&self, node: &Node, scope: &Scope) -> Option<Term> {
        let level = scope.levels.iter().nth_back(node["varlevelsup"].number()? as usize)?;
        match level.get(node["varno"].number()? as usize - 1)? {
            Source::Row(row) => Some(Term::Column(*row, node["varattno"].word().to_owned())),
            Source::Before { row, was, changed } => {
                // Column 0 is the whole row.
                let is_changed = node["varattno"]
                    .number()
                    .is_none_or(|own| changed.contains(&own) || own == 0 && !changed.is_empty());
                Some(Term::Column(if is_changed { *was } else { *row }, node["varattno"].word().to_owned()))
            }
            Source::Values(terms) => terms.get((node["varattno"].number()? as usize).checked_sub(1)?).cloned(),
            Source::Unknown => None,
        }
    }

    fn constant(&self, node: &Node) -> Option<Term> {
        let name = self.catalog.exact_types.get(&node["consttype"].number()?)?;
        // Postgres prints each byte as its C compiler's `char`, which may be signed.
        let bytes = node["constvalue"].items().iter().map(|byte| Some(byte.word().parse::<i16>().ok()? as u8));
        let bytes = bytes.collect::<Option<Vec<u8>>>().filter(|bytes| !bytes.is_empty())?;
        let value = match name.as_str() {
            // The parser gives each text a header of four bytes.
            "text" => String::from_utf8(bytes.get(4..)?.to_vec()).ok()?,
            "boolean" => bytes.iter().any(|byte| *byte != 0).to_string(),
            _ => hex::encode(bytes),
        };
        Some(Term::Constant(name.clone(), value))
    }

    /// The function's name, if it is one of the fence's.
    pub fn word_of(&self, call: &Node) -> Option<&str> {
        let name = self.catalog.vocabulary.get(&call["funcid"].number()?).filter(|_| self.is_policy)?;
        Some(name.trim_start_matches("my_"))
    }

    /// What the fence's functions say of the caller.
    pub fn vocabulary(&self, call: &Node, scope: &Scope) -> Option<Term> {
        let guarded = |column, condition| Term::Guarded(Box::new(Term::caller(column)), Box::new(condition));
        let is_of = |audience| Formula::Equal(Term::caller("audience"), audience);
        let first = call["args"].items().first();
        Some(match self.word_of(call)? {
            "org_id" | "org_administered" => Term::caller("org_id"),
            name @ ("member_id" | "party_id" | "user_id" | "audience" | "is_super_admin") => Term::caller(name),
            "account_id" => guarded("user_id", TRUE),
            "org_as" => guarded("org_id", is_of(self.term(first?, scope))),
            "party_as" => guarded("party_id", is_of(self.term(first?, scope))),
            "org_overseen" => guarded(
                "org_id",
                Formula::Or(vec![is_of(Term::text("staff")), Term::caller("is_super_admin").is(true)]),
            ),
            "org_with" | "org_with_any" => {
                let first = first?;
                let keys =
                    if first.kind() == "ARRAYEXPR" { first["elements"].items() } else { std::slice::from_ref(first) };
                let held = Formula::Or(keys.iter().map(|key| holds(self.term(key, scope))).collect());
                guarded("org_id", Formula::And(vec![is_permitted(), held]))
            }
            // A kept login is no audience, and `check` reports it.
            "is_kept_login" => Term::Constant("boolean".to_owned(), "false".to_owned()),
            _ => return None,
        })
    }

    /// Any other node, by what it is and what is in it.
    fn application(&self, node: &Node, scope: &Scope) -> Option<Term> {
        let is_impure = |field| node[field].number().is_some_and(|id| self.catalog.impure_functions.contains(&id));
        match node {
            Node::List(items) => {
                Some(Term::Apply(String::new(), items.iter().map(|item| self.term(item, scope)).collect()))
            }
            Node::Word(word) => Some(Term::Apply(word.clone(), Vec::new())),
            Node::Null => Some(Term::Apply(String::new(), Vec::new())),
            _ if is_impure("funcid") || is_impure("opfuncid") || node.kind() == "SQLVALUEFUNCTION" => None,
            Node::Struct(kind, fields) => {
                // These say only how and where it was spelled.
                let is_spelling = |name: &str| {
                    name.ends_with("location") || name.ends_with("format") || ["list_start", "list_end"].contains(&name)
                };
                let meant = fields.iter().filter(|(name, _)| !is_spelling(name));
                Some(Term::Apply(kind.clone(), meant.map(|(_, value)| self.term(value, scope)).collect()))
            }
        }
    }
}

pub fn equal(left: Term, right: Term) -> Formula {
    match (left, right) {
        (Term::Guarded(term, condition), other) | (other, Term::Guarded(term, condition)) => {
            Formula::And(vec![*condition, equal(*term, other)])
        }
        (left, right) => Formula::Equal(left, right),
    }
}

fn not_null(term: Term) -> Formula {
    match term {
        Term::Guarded(term, condition) => Formula::And(vec![*condition, not_null(*term)]),
        term => Formula::NotNull(term),
    }
}
