//! Runs a batch's requests. Those that need nothing of each other go to Postgres in one round trip.

use std::ops::Range;

use poem::http::Method;
use poem::{Body, Request};

use super::reference::Finder;
use super::{Answered, Batch, MAX_ANSWER_BYTES, replay, too_large, too_late};
use crate::db::{Failure, Query, Row, Transaction};
use crate::engine::execute::{self, Output};
use crate::engine::request::{self, ApiRequest};
use crate::engine::response;
use crate::engine::sql::{self, Plan, shared::Part};
use crate::error::{Problem, Result};

const MAX_REQUESTS_IN_A_TRIP: usize = 200;

#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    /// With each write's shortcut, and like creates as one statement. A refusal may then be the wrong one.
    Quick,
    Careful,
}

pub enum Outcome {
    Done(Vec<Answered>),
    /// What was stored under its Idempotency-Key.
    Repeat(String),
    Stopped(Stop),
}

pub struct Stop {
    pub index: usize,
    /// With its references filled in, if they could be.
    pub path: Option<String>,
    pub problem: Problem,
    /// False if only a careful run can say which request fails, and why.
    pub is_exact: bool,
}

enum Halt {
    Stop(Box<Stop>),
    /// One that is not about a request, and may be worth another try.
    Failure(Failure),
}

impl From<Failure> for Halt {
    fn from(failure: Failure) -> Self {
        Self::Failure(failure)
    }
}

/// The outer error is one that may be worth another try. `role` claims the Idempotency-Key.
pub async fn all(
    batch: &Batch<'_>,
    mut transaction: Transaction,
    role: &str,
    pace: Pace,
) -> Result<Result<Outcome>, Failure> {
    transaction.keep_bytes(MAX_ANSWER_BYTES);
    if let Some((key, fingerprint)) = &batch.idempotency {
        let claim = transaction.run(&[sql::claim(key, fingerprint)]).await?.pop().ok_or(Failure::NoRow)?;
        if claim.get(0) {
            transaction.roll_back().await;
            return Ok(Ok(Outcome::Repeat(claim.get::<_, Option<String>>(1).unwrap_or_default())));
        }
    }
    let mut run = Run { batch, pace, answers: Vec::new(), finder: Finder::default() };
    while run.answers.len() < batch.steps.len() {
        // The commit is outside the deadline, so that a batch that is reported as late has not happened.
        match tokio::time::timeout_at(batch.deadline, run.trip(&mut transaction)).await {
            Ok(Ok(())) => {}
            Ok(Err(Halt::Stop(stop))) => {
                transaction.roll_back().await;
                return Ok(Ok(Outcome::Stopped(*stop)));
            }
            Ok(Err(Halt::Failure(failure))) => return Err(failure),
            Err(_) => return Ok(Err(too_late())),
        }
    }
    // Its own snapshot would not show that the caller has lost a token or a permission since it began.
    if batch.is_conditional() {
        batch.admit_afresh().await?;
    }
    let mut last = Vec::new();
    if batch.idempotency.is_some() {
        match replay::store(&run.answers) {
            Ok(stored) => last.push(sql::settle(&stored)),
            Err(problem) => return Ok(Err(problem)),
        }
        transaction.set_role(role).await?;
    }
    transaction.commit(&last).await?;
    Ok(Ok(Outcome::Done(run.answers)))
}

struct Run<'a> {
    batch: &'a Batch<'a>,
    pace: Pace,
    answers: Vec<Answered>,
    finder: Finder,
}

/// A request with its references filled in.
struct Resolved {
    path: String,
    http: Request,
    body: String,
    role: String,
}

