//! Reads the subject loan of a MISMO 3.x file. Elements are found by local name, under any prefix.

use std::io::{BufRead, Read};

use quick_xml::events::Event;
use roxmltree::{Document, Node, ParsingOptions};
use serde_json::{Value, json};

use rowfence::web::text::{self, Encoding, UTF_8};
use rowfence::{Problem, Result};
use rowfence::{Reader, UploadedFile};

const MAX_NODES: u32 = 1_000_000;
const MAX_DEPTH: usize = 100;
const MAX_ATTRIBUTES: usize = 200_000;
const MAX_ATTRIBUTES_EACH: usize = 100;
const MAX_NAMESPACES: usize = 100;
/// As UTF-8, which may be longer than the file.
const MAX_TEXT_BYTES: usize = 32 << 20;
/// Of one element's text, no more is read. Every value's own limit is lower.
const MAX_VALUE_LENGTH: usize = 1000;
const MAX_BORROWERS: usize = 100;
const DESIGNATORS: [&str; 10] = ["apartment", "apt", "building", "bldg", "floor", "lot", "no", "suite", "ste", "unit"];

pub const READER: Reader = Reader::new("mismo", |file| Ok(read(file)?.to_string()))
    .described("A MISMO 3.x file with one deal.", &["application/xml"])
    .max_bytes(25 << 20);

pub fn read(file: &UploadedFile) -> Result<Value> {
    let encoding = file.labelled_encoding()?.map_or_else(|| declared_encoding(file.open().fill_buf()?), Ok)?;
    let mut text = Vec::new();
    if file.open_text(encoding).take(MAX_TEXT_BYTES as u64 + 1).read_to_end(&mut text)? > MAX_TEXT_BYTES {
        return Err(refusal(format!("The file's text is over the limit of {} MiB.", MAX_TEXT_BYTES >> 20)));
    }
    let text = String::from_utf8(text).map_err(Problem::internal)?;
    let text = text.trim_start().trim_end_matches(|letter: char| letter.is_whitespace() || letter == '\u{1a}');
    check_structure(text)?;
    file.check_cancelled()?;
    let options = ParsingOptions { allow_dtd: false, nodes_limit: MAX_NODES, ..ParsingOptions::default() };
    let document = Document::parse_with_options(text, options).map_err(|error| match error {
        roxmltree::Error::DtdDetected => {
            refusal("The file has a DTD, which is refused with any entities that it declares.")
        }
        roxmltree::Error::NodesLimitReached => {
            refusal(format!("The file has more than {MAX_NODES} elements and texts."))
        }
        other => refusal(format!("The file is not well-formed XML: {:.200}.", other.to_string())),
    })?;
    let states = subject_loan(&document)?;
    let of_loan = |paths: &[&str]| states.iter().find_map(|state| leaf(*state, paths));
    let deal = states[0].ancestors().find(|node| node.has_tag_name("DEAL")).unwrap_or(document.root());
    let address = deal.descendants().filter(|node| node.has_tag_name("SUBJECT_PROPERTY"));
    let address = address
        .chain(all(deal, "COLLATERALS/COLLATERAL/PROPERTIES/PROPERTY"))
        .find_map(|node| all(node, "ADDRESS").pop());
    let of_property = |name, max_length| string(address.and_then(|address| leaf(address, &[name])), max_length);

    let identifiers: Vec<_> = states.iter().flat_map(|state| all(*state, "LOAN_IDENTIFIERS/LOAN_IDENTIFIER")).collect();
    let of_kind = |wanted: &[&str]| {
        let kind = |node: &Node| leaf(*node, &["LoanIdentifierType"]).map(words).unwrap_or_default();
        identifiers
            .iter()
            .filter(|node| wanted.contains(&&*kind(node)))
            .find_map(|node| leaf(*node, &["LoanIdentifier"]))
    };
    // MISMO 3.0 has an element for each kind of identifier, and no type.
    let by_element = identifiers.iter().find_map(|node| leaf(*node, &["LenderLoanIdentifier", "SellerLoanIdentifier"]));
    let number = of_kind(&["LenderLoan"]).or(by_element).or_else(|| of_kind(&["SellerLoan", ""]));
    let number_text = number.map(words);
    let reference = identifiers
        .iter()
        .filter_map(|node| leaf(*node, &["LoanIdentifier"]))
        .find(|other| Some(words(*other)) != number_text);
    let terms = |name: &str| of_loan(&[&format!("TERMS_OF_LOAN/{name}"), &format!("TERMS_OF_MORTGAGE/{name}")]);
    let amount = ["NoteAmount", "BaseLoanAmount", "LoanAmount"].into_iter().find_map(terms);
    let purpose = terms("LoanPurposeType").map(|purpose| match words(purpose).to_lowercase().as_str() {
        "purchase" => "purchase",
        "refinance" => "refinance",
        other if other.starts_with("construction") => "construction",
        _ => "other",
    });
    // MISMO 3 gives a construction loan the purpose Purchase or Refinance, and marks it apart.
    let is_construction = of_loan(&["LOAN_DETAIL/ConstructionLoanIndicator"])
        .is_some_and(|mark| matches!(&*words(mark).to_lowercase(), "true" | "1" | "y" | "yes"));

    Ok(json!({
        "loan_number": string(number, 50)?,
        "reference_number": string(reference, 50)?,
        "amount": decimal(amount, 12, 2)?,
        "rate": decimal(terms("NoteRatePercent"), 2, 5)?,
        "purpose": if is_construction { Some("construction") } else { purpose },
        "closing_date": date(of_loan(&[
            "CLOSING_INFORMATION/CLOSING_INFORMATION_DETAIL/ClosingDate",
            "CLOSING_INFORMATION/CLOSING_INFORMATION_DETAIL/LoanEstimatedClosingDate",
        ]))?,
        "property_street": address.map(street).transpose()?.flatten(),
        "property_city": of_property("CityName", 100)?,
        "property_state": of_property("StateCode", 50)?,
        "property_postal_code": of_property("PostalCode", 20)?,
        "borrowers": borrowers(deal)?,
    }))
}

