//! Conditions as formulas of logic, and whether one implies another.
//!
//! The search is sound and not complete: it knows equality, constants, AND, OR and EXISTS, and no arithmetic.

/// How many cases one proof may look at.
const MAX_CASES: u32 = 4000;

#[derive(Debug, Clone, PartialEq)]
pub enum Term {
    /// A row's number, and its column's.
    Column(u32, String),
    /// A column of the relation `caller`.
    Caller(String),
    /// A type's name and a value. Within one type, values that look different are different.
    Constant(String, String),
    /// Anything whose value follows from its arguments.
    Apply(String, Vec<Term>),
    /// A term while a condition holds, and otherwise null.
    Guarded(Box<Term>, Box<Formula>),
    /// Anything else. No two have one number.
    Unknown(u32),
}

/// A formula holds where its SQL is true, and so not where that is null.
#[derive(Debug, Clone, PartialEq)]
pub enum Formula {
    And(Vec<Formula>),
    Or(Vec<Formula>),
    Equal(Term, Term),
    Differ(Term, Term),
    IsNull(Term),
    NotNull(Term),
    /// Each row's number, beside its table's oid.
    Exists(Vec<(u32, u32)>, Box<Formula>),
}

pub const TRUE: Formula = Formula::And(Vec::new());
pub const FALSE: Formula = Formula::Or(Vec::new());

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Answer {
    Proved,
    /// There is a case, with nothing unknown in it, in which the premise holds and the goal does not follow.
    Refuted,
    Open,
}

impl Term {
    pub fn text(value: &str) -> Self {
        Self::Constant("text".to_owned(), value.to_owned())
    }

    pub fn caller(column: &str) -> Self {
        Self::Caller(column.to_owned())
    }

    pub fn is(self, truth: bool) -> Formula {
        Formula::Equal(self, Self::Constant("boolean".to_owned(), truth.to_string()))
    }

    fn is_known(&self) -> bool {
        match self {
            Self::Unknown(_) => false,
            Self::Apply(_, arguments) => arguments.iter().all(Self::is_known),
            _ => true,
        }
    }

    fn with_rows(&self, rows: &[(u32, u32)]) -> Self {
        match self {
            Self::Column(row, column) => {
                Self::Column(rows.iter().find(|(from, _)| from == row).map_or(*row, |(_, to)| *to), column.clone())
            }
            Self::Apply(name, arguments) => {
                Self::Apply(name.clone(), arguments.iter().map(|argument| argument.with_rows(rows)).collect())
            }
            other => other.clone(),
        }
    }
}

impl Formula {
    /// Itself and each formula within it.
    pub fn parts(&self) -> Vec<&Self> {
        let inner = match self {
            Self::And(parts) | Self::Or(parts) => &parts[..],
            Self::Exists(_, body) => std::slice::from_ref(&**body),
            _ => &[],
        };
        std::iter::once(self).chain(inner.iter().flat_map(Self::parts)).collect()
    }

    pub fn is_known(&self) -> bool {
        self.parts().into_iter().all(|part| match part {
            Self::Equal(left, right) | Self::Differ(left, right) => left.is_known() && right.is_known(),
            Self::IsNull(term) | Self::NotNull(term) => term.is_known(),
            _ => true,
        })
    }
}

pub fn prove(premises: &[&Formula], goal: &Formula) -> Answer {
    Case::default().split(premises.to_vec(), goal, &mut { MAX_CASES })
}

/// What is known in one case of the premises.
#[derive(Clone, Default)]
struct Case<'a> {
    /// Terms that are equal to each other, and so not null.
    classes: Vec<Vec<&'a Term>>,
    differing: Vec<(&'a Term, &'a Term)>,
    nulls: Vec<&'a Term>,
    rows: Vec<(u32, u32)>,
    /// The ORs that are yet to be split.
    choices: Vec<&'a [Formula]>,
    has_unknown: bool,
}

