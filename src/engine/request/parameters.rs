//! A query string's own parameters, as against its filters.

use crate::engine::catalog::{Kind, Resource};
use crate::error::{Problem, Result};

/// The pairs that nothing has taken yet.
pub struct Parameters<'a> {
    /// Whose fields keep their names.
    resource: Option<&'a Resource>,
    pub rest: Vec<&'a (String, String)>,
}

impl<'a> Parameters<'a> {
    pub fn new(resource: &'a Resource, pairs: &'a [(String, String)]) -> Self {
        Self { resource: Some(resource), rest: pairs.iter().collect() }
    }

    pub fn without_filters(pairs: &'a [(String, String)]) -> Self {
        Self { resource: None, rest: pairs.iter().collect() }
    }

    /// One that has its name on every list, whatever the columns.
    pub fn reserved(&mut self, name: &str) -> Result<Option<&'a str>> {
        only(name, self.take(|key| key == name))
    }

    /// One that leaves its name to a column. It can always be written with `_` before it.
    pub fn one(&mut self, name: &str) -> Result<Option<&'a str>> {
        only(name, self.all(name))
    }

    /// Names with commas between them. The parameter may be repeated, as some clients write an array.
    pub fn names(&mut self, name: &str) -> Vec<&'a str> {
        let names = self.all(name).into_iter().flat_map(|text| text.split(',')).map(str::trim);
        names.filter(|name| !name.is_empty()).collect()
    }

    pub fn flag(&mut self, name: &str) -> Result<bool> {
        flag(name, self.one(name)?)
    }

    /// Postgres would also take an offset such as `UTC+3`, and read it as three hours west. So only a name passes.
    pub fn time_zone(&mut self) -> Result<Option<String>> {
        // An unescaped + in a query string arrives as a space.
        let Some(zone) = self.one("timeZone")?.map(|zone| zone.replace(' ', "+")) else { return Ok(None) };
        let is_numbered = zone.strip_prefix("Etc/GMT").is_some_and(|hours| hours.parse::<i8>().is_ok());
        // Postgres reads CET as an abbreviation, which has no summer time.
        let is_place = zone.contains('/') || ["UTC", "GMT"].iter().any(|name| zone.eq_ignore_ascii_case(name));
        let is_words = is_place && zone.bytes().all(|byte| byte.is_ascii_alphabetic() || b"/_-".contains(&byte));
        match (1..=64).contains(&zone.len()) && (is_numbered || is_words) {
            true => Ok(Some(zone)),
            false => {
                Err(Problem::invalid("invalid_parameter", "timeZone", "must name a time zone, such as Europe/Paris"))
            }
        }
    }

    /// For a route with no filters.
    pub fn finish(self) -> Result<()> {
        match self.rest.first() {
            Some((name, _)) => Err(Problem::invalid("unknown_parameter", name, "is not a parameter of this route")),
            None => Ok(()),
        }
    }

    fn all(&mut self, name: &str) -> Vec<&'a str> {
        let resource = self.resource;
        self.take(|key| {
            key.strip_prefix('_').unwrap_or(key) == name && resource.is_none_or(|own| own.field(key).is_none())
        })
    }

    fn take(&mut self, is_wanted: impl Fn(&str) -> bool) -> Vec<&'a str> {
        self.rest.extract_if(.., |(key, _)| is_wanted(key)).map(|(_, value)| value.as_str()).collect()
    }
}

pub fn flag(name: &str, text: Option<&str>) -> Result<bool> {
    let value = text.map(|text| Kind::Boolean.read_text(text)).transpose();
    Ok(value.map_err(|fault| Problem::invalid("invalid_parameter", name, fault))?.as_deref() == Some("true"))
}

pub fn limit(text: Option<&str>, max: usize) -> Result<Option<usize>> {
    let read = |text: &str| text.parse().ok().filter(|limit| (1..=max).contains(limit));
    let fault = || Problem::invalid("invalid_parameter", "limit", format!("must be a whole number from 1 to {max}"));
    text.map(|text| read(text).ok_or_else(fault)).transpose()
}

fn only<'a>(name: &str, values: Vec<&'a str>) -> Result<Option<&'a str>> {
    match values[..] {
        [] => Ok(None),
        [value] => Ok(Some(value)),
        _ => Err(Problem::invalid("invalid_parameter", name, "is given more than once")),
    }
}
