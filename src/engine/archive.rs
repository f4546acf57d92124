//! A zip of every list and file that a caller may see. Each list is read as its own route would read it, under the
//! same role and policies, and all in one snapshot.

use std::io::{self, Write};
use std::pin::pin;
use std::sync::mpsc as queue;

use anyhow::{Context, anyhow};
use futures_util::{TryFutureExt, TryStreamExt, stream};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use poem::Body;
use tokio::sync::mpsc;
use tracing::Instrument;
use zip::ZipWriter;
use zip::write::{SimpleFileOptions, StreamWriter};

use super::Engine;
use super::catalog::{Catalog, Resource};
use super::execute::{BATCH_BYTES, EXPORT_TIMEOUT, STALL_TIMEOUT};
use super::request::List;
use super::response::csv;
use super::sql::{self, list::Select};
use crate::db::{Access, Query, Transaction, array_literal, with_timeout};
use crate::error::{Problem, Result};
use crate::web::Caller;

const MEMBER_ROLE: &str = "rowfence_member";

impl Engine {
    /// A failure after the start aborts the stream, so that the client is left with no valid zip.
    pub async fn archive(&self, caller: &Caller) -> Result<Body> {
        let (pool, identity) = (&self.pools.api, caller.signed_in(MEMBER_ROLE)?);
        match pool.read_one(&identity, Query::new("select fence.admit('member')")).await.map_err(Problem::from) {
            // A sync key, and a user with no org, have lists of their own.
            Err(problem) if &*problem.code == "wrong_audience" => {}
            Err(problem) if &*problem.code == "not_a_member" && identity.org.is_empty() => {}
            outcome => drop(outcome?),
        }
        let permit = pool.acquire_permit(&self.pools.exports, &identity).await?;
        let mut transaction = pool.begin(&identity, Access::WriteUnlessChanged).await?;
        transaction.set_statement_timeout(EXPORT_TIMEOUT);
        with_timeout(STALL_TIMEOUT, transaction.run(&[Query::new("set transaction read only")])).await?;

        let (catalog, (sender, receiver)) = (self.catalog(), mpsc::channel(2));
        // It is a task of its own, so that it can give up the connection when the client stops reading.
        let task = async move {
            let (_permit, work) = (permit, write_all(&mut transaction, &catalog, Archive::new(sender)));
            match tokio::time::timeout(EXPORT_TIMEOUT, work).await.unwrap_or_else(|late| Err(late.into())) {
                Ok(()) => transaction.roll_back().await,
                Err(error) => tracing::warn!("an export was cut short: {error:#}"),
            }
        };
        tokio::spawn(task.in_current_span());
        Ok(Body::from_bytes_stream(stream::try_unfold(receiver, async |mut receiver| match receiver.recv().await {
            Some(piece) => Ok(piece.map(|piece| (piece, receiver))),
            None => Err(io::Error::from(io::ErrorKind::UnexpectedEof)),
        })))
    }
}

async fn write_all(transaction: &mut Transaction, catalog: &Catalog, mut archive: Archive) -> anyhow::Result<()> {
    // The platform's lists are about every org, and a guest's are nobody's own.
    let is_candidate = |list: &&Resource| list.can_read() && !matches!(&*list.audience.kind, "platform" | "guest");
    for resource in catalog.resources.iter().filter(is_candidate) {
        let admits = Query::new("select fence.admits($1, $2) from pg_catalog.set_config('role', $3, true)")
            .with(&resource.audience.name)
            .with(array_literal(&resource.permissions.read))
            .with(&resource.audience.read_role);
        if transaction.run(&[admits]).await?[0].get(0) {
            let list = List::parse(catalog, resource, Vec::new())?;
            write_list(transaction, &list, &mut archive).await.with_context(|| resource.path.clone())?;
            write_files(transaction, resource, &mut archive).await.with_context(|| resource.path.clone())?;
        }
    }
    archive.finish().await
}

async fn write_list(transaction: &Transaction, list: &List<'_>, archive: &mut Archive) -> anyhow::Result<()> {
    let (heading, lines_of) = csv::writer(&list.projection);
    archive.start(format!("{}.csv", &list.resource.path[1..]))?;
    archive.write(&heading).await?;
    let query = Select::new(list).everything();
    let mut rows = pin!(transaction.unless_frozen(transaction.stream(&query)).await?);
    while let Some(row) = transaction.unless_frozen(rows.try_next().err_into()).await? {
        archive.write(&lines_of(&[row])).await?;
    }
    Ok(())
}

async fn write_files(transaction: &Transaction, resource: &Resource, archive: &mut Archive) -> anyhow::Result<()> {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
    let Some(query) = sql::all_files(resource) else { return Ok(()) };
    let (mut chunks, mut current) = (pin!(transaction.unless_frozen(transaction.stream(&query)).await?), None);
    while let Some(chunk) = transaction.unless_frozen(chunks.try_next().err_into()).await? {
        let key: &str = chunk.get(0);
        if current.as_deref() != Some(key) {
            let (folder, name) = (utf8_percent_encode(key, ESCAPED), safe_file_name(chunk.get(1)));
            archive.start(format!("files{}/{folder}/{name}", resource.path))?;
            current = Some(key.to_owned());
        }
        archive.write(chunk.get::<_, Option<&[u8]>>(2).unwrap_or_default()).await?;
    }
    Ok(())
}

/// A name that stays in its folder when unpacked, on any system. A long one keeps its end, for the extension.
fn safe_file_name(name: &str) -> String {
    let name = name.replace(|letter: char| letter.is_control() || r#"/\:*?"<>|"#.contains(letter), "_");
    let name = name.trim_end_matches(['.', ' ']);
    let start = name.char_indices().map(|(start, _)| start).find(|start| name.len() - start <= 255);
    start.map_or("file", |start| &name[start..]).to_owned()
}

/// A zip that is sent as it is written. The last message is None.
struct Archive {
    zip: ZipWriter<StreamWriter<Output>>,
    written: queue::Receiver<Vec<u8>>,
    unsent: Vec<u8>,
    client: mpsc::Sender<Option<Vec<u8>>>,
}

/// The zip writer owns its output and cannot wait, so its bytes are taken from a queue.
struct Output(queue::Sender<Vec<u8>>);

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // Nobody takes them once the export has failed.
        let _ = self.0.send(bytes.to_vec());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Archive {
    fn new(client: mpsc::Sender<Option<Vec<u8>>>) -> Self {
        let (output, written) = queue::channel();
        Self { zip: ZipWriter::new_stream(Output(output)), written, unsent: Vec::new(), client }
    }

    fn start(&mut self, name: String) -> anyhow::Result<()> {
        Ok(self.zip.start_file(name, SimpleFileOptions::default().compression_level(Some(1)))?)
    }

    async fn write(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        self.zip.write_all(bytes)?;
        self.written.try_iter().for_each(|piece| self.unsent.extend(piece));
        if self.unsent.len() >= BATCH_BYTES {
            send(&self.client, Some(std::mem::take(&mut self.unsent))).await?;
        }
        Ok(())
    }

    async fn finish(mut self) -> anyhow::Result<()> {
        self.zip.finish()?;
        self.unsent.extend(self.written.try_iter().flatten());
        send(&self.client, Some(self.unsent)).await?;
        send(&self.client, None).await
    }
}

async fn send(client: &mpsc::Sender<Option<Vec<u8>>>, piece: Option<Vec<u8>>) -> anyhow::Result<()> {
    client.send_timeout(piece, STALL_TIMEOUT).await.map_err(|_| anyhow!("the client stopped reading"))
}
