//! The items of a list in a query string, quoted as in CSV.

/// Splits at each comma outside double quotes. A quote counts only at the start of an item, and is doubled within.
pub fn split(text: &str) -> Result<Vec<String>, String> {
    let (mut items, mut rest) = (Vec::new(), Some(text));
    while let Some(text) = rest {
        let Some(mut quoted) = text.strip_prefix('"') else {
            let (item, after) = text.split_once(',').map_or((text, None), |(item, after)| (item, Some(after)));
            items.push(item.to_owned());
            rest = after;
            continue;
        };
        let mut item = String::new();
        rest = loop {
            let (part, after) = quoted.split_once('"').ok_or("has an item whose quote is never closed")?;
            item.push_str(part);
            match after.chars().next() {
                None => break None,
                Some(',') => break Some(&after[1..]),
                Some('"') => item.push('"'),
                Some(_) => {
                    return Err(
                        "has text after an item's closing quote. Double a quote that is part of the item".into()
                    );
                }
            }
            quoted = &after[1..];
        };
        items.push(item);
    }
    Ok(items)
}

#[cfg(test)]
mod tests {
    use super::split;

    #[test]
    fn quotes_keep_commas_and_quotes_within_an_item() {
        assert_eq!(
            split(r#""Oak, Inc",Elm,5" pipe,"a ""b""",,"""#).unwrap(),
            ["Oak, Inc", "Elm", "5\" pipe", "a \"b\"", "", ""]
        );
        assert!(split(r#"a,"b"#).unwrap_err().contains("never closed"));
        assert!(split(r#""a"b"#).unwrap_err().contains("after an item's closing quote"));
    }
}
