use super::*;

const FILE: &str = include_str!("../fixtures/lending/loan.xml");

async fn import(world: &World, file: impl Into<reqwest::Body>) -> Reply {
    world.http("officer_b").send("POST", "/lending/loans/import", file).await
}

#[tokio::test]
async fn the_subject_loan_is_imported_for_the_importer_without_a_tax_id() {
    let world = World::new().await;
    let reply = import(&world, FILE).await;
    let loan = reply.is(201);
    let fields = [
        "loanNumber",
        "referenceNumber",
        "amount",
        "rate",
        "purpose",
        "borrowerName",
        "propertyStreet",
        "propertyPostalCode",
    ];
    assert_eq!(
        fields.map(|field| text(&loan[field])),
        ["0009001", "AG-5", "315000.00", "6.25000", "purchase", "Zoë Brandt", "9 Pine & Birch Lane", "05501"]
    );
    assert_eq!(
        (&loan["borrowers"][0]["taxIdLast4"], &loan["borrowers"][1]["name"]),
        (&json!("4321"), &json!("Kai Brandt"))
    );
    assert_eq!(world.root.run("select from core.audit_contents c where c::text ~ '900-?55-?4321'").await, 0);
    world.http("officer_a").get(reply.header("location")).await.refused(404, "not_found");

    let hidden = super::loan(&world, "officer_a", "0001001").await;
    let before = world.http("officer_a").get(&hidden).await.is(200);
    assert_ne!(import(&world, FILE.replace("0009001", "0001001")).await.is(201)["id"], before["id"]);
    assert_eq!(world.http("officer_a").get(&hidden).await.is(200), before);
    world.http("officer_b").get(&hidden).await.refused(404, "not_found");
}

#[test]
fn a_prefix_or_an_encoding_changes_nothing() {
    let read = |bytes: &[u8]| rowfence::lending::mismo::read(bytes).unwrap();
    let prefixed = FILE.replace('<', "<m:").replace("<m:/", "</m:").replace("<m:?", "<?").replace("xmlns=", "xmlns:m=");
    let marked = format!("\u{feff}{}", FILE.replace("UTF-8", "UTF-16"));
    let latin = encoding_rs::WINDOWS_1252.encode(&FILE.replace("UTF-8", "ISO-8859-1")).0.into_owned();
    for file in [
        prefixed.into(),
        format!("\u{feff}\r\n{FILE}").into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(FILE, u16::to_be_bytes),
        latin,
    ] {
        assert_eq!(read(&file), read(FILE.as_bytes()));
    }
    let with_states = FILE.replace("<LOANS>", "<LOANS><LOAN LoanRoleType='SubjectLoan'><LOAN_STATE/></LOAN>");
    assert_eq!(read(with_states.as_bytes()), read(FILE.as_bytes()));
    assert_eq!(read(b"<MESSAGE><DEAL><LOANS><LOAN/></LOANS></DEAL></MESSAGE>")["borrowers"], json!([]));
}

#[tokio::test]
async fn a_file_is_read_as_its_label_says_or_refused_with_the_place() {
    let world = World::new().await;
    let name_in = |bytes: &[u8]| rowfence::lending::mismo::read(bytes).map(|loan| loan["borrowers"][0]["name"].clone());
    let loan = "<MESSAGE><DEAL><LOANS><LOAN/></LOANS><PARTIES><PARTY><ROLES><ROLE><BORROWER/></ROLE></ROLES>\n\
                <INDIVIDUAL><NAME><FullName>Łukasz</FullName></NAME></INDIVIDUAL></PARTY></PARTIES></DEAL></MESSAGE>";
    let in_latin_2 = |text: &str| encoding_rs::ISO_8859_2.encode(text).0.into_owned();
    assert_eq!(name_in(&in_latin_2(&format!("<?xml version='1.0' encoding='ISO-8859-2'?>{loan}"))).unwrap(), "Łukasz");
    assert!(name_in(&in_latin_2(loan)).unwrap_err().detail.starts_with("Line 2, column 29: this is not UTF-8"));
    let stray = [loan.as_bytes(), b"<!-- \xff -->"].concat();
    assert!(name_in(&stray).unwrap_err().detail.contains("Line 2"));
    assert!(name_in(b"<?xml version='1.0' encoding='runes'?><a/>").unwrap_err().detail.contains("runes is unknown"));

    // The charset of the request comes before the file's own declaration.
    let sent_as =
        |charset: &str| world.http("officer_b").header("content-type", &format!("application/xml; charset={charset}"));
    let file = encoding_rs::WINDOWS_1252.encode(FILE).0.into_owned();
    sent_as("utf-8").send("POST", "/lending/loans/import", file.clone()).await.refused_naming(
        400,
        "invalid_file",
        "not UTF-8",
    );
    sent_as("windows-1252").send("POST", "/lending/loans/import", file).await.is(201);
}

