//! Runs a write, with its Idempotency-Key, its preconditions and its file.

use poem::http::StatusCode;

use super::{EntityTagFn, Output, Session};
use crate::db::{Access, Failure, Query, Transaction};
use crate::engine::request::Upload;
use crate::engine::sql::{self, Precondition, Write};
use crate::error::{Problem, Result};

const CHUNK_BYTES: usize = 256 << 10;

pub async fn run(session: &Session<'_>, write: &Write<'_>, entity_tag: EntityTagFn) -> Result<Output> {
    if write.idempotency.is_some() || write.precondition.is_some() || write.file.is_some() || write.timeout.is_some() {
        let access = if write.precondition.is_some() { Access::WriteUnlessChanged } else { Access::Write };
        let steps = |transaction| run_in_steps(transaction, session, write, entity_tag);
        let outcome = Box::pin(session.pool.attempt(&session.identity, access, steps)).await;
        return outcome.map_err(|failure| session.explain(failure))?;
    }
    if let Some(queries) = &write.shortcut {
        match session.transact(Access::Write, queries).await {
            // The full write below says why. It succeeds if the writer only lacks the right to read the record.
            Err(problem) if &*problem.code == "forbidden" => {}
            // A refusal of the caller comes before any other.
            Err(problem) if problem.status.is_client_error() => {
                return session.transact(Access::Read, &[session.admit()]).await.and(Err(problem));
            }
            outcome => return outcome.map(Output::Rows),
        }
    }
    let queries = [&[session.admit()], &write.statements[..], std::slice::from_ref(&write.answer)].concat();
    session.transact(Access::Write, &queries).await.map(Output::Rows)
}

/// For a write that needs more than one round trip. The outer error is one that may be worth another try.
async fn run_in_steps(
    mut transaction: Transaction,
    session: &Session<'_>,
    write: &Write<'_>,
    entity_tag: EntityTagFn,
) -> Result<Result<Output>, Failure> {
    if let Some(timeout) = write.timeout {
        transaction.set_statement_timeout(timeout);
    }
    let mut queries = write.statements.clone();
    if write.idempotency.is_none() && write.precondition.is_none() {
        queries.insert(0, session.admit());
    }

    if let Some(idempotency) = &write.idempotency {
        let claim =
            transaction.run(&[session.admit(), idempotency.claim.clone()]).await?.pop().ok_or(Failure::NoRow)?;
        let is_repeat: bool = claim.get(0);
        if is_repeat && idempotency.is_secret {
            transaction.roll_back().await;
            let detail = "This request was carried out already, and its secret is shown only once.";
            return Ok(Err(Problem::new(StatusCode::CONFLICT, "already_issued", detail)));
        } else if is_repeat {
            // A record is read afresh, so a repeat shows nothing that the caller may no longer see.
            let rows = transaction.commit(&[sql::restore_outcome(claim.get(1)), write.answer.clone()]).await?;
            return Ok(Ok(Output::Replayed(rows)));
        }
        queries.extend(idempotency.settle.clone());
    }
    if let Some(precondition) = &write.precondition {
        let current = transaction.run(&[session.admit(), precondition.current.clone()]).await?.pop();
        let tag = current.map(|current| entity_tag(precondition.resource, &current));
        if let Err(problem) = check_precondition(precondition, tag.as_deref()) {
            transaction.roll_back().await;
            return Ok(Err(problem));
        } else if precondition.wanted.is_some_and(|tags| !tags.is_any()) {
            queries.insert(0, sql::note_matched_version());
        }
    }
    if let Some(json) = write.parsed_file {
        stage(&mut transaction, json).await?;
    }
    if let Some((file, insert_chunk)) = &write.file {
        transaction.run(&std::mem::take(&mut queries)).await?;
        store(&mut transaction, file, insert_chunk).await?;
    }
    queries.push(write.answer.clone());
    Ok(Ok(Output::Rows(transaction.commit(&queries).await?)))
}

/// `tag` is the record's, if the caller can see it.
pub fn check_precondition(precondition: &Precondition, tag: Option<&str>) -> Result<()> {
    let failed = |code, detail, header| Err(Problem::new(StatusCode::PRECONDITION_FAILED, code, detail).at(header));
    match tag {
        None if precondition.wanted.is_some() => Err(Problem::unseen()),
        Some(tag) if precondition.wanted.is_some_and(|tags| !tags.contains(tag)) => {
            failed("stale_version", "The record has changed. Read it again.", "If-Match")
        }
        Some(tag) if precondition.unwanted.is_some_and(|tags| tags.contains(tag)) => {
            failed("precondition_failed", "The record exists, in a version that If-None-Match names.", "If-None-Match")
        }
        _ => Ok(()),
    }
}

async fn store(transaction: &mut Transaction, file: &Upload, insert_chunk: &str) -> Result<(), Failure> {
    for position in 0..file.size.div_ceil(CHUNK_BYTES) {
        let chunk = file.read(position * CHUNK_BYTES, CHUNK_BYTES).await.map_err(Failure::Io)?;
        transaction.run(&[Query::new(insert_chunk).with(position).with_bytes(chunk)]).await?;
    }
    Ok(())
}

async fn stage(transaction: &mut Transaction, json: &Upload) -> Result<(), Failure> {
    let (mut number, mut offset) = (0, 0);
    while number == 0 || offset < json.size {
        let chunk = json.read(offset, CHUNK_BYTES).await.map_err(Failure::Io)?;
        // A character that the chunk cuts in two goes with the next.
        let text = chunk.utf8_chunks().next().map_or("", |start| start.valid());
        if text.is_empty() {
            return Err(Failure::Io(std::io::Error::other("a reader gave no JSON, or not UTF-8")));
        }
        (number, offset) = (number + 1, offset + text.len());
        transaction.run(&[sql::stage_part(number, text)]).await?;
    }
    Ok(())
}
