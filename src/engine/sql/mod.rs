//! The third stage: turns a checked request into a [`Plan`] of statements. It does no I/O. Identifiers come
//! from the catalog, and values are bound.

mod aggregate;
mod call;
mod filter;
pub mod import;
pub mod list;
mod many;
mod projection;
mod record;
mod rows;
pub mod shared;
mod write;

use std::time::Duration;

use super::catalog::{Audience, Operation, Resource};
use super::request::{Action, Answer, ApiRequest, EntityTags, Import, MAX_PAGE_BYTES, Upload, Values};
use crate::db::{Access, Query, array_literal};
use crate::secret::digest;
use crate::web::BASE_PATH;
pub use call::stage_part;
use list::Select;
use record::{OUTCOME, key_condition, noted_record, record};

pub const IMPORT_TIMEOUT: Duration = Duration::from_secs(600);

pub enum Plan<'a> {
    Read(Read),
    Export {
        rows: Query,
        may_use_replica: bool,
    },
    /// `facts` gives the name, the type, the size and the key. `chunk` takes that key and a position.
    Download {
        facts: Query,
        chunk: String,
    },
    Write(Box<Write<'a>>),
    /// Its statements depend on what it finds. `import` gives them.
    Import(&'a Import<'a>, Option<Query>),
}

pub struct Read {
    /// Fails for a parameter that only Postgres can judge.
    pub check: Option<Query>,
    pub query: Query,
    pub access: Access,
    /// Whether the policies check everything that `fence.admit` does. If so, it is called only to explain an
    /// empty result.
    pub is_gated: bool,
}

#[derive(Default)]
pub struct Write<'a> {
    pub statements: Vec<Query>,
    /// Selects what the response shows.
    pub answer: Query,
    /// The same write and its answer without `fence.admit`, to try first. Set only if the policies check
    /// everything that it does.
    pub shortcut: Option<Vec<Query>>,
    pub idempotency: Option<Idempotency>,
    pub precondition: Option<Precondition<'a>>,
    /// A file, and the SQL that stores one chunk of it. That takes a position and the bytes.
    pub file: Option<(&'a Upload, String)>,
    /// A reader's JSON, which `stage_part` must send first.
    pub parsed_file: Option<&'a Upload>,
    /// In place of the usual statement timeout.
    pub timeout: Option<Duration>,
}

pub struct Idempotency {
    pub claim: Query,
    /// Stores the outcome, so that a retry can be replayed.
    pub settle: Option<Query>,
    /// A secret is not stored, so a retry cannot be replayed.
    pub is_secret: bool,
}

/// If-Match and If-None-Match, and the record that they are about.
pub struct Precondition<'a> {
    pub wanted: Option<EntityTags<'a>>,
    pub unwanted: Option<EntityTags<'a>>,
    pub resource: &'a Resource,
    pub current: Query,
}

