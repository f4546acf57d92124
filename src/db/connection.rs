//! A pooled connection, with the statements that it has prepared.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};
use tokio::sync::OnceCell;
use tokio::task::JoinHandle;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Error, Statement};

use super::hosts::{Hosts, Link, Wanted};

/// Filters and sorts combine without limit, so each connection's statements need one.
const MOST_STATEMENTS: usize = 200;

pub struct Connector {
    pub hosts: Hosts,
    pub wanted: Wanted,
}

impl Manager for Connector {
    type Type = Connection;
    type Error = anyhow::Error;

    async fn create(&self) -> anyhow::Result<Connection> {
        let Link { client, task, host } = self.hosts.connect(self.wanted).await?;
        Ok(Connection { client, host, task, statements: Mutex::default(), identity_type: OnceCell::new() })
    }

    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<anyhow::Error> {
        if connection.client.is_closed() { Err(RecycleError::message("closed")) } else { Ok(()) }
    }
}

pub struct Connection {
    pub client: Client,
    pub host: usize,
    task: JoinHandle<()>,
    statements: Mutex<HashMap<Key, Statement>>,
    identity_type: OnceCell<Type>,
}

#[derive(PartialEq, Eq, Hash)]
pub struct Key {
    pub sql: String,
    /// Postgres replans a statement under row security whenever the role changes, so each role has its own.
    pub role: String,
    /// For a statement that sets its own caller, the number of parameters before the `fence.identity`.
    pub identity_after: Option<usize>,
}

impl Connection {
    pub fn prepared(&self, key: &Key) -> Option<Statement> {
        self.statements().get(key).cloned()
    }

    /// The key's role must be in force, since the login itself may use no schema.
    pub async fn prepare(&self, key: Key) -> Result<Statement, Error> {
        if let Some(statement) = self.prepared(&key) {
            return Ok(statement);
        }
        let mut types = vec![Type::UNKNOWN; key.identity_after.unwrap_or(0)];
        if key.identity_after.is_some() {
            let find = async || Ok(self.client.prepare("select $1::fence.identity").await?.params()[0].clone());
            types.push(self.identity_type.get_or_try_init(find).await?.clone());
        }
        let statement = self.client.prepare_typed(&key.sql, &types).await?;
        let mut statements = self.statements();
        if statements.len() >= MOST_STATEMENTS {
            statements.clear();
        }
        statements.insert(key, statement.clone());
        Ok(statement)
    }

    pub fn forget_statements(&self) {
        self.statements().clear();
    }

    fn statements(&self) -> MutexGuard<'_, HashMap<Key, Statement>> {
        self.statements.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Connection {
    /// Closes the socket at once, and not after the answer to a statement that nobody waits for.
    fn drop(&mut self) {
        self.task.abort();
    }
}
