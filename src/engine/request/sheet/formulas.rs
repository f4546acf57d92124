//! Finds the formulas that were never calculated. A program that writes a workbook leaves a formula's value out,
//! or else writes 0 and asks for everything to be calculated when the file is opened.

use std::io::{BufReader, Read, Write};

use quick_xml::events::Event;

use super::package::broken;
use crate::engine::catalog::uploaded::UploadedFile;
use crate::error::Result;

/// The text that stands for such a formula. Unicode keeps it for a program's own use.
pub const MARK: &str = "\u{fdd0}";
/// Side by side.
const MAX_ARRAYS: usize = 100;

/// A formula's value, in the order of how surely it was never calculated.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd, Eq, Ord)]
pub enum Doubt {
    #[default]
    None,
    /// It is 0 or an empty text.
    Blank,
    Missing,
}

/// Follows the events of one part.
#[derive(Default)]
pub struct Formulas {
    /// Whether the workbook asks to be calculated when it is opened, or says that it was not when it was saved.
    pub asks_for_calculation: bool,
    pub worst: Doubt,
    is_formula: bool,
    is_text: bool,
    is_in_value: bool,
    cell: Doubt,
    /// The corners of each array formula that reaches this row. Only its first cell has the formula.
    arrays: Vec<(Place, Place)>,
}

/// A row and a column.
type Place = (u32, u32);

fn place_of(name: &str) -> Option<Place> {
    let (letters, row) =
        name.split_at(name.find(|letter: char| letter.is_ascii_digit()).filter(|length| *length <= 3)?);
    Some((row.parse().ok()?, letters.bytes().fold(0, |column, letter| 256 * column + u32::from(letter))))
}

impl Formulas {
    /// Gives a cell's doubt at its end.
    pub fn see(&mut self, event: &Event) -> Doubt {
        match event {
            Event::Start(element) => {
                let value = |name: &str| {
                    let mut attributes = element.attributes();
                    attributes.with_checks(false).flatten().find(|own| own.key.as_ref() == name).map(|own| own.value)
                };
                let has = |name: &str, values: &[&str]| value(name).is_some_and(|value| values.contains(&&*value));
                match element.local_name().as_ref() {
                    "calcPr" => {
                        self.asks_for_calculation = has("fullCalcOnLoad", &["1", "true"])
                            || has("calcMode", &["manual"]) && has("calcOnSave", &["0", "false"]);
                    }
                    "c" => {
                        (self.is_text, self.cell) = (has("t", &["str"]), Doubt::Missing);
                        let place = (!self.arrays.is_empty()).then(|| place_of(&value("r")?)).flatten();
                        self.arrays.retain(|(_, last)| place.is_none_or(|place| place.0 <= last.0));
                        let covers = |(first, last): &(Place, Place), (row, column): Place| {
                            row >= first.0 && (first.1..=last.1).contains(&column)
                        };
                        self.is_formula =
                            place.is_some_and(|place| self.arrays.iter().any(|range| covers(range, place)));
                    }
                    "f" => {
                        self.is_formula = true;
                        let range = value("ref").filter(|_| has("t", &["array"]) && self.arrays.len() < MAX_ARRAYS);
                        self.arrays.extend(range.and_then(|range| {
                            let (first, last) = range.split_once(':')?;
                            place_of(first).zip(place_of(last))
                        }));
                    }
                    "is" => self.cell = Doubt::None,
                    "v" => (self.is_in_value, self.cell) = (true, if self.is_text { Doubt::Blank } else { self.cell }),
                    _ => {}
                }
            }
            Event::Text(text) if self.is_in_value && self.cell != Doubt::None => {
                self.cell = if text.trim().parse() == Ok(0.0) { Doubt::Blank } else { Doubt::None };
            }
            Event::GeneralRef(_) | Event::CData(_) if self.is_in_value => self.cell = Doubt::None,
            Event::End(element) => {
                self.is_in_value = false;
                if element.local_name().as_ref() == "c" && self.is_formula {
                    self.worst = self.worst.max(self.cell);
                    return self.cell;
                }
            }
            _ => {}
        }
        Doubt::None
    }
}

/// Copies a sheet that has been checked, and gives each formula in at least this doubt the mark as its value. The
/// library tells either a cell's formula or its style, and takes the last value that a cell has.
pub fn copy_marked(sheet: impl Read, copy: impl Write, least: Doubt, file: &UploadedFile) -> Result<()> {
    let (mut xml, mut copy) =
        (quick_xml::Reader::from_reader(BufReader::new(sheet)), quick_xml::Writer::new(std::io::BufWriter::new(copy)));
    xml.config_mut().expand_empty_elements = true;
    let (mut formulas, mut buffer) = (Formulas::default(), Vec::new());
    loop {
        buffer.clear();
        let event = xml.read_event_into(&mut buffer).map_err(broken)?;
        if event == Event::Eof {
            return Ok(copy.get_mut().flush()?);
        } else if formulas.see(&event) >= least {
            write!(copy.get_mut(), "<is><t>{MARK}</t></is>")?;
        }
        copy.write_event(event)?;
        file.check_cancelled()?;
    }
}