pub fn plan<'a>(request: &'a ApiRequest<'a>) -> Plan<'a> {
    let target = &request.target;
    match &request.action {
        Action::List(list) => {
            let select = Select::new(list);
            // A count always returns a row, so a refused caller could not be detected by an empty result.
            let is_gated = list.resource.is_gated && !list.wants_count;
            Plan::Read(Read {
                check: None,
                query: select.page().keep_bytes(MAX_PAGE_BYTES),
                access: select.access(),
                is_gated,
            })
        }
        // A list with per-record grants is exported from the primary, since a lagging replica could still
        // have a revoked grant.
        Action::Export(list, _) => {
            Plan::Export { rows: Select::new(list).everything(), may_use_replica: list.resource.grants().is_none() }
        }
        Action::Aggregate(asked) => {
            let (check, query) = (check_time_zone(asked.time_zone.as_ref()), aggregate::groups(asked));
            Plan::Read(Read { check, query, access: Access::Read, is_gated: false })
        }
        Action::Read(projection) => {
            let access = if projection.expansions.is_empty() { Access::Read } else { Access::ReadInOrder };
            let query = record::projected(projection, &target.key_of(projection.resource), access);
            Plan::Read(Read { check: None, query, access, is_gated: projection.resource.is_gated })
        }
        Action::Download(resource) => download(request, resource),
        Action::Create(resource, values, file) => create(request, resource, values, file.as_ref()),
        Action::Update(resource, values) => {
            let key = target.key_of(resource);
            let statements = write::update(resource, &key, values, resource.may_skip.update);
            // With nothing to change, no policy would ask for the permission.
            let shortcut = match resource.is_gated && !values.is_empty() {
                true if !write::may_hide(values) => {
                    let is_final = values.iter().all(|(field, _)| field.rules.is_final_when_updated);
                    let reread = (!is_final).then(|| record(resource, &key));
                    Some([write::update_returning(resource, &key, values)].into_iter().chain(reread).collect())
                }
                true if !resource.may_skip.update => Some([&statements[..], &[record(resource, &key)]].concat()),
                _ => None,
            };
            finish(request, Write { statements, shortcut, ..Write::default() }, Some(resource), values)
        }
        Action::Import(import) => {
            let key = request.headers.idempotency_key.filter(|_| !import.is_dry_run);
            Plan::Import(import, key.map(|key| claim(key, &import.fingerprint)))
        }
        Action::Delete(resource) => {
            let statements = write::delete(resource, &target.key_of(resource));
            finish(request, Write { statements, ..Write::default() }, Some(resource), &Vec::new())
        }
        Action::Call(function, values, password) => {
            let query = call::call(request, function, values, password.as_ref());
            if function.method == "GET" {
                return Plan::Read(Read { check: None, query, access: Access::Read, is_gated: false });
            }
            let has_subject = target.id.is_some() && function.reader.is_none() && !function.issues_credential;
            let subject = target.operation.subject(target.catalog).filter(|_| has_subject);
            let (parsed_file, timeout) = (request.parsed_file.as_ref(), function.reader.map(|_| IMPORT_TIMEOUT));
            let write = Write { statements: vec![query], parsed_file, timeout, ..Write::default() };
            finish(request, write, subject, values)
        }
    }
}

/// The query that says why a caller is refused. Without it they would only see no rows.
pub fn admit(audience: &Audience, permissions: &[String]) -> Query {
    Query::new("select fence.admit($1, $2)").with(&audience.name).with(array_literal(permissions))
}

/// As `admit`, for an operation. A function checks its own permissions, and may need one only in some cases.
pub fn admit_to(operation: Operation) -> Query {
    admit(operation.audience(), if matches!(operation, Operation::Call(_)) { &[] } else { operation.permissions() })
}

/// Claims an Idempotency-Key. It gives whether the key was used before, and that request's outcome.
pub fn claim(key: &str, fingerprint: &str) -> Query {
    Query::new("select is_repeat, outcome from fence.claim_request($1, $2)").with(key).with(fingerprint)
}

/// Stores the outcome of the request that claimed a key.
pub fn settle(outcome: &str) -> Query {
    Query::new("select fence.settle_request($1)").with(outcome)
}

/// Fails, naming the parameter, if Postgres does not know the zone.
pub fn check_time_zone(zone: Option<&String>) -> Option<Query> {
    Some(Query::new("select fence.check_time_zone($1)").with(zone?))
}

/// Tells `fence.is_version_matched` that If-Match named the record's version.
pub fn note_matched_version() -> Query {
    Query::new("select set_config('fence.matched', 'on', true)")
}

/// Puts a repeated request's stored outcome where its answer reads it.
pub fn restore_outcome(outcome: Option<&str>) -> Query {
    Query::new("select set_config('fence.outcome', $1, true)").with_optional(outcome)
}

