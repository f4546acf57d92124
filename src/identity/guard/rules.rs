//! The guard's table of path patterns, and the parsing of the paths that are matched against it.

use std::path::Path;

use anyhow::{Context, ensure};
use percent_encoding::percent_decode_str;
use poem::http::StatusCode;

use crate::error::{Problem, Result};
use crate::web::text;

const PORTALS: [&str; 7] = ["public", "personal", "orgs", "org", "org-admin", "platform", "permission"];

pub struct Rules(Vec<Rule>);

struct Rule {
    pattern: Vec<String>,
    portal: &'static str,
    permissions: Vec<String>,
}

#[derive(PartialEq)]
pub struct Need<'a> {
    pub portal: &'static str,
    pub permissions: &'a [String],
    pub org: Option<&'a str>,
}

impl Rules {
    /// The rules for the built-in portals, after the rules that modules add for their pages.
    pub fn built_in(of_modules: &str) -> anyhow::Result<Self> {
        Self::parse(&[of_modules, include_str!("portals.txt")].join("\n"))
    }

    pub fn from_file(file: &Path) -> anyhow::Result<Self> {
        let read = || Self::parse(&text::decode(&std::fs::read(file)?, text::UTF_8)?);
        read().with_context(|| format!("ROWFENCE_GUARD_FILE {}", file.display()))
    }

    fn parse(text: &str) -> anyhow::Result<Self> {
        let mut rules = Vec::new();
        for (line, number) in text.replace("\r\n", "\n").split(['\n', '\r']).zip(1..) {
            let words: Vec<_> = line.split_whitespace().take_while(|word| !word.starts_with('#')).collect();
            if !words.is_empty() {
                rules.push(Rule::parse(&words).with_context(|| format!("line {number}"))?);
            }
        }
        ensure!(!rules.is_empty(), "it has no rule, which would close every path");
        Ok(Self(rules))
    }

    /// What the path needs, both where letter case counts and where it does not: a front end may be either.
    pub fn needs<'a>(&'a self, path: &'a [String]) -> Vec<Need<'a>> {
        let first_fit = |is_same: fn(&str, &str) -> bool| {
            let closed = Need { portal: "closed", permissions: &[], org: None };
            self.0.iter().find_map(|rule| rule.fit(path, is_same)).unwrap_or(closed)
        };
        let mut needs = vec![first_fit(|a, b| a == b), first_fit(|a, b| a.to_lowercase() == b.to_lowercase())];
        needs.dedup();
        needs
    }
}

impl Rule {
    fn parse(words: &[&str]) -> anyhow::Result<Self> {
        let pattern = segments(words[0])
            .ok()
            .filter(|_| !words[0].contains('?'))
            .with_context(|| format!("{} is no plain path", words[0]))?;
        for (index, segment) in pattern.iter().enumerate() {
            let is_known = ["*", "{org}"].contains(&&**segment) || segment == "**" && index == pattern.len() - 1;
            ensure!(
                is_known || !segment.contains(['*', '{']),
                "a segment is a name, *, {{org}}, or ** at the end, unlike {segment}"
            );
        }
        let portal = PORTALS.into_iter().find(|portal| Some(portal) == words.get(1));
        let portal = portal.with_context(|| format!("after the pattern comes one of {}", PORTALS.join(", ")))?;
        let permissions: Vec<_> = words[2..].iter().map(|key| key.trim_end_matches(',').to_owned()).collect();
        ensure!(
            permissions.is_empty() != (portal == "permission"),
            "`permission`, and nothing else, is followed by permissions"
        );
        Ok(Self { pattern, portal, permissions })
    }

    fn fit<'a>(&'a self, path: &'a [String], is_same: fn(&str, &str) -> bool) -> Option<Need<'a>> {
        let mut need = Need { portal: self.portal, permissions: &self.permissions, org: None };
        for (index, wanted) in self.pattern.iter().enumerate() {
            match (wanted.as_str(), path.get(index)) {
                ("**", _) => return Some(need),
                ("{org}", Some(org)) => need.org = Some(org),
                (wanted, Some(segment)) if wanted == "*" || is_same(wanted, segment) => {}
                _ => return None,
            }
        }
        (path.len() == self.pattern.len()).then_some(need)
    }
}

/// The decoded segments. Servers disagree on what dot segments, doubled slashes, encoded slashes and
/// double encoding mean, so a path with any of them is refused, and never read in one of those ways.
pub fn segments(target: &str) -> Result<Vec<String>> {
    let read = |raw: &str| {
        let segment = percent_decode_str(raw).decode_utf8().ok()?;
        let is_encoded_again = percent_decode_str(&segment).decode_utf8_lossy() != segment;
        let has_separator = segment.contains(|letter: char| letter.is_control() || "/\\;?#".contains(letter));
        let is_padded = segment.ends_with(['.', ' ']) || segment.starts_with(' ');
        (!segment.is_empty() && !is_encoded_again && !has_separator && !is_padded).then(|| segment.into_owned())
    };
    let path = target.split('?').next().and_then(|path| path.strip_prefix('/'));
    let segments = path.and_then(|path| match path {
        "" => Some(Vec::new()),
        _ => path.strip_suffix('/').unwrap_or(path).split('/').map(read).collect(),
    });
    segments.ok_or_else(|| {
        Problem::new(StatusCode::FORBIDDEN, "ambiguous_path", "This path can be read in more than one way.")
    })
}
