//! Runs an import in one transaction. Lines go in chunks, and a chunk that is refused is halved until its faulty lines
//! stand alone.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::Session;
use crate::db::{Access, Failure, Query, Row, Transaction};
use crate::engine::catalog::Field;
use crate::engine::request::key::Key;
use crate::engine::request::{Import, Line, MAX_ERRORS, RowError};
use crate::engine::sql::import::{Match, change, lookup, probes, statements};
use crate::engine::sql::{self, IMPORT_TIMEOUT};
use crate::error::{Problem, Result};

const CHUNK_LINES: usize = 2000;
const CHUNK_BYTES: usize = 512 << 10;

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    created: usize,
    updated: usize,
    unchanged: usize,
    dry_run: bool,
    ignored_columns: Vec<String>,
    /// If there are any, nothing was kept.
    #[serde(skip)]
    pub errors: Vec<RowError>,
    #[serde(skip)]
    pub is_replayed: bool,
}

/// Why some lines were not written.
enum Refusal {
    Postgres(Failure),
    /// A statement for several of them missed one.
    Incomplete,
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        Self::Postgres(failure)
    }
}

/// `claim` is that of its Idempotency-Key.
pub async fn run(session: &Session<'_>, import: &Import<'_>, claim: Option<Query>) -> Result<Report> {
    let work = |transaction| all_lines(transaction, session, import, claim.as_ref());
    session.pool.attempt(&session.identity, Access::Write, work).await.map_err(|failure| session.explain(failure))?
}

/// The outer error is one that may be worth another try.
async fn all_lines(
    mut transaction: Transaction,
    session: &Session<'_>,
    import: &Import<'_>,
    claim: Option<&Query>,
) -> Result<Result<Report>, Failure> {
    let (sheet, started) = (&import.sheet, std::time::Instant::now());
    // A deferred check would fail at the commit, where it has no row and a dry run never gets.
    let mut first = vec![session.admit(), Query::new("set constraints all immediate")];
    first.extend(sql::check_time_zone(import.time_zone.as_ref()));
    if sheet.columns.iter().any(|column| column.matches) {
        first.push(sql::admit(&import.resource.audience, &import.resource.permissions.read));
    }
    first.extend(claim.cloned());
    if let Some(earlier) = transaction.run(&first).await?.pop().filter(|row| claim.is_some() && row.get(0)) {
        transaction.roll_back().await;
        let report = serde_json::from_str(earlier.get(1)).map_err(Problem::internal);
        return Ok(report.map(|report| Report { is_replayed: true, ..report }));
    }

    let mut report = Report { dry_run: import.is_dry_run, ignored_columns: sheet.ignored.clone(), ..Report::default() };
    let mut pending: Vec<&[Line]> = chunks(&sheet.lines).collect();
    pending.reverse();
    // Lines that name a record which a later line may bring, and how many had been written when they were last tried.
    let (mut waiting, mut written) = (Vec::<(&[Line], Problem)>::new(), 0);
    while report.errors.len() < MAX_ERRORS {
        if pending.is_empty() && std::mem::replace(&mut written, report.created) < report.created {
            // The last is tried first, since an export has the newest first.
            pending.extend(waiting.drain(..).map(|(lines, _)| lines));
        }
        let Some(lines) = pending.pop() else { break };
        if started.elapsed() > IMPORT_TIMEOUT {
            transaction.roll_back().await;
            return Ok(Err(Problem::unavailable("timeout", "The import took over ten minutes. Send a smaller file.")));
        }
        transaction.savepoint().await?;
        match write(&mut transaction, import, lines).await {
            Ok(done) => {
                transaction.end_savepoint(true).await?;
                report.add(done);
                continue;
            }
            Err(Refusal::Incomplete) => transaction.end_savepoint(false).await?,
            // The caller's own standing is not one row's fault.
            Err(Refusal::Postgres(failure)) if !failure.is_refusal() || is_about_the_caller(&failure) => {
                transaction.roll_back().await;
                return Err(failure);
            }
            Err(Refusal::Postgres(failure)) if lines.len() == 1 => {
                let mut problem = session.explain(failure);
                if !problem.status.is_client_error() {
                    return Ok(Err(problem));
                } else if problem.field.is_none() && &*problem.code == "invalid_value" {
                    problem = find_column(&mut transaction, import, &lines[0]).await?.unwrap_or(problem);
                }
                match names_its_own_kind(session, import, &problem) {
                    true => waiting.push((lines, problem)),
                    false => report.errors.push(sheet.error(lines[0].row, problem)),
                }
                continue;
            }
            Err(Refusal::Postgres(_)) => {}
        }
        let (earlier, later) = lines.split_at(lines.len() / 2);
        pending.extend([later, earlier]);
    }

    report.errors.extend(waiting.into_iter().map(|(lines, problem)| sheet.error(lines[0].row, problem)));
    report.errors.extend(sheet.errors.iter().cloned());
    report.errors.sort_by_key(|error| error.row);
    report.errors.truncate(MAX_ERRORS);
    if import.is_dry_run || !report.errors.is_empty() {
        transaction.roll_back().await;
    } else {
        let settle = claim.map(|_| sql::settle(&serde_json::json!(report).to_string()));
        transaction.commit(settle.as_slice()).await?;
    }
    Ok(Ok(report))
}

