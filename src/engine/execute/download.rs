//! Reads a file one chunk at a time. Each chunk is a transaction of its own, so a slow client holds
//! no connection, and a loss of access stops a download that is under way.

use std::io;

use futures_util::stream::{self, BoxStream, StreamExt};

use super::Session;
use crate::db::{Access, Query};
use crate::error::{Problem, Result};

pub struct File {
    pub name: String,
    pub content_type: String,
    pub size: usize,
    pub chunks: BoxStream<'static, io::Result<Vec<u8>>>,
}

pub async fn start(session: &Session<'_>, facts: Query, chunk: String) -> Result<File> {
    let facts = session.transact(Access::Read, &[session.admit(), facts]).await?.pop().ok_or_else(Problem::unseen)?;
    let size = usize::try_from(facts.get::<_, i64>(2)).map_err(Problem::internal)?;
    let chunk = Query::new(chunk).with(facts.get::<_, &str>(3));
    let (pool, identity) = (session.pool.clone(), session.identity.clone());
    let chunks = stream::try_unfold((0, 0), move |(position, sent)| {
        let (pool, identity, query) = (pool.clone(), identity.clone(), chunk.clone().with(position));
        async move {
            if sent >= size {
                return Ok(None);
            }
            let row = pool.transact(&identity, Access::Read, &[query]).await.map_err(io::Error::other)?.pop();
            let bytes: Vec<u8> = row.ok_or(io::ErrorKind::NotFound)?.get(0);
            let next = (position + 1, sent + bytes.len());
            Ok(Some((bytes, next)))
        }
    });
    Ok(File { name: facts.get(0), content_type: facts.get(1), size, chunks: chunks.boxed() })
}