/// An address's lines and its unit, as one line.
fn street(address: Node) -> Result<Option<String>> {
    let part = |name: &str| leaf(address, &[name]).map(words);
    let mut parts: Vec<_> = ["AddressLineText", "AddressAdditionalLineText"].into_iter().filter_map(part).collect();
    if let Some(unit) = part("AddressUnitIdentifier") {
        // Some systems repeat the unit at the end of a line, and some write "Apt 4" or "#4" as the unit itself.
        let ends_in_designator = |text: &str| {
            let word = text.trim_end_matches([' ', '.']).rsplit([' ', ',']).next().unwrap_or_default().to_lowercase();
            word.ends_with('#') || DESIGNATORS.contains(&&*word)
        };
        let is_designated = unit.starts_with('#') || unit.split(' ').next().is_some_and(ends_in_designator);
        let is_repeated = parts
            .iter()
            .filter_map(|line| line.strip_suffix(&unit))
            .any(|start| is_designated || ends_in_designator(start));
        let designator = part("AddressUnitDesignatorType").filter(|kind| kind != "Other").unwrap_or("Unit".to_owned());
        parts.extend((!is_repeated).then(|| if is_designated { unit } else { format!("{designator} {unit}") }));
    }
    match parts.join(", ") {
        street if street.chars().count() > 200 => {
            Err(fault(address, "has more than 200 characters in its AddressLineText and its unit"))
        }
        street => Ok(Some(street).filter(|street| !street.is_empty())),
    }
}

/// What the XML declaration says, or else UTF-8.
fn declared_encoding(bytes: &[u8]) -> Result<&'static Encoding> {
    let bytes = bytes.trim_ascii_start();
    let Ok(Event::Decl(declaration)) = quick_xml::Reader::from_reader(bytes).read_event() else {
        // A declaration in UTF-16 does not parse here, so the encoding is detected from the first bytes.
        return Ok(quick_xml::encoding::detect_encoding(bytes).map_or(UTF_8, |detected| detected.encoding()));
    };
    match declaration.encoding().and_then(Result::ok) {
        // A declaration that parsed as ASCII is not in UTF-16, whatever its label says.
        Some(label) => Ok(text::encoding_named(&label)?.output_encoding()),
        None => Ok(UTF_8),
    }
}

