//! Finds a report's header among titles, and its records among blank rows, totals and notes.

use rowfence::sheet::{
    self, Cell, Layout, MAX_ROWS, MAX_ROWS_ABOVE_HEADER, Spool, Table as _, refusal, too_large, too_many_rows,
};
use rowfence::{Problem, Result};

/// Of the columns that are kept. Only a workbook can have more than the file's own size.
const MAX_KEPT_BYTES: usize = 100 << 20;
/// Far more than any kept column takes, even with spaces around its words.
const MAX_VALUE_BYTES: usize = 4096;
const COLUMNS: usize = 7;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Column {
    Number,
    Reference,
    Borrower,
    Amount,
    Rate,
    Status,
    ClosingDate,
}

impl Column {
    const AFTER_NUMBER: [Self; COLUMNS - 1] =
        [Self::Reference, Self::Borrower, Self::Amount, Self::Rate, Self::Status, Self::ClosingDate];

    /// In characters.
    pub fn max_length(self) -> usize {
        match self {
            Self::Borrower => 200,
            Self::Status => 100,
            _ => 50,
        }
    }
}

/// Each column's headings, as `fold` leaves them. Of two in one file, the earlier here wins.
const HEADINGS: [&[&str]; COLUMNS] = [
    &["loannumber", "loanid", "leadnumber", "leadid", "vendornumber", "number"],
    &["referencenumber", "refnumber", "reference", "ref"],
    &["borrower", "borrowername", "primaryborrower", "name"],
    &["amount", "loanamount", "amt", "loanamt"],
    &["rate", "noterate", "interestrate"],
    &["status", "loanstatus", "leadstatus"],
    &["closingdate", "closedate", "estimatedclosingdate", "estclosingdate", "closing"],
];

fn is_placeholder(cell: &Cell) -> bool {
    let words = ["-", "--", "–", "—", "n/a", "#n/a", "na", "null", "none", "nan", "tbd", "$ -", "$-"];
    matches!(cell, Cell::Text(text) if words.iter().any(|word| text.eq_ignore_ascii_case(word)))
}

/// A row's number, and its cells by `Column`.
pub type Record = (usize, [Option<Cell>; COLUMNS]);

/// What tells a record from a footer.
struct Outline {
    /// Its number has a digit and no space.
    is_plain: bool,
    /// Its number is that of the records before it.
    is_count: bool,
    /// It has nothing but its number.
    is_alone: bool,
    is_described: bool,
    has_borrower: bool,
}

#[derive(Default)]
pub struct Table {
    spool: Spool<Record>,
    /// One for each record.
    outlines: Vec<Outline>,
    kept_bytes: usize,
    /// Each column's place in a row, and its heading as the file spells it.
    header: [Option<(usize, String)>; COLUMNS],
    /// A row of figures with no number. It is a total if no record follows it.
    unlabelled: Option<usize>,
    pub has_loan_numbers: bool,
    pub has_lead_numbers: bool,
    /// Whether a number that stands for a date counts its days from 1904.
    pub counts_from_1904: bool,
}

pub struct Columns {
    /// Whether the number's column is a lead's, in a file that has a loan's too.
    pub by_lead: bool,
}

impl Layout for Columns {
    type Table = Table;

    /// None unless this row names the number's column.
    fn with_header(&self, row: usize, cells: &[Option<Cell>]) -> Result<Option<Table>> {
        let headings: Vec<_> =
            cells.iter().map(|cell| cell.as_ref().and_then(|cell| cell.text().ok()).unwrap_or_default()).collect();
        let mut folded: Vec<_> = headings.iter().map(|heading| fold(heading)).collect();
        let is_of = |kind: &str, heading: &str| matches!(heading.strip_prefix(kind), Some("number" | "id"));
        folded.iter_mut().filter(|heading| self.by_lead && is_of("loan", heading)).for_each(String::clear);
        let has = |kind| folded.iter().any(|heading| is_of(kind, heading));
        let mut table = Table { has_loan_numbers: has("loan"), has_lead_numbers: has("lead"), ..Table::default() };
        for (slot, names) in table.header.iter_mut().zip(HEADINGS) {
            let Some(name) = names.iter().find(|name| folded.iter().any(|heading| heading == *name)) else {
                if names == HEADINGS[0] {
                    return Ok(None);
                }
                continue;
            };
            let mut places = (0..folded.len()).filter(|place| folded[*place] == *name);
            *slot = places.next().map(|place| (place, headings[place].chars().take(60).collect()));
            if let Some(again) = places.next() {
                return Err(refusal(format!(
                    "Row {row} has the column \"{:.60}\" twice. Remove one.",
                    headings[again]
                )));
            }
        }
        if let Some((_, heading)) = &table.header[Column::Amount as usize]
            && ["000", "thousand", "million", "k)", "m)"].iter().any(|scale| heading.to_lowercase().contains(scale))
        {
            return Err(table.fault(
                row,
                Column::Amount,
                "amounts must be whole sums, and not in thousands or millions",
            ));
        }
        Ok(Some(table))
    }