impl<'a> Case<'a> {
    fn split(mut self, premises: Vec<&'a Formula>, goal: &Formula, cases_left: &mut u32) -> Answer {
        premises.into_iter().for_each(|premise| self.assume(premise));
        if self.is_impossible() || self.gives(goal, &[]) {
            return Answer::Proved;
        }
        if self.choices.is_empty() || *cases_left == 0 {
            return if self.has_unknown || *cases_left == 0 || !goal.is_known() {
                Answer::Open
            } else {
                Answer::Refuted
            };
        }
        *cases_left -= 1;
        let options = self.choices.remove(0);
        let mut answers = options.iter().map(|option| self.clone().split(vec![option], goal, cases_left));
        answers.find(|answer| *answer != Answer::Proved).unwrap_or(Answer::Proved)
    }

    fn assume(&mut self, formula: &'a Formula) {
        match formula {
            Formula::And(parts) => return parts.iter().for_each(|part| self.assume(part)),
            Formula::Or(options) if options.len() == 1 => return self.assume(&options[0]),
            Formula::Or(options) => return self.choices.push(options),
            Formula::Exists(rows, body) => {
                self.rows.extend(rows);
                return self.assume(body);
            }
            Formula::Equal(left, right) => self.unite(left, right),
            Formula::NotNull(term) => self.unite(term, term),
            Formula::IsNull(term) => self.nulls.push(term),
            Formula::Differ(left, right) => {
                self.unite(left, left);
                self.unite(right, right);
                self.differing.push((left, right));
            }
        }
        self.has_unknown |= !formula.is_known();
    }

    fn unite(&mut self, left: &'a Term, right: &'a Term) {
        let touched = self.classes.extract_if(.., |class| class.contains(&left) || class.contains(&right));
        let united = touched.flatten().chain([left, right]).collect();
        self.classes.push(united);
    }

    /// Empty if the term may be null.
    fn equals<'t>(&'t self, term: &'t Term) -> Vec<&'t Term> {
        let known = self.classes.iter().find(|class| class.contains(&term)).cloned();
        known.unwrap_or_else(|| Vec::from_iter(matches!(term, Term::Constant(..)).then_some(term)))
    }

    fn differ(&self, left: &[&Term], right: &[&Term]) -> bool {
        let are_other_constants =
            |pair: (&Term, &Term)| matches!(pair, (Term::Constant(a, x), Term::Constant(b, y)) if a == b && x != y);
        left.iter().any(|one| right.iter().any(|other| are_other_constants((one, other))))
            || self
                .differing
                .iter()
                .any(|(a, b)| left.contains(a) && right.contains(b) || left.contains(b) && right.contains(a))
    }

    fn is_impossible(&self) -> bool {
        self.choices.iter().any(|options| options.is_empty())
            || self.classes.iter().any(|class| self.differ(class, class))
            || self.nulls.iter().any(|term| !self.equals(term).is_empty())
    }

    /// `chosen` has each row that the goal has named so far, beside the known row that stands for it.
    fn gives(&self, goal: &Formula, chosen: &[(u32, u32)]) -> bool {
        match goal {
            Formula::And(parts) => parts.iter().all(|part| self.gives(part, chosen)),
            Formula::Or(options) => options.iter().any(|option| self.gives(option, chosen)),
            Formula::Equal(left, right) => self.equals(&left.with_rows(chosen)).contains(&&right.with_rows(chosen)),
            Formula::Differ(left, right) => {
                self.differ(&self.equals(&left.with_rows(chosen)), &self.equals(&right.with_rows(chosen)))
            }
            Formula::IsNull(term) => self.nulls.contains(&&term.with_rows(chosen)),
            Formula::NotNull(term) => !self.equals(&term.with_rows(chosen)).is_empty(),
            Formula::Exists(wanted, body) => self.gives_rows(wanted, body, chosen),
        }
    }

    fn gives_rows(&self, wanted: &[(u32, u32)], body: &Formula, chosen: &[(u32, u32)]) -> bool {
        let [(row, table), rest @ ..] = wanted else { return self.gives(body, chosen) };
        let mut candidates = self.rows.iter().filter(|(_, of)| of == table);
        candidates.any(|(known, _)| self.gives_rows(rest, body, &[chosen, &[(*row, *known)]].concat()))
    }
}
