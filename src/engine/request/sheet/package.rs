//! Checks a workbook's parts as a stream, before the library that would hold them is given any.
//!
//! The parts that a table needs are copied, still compressed, into a zip of our own. So the library meets nothing
//! that was not checked, and pictures and the like are never unpacked.

use std::fs::File;
use std::io::{BufReader, BufWriter, Read, Seek};

use quick_xml::events::{BytesStart, Event};
use zip::write::SimpleFileOptions;
use zip::{ZipArchive, ZipWriter};

use super::formulas::{Doubt, Formulas, copy_marked};
use super::limits::{MAX_CELL_BYTES, MAX_ROW_BYTES, Metered, cell_too_long, too_large};
use super::refusal;
use crate::engine::catalog::uploaded::UploadedFile;
use crate::error::{Problem, Result};

pub const MAX_UNPACKED_BYTES: u64 = 400 << 20;
/// What shared strings, styles and names may take in memory.
const MAX_HELD_BYTES: usize = 128 << 20;
const MAX_PARTS: usize = 1000;
const MAX_DIRECTORY_BYTES: usize = 2 << 20;
const MAX_DEPTH: usize = 100;
const MAX_NAME_BYTES: usize = 1000;
/// The root elements of the parts that are needed.
const NEEDED: [&str; 5] = ["Relationships", "workbook", "sst", "styleSheet", "worksheet"];

/// The needed parts, as a zip in a temporary file.
pub fn checked_copy(file: &UploadedFile) -> Result<File> {
    let left = MAX_DIRECTORY_BYTES.into();
    let mut archive =
        ZipArchive::new(Metered { inner: file.open(), left: &left }).map_err(|error| match left.get() {
            0 => {
                broken(format!("its list of parts is missing, or over the limit of {} MiB", MAX_DIRECTORY_BYTES >> 20))
            }
            _ => broken(error),
        })?;
    left.set(usize::MAX);
    if archive.len() > MAX_PARTS {
        return Err(too_large(format!("The workbook has more than {MAX_PARTS} parts. Send it as CSV.")));
    }

    let (mut needed, mut cost, mut unpacked) = (Vec::new(), Cost::default(), 0);
    for index in 0..archive.len() {
        let part = archive.by_index(index).map_err(broken)?;
        let claimed = part.size();
        unpacked = claimed.saturating_add(unpacked);
        if unpacked > MAX_UNPACKED_BYTES {
            return Err(unpacks_too_far());
        }
        // An archive may lie about its sizes, so each part is unpacked as far as it claims, and a byte more.
        let mut part = part.take(claimed + 1);
        let mut formulas = Formulas::default();
        let is_needed = cost.scan(&mut part, &mut formulas, file);
        if part.limit() == 0 {
            return Err(broken("a part is larger than it claims"));
        }
        needed.extend(is_needed?.then_some((index, formulas)));
    }

    let is_stale = needed.iter().any(|(_, formulas)| formulas.asks_for_calculation);
    let least = if is_stale { Doubt::Blank } else { Doubt::Missing };
    let mut copy = ZipWriter::new(BufWriter::new(tempfile::tempfile()?));
    for (index, formulas) in needed {
        if formulas.worst < least {
            copy.raw_copy_file(archive.by_index_raw(index).map_err(broken)?).map_err(broken)?;
        } else {
            let sheet = archive.by_index(index).map_err(broken)?;
            let name = sheet.name().map_err(broken)?.into_owned();
            copy.start_file(name, SimpleFileOptions::default().compression_level(Some(1))).map_err(broken)?;
            copy_marked(sheet, &mut copy, least, file)?;
        }
    }
    let mut copy = copy.finish().map_err(Problem::internal)?.into_inner().map_err(Problem::internal)?;
    copy.rewind()?;
    Ok(copy)
}

pub fn unpacks_too_far() -> Problem {
    too_large(format!(
        "The workbook unpacks to more than {} MiB, counting a shared string for each cell that has it. Send it as CSV.",
        MAX_UNPACKED_BYTES >> 20
    ))
}

pub fn broken(cause: impl std::fmt::Display) -> Problem {
    refusal(format!("The file is not a whole XLSX workbook: {:.200}.", cause.to_string()))
}

/// An upper bound on the memory that the library will hold. It goes by elements and not by the names of parts, since
/// a workbook can give any part any job.
#[derive(Default)]
struct Cost {
    bytes: usize,
    /// Each style has a copy of its format and of its font's name.
    styles: Copies,
    /// Each sheet has a copy of its path.
    sheets: Copies,
}

#[derive(Default)]
struct Copies {
    count: usize,
    longest: usize,
}

/// An element whose text the library collects.
struct Collected {
    depth: usize,
    bytes: usize,
    /// How many times its text counts as held. A cell's is not held, and text in several runs has spare room.
    weight: usize,
}

