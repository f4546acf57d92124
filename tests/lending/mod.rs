mod bad_week;
mod ceiling;
mod dated_reports;
mod deleted;
mod file_limits;
mod gates;
mod grants;
mod import;
mod leads;
mod report_files;
mod reports;
mod sharing;
mod teams;
mod workbooks;

use crate::support::*;

const LOANS: &str = "/lending/loans";
const LEADS: &str = "/lending/leads";

/// Sends a report for a demo account. `rest` is more of the query string.
async fn sync(world: &World, report: &str, name: &str, rest: &str, file: impl Into<reqwest::Body>) -> Reply {
    world.sync().send("PUT", &format!("/lending/reports/{report}?member={}{rest}", world.member_id(name)), file).await
}

/// Makes an account's grants from the active pipeline these numbers.
async fn assign(world: &World, name: &str, numbers: &[&str]) -> Value {
    sync(world, "active-pipeline", name, "&force=true", format!("Loan Number\n{}", numbers.join("\n"))).await.is(200)
}

/// The path of the one loan with this number that the account sees.
async fn loan(world: &World, name: &str, number: &str) -> String {
    let ids = world.http(name).column(&format!("{LOANS}?loanNumber={number}"), "id").await;
    assert_eq!(ids.len(), 1, "{name} sees {ids:?} as {number}");
    format!("{LOANS}/{}", ids[0])
}

fn id_of(path: &str) -> &str {
    path.rsplit('/').next().unwrap()
}

/// The numbers of the loans that an account sees, which the API and raw SQL must agree on.
async fn book(world: &World, name: &str) -> Vec<String> {
    let numbers =
        world.http(name).column(&format!("{LOANS}?sort=loanNumber&loanNumber[null]=false"), "loanNumber").await;
    for relation in ["loans", "my_loans"] {
        let raw = format!("select loan_number from lending.{relation} where loan_number is not null order by 1");
        assert_eq!(world.sql(name, "staff").await.column(&raw).await, numbers);
    }
    numbers
}

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}
