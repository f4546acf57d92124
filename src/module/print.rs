//! What the commands that report findings share.

use std::io::Write;
use std::process::ExitCode;

use clap::Args;
use serde::Serialize;

/// The `--json` flag.
#[derive(Args)]
pub struct Output {
    /// Print JSON.
    #[arg(long)]
    json: bool,
}

impl Output {
    /// Prints the result as JSON or for a person, and gives the exit code.
    pub fn finish(&self, result: &impl Serialize, for_people: &str, is_clean: bool) -> anyhow::Result<ExitCode> {
        let text = if self.json { serde_json::to_string_pretty(result)? } else { for_people.trim_end().to_owned() };
        match writeln!(std::io::stdout(), "{}", printable(&text)) {
            Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
            _ => Ok(if is_clean { ExitCode::SUCCESS } else { ExitCode::FAILURE }),
        }
    }
}

/// Names are users' text, and must not reach a terminal as escape sequences.
pub fn printable(text: &str) -> String {
    text.replace(|letter: char| letter.is_control() && letter != '\n', "\u{fffd}")
}

/// Rows under a heading, in aligned columns.
pub fn table<const N: usize>(heading: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = std::iter::once(heading.map(str::to_owned)).chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: Vec<_> =
            row.iter().zip(widths).map(|(cell, width)| format!("{:width$}", cell.replace('\n', " "))).collect();
        cells.join("  ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}
