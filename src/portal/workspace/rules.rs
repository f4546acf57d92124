//! A column's checks in words, where they are simple enough.

use super::Workspace;
use crate::engine::catalog::{Field, Resource};

impl Workspace {
    /// The name of each such check on a field, and what it asks: `at least 0 and at most 5`.
    pub(super) fn bounds<'a>(
        &'a self,
        resource: &'a Resource,
        field: &'a Field,
    ) -> impl Iterator<Item = (&'a str, String)> {
        let checks = self.catalog.constraints.iter().filter(move |check| {
            check.columns == [&*field.column]
                && resource.base.replace('"', "") == format!("{}.{}", check.schema, check.table)
        });
        checks.filter_map(|check| Some((check.name.as_str(), in_words(check.rule.as_deref()?, &field.column)?)))
    }
}

fn in_words(rule: &str, column: &str) -> Option<String> {
    let bound = |part: &str| {
        let [left, operator, right] = part.split(' ').collect::<Vec<_>>()[..] else { return None };
        let number = right.split("::").next()?.trim_matches('\'');
        (left.split("::").next()? == column && number.parse::<f64>().is_ok()).then_some(())?;
        let words =
            [(">=", "at least"), (">", "more than"), ("<=", "at most"), ("<", "less than"), ("<>", "other than")];
        words.iter().find(|(known, _)| *known == operator).map(|(_, words)| format!("{words} {number}"))
    };
    let plain = rule.replace(['(', ')', '"'], "");
    Some(plain.split(" AND ").map(bound).collect::<Option<Vec<_>>>()?.join(" and "))
}

#[cfg(test)]
mod tests {
    use super::in_words;

    #[test]
    fn only_bounds_on_the_column_itself_are_put_in_words() {
        assert_eq!(
            in_words("((qty >= '-5'::integer) AND (qty < (9.5)::numeric))", "qty").unwrap(),
            "at least -5 and less than 9.5"
        );
        for rule in [
            "((qty > 5) OR (qty < 1))",
            "((qty % 2) > 0)",
            "(abs(qty) > 1)",
            "(qty > (1 + 1))",
            "((qty > (1)::numeric) OR (qty < 0))",
        ] {
            assert_eq!(in_words(rule, "qty"), None, "{rule}");
        }
    }
}
