//! Workbooks as programs write them, and rates.

use std::io::{Cursor, Write};

use rowfence::lending::report::{self, Record, Spelling};

use super::*;

/// A workbook with the columns Loan Number, Amount, Closing Date and Notes, and these cells in each row.
fn read(settings: &str, rows: &[&str]) -> Result<Vec<Record>, String> {
    let link = |kind: &str, target: &str| {
        let kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
        format!(r#"<Relationships><Relationship Id="a" Type="{kinds}/{kind}" Target="{target}"/></Relationships>"#)
    };
    let header = ["Loan Number", "Amount", "Closing Date", "Notes"]
        .map(|name| format!(r#"<c t="inlineStr"><is><t>{name}</t></is></c>"#));
    let rows = format!("<row>{}</row><row>{}</row>", header.concat(), rows.join("</row><row>"));
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, text) in [
        ("xl/worksheets/a.xml", format!("<worksheet><sheetData>{rows}</sheetData></worksheet>")),
        ("_rels/.rels", link("officeDocument", "xl/workbook.xml")),
        ("xl/_rels/workbook.xml.rels", link("worksheet", "worksheets/a.xml")),
        ("xl/workbook.xml", format!(r#"<workbook>{settings}<sheets><sheet name="A" r:id="a"/></sheets></workbook>"#)),
    ] {
        archive.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(text.as_bytes()).unwrap();
    }
    let (bytes, mut records) = (archive.finish().unwrap().into_inner(), Vec::new());
    report::read(&bytes, Spelling::default(), |record| records.push(record)).map_err(|problem| problem.detail)?;
    Ok(records)
}

const STALE: &str = r#"<calcPr fullCalcOnLoad="1"/>"#;
const NUMBER: &str = "<c><v>7</v></c>";

#[test]
fn a_formula_that_was_never_calculated_is_refused_where_it_counts() {
    let amount = |settings, cell: &str| {
        read(settings, &[&format!("{NUMBER}{cell}")]).map(|mut records| records.remove(0).amount)
    };
    for (settings, cell) in [
        (STALE, "<c><f>1+1</f><v>0</v></c>"),
        (STALE, r#"<c t="str"><f>1+1</f><v></v></c>"#),
        ("", "<c><f>1+1</f><v/></c>"),
        (r#"<calcPr calcMode="manual" calcOnSave="0"/>"#, "<c><f>1+1</f><v>0</v></c>"),
        ("", r#"<c><f t="shared" si="0"/></c>"#),
    ] {
        let said = amount(settings, cell).unwrap_err();
        assert!(said.starts_with("Row 2, column Amount: the formula in B2 was never calculated"), "{said}");
    }
    for (settings, cell, expected) in [
        ("", "<c><f>1-1</f><v>0</v></c>", Some("0")),
        ("", r#"<c t="str"><f>""</f><v></v></c>"#, None),
        (STALE, "<c><f>1+1</f><v>2</v></c>", Some("2")),
        (STALE, "<c><v>0</v></c><c/><c><f>1+1</f><v>0</v></c>", Some("0")),
    ] {
        assert_eq!(amount(settings, cell).unwrap().as_deref(), expected, "{cell}");
    }
    let (formula, total) = ("<c><f>B2</f><v>0</v></c>", r#"<c t="str"><v>Total</v></c>"#);
    let (unused, summed) = (format!("<c/>{formula}"), format!("{total}{formula}"));
    assert_eq!(read(STALE, &[NUMBER, &unused, &unused, &summed]).unwrap().len(), 1);
    assert!(read(STALE, &[NUMBER, formula]).unwrap_err().contains("A3 was never calculated"));

    let array = r#"<c r="A2"><f t="array" ref="A2:B2">X</f><v>7</v></c><c r="B2"><v>ZERO</v></c>"#;
    assert!(read(STALE, &[&array.replace("ZERO", "0")]).unwrap_err().contains("B2 was never calculated"));
    assert_eq!(
        read(STALE, &[&array.replace("ZERO", "5"), r#"<c r="A3"><v>8</v></c><c r="B3"><v>0</v></c>"#]).unwrap().len(),
        2
    );

    let mut written = rust_xlsxwriter::Workbook::new();
    let sheet = written.add_worksheet().write_row(0, 0, ["Loan Number", "Amount"]).unwrap();
    sheet.write(1, 0, "7").unwrap().write_formula(1, 1, "=3*100000").unwrap();
    assert!(
        report::read(&written.save_to_buffer().unwrap(), Spelling::default(), drop).unwrap_err().detail.contains("B2")
    );
}

#[test]
fn a_date_counts_from_its_workbooks_epoch_and_not_available_is_empty() {
    for (settings, number) in
        [("", "47514"), (r#"<workbookPr date1904="1"/>"#, "46052.5"), (r#"<workbookPr date1904="true"/>"#, "20300131")]
    {
        let record =
            read(settings, &[&format!(r#"{NUMBER}<c t="e"><v>#N/A</v></c><c><v>{number}</v></c>"#)]).unwrap().remove(0);
        assert_eq!((record.amount, record.closing_date.as_deref()), (None, Some("2030-01-31")));
    }
    assert!(read("", &[&format!(r#"{NUMBER}<c t="e"><v>#DIV/0!</v></c>"#)]).unwrap_err().contains("#DIV/0!"));
}

#[tokio::test]
async fn the_column_or_a_parameter_says_what_a_small_rate_is() {
    let world = World::new().await;
    for (rates, parameter, expected) in [
        (["0.2", "4.25", "6.5"], "", Ok(["0.20000", "4.25000", "6.50000"])),
        (["0.2", "4.25E-2", "5%"], "&rates=fraction", Ok(["20.00000", "4.25000", "5.00000"])),
        (["0.2", "0.0425", "0"], "&rates=percent", Ok(["0.20000", "0.04250", "0.00000"])),
        (["0.2", "0.1", "5%"], "", Err("rates=percent or rates=fraction")),
        (["0.05", "0.06", "1"], "", Err("Row 2, column Rate")),
        (["6.5", "0.0425", "4"], "", Err("Row 3, column Rate")),
        (["0.04", "4.25", "0"], "&rates=fraction", Err("is not a fraction")),
    ] {
        let file = format!("Loan Number,Rate\nR1,{}\nR2,{}\nR3,{}", rates[0], rates[1], rates[2]);
        let reply = sync(&world, "active-pipeline", "officer_b", &format!("&force=true{parameter}"), file).await;
        match expected {
            Ok(expected) => assert_eq!(
                world
                    .http("officer_b")
                    .column(&format!("{LOANS}?loanNumber[in]=R1,R2,R3&sort=loanNumber"), "rate")
                    .await,
                expected
            ),
            Err(words) => reply.refused_naming(400, "invalid_file", words),
        }
    }
}