impl Cost {
    /// Gives whether the part is needed. One that is not is left at its first element.
    fn scan(&mut self, part: impl Read, formulas: &mut Formulas, file: &UploadedFile) -> Result<bool> {
        let mut xml = quick_xml::Reader::from_reader(BufReader::new(part).take(0));
        xml.config_mut().expand_empty_elements = true;
        let (mut buffer, mut depth, mut is_needed, mut is_streamed) = (Vec::new(), 0, false, false);
        let (mut open, mut cell): (Vec<Collected>, _) = (Vec::new(), String::new());
        for step in 0_u64.. {
            buffer.clear();
            xml.get_mut().set_limit(MAX_ROW_BYTES as u64);
            let event = xml.read_event_into(&mut buffer);
            let is_cut = xml.get_ref().limit() == 0;
            if let Ok(event) = &event {
                formulas.see(event);
            }
            let text_bytes = match event {
                Ok(Event::Start(root)) if !is_needed && !NEEDED.contains(&root.local_name().as_ref()) => break,
                Ok(Event::Text(text)) if is_cut && is_needed && !open.is_empty() => text.len(),
                _ if is_cut && is_needed => {
                    let most = MAX_ROW_BYTES >> 20;
                    return Err(too_large(format!("The workbook has a tag or a text over the limit of {most} MiB.")));
                }
                Err(error) if is_needed || matches!(error, quick_xml::Error::Io(_)) => return Err(broken(error)),
                Ok(Event::Eof) | Err(_) => break,
                _ if is_cut => break,
                Ok(Event::Start(element)) => {
                    is_streamed |= !is_needed && matches!(element.local_name().as_ref(), "worksheet" | "sst");
                    (is_needed, depth) = (true, depth + 1);
                    if element.name().as_ref().len() > MAX_NAME_BYTES {
                        return Err(broken(format!("a tag's name is over the limit of {MAX_NAME_BYTES} bytes")));
                    } else if depth > MAX_DEPTH {
                        return Err(too_large(format!("The workbook is nested more than {MAX_DEPTH} elements deep.")));
                    }
                    self.count(&element, depth, &mut open, &mut cell);
                    0
                }
                Ok(Event::End(_)) => {
                    open.pop_if(|element| element.depth == depth);
                    depth = depth.saturating_sub(1);
                    0
                }
                Ok(Event::Text(text)) => text.len(),
                Ok(Event::CData(text)) => text.len(),
                Ok(Event::GeneralRef(_)) => 4,
                Ok(_) => 0,
            };
            // Of any other part the library may keep all that it reads, in a buffer with spare room.
            self.bytes += if is_needed && !is_streamed { 2 * buffer.len() } else { 0 };
            for element in &mut open {
                element.bytes += text_bytes;
                self.bytes += text_bytes * element.weight;
                if element.bytes > MAX_CELL_BYTES {
                    let place = if element.weight == 0 { format!("The cell {cell:.20}") } else { "A text".to_owned() };
                    return Err(cell_too_long(place.trim_end()));
                }
            }
            if step % 256 == 0 {
                file.check_cancelled()?;
                self.check()?;
            }
        }
        self.check().map(|()| is_needed)
    }

    fn count(&mut self, element: &BytesStart, depth: usize, open: &mut Vec<Collected>, cell: &mut String) {
        let mut collect = |weight| open.push(Collected { depth, bytes: 0, weight });
        self.bytes += match element.local_name().as_ref() {
            "c" => {
                collect(0);
                cell.clear();
                let place = element.attributes().with_checks(false).flatten().find(|found| found.key.as_ref() == "r");
                cell.push_str(place.as_ref().map_or("", |place| &place.value));
                0
            }
            "si" => {
                collect(1);
                56
            }
            "r" => {
                open.iter_mut().for_each(|element| element.weight = (2 * element.weight).min(2));
                0
            }
            "definedName" => {
                collect(2);
                128 + element.len()
            }
            "xf" => self.styles.add(512),
            "sheet" => self.sheets.add(256 + 3 * element.len()),
            "numFmt" | "name" => self.styles.note(element.len()),
            "Relationship" => self.sheets.note(element.len()),
            "font" | "fill" | "border" => 256,
            _ => 0,
        };
    }

    fn check(&self) -> Result<()> {
        let copies = [&self.styles, &self.sheets].map(|copies| copies.count.saturating_mul(2 * copies.longest));
        if copies.into_iter().fold(self.bytes, usize::saturating_add) <= MAX_HELD_BYTES
            && self.sheets.count <= MAX_PARTS
        {
            return Ok(());
        }
        Err(too_large(format!(
            "The workbook is over the limit of {MAX_PARTS} sheets, or of {} MiB for shared strings, styles and names. \
             Send it as CSV.",
            MAX_HELD_BYTES >> 20
        )))
    }
}

impl Copies {
    /// Counts one more copy, which takes `bytes` besides.
    fn add(&mut self, bytes: usize) -> usize {
        self.count += 1;
        bytes
    }

    /// Notes a text that may be copied, and gives what it takes itself.
    fn note(&mut self, length: usize) -> usize {
        self.longest = self.longest.max(length);
        192 + length
    }
}