/// The parser recurses, and compares each attribute and namespace with the others, so all are counted before it runs.
fn check_structure(text: &str) -> Result<()> {
    // For each open element, the namespaces that it and its ancestors declare.
    let (mut open, mut all_attributes) = (Vec::new(), 0);
    let mut rest = text;
    while let Some((_, tag)) = rest.split_once('<') {
        let skipped =
            [("!--", "-->"), ("![CDATA[", "]]>"), ("?", "?>")].into_iter().find(|(start, _)| tag.starts_with(start));
        if let Some((start, end)) = skipped {
            rest = tag[start.len()..].split_once(end).map_or("", |(_, after)| after);
            continue;
        }
        let (mut quote, mut attributes) = (None, 0);
        let end = tag.find(|letter| {
            match quote {
                None if matches!(letter, '"' | '\'') => (quote, attributes) = (Some(letter), attributes + 1),
                Some(open) if open == letter => quote = None,
                _ => {}
            }
            letter == '>' && quote.is_none()
        });
        let (inside, after) = tag.split_at(end.unwrap_or(tag.len()));
        let namespaces = open.last().unwrap_or(&0) + inside.matches("xmlns").count();
        all_attributes += attributes;
        if inside.starts_with('/') {
            open.pop();
        } else if !inside.ends_with('/') {
            open.push(namespaces);
        }
        let limits = [
            (open.len(), MAX_DEPTH, "is nested more than", "elements deep"),
            (attributes, MAX_ATTRIBUTES_EACH, "has an element with more than", "attributes"),
            (namespaces, MAX_NAMESPACES, "has an element within more than", "namespace declarations"),
            (all_attributes, MAX_ATTRIBUTES, "has more than", "attributes"),
        ];
        if let Some((_, most, fault, what)) = limits.into_iter().find(|(count, most, ..)| count > most) {
            return Err(refusal(format!("The file {fault} {most} {what}.")));
        }
        rest = after;
    }
    Ok(())
}

/// A delivery file has the subject loan once for each of its states.
fn subject_loan<'a>(document: &'a Document) -> Result<Vec<Node<'a, 'a>>> {
    // A document set holds copies of the deal as it once was.
    let is_current = |loan: &Node| !loan.ancestors().any(|node| node.has_tag_name("DOCUMENT_SETS"));
    let every: Vec<_> = document
        .descendants()
        .filter(|node| node.has_tag_name("LOAN") && node.parent().is_some_and(|parent| parent.has_tag_name("LOANS")))
        .collect();
    let current: Vec<_> = every.iter().copied().filter(is_current).collect();
    let loans = if current.is_empty() { every } else { current };
    let with_role = |wanted: Option<&str>| -> Vec<_> {
        let role = |loan: &Node<'a, 'a>| {
            loan.attributes().find(|attribute| attribute.name() == "LoanRoleType").map(|role| role.value().trim())
        };
        loans.iter().copied().filter(|loan| role(loan) == wanted).collect()
    };
    match (&with_role(Some("SubjectLoan"))[..], &with_role(None)[..]) {
        _ if loans.is_empty() => {
            Err(Problem::bad_request("no_loan", "The file has no loan: a MISMO 3.x file has a LOAN element in LOANS."))
        }
        ([first, others @ ..], _) if others.iter().all(|other| other.parent() == first.parent()) => {
            Ok(with_role(Some("SubjectLoan")))
        }
        ([], [only]) => Ok(vec![*only]),
        ([], _) => {
            Err(Problem::bad_request("no_loan", "The file has no loan that is marked LoanRoleType=\"SubjectLoan\"."))
        }
        _ => Err(refusal("The file has the subject loans of several deals. Send one deal at a time.")),
    }
}

fn borrowers(deal: Node) -> Result<Vec<Value>> {
    let is_borrower = |party: &Node| {
        !all(*party, "ROLES/ROLE/BORROWER").is_empty()
            || all(*party, "ROLES/ROLE/ROLE_DETAIL/PartyRoleType").into_iter().any(|role| words(role) == "Borrower")
    };
    let parties = deal.descendants().filter(|node| node.has_tag_name("PARTIES"));
    let own = all(deal, "PARTIES").into_iter().chain(parties).next();
    let mut parties: Vec<_> = own.into_iter().flat_map(|own| all(own, "PARTY")).filter(is_borrower).collect();
    if parties.len() > MAX_BORROWERS {
        return Err(refusal(format!("The file has more than {MAX_BORROWERS} borrowers.")));
    }
    let class = "ROLES/ROLE/BORROWER/BORROWER_DETAIL/BorrowerClassificationType";
    parties.sort_by_key(|party| leaf(*party, &[class]).is_none_or(|class| words(class) != "Primary"));
    parties.into_iter().map(borrower).collect()
}

