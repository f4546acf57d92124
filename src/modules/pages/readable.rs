//! A table's headings and values as people read them. The JSON keeps them as they are.

use jiff::Timestamp;
use jiff::civil::Date;
use serde_json::Value;

/// `pickupDate` and `pickup_date` give "Pickup date".
pub fn words(name: &str) -> String {
    let (mut words, mut previous) = (String::new(), ' ');
    for letter in name.chars().map(|letter| if letter == '_' { ' ' } else { letter }) {
        if words.is_empty() {
            words.extend(letter.to_uppercase());
        } else if previous.is_lowercase() && letter.is_uppercase() {
            words.extend([' '].into_iter().chain(letter.to_lowercase()));
        } else {
            words.push(letter);
        }
        previous = letter;
    }
    words
}

/// A whole number stays as it is, since it may be a year or a code.
pub fn cell(key: &str, value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::Bool(is_so) => if *is_so { "Yes" } else { "No" }.to_owned(),
        Value::String(text) if matches!(key, "status" | "state" | "kind") && text.bytes().all(is_of_a_name) => {
            words(text)
        }
        Value::String(text) => {
            time(text).or_else(|| amount(text).filter(|_| is_money(key))).unwrap_or_else(|| text.clone())
        }
        Value::Array(items) => items.iter().map(|item| cell(key, item)).collect::<Vec<_>>().join(", "),
        Value::Object(fields) => fields
            .iter()
            .map(|(key, value)| format!("{}: {}", words(key), cell(key, value)))
            .collect::<Vec<_>>()
            .join("; "),
        Value::Number(number) => number.to_string(),
    }
}

/// By its name alone, since text such as a version 2024.10 looks the same.
fn is_money(key: &str) -> bool {
    const WORDS: [&str; 9] = ["amount", "balance", "cost", "fee", "margin", "price", "rate", "total", "volume"];
    words(key).to_lowercase().split(' ').any(|word| WORDS.contains(&word))
}

fn is_of_a_name(byte: u8) -> bool {
    byte.is_ascii_lowercase() || byte == b'_'
}

fn time(text: &str) -> Option<String> {
    match (text.get(4..5)?, text.len()) {
        ("-", 10) => Some(text.parse::<Date>().ok()?.strftime("%-d %b %Y").to_string()),
        ("-", _) => Some(text.parse::<Timestamp>().ok()?.strftime("%-d %b %Y, %H:%M UTC").to_string()),
        _ => None,
    }
}

/// The API gives money as text with two decimals.
fn amount(text: &str) -> Option<String> {
    let (whole, cents) = text.split_once('.')?;
    let (sign, digits) = whole.split_at(usize::from(whole.starts_with('-')));
    let is_amount = cents.len() == 2
        && !digits.starts_with('0')
        && digits.bytes().chain(cents.bytes()).all(|byte| byte.is_ascii_digit());
    is_amount.then(|| {
        let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
        format!("{sign}{}.{cents}", groups.join(","))
    })
}
