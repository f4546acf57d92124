//! The application's own Poem routes, with Rowfence mounted behind them.

use std::process::ExitCode;

use clap::Args;
use poem::listener::TcpListener;
use poem::web::{Json, Path};
use poem::{Endpoint, Route, get, handler, post};
use rowfence::db::Query;
use rowfence::{Caller, Fenced, Logins, Result, Rowfence, Settings};
use serde_json::{Value, json};
use uuid::Uuid;

use super::memos::Memos;

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    logins: Logins,
    #[command(flatten)]
    settings: Settings,
}

pub async fn serve(Arguments { logins, settings }: Arguments) -> anyhow::Result<ExitCode> {
    let listener = TcpListener::bind(settings.listen);
    let rowfence = Rowfence::builder(logins, settings).module(Memos).build().await?;
    poem::Server::new(listener).run(routes(rowfence)).await?;
    Ok(ExitCode::SUCCESS)
}

pub fn routes(rowfence: Rowfence) -> impl Endpoint {
    let own = Route::new().at("/memos", get(list)).at("/memos/:id/shout", post(shout));
    Route::new().nest("/app", rowfence.wrap(own)).nest("/", rowfence)
}

/// The query has no WHERE. The policies keep it to the caller's org.
#[handler]
async fn list(caller: Caller, mut db: Fenced) -> Result<Json<Value>> {
    db.require("memos.view").await?;
    let rows = db.query(Query::new("select body from memos.memos order by body")).await?;
    let memos: Vec<&str> = rows.iter().map(|row| row.get(0)).collect();
    Ok(Json(json!({"memos": memos, "requestId": caller.request_id()})))
}

#[handler]
async fn shout(Path(id): Path<Uuid>, mut db: Fenced) -> Result<String> {
    let update = Query::new("update memos.memos set body = upper(body) where id = $1 returning body").with(id);
    let body = db.query_one(update).await?.get(0);
    db.commit().await?;
    Ok(body)
}