    fn empty(&self) -> Table {
        Table::default()
    }

    fn no_header(&self, is_json: bool) -> Problem {
        refusal(match is_json {
            true => "Row 1 has no loanNumber or leadNumber.".to_owned(),
            false => format!(
                "The file has no header: none of its first {MAX_ROWS_ABOVE_HEADER} rows has a column Loan Number or Lead Number."
            ),
        })
    }

    fn array_names(&self) -> Vec<&str> {
        vec!["loans", "leads"]
    }
}

impl sheet::Table for Table {
    fn columns_found(&self) -> usize {
        self.header.iter().flatten().count()
    }

    fn keeps(&self, place: usize) -> bool {
        self.header.iter().flatten().any(|(own, _)| *own == place)
    }

    fn add(&mut self, row: usize, cells: &mut [Option<Cell>]) -> Result<()> {
        let cell = |column: Column| cells.get(self.header[column as usize].as_ref()?.0)?.as_ref();
        let has = |column: Column| cell(column).is_some_and(|cell| !is_placeholder(cell));
        // A template has its formulas in the rows that are still empty.
        let is_content = |cell: &&Cell| !matches!(cell, Cell::Uncalculated(_));
        let first = cells.iter().flatten().find(is_content).or(cell(Column::Number));
        let Some(first) = first else { return Ok(()) };
        let number = cell(Column::Number).and_then(|cell| cell.text().ok()).unwrap_or_default();

        let is_repeated_header = HEADINGS[0].contains(&fold(&number).as_str());
        let is_rule = number.starts_with("```") || number.len() > 1 && !number.contains(char::is_alphanumeric);
        let is_alone = cells.iter().flatten().count() == 1;
        let is_note = is_alone && !has(Column::Borrower) && is_prose(&first.text().unwrap_or_default());
        let is_summary = match cell(Column::Number) {
            Some(cell) => {
                is_total(cell)
                    || mentions_total(&number) && !has(Column::Borrower)
                    || is_total(first) && !has(Column::Status) && !has(Column::Borrower)
            }
            None => cells.iter().flatten().any(is_total),
        };
        if is_repeated_header || is_rule || is_note || is_summary {
            return Ok(());
        }
        if let Some(earlier) = self.unlabelled {
            return Err(self.fault(earlier, Column::Number, "the number is missing"));
        }
        let names_a_record = [Column::Number, Column::Reference, Column::Borrower, Column::Status, Column::ClosingDate];
        if cell(Column::Number).is_none() && !names_a_record.into_iter().any(has) && !self.is_empty() {
            self.unlabelled = Some(row);
            return Ok(());
        }
        self.add_record(row, cells)
    }

    fn add_record(&mut self, row: usize, cells: &mut [Option<Cell>]) -> Result<()> {
        let record = self
            .header
            .each_ref()
            .map(|found| cells.get_mut(found.as_ref()?.0)?.take().filter(|cell| !is_placeholder(cell)));
        let Some(number) = &record[Column::Number as usize] else {
            return Err(self.fault(row, Column::Number, "the number is missing"));
        };
        // A long number is left for later, since it may be a footer.
        for column in Column::AFTER_NUMBER {
            if let Some(cell) = record[column as usize].as_ref().filter(|cell| cell.bytes() > MAX_VALUE_BYTES) {
                return Err(self.fault(
                    row,
                    column,
                    format!("{cell} has more than {} characters", column.max_length()),
                ));
            }
        }
        if let Cell::Uncalculated(_) = number {
            return Err(self.fault(
                row,
                Column::Number,
                format!("{number} {}", number.text().err().unwrap_or_default()),
            ));
        }
        self.kept_bytes += record.iter().flatten().map(Cell::bytes).sum::<usize>();
        if self.len() == MAX_ROWS {
            return Err(too_many_rows());
        } else if self.kept_bytes > MAX_KEPT_BYTES {
            return Err(too_large(format!("The report's values are over the limit of {} MiB.", MAX_KEPT_BYTES >> 20)));
        }

        let (number, has) = (number.text().unwrap_or_default(), |column: Column| record[column as usize].is_some());
        self.outlines.push(Outline {
            is_plain: number.contains(|letter: char| letter.is_ascii_digit()) && !number.contains(' '),
            is_count: number == self.len().to_string(),
            is_alone: !Column::AFTER_NUMBER.into_iter().any(has),
            is_described: [Column::Reference, Column::Borrower, Column::Status].into_iter().any(has),
            has_borrower: has(Column::Borrower),
        });
        Ok(self.spool.push(&(row, record))?)
    }