fn borrower(party: Node) -> Result<Value> {
    let parts = ["FirstName", "MiddleName", "LastName", "SuffixName"];
    let parts: Vec<_> =
        parts.iter().filter_map(|part| leaf(party, &[&format!("INDIVIDUAL/NAME/{part}")])).map(words).collect();
    let full = leaf(party, &["INDIVIDUAL/NAME/FullName", "LEGAL_ENTITY/LEGAL_ENTITY_DETAIL/FullName"]).map(words);
    let name = (!parts.is_empty()).then(|| parts.join(" ")).or(full).unwrap_or_else(|| "Unnamed borrower".to_owned());
    if name.chars().count() > 200 {
        return Err(fault(party, "has a name of more than 200 characters"));
    }
    let contact = |path: &str| leaf(party, &[&format!("INDIVIDUAL/CONTACT_POINTS/CONTACT_POINT/{path}")]);
    let tax_id = leaf(party, &["TAXPAYER_IDENTIFIERS/TAXPAYER_IDENTIFIER/TaxpayerIdentifierValue"])
        .map(words)
        .unwrap_or_default();
    let digits: String = tax_id.chars().filter(char::is_ascii_digit).collect();
    Ok(json!({
        "name": name,
        "email": string(contact("CONTACT_POINT_EMAIL/ContactPointEmailValue"), 254)?,
        "phone": string(contact("CONTACT_POINT_TELEPHONE/ContactPointTelephoneValue"), 50)?,
        "tax_id_last4": digits.len().checked_sub(4).map(|start| &digits[start..]),
    }))
}

/// The elements at a path of names below `from`.
fn all<'a>(from: Node<'a, 'a>, path: &str) -> Vec<Node<'a, 'a>> {
    path.split('/').fold(vec![from], |nodes, name| {
        nodes.iter().flat_map(Node::children).filter(|child| child.has_tag_name(name)).collect()
    })
}

/// The first element with text, at the first of these paths that has one.
fn leaf<'a>(from: Node<'a, 'a>, paths: &[&str]) -> Option<Node<'a, 'a>> {
    paths.iter().flat_map(|path| all(from, path)).find(|node| !words(*node).is_empty())
}

fn words(node: Node) -> String {
    let letters = node.children().filter(Node::is_text).filter_map(|child| child.text()).flat_map(str::chars);
    let mut was_space = false;
    let is_kept = |letter: &char| !(std::mem::replace(&mut was_space, letter.is_whitespace()) && was_space);
    let text: String = letters.filter(is_kept).take(MAX_VALUE_LENGTH).collect();
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

fn string(node: Option<Node>, max_length: usize) -> Result<Option<String>> {
    checked(node, &format!("has more than {max_length} characters"), |text| {
        (text.chars().count() <= max_length).then(|| text.to_owned())
    })
}

fn decimal(node: Option<Node>, whole_digits: usize, decimals: usize) -> Result<Option<String>> {
    let expected = format!(
        "must be a number such as 12.5, with at most {whole_digits} digits before the point and {decimals} after it"
    );
    checked(node, &expected, |text| super::report::number::plain(text.trim_start_matches('+'), whole_digits, decimals))
}

fn date(node: Option<Node>) -> Result<Option<String>> {
    checked(node, "must be a date such as 2030-01-31", |text| {
        Some(text.get(..10)?.parse::<jiff::civil::Date>().ok().filter(|date| date.year() > 0)?.to_string())
    })
}

fn checked(node: Option<Node>, otherwise: &str, read: impl Fn(&str) -> Option<String>) -> Result<Option<String>> {
    node.map(|node| read(&words(node)).ok_or_else(|| fault(node, otherwise))).transpose()
}

/// The error for an element. It never quotes the element's text, which could hold a tax id.
fn fault(node: Node, fault: &str) -> Problem {
    let line = node.document().text_pos_at(node.range().start).row;
    refusal(format!("Line {line}: {} {fault}.", node.tag_name().name()))
}

fn refusal(detail: impl Into<String>) -> Problem {
    Problem::bad_request("invalid_file", detail)
}
