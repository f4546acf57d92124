//! The API's names and values as people read them.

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

/// A state or another choice: `in_transit` gives "In transit". Other text, such as `AB-`, stays as it is.
pub fn choice(text: &str) -> String {
    if text.bytes().all(is_of_a_name) { words(text) } else { text.to_owned() }
}

/// A value whose type is not known, by its field's name. A whole number stays as it is,
/// since it may be a year or a code.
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

/// A date, or a time with an offset. None for any other text.
pub fn time(text: &str) -> Option<String> {
    match (text.get(4..5)?, text.len()) {
        ("-", 10) => Some(text.parse::<Date>().ok()?.strftime("%-d %b %Y").to_string()),
        ("-", _) => Some(text.parse::<Timestamp>().ok()?.strftime("%-d %b %Y, %H:%M UTC").to_string()),
        _ => None,
    }
}

/// The API gives money as text with two decimals.
fn amount(text: &str) -> Option<String> {
    let (whole, cents) = text.split_once('.')?;
    let digits = whole.strip_prefix('-').unwrap_or(whole);
    let is_amount = cents.len() == 2
        && !digits.starts_with('0')
        && digits.bytes().chain(cents.bytes()).all(|byte| byte.is_ascii_digit());
    is_amount.then(|| grouped(text))
}

/// A number with commas between its thousands. It is never rounded.
pub fn grouped(number: &str) -> String {
    let (sign, rest) = number.split_at(usize::from(number.starts_with('-')));
    let (digits, fraction) = rest.split_at(rest.find(|letter: char| !letter.is_ascii_digit()).unwrap_or(rest.len()));
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    format!("{sign}{}{fraction}", groups.join(","))
}

/// A count of bytes, such as 1.5 MiB.
pub fn size(bytes: u64) -> String {
    match [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")].into_iter().find(|(bits, _)| bytes >> bits > 0) {
        Some((bits, unit)) => format!("{:.1} {unit}", bytes as f64 / (1_u64 << bits) as f64).replace(".0", ""),
        None if bytes == 1 => "1 byte".to_owned(),
        None => format!("{bytes} bytes"),
    }
}