impl Run<'_> {
    /// Answers the next requests, and at least one.
    async fn trip(&mut self, transaction: &mut Transaction) -> Result<(), Halt> {
        let (batch, first) = (self.batch, self.answers.len());
        let resolved = self.next_requests()?;
        let stop = |place: usize, problem, is_exact| {
            Halt::Stop(Box::new(Stop {
                index: first + place,
                path: Some(resolved[place].path.clone()),
                problem,
                is_exact,
            }))
        };
        let mut requests = Vec::new();
        for (place, Resolved { path, http, body, .. }) in resolved.iter().enumerate() {
            let target =
                batch.target(&batch.steps[first + place], path).map_err(|problem| stop(place, problem, true))?;
            let no_file = async { Err(Problem::internal("a batch takes no file")) };
            match request::parse(target, http, Body::from(body.clone()), &batch.engine.file_shares, no_file).await {
                Ok(request) => requests.push(request),
                Err(problem) if place == 0 => return Err(stop(0, problem, true)),
                // An earlier request may fail first.
                Err(_) => break,
            }
        }

        transaction.set_role(&resolved[0].role).await?;
        let parts = sql::shared::parts(&requests, self.pace == Pace::Quick);
        // A failure that the caller cannot mend is the whole batch's.
        let refusal = |failure: Failure, place: usize, is_exact| match failure.is_refusal() {
            true => stop(place, batch.explain(failure, Some(&batch.steps[first + place])), is_exact),
            false => Halt::Failure(failure),
        };
        if let Plan::Write(write) = sql::plan(&requests[0])
            && let Some(precondition) = &write.precondition
        {
            let queries = [sql::admit_to(requests[0].target.operation), precondition.current.clone()];
            let current = transaction.run(&queries).await.map_err(|failure| refusal(failure, 0, true))?.pop();
            if transaction.has_lost_rows() {
                return Err(stop(0, too_large(), true));
            }
            let tag = current.map(|current| response::entity_tag(precondition.resource, &current));
            execute::check_precondition(precondition, tag.as_deref()).map_err(|problem| stop(0, problem, true))?;
        }
        let (queries, mut results): (Vec<Query>, _) =
            (parts.iter().flat_map(|part| part.queries.clone()).collect(), Vec::new());
        let mut failure = transaction.run_each(&queries, &mut results).await.err();
        if transaction.has_lost_rows() {
            return Err(stop(requests.len() - 1, too_large(), true));
        }

        let mut results = results.into_iter();
        for Part { places: Range { start, end }, queries, answer, is_shortcut } in parts {
            let mut own: Vec<_> = results.by_ref().take(queries.len()).collect();
            if own.len() < queries.len() {
                return Err(refusal(failure.take().unwrap_or(Failure::NoRow), start, !is_shortcut));
            }
            let rows = own.swap_remove(answer);
            let each: Vec<Vec<Row>> = match end - start {
                1 => vec![rows],
                count if count == rows.len() => rows.into_iter().map(|row| vec![row]).collect(),
                _ => return Err(stop(start, Problem::unseen(), false)),
            };
            for (place, rows) in (start..end).zip(each) {
                let answer = self.answer(&requests[place], &resolved[place], rows).await;
                self.answers.push(answer.map_err(|problem| stop(place, problem, true))?);
            }
        }
        if self.answers.iter().map(Answered::bytes).sum::<usize>() > MAX_ANSWER_BYTES {
            return Err(stop(requests.len() - 1, too_large(), true));
        }
        failure.map_or(Ok(()), |failure| Err(failure.into()))
    }

    /// As many as share a role, and need no answer that is still to come.
    fn next_requests(&mut self) -> Result<Vec<Resolved>, Halt> {
        let (first, mut all, mut bytes) = (self.answers.len(), Vec::<Resolved>::new(), 0);
        for (index, step) in self.batch.steps.iter().enumerate().skip(first).take(MAX_REQUESTS_IN_A_TRIP) {
            if index > first && (step.needs_from(first) || !step.headers.is_empty() || bytes > super::MAX_BYTES) {
                break;
            }
            match self.resolve(index) {
                Ok(next) if all.first().is_none_or(|known| known.role == next.role) => {
                    bytes += next.path.len() + next.body.len();
                    all.push(next);
                }
                Err(problem) if index == first => {
                    return Err(Halt::Stop(Box::new(Stop { index, path: None, problem, is_exact: true })));
                }
                _ => break,
            }
        }
        Ok(all)
    }

    fn resolve(&mut self, index: usize) -> Result<Resolved> {
        let step = &self.batch.steps[index];
        let (path, body) = step.resolve(&mut self.finder, &self.answers)?;
        let audience = self.batch.target(step, &path)?.operation.audience();
        let role = if step.method == Method::GET { &audience.read_role } else { &audience.write_role };
        let mut http = self.batch.request(step.method.clone(), &path)?;
        for (name, value) in &step.headers {
            http.headers_mut().append(*name, value.clone());
        }
        Ok(Resolved { role: role.clone(), path, http, body })
    }

    async fn answer(&self, request: &ApiRequest<'_>, resolved: &Resolved, rows: Vec<Row>) -> Result<Answered> {
        let source = match resolved.http.method() == Method::GET {
            true => Some(resolved.path.clone()),
            false => rows.first().and_then(|row| response::path_of(request, row)),
        };
        Answered::of(response::render(request, Output::Rows(rows), "")?, source).await
    }
}
