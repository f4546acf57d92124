//! `GET /changes`.

use std::sync::Arc;

use poem::http::header;
use poem::{Body, IntoResponse, Request, Response};
use poem_openapi::param::{Header, Query};
use poem_openapi::payload::{Json, Payload};
use poem_openapi::registry::{MetaMediaType, MetaResponses, Registry};
use poem_openapi::{ApiResponse, Object, OpenApi};
use serde::Serialize;

use super::stream::Follower;
use super::{Change, ROLE, Watcher, path_of, read};
use crate::db::Pool;
use crate::error::Problem;
use crate::web::SignedIn;
use crate::web::accept::Rank;

const EVENT_STREAM: &str = "text/event-stream";

pub struct ChangesApi {
    pool: Pool,
    watcher: Arc<Watcher>,
}

#[derive(Object, Serialize)]
pub(super) struct ChangePage {
    /// Oldest first, and each record once.
    pub changes: Vec<Change>,
    /// Where to go on from.
    pub cursor: String,
}

enum Changes {
    Page(ChangePage),
    Stream(Body),
}

impl IntoResponse for Changes {
    fn into_response(self) -> Response {
        match self {
            Self::Page(page) => Json(page).into_response(),
            // Without the header, nginx holds events back until it has a buffer's worth.
            Self::Stream(body) => {
                Response::builder().content_type(EVENT_STREAM).header("x-accel-buffering", "no").body(body)
            }
        }
    }
}

impl ApiResponse for Changes {
    fn meta() -> MetaResponses {
        let mut meta = <Json<ChangePage> as ApiResponse>::meta();
        for response in &mut meta.responses {
            response.description = "The changes. In a stream, each event's data is such a page, and its id the cursor.";
            let schema = poem_openapi::payload::PlainText::<String>::schema_ref();
            response.content.push(MetaMediaType { content_type: EVENT_STREAM, schema });
        }
        meta
    }

    fn register(registry: &mut Registry) {
        <Json<ChangePage> as ApiResponse>::register(registry);
    }
}

impl ChangesApi {
    pub fn new(pool: Pool, watcher: Arc<Watcher>) -> Self {
        Self { pool, watcher }
    }
}

#[OpenApi]
impl ChangesApi {
    /// What changed in the caller's lists after a cursor
    ///
    /// Take a cursor first, then read the lists, then apply the changes. With `Accept: text/event-stream` it streams.
    #[oai(path = "/changes", method = "get", operation_id = "listChanges")]
    #[expect(clippy::too_many_arguments, reason = "each is a parameter in OpenAPI")]
    async fn changes(
        &self,
        signed_in: SignedIn,
        request: &Request,
        /// From the last answer. Without it there are no changes, only a cursor to start from.
        cursor: Query<Option<String>>,
        /// The paths of the lists to follow, with commas between them. By default, all.
        #[oai(name = "resources")]
        _resources: Query<Option<String>>,
        /// A cursor, which a stream sends when it resumes. It comes before `cursor`.
        #[oai(name = "Last-Event-ID")]
        last_event: Header<Option<String>>,
        /// The org's slug or id, if the caller has several.
        #[oai(name = "Rowfence-Org")]
        _header: Header<Option<String>>,
        /// The same, for an `EventSource`, which cannot send a header.
        org: Query<Option<String>>,
    ) -> poem::Result<Changes> {
        let SignedIn(caller) = signed_in;
        let caller = org.0.map_or(caller.clone(), |org| caller.in_org(&org.replace('\0', "?"))).identity(ROLE);
        let resources = resources_in(request)?;
        let given = last_event.0.filter(|id| !id.is_empty()).map(|id| (id, "Last-Event-ID"));
        let (since, field) = given.or(cursor.0.map(|cursor| (cursor.replace('\0', "?"), "cursor"))).unzip();

        let rank = |names: &[&str]| Rank::of(request, header::ACCEPT, names);
        let streams = rank(&[EVENT_STREAM]).is_above(&rank(&["application/json", "application/*", "*/*"]));
        let password = streams.then_some(self.watcher.digest_password());
        let first = Box::pin(read(&self.pool, &caller, since.as_deref(), resources.as_deref(), password)).await;
        let first = first.map_err(|problem| match field.filter(|_| &*problem.code == "invalid_cursor") {
            Some(field) => {
                Problem::invalid(&problem.code, field, "must be one that this feed gave. Leave it out to start")
            }
            None => problem,
        })?;
        if !streams {
            return Ok(Changes::Page(ChangePage { changes: first.changes, cursor: first.cursor.text }));
        }
        let listener = Box::pin(self.watcher.listen(caller, resources)).await?;
        Ok(Changes::Stream(Follower::stream(listener, first)))
    }
}

/// A parameter that is misspelled or repeated must not quietly follow other lists than were meant.
fn resources_in(request: &Request) -> Result<Option<Vec<String>>, Problem> {
    let mut resources: Option<Vec<_>> = None;
    for (name, value) in form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes()) {
        match &*name {
            "resources" => resources.get_or_insert_default().extend(value.split(',').map(path_of)),
            "cursor" | "org" => {}
            _ => return Err(Problem::invalid("unknown_parameter", &name, "is not one of cursor, resources and org")),
        }
    }
    Ok(resources)
}
