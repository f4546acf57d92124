//! Finds statements, brackets and operands in SQL as the modules write it.

use std::ops::Range;

pub type Span = Range<usize>;

/// The text with comments and the insides of quotes blanked, so that a search finds only code. A body between `$$`
/// counts as code.
pub fn masked(text: &str) -> String {
    let (bytes, mut mask, mut end) = (text.as_bytes(), String::new(), None);
    for (at, &byte) in bytes.iter().enumerate() {
        let was_open = end.is_some();
        match end {
            Some(closer) if closer == byte => end = None,
            None if byte == b'\'' => end = Some(byte),
            None if bytes[at..].starts_with(b"--") => end = Some(b'\n'),
            _ => {}
        }
        let is_hidden = end == Some(b'\n') || was_open && end.is_some() || !byte.is_ascii() || byte == b'\n';
        mask.push(if is_hidden { ' ' } else { char::from(byte) });
    }
    mask
}

pub fn statements(mask: &str) -> Vec<Span> {
    let (mut found, mut start) = (Vec::new(), 0);
    for (at, _) in mask.match_indices(';') {
        if mask[start..at].matches("$$").count().is_multiple_of(2) {
            found.push(at - mask[start..at].trim_start().len()..at);
            start = at + 1;
        }
    }
    found
}

/// Where `word` starts within the span.
pub fn places(mask: &str, span: &Span, word: &str) -> Vec<usize> {
    mask[span.clone()].match_indices(word).map(|(at, _)| span.start + at).collect()
}

/// What is between the first bracket from here on and its partner.
pub fn bracketed(mask: &str, from: usize) -> Span {
    let start = from + mask[from..].find('(').map_or(0, |at| at + 1);
    let mut depth = 1;
    let length = mask[start..].bytes().position(|byte| {
        depth += i32::from(byte == b'(') - i32::from(byte == b')');
        depth == 0
    });
    start..start + length.unwrap_or(0)
}

const BOUNDS: [&str; 19] = [
    " and ",
    " or ",
    " where ",
    " when ",
    " then",
    " on ",
    "if ",
    " offset ",
    " for ",
    " order by ",
    " limit ",
    " returning ",
    " group by ",
    " into ",
    " else ",
    " end",
    "select ",
    ",",
    ";",
];

/// The operand of AND or OR that the place is in.
pub fn operand(mask: &str, place: usize) -> Span {
    let step = |depth: &mut i32, at: usize, opener: u8, closer: u8| {
        *depth += i32::from(mask.as_bytes()[at] == opener) - i32::from(mask.as_bytes()[at] == closer);
        *depth
    };
    let mut depth = 0;
    let start = (1..=place).rev().find(|at| {
        depth == 0 && BOUNDS.iter().any(|word| mask[..*at].ends_with(word)) || step(&mut depth, at - 1, b')', b'(') < 0
    });
    depth = 0;
    let end = (place..mask.len()).find(|at| {
        depth == 0 && BOUNDS[..16].iter().chain(&BOUNDS[17..]).any(|word| mask[*at..].starts_with(word))
            || step(&mut depth, *at, b'(', b')') < 0
    });
    start.unwrap_or(0)..end.unwrap_or(mask.len())
}

/// Each operand of each AND within the span.
pub fn conjuncts(mask: &str, span: &Span) -> Vec<Span> {
    let sides = places(mask, span, " and ").into_iter().flat_map(|at| {
        let before = mask[..at].trim_end().len();
        [operand(mask, before).start..before, operand(mask, at + " and ".len())]
    });
    let mut found: Vec<_> = sides.filter(|side| !mask[side.clone()].contains("between")).collect();
    found.dedup_by_key(|side| side.start);
    found
}
