//! A module with each part that one can have.

use std::time::Duration;

use include_dir::{Dir, include_dir};
use poem::handler;
use poem_openapi::OpenApi;
use poem_openapi::payload::Json;
use rowfence::cli::Command;
use rowfence::db::Query;
use rowfence::web::{SignedIn, text};
use rowfence::{Context, Fenced, Module, Reader, Services, SqlModule, UploadedFile};

pub struct Memos;

impl Module for Memos {
    fn sql(&self) -> anyhow::Result<SqlModule> {
        static MIGRATIONS: Dir = include_dir!("$CARGO_MANIFEST_DIR/examples/embedded/migrations");
        static SQL: Dir = include_dir!("$CARGO_MANIFEST_DIR/examples/embedded/sql");
        SqlModule::embedded("memos", &MIGRATIONS, &SQL)
    }

    fn readers(&self) -> Vec<Reader> {
        vec![Reader::new("lines", read_lines).described("A memo on each line.", &["text/plain"])]
    }

    fn services(&self, context: &Context) -> anyhow::Result<Services> {
        let pool = context.api_pool().clone();
        let report_pool = move || {
            tracing::info!(free = pool.status().available, "connections");
            std::future::ready(Ok(()))
        };
        Ok(Services::default().api(MemosApi).pages("/memos.txt", as_text).job(
            "report on the pool",
            Duration::from_secs(60),
            report_pool,
        ))
    }

    fn commands(&self) -> Vec<Command> {
        vec![Command::new("app", "Serve the application", super::app::serve)]
    }
}

fn read_lines(file: &UploadedFile) -> rowfence::Result<String> {
    let text = file.text(|| Ok(text::UTF_8))?;
    let lines: Vec<_> = text.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty()).collect();
    Ok(serde_json::json!(lines).to_string())
}

struct MemosApi;

#[OpenApi]
impl MemosApi {
    /// The length of the longest memo
    #[oai(path = "/memos/longest", method = "get", operation_id = "getLongestMemo")]
    async fn longest(&self, _caller: SignedIn, mut db: Fenced) -> poem::Result<Json<i32>> {
        Ok(Json(db.query_one(Query::new("select coalesce(max(length(body)), 0) from memos.memos")).await?.get(0)))
    }
}

#[handler]
async fn as_text(mut db: Fenced) -> rowfence::Result<String> {
    let all = Query::new("select coalesce(string_agg(body, chr(10) order by body), '') from memos.memos");
    Ok(db.query_one(all).await?.get(0))
}
