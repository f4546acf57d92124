use std::process::ExitCode;

use clap::Args;
use rowfence::cli::{Migrator, Output, table};
use serde::Serialize;
use tokio_postgres::Client;
use uuid::Uuid;

#[derive(Args)]
pub struct AuditVisibility {
    #[command(flatten)]
    database: Migrator,
    #[command(flatten)]
    output: Output,

    /// Give a key to each grant whose vendor or reference number names a record.
    #[arg(long)]
    fix: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Counts {
    org: String,
    kind: String,
    report: Option<String>,
    keyed: i64,
    by_vendor_number: i64,
    by_reference_number: i64,
    unmatched: i64,
}

/// Records that no active member has a grant for.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Unseen {
    org: String,
    kind: String,
    /// A removed or suspended member who has one, and whose book can be reassigned.
    member_id: Option<Uuid>,
    member_email: Option<String>,
    records: i64,
    examples: Vec<Uuid>,
}

impl AuditVisibility {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let client = self.database.connect("lending").await?;
        client.batch_execute("set role rowfence_core").await?;
        let lost_in = |reports: &[Counts]| {
            reports.iter().map(|counts| counts.by_vendor_number + counts.by_reference_number).sum::<i64>()
        };

        let mut reports = count(&client).await?;
        let found = lost_in(&reports);
        if self.fix {
            client.batch_execute("select lending.resolve_grants()").await?;
            reports = count(&client).await?;
        }
        let lost = lost_in(&reports);

        let rows = reports.iter().map(|counts| {
            let [keyed, vendor, reference, unmatched] =
                [counts.keyed, counts.by_vendor_number, counts.by_reference_number, counts.unmatched]
                    .map(|count| count.to_string());
            let report = counts.report.clone().unwrap_or_else(|| "(none)".to_owned());
            [counts.org.clone(), counts.kind.clone(), report, keyed, vendor, reference, unmatched]
        });
        let verdict = match lost {
            0 if self.fix => format!("Grants resolved: {found}."),
            0 => "Matching by key alone loses no grant.".to_owned(),
            _ => format!("Grants lost by matching on the key alone: {lost}. --fix resolves them."),
        };
        let text =
            table(["org", "kind", "report", "keyed", "by vendor number", "by reference", "unmatched"], rows) + &verdict;
        let unseen = find_unseen(&client).await?;
        self.output.finish(
            &serde_json::json!({"reports": reports, "lost": lost, "fixed": found - lost, "unseen": unseen}),
            &format!("{text}\n\n{}", describe(&unseen)),
            lost == 0,
        )
    }
}

async fn count(client: &Client) -> anyhow::Result<Vec<Counts>> {
    let rows = client.query("select * from lending.audit_visibility()", &[]).await?;
    let counts = rows.iter().map(|row| Counts {
        org: row.get(0),
        kind: row.get(1),
        report: row.get(2),
        keyed: row.get(3),
        by_vendor_number: row.get(4),
        by_reference_number: row.get(5),
        unmatched: row.get(6),
    });
    Ok(counts.collect())
}

async fn find_unseen(client: &Client) -> anyhow::Result<Vec<Unseen>> {
    let rows = client.query("select * from lending.unseen_records()", &[]).await?;
    let groups = rows.iter().map(|row| Unseen {
        org: row.get(0),
        kind: row.get(1),
        member_id: row.get(2),
        member_email: row.get(3),
        records: row.get(4),
        examples: row.get(5),
    });
    Ok(groups.collect())
}

fn describe(unseen: &[Unseen]) -> String {
    if unseen.is_empty() {
        return "Someone sees each record.".to_owned();
    }
    let rows = unseen.iter().map(|group| {
        let holder = group.member_email.as_ref().zip(group.member_id).map(|(email, id)| format!("{email} ({id})"));
        let example = group.examples.first().map(Uuid::to_string).unwrap_or_default();
        [group.org.clone(), group.kind.clone(), group.records.to_string(), holder.unwrap_or("(nobody)".into()), example]
    });
    let total: i64 = unseen.iter().map(|group| group.records).sum();
    table(["org", "kind", "unseen", "last held by", "such as"], rows)
        + &format!("Records that nobody sees: {total}. POST /lending/reassign moves those of a member who has gone.")
}
