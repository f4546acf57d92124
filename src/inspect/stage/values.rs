//! Values to try for a column or an argument, from its type and from what is said of it.

use std::cell::Cell;

use serde::Deserialize;
use uuid::Uuid;

/// A column, or a function's parameter.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Field {
    pub name: String,
    #[serde(rename = "type")]
    pub type_name: String,
    /// As in `pg_type`.
    pub category: String,
    pub length: Option<usize>,
    pub labels: Vec<String>,
    pub is_optional: bool,
    pub has_default: bool,
    pub is_unique: bool,
    /// The names by which an error blames it: its own, and its constraints'.
    pub culprits: Vec<String>,
    /// Whether a policy or a claim reads it.
    pub decides: bool,
    /// The values that constraints, policies and functions spell out for it.
    pub allowed: Vec<String>,
    pub tested: Vec<String>,
    pub used: Vec<String>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    Default,
    Null,
    Fixed(String),
    /// One that is new each time.
    Fresh(Form),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Form {
    Word,
    Sentence,
    Capitals,
    Digits,
    Email,
    Url,
    Uuid,
    Small,
    Medium,
    Large,
    Day,
    Json,
    Bytes,
}

/// Gives fresh values. Each text has a mark that no other has, by which it is known in an answer.
pub struct Mint {
    pub prefix: String,
    count: Cell<u32>,
}

impl Default for Mint {
    fn default() -> Self {
        Self { prefix: format!("zq{}", &Uuid::new_v4().simple().to_string()[..4]), count: Cell::new(0) }
    }
}

impl Mint {
    pub fn number(&self) -> u32 {
        self.count.replace(self.count.get() + 1) + 1
    }

    pub fn mark(&self) -> String {
        format!("{}{}x", self.prefix, self.number())
    }

    pub fn marks_in(&self, text: &str) -> Vec<String> {
        let text = text.to_lowercase();
        let numbers = text.split(&self.prefix).skip(1).filter_map(|rest| rest.split_once('x')?.0.parse::<u32>().ok());
        numbers.map(|number| format!("{}{number}x", self.prefix)).collect()
    }

    /// None is null.
    pub fn make(&self, value: &Value, length: Option<usize>) -> Option<String> {
        let form = match value {
            Value::Default | Value::Null => return None,
            Value::Fixed(text) => return Some(text.clone()),
            Value::Fresh(form) => form,
        };
        let (mark, number) = (self.mark(), self.count.get());
        let text = match form {
            Form::Word => mark,
            Form::Sentence => format!("A longer text that has the word {mark} and then goes on"),
            Form::Capitals => {
                (0..3).rev().map(|place| char::from(b'A' + (number / 26u32.pow(place) % 26) as u8)).collect()
            }
            Form::Digits => format!("{number:010}"),
            Form::Email => format!("{mark}@verify.example"),
            Form::Url => format!("https://verify.example/{mark}"),
            Form::Uuid => Uuid::new_v4().to_string(),
            Form::Small => (number % 7 + 2).to_string(),
            Form::Medium => (20_000 + number % 10_000).to_string(),
            Form::Large => (2_000_000_000 + number).to_string(),
            // Later columns get later days, which is what a check on a period usually wants.
            Form::Day => (jiff::civil::date(2100, 1, 1) + jiff::Span::new().days(number)).to_string(),
            Form::Json => format!(r#"{{"note": "{mark}"}}"#),
            Form::Bytes => format!("\\x{}", crate::secret::proof(&mark)),
        };
        // The end of it is what is new.
        Some(text[text.len().saturating_sub(length.unwrap_or(usize::MAX))..].to_owned())
    }
}

fn fixed<T: ToString>(values: impl IntoIterator<Item = T>) -> Vec<Value> {
    values.into_iter().map(|value| Value::Fixed(value.to_string())).collect()
}

impl Field {
    /// The likeliest first.
    pub fn guesses(&self) -> Vec<Value> {
        use Form::*;
        let fresh = |forms: &[Form]| forms.iter().copied().map(Value::Fresh).collect::<Vec<_>>();
        let is_named = |words: &[&str]| words.iter().any(|word| self.name.to_lowercase().contains(word));
        let by_type = match (&*self.category, &*self.type_name) {
            ("S", _) if is_named(&["email"]) => fresh(&[Email, Word]),
            ("S", _) => [fresh(&[Word, Capitals, Digits, Email, Url, Sentence]), fixed(["#336699"])].concat(),
            ("N", _) if self.is_unique => [fresh(&[Large, Medium, Small]), fixed([0])].concat(),
            ("N", _) => [fresh(&[Small]), fixed([1, 100, 0])].concat(),
            (_, "time" | "timetz") => fixed(["10:00", "11:00", "09:00"]),
            ("D", _) => [fresh(&[Day]), fixed(["2001-01-01", "now"])].concat(),
            ("T", _) => fixed(["1 hour"]),
            ("B", _) => fixed([false, true]),
            ("E", _) => fixed(&self.labels),
            ("A", _) => fixed(["{}", "{1}"]),
            ("I", _) => fixed(["192.0.2.1"]),
            ("R", _) => fixed(["empty", "{}"]),
            (_, "uuid") => fresh(&[Uuid]),
            (_, "json" | "jsonb") => [fresh(&[Json]), fixed(["[]", "{}"])].concat(),
            (_, "bytea") => fresh(&[Bytes]),
            _ => fixed(["0", "(0,0)", "<a/>"]),
        };
        // A number in a constraint is usually a bound, and a text is usually one of a list.
        let is_listed = self.category == "S" && self.allowed.len() > 1;
        let (listed, mentioned) = (fixed(self.allowed.iter().filter(|_| is_listed)), fixed(&self.allowed));
        let default = Vec::from_iter(self.has_default.then_some(Value::Default));
        distinct(
            [default, listed, by_type, mentioned, Vec::from_iter(self.is_optional.then_some(Value::Null))].concat(),
        )
    }

    /// The values that each deserve a row of their own.
    pub fn cases(&self) -> Vec<Value> {
        let tested = self.tested.iter().chain(&self.used);
        let cases = match &*self.category {
            "B" => fixed([false, true]),
            "E" => fixed(&self.labels),
            "S" if self.allowed.len() > 1 && self.allowed.iter().all(|text| text.parse::<f64>().is_err()) => {
                fixed(&self.allowed)
            }
            // A pattern is tried as what it would match.
            "S" => fixed(tested.map(|text| text.replace(['%', '^', '$'], ""))),
            "N" => fixed(tested.filter_map(|text| text.parse::<f64>().ok()).flat_map(|n| [n - 1.0, n, n + 1.0])),
            "D" if self.decides || !self.used.is_empty() => {
                fixed(["2001-01-01", "2099-01-01"].into_iter().chain(self.tested.iter().map(String::as_str)))
            }
            _ => fixed(&self.tested),
        };
        distinct([cases, Vec::from_iter((self.decides && self.is_optional).then_some(Value::Null))].concat())
    }
}

pub fn distinct<T: PartialEq>(values: Vec<T>) -> Vec<T> {
    values.into_iter().fold(Vec::new(), |mut kept, value| {
        kept.extend((!kept.contains(&value)).then_some(value));
        kept
    })
}