#[tokio::test]
async fn a_bad_file_is_refused_by_its_cause() {
    let world = World::new().await;
    let before = book(&world, "officer_b").await;
    for (file, code, words) in [
        ("<MESSAGE/>".to_owned(), "no_loan", "no loan"),
        (FILE.replace("SubjectLoan", "HistoricalLoan"), "no_loan", "SubjectLoan"),
        (FILE.replace("<MESSAGE ", "<!DOCTYPE m [<!ENTITY e 'x'>]><MESSAGE "), "invalid_file", "DTD"),
        (FILE.replace("&amp;", "&e;"), "invalid_file", "entity"),
        (FILE[..900].to_owned(), "invalid_file", "well-formed"),
        (FILE.replace("315000.00", "lots"), "invalid_file", "Line 16: BaseLoanAmount"),
        ("<a b='/>'>".repeat(100_000), "invalid_file", "nested"),
        (String::new(), "invalid_file", "well-formed"),
    ] {
        import(&world, file).await.refused_naming(400, code, words);
    }
    import(&world, vec![b' '; (25 << 20) + 1]).await.refused_naming(413, "body_too_large", "25 MiB");
    assert_eq!(book(&world, "officer_b").await, before);
}

#[test]
fn a_unit_joins_the_street_and_a_construction_loan_is_one_whatever_its_purpose() {
    let read = |address: &str, loan: &str| {
        let file = format!(
            "<DEAL><SUBJECT_PROPERTY><ADDRESS>{address}</ADDRESS></SUBJECT_PROPERTY><LOANS><LOAN>{loan}\
             <TERMS_OF_LOAN><LoanPurposeType>Purchase</LoanPurposeType></TERMS_OF_LOAN></LOAN></LOANS></DEAL>"
        );
        rowfence::lending::mismo::read(file.as_bytes()).unwrap()
    };
    for (line, kind, unit, street) in [
        ("9 Elm St", "", "4B", "9 Elm St, Unit 4B"),
        ("9 Elm St", "Suite", "200", "9 Elm St, Suite 200"),
        ("9 Elm St", "", "Apt 4", "9 Elm St, Apt 4"),
        ("9 Elm St Apt. 4", "Apartment", "4", "9 Elm St Apt. 4"),
        ("9 Elm St #4", "", "4", "9 Elm St #4"),
        ("9 County Road 4", "", "4", "9 County Road 4, Unit 4"),
    ] {
        let address = format!(
            "<AddressLineText>{line}</AddressLineText><AddressUnitDesignatorType>{kind}</AddressUnitDesignatorType>\
             <AddressUnitIdentifier>{unit}</AddressUnitIdentifier>"
        );
        assert_eq!(read(&address, "")["property_street"], street);
    }
    for (mark, purpose) in [("true", "construction"), (" 1 ", "construction"), ("false", "purchase")] {
        let detail =
            format!("<LOAN_DETAIL><ConstructionLoanIndicator>{mark}</ConstructionLoanIndicator></LOAN_DETAIL>");
        assert_eq!(read("", &detail)["purpose"], purpose);
    }
}