/// Postgres does not say which column's type or domain refused a value.
async fn find_column(
    transaction: &mut Transaction,
    import: &Import<'_>,
    line: &Line,
) -> Result<Option<Problem>, Failure> {
    for (field, query) in probes(import, line).collect::<Vec<_>>() {
        transaction.savepoint().await?;
        match transaction.run(&[query]).await {
            Ok(_) => transaction.end_savepoint(true).await?,
            Err(failure) if matches!(failure.state().get(..2), Some("22" | "23")) => {
                return Ok(Some(Problem::invalid("invalid_value", &field.name, "is not a valid value of its type")));
            }
            Err(failure) if failure.is_refusal() => {}
            Err(failure) => return Err(failure),
        }
    }
    Ok(None)
}

/// Whether it is about a reference to another record of the same table, which the file itself can give a key.
fn names_its_own_kind(session: &Session<'_>, import: &Import<'_>, problem: &Problem) -> bool {
    let mut parents = session
        .target
        .catalog
        .hops(import.resource)
        .filter(|hop| !hop.link.is_to_many && hop.to.base == import.resource.base);
    let is_given = |field: &Field| import.sheet.columns.iter().any(|column| column.field.column == field.column);
    &*problem.code == "unknown_reference"
        && parents.any(|hop| {
            hop.link.columns.iter().any(|(own, other)| problem.field.as_deref() == Some(&own.name) && is_given(other))
        })
}

fn is_about_the_caller(failure: &Failure) -> bool {
    matches!(failure.state(), "RF401" | "RF429")
        || failure.details().and_then(|ours| ours.detail()) == Some("missing_permission")
}

fn chunks(mut rest: &[Line]) -> impl Iterator<Item = &[Line]> {
    std::iter::from_fn(move || {
        let sizes = rest.iter().take(CHUNK_LINES).scan(0, |bytes, line| {
            *bytes += line.bytes();
            Some(*bytes)
        });
        let count = sizes.take_while(|bytes| *bytes <= CHUNK_BYTES).count().max(1);
        rest.split_off(..count)
    })
}

async fn write(transaction: &mut Transaction, import: &Import<'_>, lines: &[Line]) -> Result<Report, Refusal> {
    let (resource, mut matches, mut done) = (import.resource, HashMap::new(), Report::default());
    if let Some(query) = lookup(import, lines) {
        let read = |row: Row| {
            let key = Key((3..row.len()).map(|part| row.get(part)).collect());
            (row.get::<_, i64>(0), Match { count: row.get(1), differences: row.get(2), key })
        };
        matches = transaction.run(&[query]).await?.into_iter().map(read).collect();
    }
    let mut changes = Vec::new();
    for (number, line) in (1..).zip(lines) {
        match change(import, line, matches.remove(&number)) {
            Ok(Some(change)) => changes.push(change),
            Ok(None) => done.unchanged += 1,
            Err(problem) => done.errors.push(import.sheet.error(line.row, problem)),
        }
    }
    done.updated = changes.iter().filter(|change| change.key.is_some()).count();
    done.created = changes.len() - done.updated;

    let may_update = (done.updated > 0).then(|| (sql::admit(&resource.audience, &resource.permissions.update), None));
    let (queries, counts): (Vec<_>, Vec<_>) = may_update.into_iter().chain(statements(resource, &changes)).unzip();
    let mut results = Vec::new();
    transaction.run_each(&queries, &mut results).await?;
    let is_complete = counts.iter().zip(&results).all(|(count, rows)| count.is_none_or(|count| count == rows.len()));
    if is_complete { Ok(done) } else { Err(Refusal::Incomplete) }
}

impl Report {
    fn add(&mut self, other: Self) {
        self.created += other.created;
        self.updated += other.updated;
        self.unchanged += other.unchanged;
        self.errors.extend(other.errors);
    }
}
