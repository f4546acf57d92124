//! Runs a module's file, and says where in it an error is.

use std::pin::pin;

use futures_util::TryStreamExt;
use tokio_postgres::error::ErrorPosition;
use tokio_postgres::{Client, SimpleQueryMessage};

use super::{SqlFile, SqlModule};

const MAX_QUOTED_CHARS: usize = 100;

/// Postgres gets the file whole. It reports a position for some errors only, so the statements
/// that finished are counted to find the one that failed.
pub(super) async fn run(client: &Client, module: &str, folder: &str, file: &SqlFile) -> anyhow::Result<()> {
    let mut finished = 0;
    let outcome: Result<(), tokio_postgres::Error> = async {
        let mut messages = pin!(client.simple_query_raw(&file.text).await?);
        while let Some(message) = messages.try_next().await? {
            finished += usize::from(matches!(message, SimpleQueryMessage::CommandComplete(_)));
        }
        Ok(())
    }
    .await;
    outcome.map_err(|error| {
        let offset = match error.as_db_error().and_then(|details| details.position()) {
            Some(ErrorPosition::Original(position)) => {
                let offsets = file.text.trim_end().char_indices().map(|(offset, _)| offset);
                offsets.take(*position as usize).last()
            }
            _ => statement_starts(&file.text).get(finished).copied(),
        };
        anyhow::Error::new(error).context(place(module, folder, file, offset))
    })
}

/// For a fault that shows only after the files have run: the last statement that has all of these words.
pub(super) fn find(modules: &[&SqlModule], words: &[&str]) -> Option<String> {
    let words: Vec<_> = words.iter().map(|word| word.to_lowercase()).collect();
    modules.iter().rev().find_map(|module| {
        module.definitions.iter().rev().find_map(|file| {
            let starts = statement_starts(&file.text);
            let ends = starts.iter().copied().skip(1).chain([file.text.len()]);
            let (start, _) = starts
                .iter()
                .zip(ends)
                .filter(|(start, end)| {
                    let statement = file.text[**start..*end].to_lowercase().replace('"', "");
                    let statement = statement.split_whitespace().collect::<Vec<_>>().join(" ");
                    words.iter().all(|word| statement.contains(word))
                })
                .last()?;
            Some(place(&module.name, "sql", file, Some(*start)))
        })
    })
}

fn place(module: &str, folder: &str, file: &SqlFile, offset: Option<usize>) -> String {
    let name = format!("module {module}, {folder}/{}", file.name);
    let Some(offset) = offset else { return name };
    let number = file.text[..offset].matches('\n').count();
    let line: String =
        file.text.lines().nth(number).unwrap_or_default().trim().chars().take(MAX_QUOTED_CHARS).collect();
    format!("{name}, line {} (`{line}`)", number + 1)
}

/// The byte at which each statement begins. It serves messages alone, and never decides what runs.
fn statement_starts(text: &str) -> Vec<usize> {
    let (mut starts, mut offset, mut is_inside) = (Vec::new(), 0, false);
    // A semicolon ends nothing in brackets, or between BEGIN ATOMIC and its END.
    let (mut brackets, mut blocks, mut previous) = (0_usize, 0_usize, "");
    while offset < text.len() {
        let token = next_token(&text[offset..]);
        let is = |word: &str| token.eq_ignore_ascii_case(word);
        if token == ";" {
            is_inside &= brackets + blocks > 0;
        } else if !(token.trim().is_empty() || token.starts_with("--") || token.starts_with("/*")) {
            starts.extend((!is_inside).then_some(offset));
            is_inside = true;
            brackets = (brackets + usize::from(is("("))).saturating_sub(usize::from(is(")")));
            let opens = is("atomic") && previous.eq_ignore_ascii_case("begin") || blocks > 0 && is("case");
            blocks = (blocks + usize::from(opens)).saturating_sub(usize::from(is("end")));
            previous = token;
        }
        offset += token.len();
    }
    starts
}

/// The comment, quoted text, word or single character that `text` starts with.
fn next_token(text: &str) -> &str {
    let is_word = |letter: char| letter.is_alphanumeric() || letter == '_';
    let through = |from: usize, end: &str| text[from..].find(end).map_or(text.len(), |at| from + at + end.len());
    let length = match text.as_bytes() {
        [b'-', b'-', ..] => through(2, "\n"),
        [b'/', b'*', ..] => {
            let mut length = through(2, "*/");
            while length < text.len() && text[..length].matches("/*").count() > text[..length].matches("*/").count() {
                length = through(length, "*/");
            }
            length
        }
        [b'\'' | b'"', ..] => through(1, &text[..1]),
        [b'e' | b'E', b'\'', ..] => {
            let mut length = through(2, "'");
            while length < text.len()
                && text[..length - 1].bytes().rev().take_while(|byte| *byte == b'\\').count() % 2 == 1
            {
                length = through(length, "'");
            }
            length
        }
        [b'$', ..] => match text[1..].find(|letter| !is_word(letter)) {
            Some(end) if text[1 + end..].starts_with('$') => through(end + 2, &text[..end + 2]),
            _ => 1,
        },
        _ if text.starts_with(is_word) => text.find(|letter| !is_word(letter) && letter != '$').unwrap_or(text.len()),
        _ => text.chars().next().map_or(0, char::len_utf8),
    };
    &text[..length]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_semicolon_ends_a_statement_only_outside_quotes_comments_and_blocks() {
        let statements = [
            "select ';', \"a;\", e'\\';', 'it''s;'",
            "create function f() returns int as $x$ begin; $$ ; $x$",
            "create function g() begin atomic select case when true then 1 end; select $1; end",
            "create rule r as on delete to t do (select 1; select 2)",
            "select 'é'",
        ];
        let text = statements.join(";; -- a; b\n /* c; /* d; */ e; */ ");
        let expected: Vec<_> = statements.iter().map(|statement| text.find(statement).unwrap()).collect();
        assert_eq!(statement_starts(&text), expected);
    }
}
