//! Numbers as people write them, with marks for thousands and decimals, and a currency.

const GROUP_SPACES: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];

/// The text in upper case, without its currency, a plus sign or a spreadsheet's apostrophe.
pub fn without_currency(text: &str) -> String {
    let units = ["USD", "US$", "EUR", "GBP", "CAD", "$", "€", "£"];
    let text = units.iter().fold(text.to_uppercase(), |text, unit| text.replacen(unit, "", 1));
    text.trim().trim_start_matches(['+', '\'']).to_owned()
}

/// The decimal mark that a number shows by itself. `300.000` and `300` show none.
pub fn own_mark(text: &str) -> Option<char> {
    let place = text.rfind(['.', ','])?;
    let (last, other) = if text[place..].starts_with('.') { ('.', ',') } else { (',', '.') };
    let before = &text[..place];
    if before.contains(last) {
        Some(other)
    } else {
        (text.len() - place != 4 || !is_digits(before) || before.len() > 3 || before.starts_with('0')).then_some(last)
    }
}

/// Whether it has digits, and nothing else.
pub fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// The part before the decimals, without its marks for thousands. None if they are out of place.
pub fn ungrouped(whole: &str) -> Option<String> {
    let groups: Vec<_> =
        whole.split(|letter| letter == ',' || letter == '.' || GROUP_SPACES.contains(&letter)).collect();
    let is_grouped = match groups[..] {
        [first, ref middle @ .., last] => {
            (1..=3).contains(&first.len()) && middle.iter().all(|group| matches!(group.len(), 2 | 3)) && last.len() == 3
        }
        _ => true,
    };
    is_grouped.then(|| groups.concat())
}