fn create<'a>(request: &'a ApiRequest, resource: &Resource, values: &Values, file: Option<&'a Upload>) -> Plan<'a> {
    let insert = write::insert(resource, values);
    let shortcut = resource.is_gated.then(|| match resource.is_final_when_inserted {
        true => vec![write::insert_returning(resource, values)],
        false => vec![insert.clone(), noted_record(resource, &resource.noted_key())],
    });
    let file = file.zip(resource.chunks.as_ref()).map(|(file, chunks)| {
        let cast = &resource.noted_key()[0].cast;
        (file, format!("insert into {chunks} (record_id, position, bytes) values ({OUTCOME}::{cast}, $1, $2)"))
    });
    finish(request, Write { statements: vec![insert], shortcut, file, ..Write::default() }, None, values)
}

/// Adds what all writes share. `subject` is the resource of the record that If-Match is about.
fn finish<'a>(request: &'a ApiRequest, write: Write<'a>, subject: Option<&'a Resource>, values: &Values) -> Plan<'a> {
    let (target, kind) = (&request.target, request.answer());
    let answer = match kind {
        Answer::Nothing if matches!(request.action, Action::Call(..)) => {
            Query::new("select warning from current_setting('fence.warning', true) as warning where warning <> ''")
        }
        Answer::Nothing => Query::new("select where false"),
        Answer::Subject(resource) => record(resource, &target.key_of(resource)),
        Answer::Inserted(resource) => noted_record(resource, &resource.noted_key()),
        Answer::Returned(resource) => noted_record(resource, &resource.key()),
        Answer::Json | Answer::Secret => Query::new(format!("select coalesce({OUTCOME}, 'null')")),
    };
    let idempotency = request.headers.idempotency_key.map(|key| Idempotency {
        claim: claim(key, &fingerprint(target.path, values)),
        settle: matches!(kind, Answer::Inserted(_) | Answer::Returned(_) | Answer::Json)
            .then(|| Query::new(format!("select fence.settle_request({OUTCOME})"))),
        is_secret: matches!(kind, Answer::Secret),
    });
    let (wanted, unwanted) = (request.headers.if_match, request.headers.if_none_match);
    let precondition = subject.filter(|_| wanted.or(unwanted).is_some()).map(|resource| Precondition {
        wanted,
        unwanted,
        resource,
        current: record(resource, &target.key_of(resource)),
    });
    Plan::Write(Box::new(Write { answer, idempotency, precondition, ..write }))
}

/// A hash of the request, which tells a retry from a different request with the same Idempotency-Key.
fn fingerprint(path: &str, values: &Values) -> String {
    let digests =
        values.iter().map(|(field, value)| (&field.name, value.as_ref().map(|value| digest(value.as_bytes()))));
    digest(format!("{BASE_PATH}{path} {}", serde_json::json!(digests.collect::<Vec<_>>())).as_bytes())
}

/// Every file of a resource that the caller may download, a chunk to a row: the record's key, the name, the bytes.
pub fn all_files(resource: &Resource) -> Option<Query> {
    let (chunks, relation, key) = (resource.chunks.as_ref()?, &resource.relation, &resource.key()[0].quoted);
    Some(Query::new(format!(
        "select t.{key}::text, t.file_name::text, c.bytes from {relation} as t \
         left join {chunks} as c on c.record_id = t.{} \
         where c.position is not null or t.size_bytes = 0 order by t.{key}, c.position",
        resource.noted_key()[0].quoted
    )))
}

fn download<'a>(request: &ApiRequest, resource: &Resource) -> Plan<'a> {
    let (record_id, chunks) = (resource.noted_key()[0], resource.chunks.as_deref().unwrap_or_default());
    let facts = request.target.key_of(resource).query(format!(
        "select file_name::text, content_type::text, size_bytes::bigint, t.{}::text from {} as t where {}",
        record_id.quoted,
        resource.relation,
        key_condition("t", &resource.key())
    ));
    let chunk = format!("select bytes from {chunks} where record_id = $1::{} and position = $2", record_id.cast);
    Plan::Download { facts, chunk }
}