    fn len(&self) -> usize {
        self.outlines.len()
    }
}

impl Table {
    /// Ends the adding, and drops footers, by comparing each row's loan or lead number with the format of the
    /// others. A lone mismatch in the last rows is a footer. Elsewhere it could be a heading or a loan.
    pub fn finish(&mut self) -> Result<()> {
        self.spool.flush()?;
        if let [records @ .., last] = &self.outlines[..]
            && last.is_count
            && !last.is_described
            && records.iter().all(|record| record.is_described)
        {
            self.outlines.pop();
        }
        if self.outlines.iter().filter(|row| row.is_plain).count() * 2 < self.len() {
            return Ok(());
        }
        let has_more_columns = self.columns_found() > 1;
        while self.outlines.pop_if(|row| has_more_columns && !row.is_plain && row.is_alone).is_some() {}
        let odd = self.outlines.iter().position(|row| !row.is_plain && !row.has_borrower);
        match odd.and_then(|place| self.records().nth(place)).transpose()? {
            Some((row, [Some(number), ..])) => Err(self.fault(
                row,
                Column::Number,
                format!("{number} is unlike the other numbers, and has no borrower"),
            )),
            _ => Ok(()),
        }
    }

    /// They can be read after `finish`, by one iterator at a time.
    pub fn records(&self) -> impl Iterator<Item = std::io::Result<Record>> {
        self.spool.records().take(self.len())
    }

    /// A column's cells. It ends at a failure to read, which `records` then reports.
    pub fn cells(&self, column: Column) -> impl Iterator<Item = Cell> {
        let records = self.records().take(if self.header[column as usize].is_some() { usize::MAX } else { 0 });
        records.map_while(Result::ok).filter_map(move |(_, mut cells)| cells[column as usize].take())
    }

    pub fn texts(&self, column: Column) -> impl Iterator<Item = Box<str>> {
        self.cells(column).filter_map(|cell| if let Cell::Text(text) = cell { Some(text) } else { None })
    }

    pub fn fault(&self, row: usize, column: Column, fault: impl std::fmt::Display) -> Problem {
        let heading = self.header[column as usize].as_ref().map_or("", |(_, heading)| heading);
        refusal(format!("Row {row}, column {heading}: {fault}.")).at(heading)
    }
}

/// `Loan No.`, `loan_number` and `Loan #` are all `loannumber`. A unit in brackets is left out.
fn fold(heading: &str) -> String {
    let heading = heading.split(['(', '[']).next().unwrap_or_default().to_lowercase().replace('#', " number");
    let words = heading.split(|letter: char| !letter.is_alphanumeric());
    words.map(|word| if matches!(word, "no" | "num" | "nbr" | "nr") { "number" } else { word }).collect()
}

/// `Total`, `Grand total:`, `Totals (12 loans)` or `12 records`, and not `Total Homes LLC` or `TOTAL-7`.
fn is_total(cell: &Cell) -> bool {
    let Cell::Text(text) = cell else { return false };
    let text = text.to_lowercase();
    let words: Vec<_> = text
        .split(|letter: char| letter.is_whitespace() || ":(),*".contains(letter))
        .filter(|word| !word.is_empty())
        .collect();
    let is_label = |word: &&str| {
        matches!(
            word.trim_end_matches('s'),
            "total" | "subtotal" | "sum" | "count" | "average" | "row" | "record" | "loan" | "lead"
        )
    };
    let is_filler = |word: &&str| {
        matches!(*word, "grand" | "report" | "sub" | "of" | "all") || word.bytes().all(|byte| byte.is_ascii_digit())
    };
    let is_numbered = matches!(words[..], ["loan" | "lead" | "record", _]);
    words.iter().any(is_label) && words.iter().all(|word| is_label(word) || is_filler(word)) && !is_numbered
}

fn mentions_total(text: &str) -> bool {
    text.to_lowercase().split([' ', ':']).any(|word| matches!(word.trim_end_matches('s'), "total" | "subtotal"))
}

/// A footer such as `Generated on 5 May` or `# end`. A number has no such sentence in it.
fn is_prose(text: &str) -> bool {
    let words = text.split_whitespace().filter(|word| word.chars().filter(|letter| letter.is_alphabetic()).count() > 1);
    text.starts_with("# ") || text.contains(": ") || words.count() >= 2 && text.split_whitespace().count() >= 3
}
