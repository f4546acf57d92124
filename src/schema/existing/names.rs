//! Splits an adopted schema's names into words, and formats them for paths and for SQL text.

use crate::db::quote_literal;

/// Leaves room in Postgres's 63 bytes for a prefix and a number.
const MAX_SLUG_LENGTH: usize = 48;
const LINE_WIDTH: usize = 116;

/// The lowercase words of `order_lines`, `OrderLines` or `Order Lines`.
pub fn words(name: &str) -> Vec<String> {
    let letters: Vec<char> = name.chars().collect();
    let mut spaced = String::new();
    for (index, &letter) in letters.iter().enumerate() {
        let before = index.checked_sub(1).map(|index| letters[index]);
        let ends_acronym =
            before.is_some_and(char::is_uppercase) && letters.get(index + 1).is_some_and(|next| next.is_lowercase());
        if letter.is_uppercase()
            && (before.is_some_and(|before| before.is_lowercase() || before.is_numeric()) || ends_acronym)
        {
            spaced.push(' ');
        }
        spaced.extend(letter.to_lowercase());
    }
    spaced.split(|letter: char| !letter.is_alphanumeric()).filter(|word| !word.is_empty()).map(str::to_owned).collect()
}

/// A name in lowercase ASCII that starts with a letter, as permissions and paths need.
pub fn slug(name: &str) -> String {
    let ascii = deunicode::deunicode(&words(name).join(" ")).to_lowercase();
    let mut slug = words(&ascii).join("_");
    if !slug.starts_with(|letter: char| letter.is_ascii_lowercase()) {
        slug.insert_str(0, "table_");
    }
    slug.truncate(MAX_SLUG_LENGTH);
    slug.trim_end_matches('_').to_owned()
}

/// Whether a table is named after this noun, in the singular or in an English plural.
pub fn is_named_after(table: &str, noun: &str) -> bool {
    const IRREGULAR: [(&str, &str); 3] = [("person", "people"), ("child", "children"), ("is", "es")];
    let with_ending =
        |(one, many): (&str, &str)| noun.strip_suffix(one).is_some_and(|stem| table == format!("{stem}{many}"));
    [("", ""), ("", "s"), ("", "es"), ("y", "ies")].into_iter().chain(IRREGULAR).any(with_ending)
}

/// A SQL array of these names.
pub fn array(names: &[String]) -> String {
    if names
        .iter()
        .all(|name| name != "null" && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_')))
    {
        return format!("'{{{}}}'", names.join(","));
    }
    format!("array[{}]", names.iter().map(|name| quote_literal(name)).collect::<Vec<_>>().join(", "))
}

/// The text between dollar quotes that nothing in it can end.
pub fn dollar_quoted(text: &str) -> String {
    let mut tag = "$$".to_owned();
    while format!("{text}$").contains(&tag) {
        tag.insert(1, 'x');
    }
    format!("{tag}{text}{tag}")
}

/// The items with commas between, on as many lines as they need. `column` is where the first one starts.
pub fn wrapped(items: impl IntoIterator<Item = impl AsRef<str>>, column: usize) -> String {
    let (mut text, mut width) = (String::new(), column);
    for item in items {
        let length = item.as_ref().chars().count();
        if text.is_empty() {
        } else if width + length + 2 > LINE_WIDTH {
            text.push_str(",\n  ");
            width = 2;
        } else {
            text.push_str(", ");
            width += 2;
        }
        text.push_str(item.as_ref());
        width += length;
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_has_a_slug() {
        for (name, expected) in [
            ("OrderLines", "order_lines"),
            ("APIKey", "api_key"),
            ("Order \"Items\"", "order_items"),
            ("Größen", "grossen"),
            ("заказы", "zakazy"),
            ("2fa_codes", "table_2fa_codes"),
            ("_PostToTag", "post_to_tag"),
            ("?!", "table"),
        ] {
            assert_eq!(slug(name), expected);
        }
    }

    #[test]
    fn no_text_ends_its_dollar_quotes() {
        assert_eq!(dollar_quoted("a"), "$$a$$");
        assert_eq!(dollar_quoted("a$$b$x$"), "$xx$a$$b$x$$xx$");
        assert_eq!(dollar_quoted("a$"), "$x$a$$x$");
    }
}
