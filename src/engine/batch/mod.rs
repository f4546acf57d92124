//! `POST /batch`: ordinary requests, in order, in one transaction. Each passes the same stages as it would alone.

pub mod envelope;
mod reference;
mod replay;
mod run;

use std::collections::BTreeMap;
use std::time::Duration;

use poem::http::{HeaderValue, Method, StatusCode};
use poem::{Body, Request, Response};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tokio::time::{Instant, timeout_at};

use super::catalog::{Catalog, Operation};
use super::execute::{self, Session};
use super::request::{Headers, Target};
use super::{Engine, refuse, sql};
use crate::db::{AUTH_ROLE, Access, Failure};
use crate::error::{Problem, Rejection, Result};
use crate::secret::digest;
use crate::web::{BASE_PATH, Caller, LARGE_ANSWER_BYTES, body, json_response};
use envelope::Step;
use run::{Outcome, Pace, Stop};

pub const PATH: &str = "/batch";
pub const MAX_BYTES: usize = 4 << 20;
const MAX_ANSWER_BYTES: usize = 16 << 20;
const TIMEOUT: Duration = Duration::from_secs(60);
pub const SHOWN_HEADERS: [&str; 4] = ["etag", "location", "link", "x-total-count"];

struct Batch<'a> {
    engine: &'a Engine,
    catalog: &'a Catalog,
    caller: &'a Caller,
    http: &'a Request,
    steps: Vec<Step>,
    /// The Idempotency-Key, and a hash of the body.
    idempotency: Option<(&'a str, String)>,
    deadline: Instant,
}

/// The answer to one request.
#[derive(Serialize, Deserialize)]
pub struct Answered {
    status: u16,
    body: Option<Box<RawValue>>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    headers: BTreeMap<String, String>,
    /// The path that gives its body again.
    #[serde(skip)]
    source: Option<String>,
}

pub async fn serve(
    engine: &Engine,
    catalog: &Catalog,
    caller: &Caller,
    http: &Request,
    body: Body,
) -> Result<Response, Rejection> {
    if http.method() != Method::POST {
        return Err(Problem::wrong_method(&["POST"]).into());
    }
    let parsed = async {
        caller.signed_in("")?;
        super::request::expect_no_query(http)?;
        let bytes = body::read_bytes(http, body, MAX_BYTES).await?;
        let steps = envelope::parse(&bytes)?;
        let key = Headers::parse(http)?.idempotency_key.filter(|_| steps.iter().any(|step| step.method != Method::GET));
        let idempotency = key.map(|key| (key, digest(&[PATH.as_bytes(), &bytes].concat())));
        let batch = Batch { engine, catalog, caller, http, steps, idempotency, deadline: Instant::now() + TIMEOUT };
        for (index, step) in batch.steps.iter().enumerate() {
            batch.target(step, &step.outline()).map_err(|problem| problem.with("index", index))?;
        }
        Ok::<_, Rejection>(batch)
    };
    let batch = match parsed.await {
        Ok(batch) if !batch.steps.is_empty() => batch,
        // No request will check the token, and a 401 takes precedence.
        other => execute::require_token(&engine.pools, caller).await.map_err(Rejection::from).and(other)?,
    };
    let outcome = match batch.attempt(Pace::Quick).await? {
        Outcome::Stopped(stop) if !stop.is_exact => batch.attempt(Pace::Careful).await?,
        outcome => outcome,
    };
    let (answers, is_replayed) = match outcome {
        Outcome::Done(answers) => (answers, false),
        Outcome::Repeat(stored) => {
            batch.admit_afresh().await.map_err(|failure| batch.explain(failure, None))?;
            (timeout_at(batch.deadline, replay::read_again(&batch, &stored)).await.map_err(|_| too_late())??, true)
        }
        Outcome::Stopped(stop) => return Err(batch.reject(stop).await),
    };
    Ok(batch.respond(answers, is_replayed).await?)
}

