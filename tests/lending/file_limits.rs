//! Each reader's limits, with no database. `scripts/soak --files` measures their memory.

use std::io::{Cursor, Write};

use rowfence::lending::mismo;
use rowfence::lending::report::{self, Spelling};
use zip::write::{SimpleFileOptions, ZipWriter};

/// How many records it has, or else the words of its refusal.
fn read(bytes: impl AsRef<[u8]>) -> Result<usize, String> {
    let mut count = 0;
    report::read(bytes.as_ref(), Spelling::default(), |_| count += 1).map(|_| count).map_err(|problem| problem.detail)
}

#[track_caller]
fn assert_refused(bytes: impl AsRef<[u8]>, words: &str) {
    let said = read(bytes).unwrap_err();
    assert!(said.contains(words) && said.len() < 400, "expected `{words}`, and got `{said:.400}`");
}

/// Its header is Loan Number, Borrower and Notes. `more` adds parts, or replaces them.
fn workbook(rows: &str, more: &[(&str, &str)]) -> Vec<u8> {
    let kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let link = |kind, target| {
        format!(r#"<Relationships><Relationship Id="a" Type="{kinds}/{kind}" Target="{target}"/></Relationships>"#)
    };
    let header = row(&["Loan Number", "Borrower", "Notes"]);
    let mut parts = std::collections::BTreeMap::from([
        ("_rels/.rels", link("officeDocument", "xl/workbook.xml")),
        ("xl/_rels/workbook.xml.rels", link("worksheet", "a.xml")),
        ("xl/workbook.xml", r#"<workbook><sheets><sheet name="A" r:id="a"/></sheets></workbook>"#.to_owned()),
        ("xl/a.xml", format!("<worksheet><sheetData>{header}{rows}</sheetData></worksheet>")),
    ]);
    parts.extend(more.iter().map(|(name, text)| (*name, (*text).to_owned())));
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, text) in parts {
        zip.start_file(name, SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored)).unwrap();
        zip.write_all(text.as_bytes()).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

/// `#` stands for the first shared string.
fn row(cells: &[&str]) -> String {
    let cell = |text: &&str| match *text {
        "#" => r#"<c t="s"><v>0</v></c>"#.to_owned(),
        _ => format!(r#"<c t="inlineStr"><is><t>{text}</t></is></c>"#),
    };
    format!("<row>{}</row>", cells.iter().map(cell).collect::<String>())
}

#[test]
fn text_is_refused_at_the_first_limit_that_it_passes() {
    let (cell, over) = ("x".repeat(128 << 10), "x".repeat((128 << 10) + 1));
    let header = format!("Loan Number,Borrower,Notes{}", ",".repeat(1997));
    assert_eq!(read(format!("{header}\n1,Ann,{cell}")), Ok(1));
    assert_eq!(read(format!("{header}\n1,Ann{}", "\r\n".repeat(1_100_000))), Ok(1));
    assert_refused(format!("{header}\n\n1,Ann,{over}"), "Row 3, column 3 is over the limit of 128 KiB for a cell");
    assert_refused(format!("{header}\n1,Ann{}", format!(",{cell}").repeat(8)), "Row 2 is over the limit of 1 MiB");
    assert_refused(format!("{header}\n1,\"Ann{}", "\n2,Bob".repeat(300_000)), "Row 2, column 2 is over the limit");
    assert_refused(format!("{header}\n1,{cell}"), "has more than 200 characters");
    assert_refused(format!("{header}\n1{}x", ",".repeat(2000)), "Row 2 has more than 2000 columns");
    assert_eq!(read(format!("Loan Number,Borrower{0}\n1,Ann{0}\n", ",".repeat(16_382))), Ok(1));
    assert_refused(",".repeat(3 << 20), "Row 1 has more than 2000 columns");

    assert_eq!(
        read(format!(r#"{{"meta": "{}", "results": 1, "data": [{{"loanNumber": 1}}]}}"#, cell.repeat(9))),
        Ok(1)
    );
    assert_eq!(read("{\"loanNumber\": 1, \"data\": []}\n{\"loanNumber\": 2}\n\u{1a}"), Ok(2));
    assert_refused(format!(r#"[{{"loanNumber": 1, "notes": "{over}"}}]"#), "Row 1, column notes is over the limit");
    assert_refused(format!(r#"[{{}}, {{"a": [{}0]}}]"#, "0,".repeat(1 << 20)), "Row 2 is over the limit of 1 MiB");
    assert_refused(format!("[{}{{}}]", "{},".repeat(500_000)), "more than 500000 rows");
    assert_refused((0..10).map(|n| format!("{{\"{n}{cell}\": 1}}\n")).collect::<String>(), "or 1 MiB of them");
    assert_refused(r#"{"rows": [], "data": []}"#, "array of rows");
}

#[test]
fn a_line_end_or_a_character_that_two_blocks_share_reads_as_one() {
    for end in ["\r\n", "\r\r\n", "\r"] {
        // With rows of an odd length, the blocks end at each place in a row.
        let rows: String =
            (100_000..140_000).map(|n| format!("{n},é€{}{end}", "x".repeat((end.len() + 1) % 2))).collect();
        assert_refused(format!("Loan Number,Borrower{end}{rows},Ann"), "Row 40002, column Loan Number");
    }
    let late = [b"\xef\xbb\xbfLoan Number\n", "1\n".repeat(50_000).as_bytes(), b"2\xff"].concat();
    assert_refused(late, "Line 50002, column 2: this is not UTF-8");
}

#[test]
fn a_workbook_is_refused_before_it_is_held() {
    let long = "x".repeat(32_000);
    let strings = format!("<sst><si><t>{long}</t></si></sst>");
    let shared = [("xl/sharedStrings.xml", strings.as_str())];
    assert_eq!(read(workbook(&row(&["1", "Ann", "#"]), &shared)), Ok(1));
    assert_refused(workbook(&row(&["1", "#"]).repeat(30_000), &shared), "Row 2, column Borrower");
    assert_refused(workbook(&row(&["1", "Ann", "#"]).repeat(30_000), &shared), "unpacks to more than 400 MiB");
    assert_refused(workbook(&row(&["#"; 40]), &shared), "Row 2 is over the limit of 1 MiB");

    let runs = format!("<r><t>{long}</t></r>").repeat(5);
    assert_refused(workbook(&row(&[&long.repeat(100)]).replace("<c ", r#"<c r="A2" "#), &[]), "The cell A2 is over");
    assert_refused(workbook(&format!("<row><c><is>{runs}</is></c></row>"), &[]), "128 KiB for a cell");
    assert_refused(workbook(&format!(r#"<row a="{}"/>"#, long.repeat(40)), &[]), "a tag or a text over the limit");
    assert_refused(workbook(&"<a>".repeat(200), &[]), "nested more than 100");
    let copied = format!(
        r#"<styleSheet><numFmts><numFmt numFmtId="200" formatCode="{long}"/></numFmts><cellXfs>{}</cellXfs></styleSheet>"#,
        r#"<xf numFmtId="200"/>"#.repeat(30_000)
    );
    assert_refused(workbook("", &[("xl/styles.xml", &copied)]), "128 MiB for shared strings, styles and names");
    let names: Vec<_> = (0..1000).map(|n| n.to_string()).collect();
    assert_refused(workbook("", &names.iter().map(|name| (&**name, "")).collect::<Vec<_>>()), "more than 1000 parts");

    let remarks = format!("<!--{}-->", long.repeat(28)).repeat(80);
    let named =
        format!("<workbook><definedNames><definedName name='a'>{remarks}</definedName></definedNames></workbook>");
    assert_refused(workbook("", &[("xl/workbook.xml", &named)]), "128 MiB for shared strings, styles and names");
    assert_refused(workbook(&format!("<{long}/>"), &[]), "a tag's name is over the limit");

    let far = r#"<row><c r="XFD2"><v>1</v></c></row>"#;
    assert_refused(workbook(far, &[]), "Row 2 has more than 2000 columns");
    let link = |name| {
        format!(
            r#"<Relationship Id="{name}" Type="http://schemas.openxmlformats.org/officeDocument/2006/relationships/worksheet" Target="{name}.xml"/>"#
        )
    };
    let notes = [
        (
            "xl/workbook.xml",
            r#"<workbook><sheets><sheet name="A" r:id="a"/><sheet name="B" r:id="b"/></sheets></workbook>"#,
        ),
        ("xl/_rels/workbook.xml.rels", &format!("<Relationships>{}{}</Relationships>", link("a"), link("b"))),
        ("xl/b.xml", &format!("<worksheet><sheetData>{far}</sheetData></worksheet>")),
    ];
    assert_eq!(read(workbook(&row(&["1"]), &notes)), Ok(1));

    // A picture, or a part that no report needs, may hold anything.
    let (picture, other) = ("\0".repeat(3 << 20), format!("<DataMashup>{}</DataMashup>", long.repeat(100)));
    assert_eq!(read(workbook(&row(&["1"]), &[("xl/media/a.bmp", &picture), ("customXml/a.xml", &other)])), Ok(1));
}

#[test]
fn mismo_is_refused_before_it_is_parsed() {
    let attributes = |name: &str, count| (0..count).map(|n| format!(r#" {name}{n}="u""#)).collect::<String>();
    let file = |inside: &str| format!("<DEAL><LOANS><LOAN/></LOANS>{inside}</DEAL>");
    mismo::read(file(&format!("<A{}/><PDF>{}</PDF>", attributes("a", 100), "QUJD\r\n".repeat(500_000))).as_bytes())
        .unwrap();
    for (inside, words) in [
        (format!("<A{}/>", attributes("a", 40_000)), "an element with more than 100 attributes"),
        (format!("<A{}/>", attributes("a", 100)).repeat(2001), "more than 200000 attributes"),
        (format!("<A{}>", attributes("xmlns:n", 60)).repeat(2), "more than 100 namespace declarations"),
        ("<A/>".repeat(1_000_000), "more than 1000000 elements"),
    ] {
        let said = mismo::read(file(&inside).as_bytes()).unwrap_err().detail;
        assert!(said.contains(words), "{said}");
    }
}