impl<'a> Batch<'a> {
    /// Fails for a route that cannot share a transaction.
    fn target<'p>(&self, step: &Step, path: &'p str) -> Result<Target<'p>>
    where
        'a: 'p,
    {
        let (method, path) = (step.method.as_str(), path.split('?').next().unwrap_or_default());
        let refuse = |cause: &str| {
            Err(Problem::bad_request("not_batchable", format!("{method} {path:.200} cannot be in a batch: {cause}."))
                .at("path"))
        };
        let fits = |template: &str| {
            template.split('/').count() == path.split('/').count()
                && template
                    .split('/')
                    .zip(path.split('/'))
                    .all(|(wanted, given)| wanted == given || wanted.starts_with('{'))
        };
        let mut handlers = self.engine.handlers.get().into_iter().flatten();
        if handlers.any(|(own, template)| own == method && fits(template)) {
            return refuse("it runs in a transaction of its own");
        }
        let target = match Target::find(self.catalog, method, path) {
            Err(_) if path == PATH => return refuse("it is a batch"),
            found => found?,
        };
        match target.operation {
            Operation::Call(function) if function.issues_credential || function.takes_verifier => {
                refuse("it issues a credential")
            }
            Operation::Call(function) if function.runs_alone => refuse("its module has it run alone"),
            Operation::Call(function) if function.reader.is_some() => refuse("it takes a file"),
            Operation::Create(resource) if resource.chunks.is_some() => refuse("it takes a file"),
            Operation::Import(_) => refuse("it takes a file"),
            Operation::Download(_) => refuse("it gives a file"),
            operation if operation.audience().kind == "guest" => refuse("it is a guest's"),
            _ => Ok(target),
        }
    }

    async fn attempt(&self, pace: Pace) -> Result<Outcome> {
        let Some(first) = self.steps.first() else { return Ok(Outcome::Done(Vec::new())) };
        let identity = self.caller.signed_in(&self.target(first, &first.outline())?.operation.audience().write_role)?;
        let access = if self.is_conditional() { Access::WriteUnlessChanged } else { Access::Write };
        let work = |transaction| run::all(self, transaction, &identity.role, pace);
        let outcome = self.engine.pools.api.attempt(&identity, access, work).await;
        outcome.map_err(|failure| self.explain(failure, None))?
    }

    /// If so, it sees the database as it was at its start, so that no record changes between its check and its write.
    fn is_conditional(&self) -> bool {
        let is_about_a_record =
            |step: &Step| self.target(step, &step.outline()).is_ok_and(|target| target.id.is_some());
        self.steps.iter().any(|step| step.method != Method::GET && !step.headers.is_empty() && is_about_a_record(step))
    }

    /// Fails unless each route would admit the caller now. It uses the other pool, since the batch may hold a connection.
    async fn admit_afresh(&self) -> Result<(), Failure> {
        let mut gates = Vec::new();
        for step in &self.steps {
            let path = step.outline();
            let Ok(Target { operation, .. }) = self.target(step, &path) else { continue };
            let gate = (operation.audience().name.clone(), operation.permissions().to_vec());
            if gates.iter().all(|(known, _)| *known != gate) {
                gates.push((gate, sql::admit(operation.audience(), operation.permissions())));
            }
        }
        let queries: Vec<_> = gates.into_iter().map(|(_, query)| query).collect();
        self.engine.pools.auth.transact(&self.caller.identity(AUTH_ROLE), Access::Read, &queries).await.map(drop)
    }

    fn explain(&self, failure: Failure, step: Option<&Step>) -> Problem {
        execute::explain(self.catalog, failure, step.is_some_and(|step| step.method == Method::DELETE))
    }

    /// Gives a refusal the form and the audit entry that it would have alone.
    async fn reject(&self, Stop { index, path, mut problem, .. }: Stop) -> Rejection {
        let step = &self.steps[index];
        if let Some(path) = &path
            && let Ok(target) = self.target(step, path)
            && let Ok(session) = Session::new(&self.engine.pools, self.caller, step.method.as_str(), target)
        {
            problem = refuse(&session, target, problem).await;
        }
        problem.with("index", index)
    }

    async fn respond(&self, mut answers: Vec<Answered>, is_replayed: bool) -> Result<Response> {
        #[derive(Serialize)]
        struct Whole<'a> {
            responses: &'a [Answered],
        }
        let render = |responses: &[Answered]| -> Result<(Response, usize)> {
            let json = serde_json::to_string(&Whole { responses }).map_err(Problem::internal)?;
            let (size, mut response) = (json.len(), json_response(StatusCode::OK, json));
            if is_replayed {
                response.headers_mut().insert("idempotent-replayed", HeaderValue::from_static("true"));
            }
            Ok((response, size))
        };
        let (response, size) = render(&answers)?;
        if size <= LARGE_ANSWER_BYTES {
            return Ok(response);
        }
        match self.engine.memory.hold(self.caller, response).await {
            // The writes have happened by now, so they cannot be refused.
            Err(_) if self.steps.iter().any(|step| step.method != Method::GET) => {
                answers.iter_mut().for_each(|answer| (answer.status, answer.body) = (204, None));
                Ok(render(&answers)?.0)
            }
            outcome => outcome,
        }
    }

    /// An ordinary request, with the batch's own preferences.
    fn request(&self, method: Method, path: &str) -> Result<Request> {
        let uri = format!("{BASE_PATH}{path}").parse();
        let uri = uri.map_err(|_| {
            Problem::invalid("invalid_value", "path", "must be a URL's path and query, of at most 64 KiB")
        })?;
        let mut request = Request::builder().method(method).uri(uri).finish();
        for preference in self.http.headers().get_all("prefer") {
            request.headers_mut().append("prefer", preference.clone());
        }
        Ok(request)
    }
}

impl Answered {
    async fn of(response: Response, source: Option<String>) -> Result<Self> {
        let shown = |name: &str| Some((name.to_owned(), response.header(name)?.to_owned()));
        let (status, headers) = (response.status().as_u16(), SHOWN_HEADERS.into_iter().filter_map(shown).collect());
        let json = response.into_body().into_string().await.map_err(Problem::internal)?;
        let body = (!json.is_empty()).then(|| RawValue::from_string(json)).transpose().map_err(Problem::internal)?;
        Ok(Self { status, body, headers, source })
    }

    fn bytes(&self) -> usize {
        let others: usize = self.source.iter().chain(self.headers.values()).map(String::len).sum();
        self.body.as_ref().map_or(0, |body| body.get().len()) + others
    }
}

fn too_late() -> Problem {
    Problem::unavailable("timeout", "The batch took over a minute. Send fewer requests in one.")
}

fn too_large() -> Problem {
    let detail =
        format!("The answers are over the limit of {} MiB. Send fewer requests in one.", MAX_ANSWER_BYTES >> 20);
    Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "answer_too_large", detail)
}
