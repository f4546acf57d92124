//! Connections from deadpool-postgres, with what it does not keep about each: its host, and a bound
//! on its prepared statements.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::pin::pin;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use deadpool::managed::{ObjectId, PoolError};
use deadpool_postgres::{ClientWrapper, Connect, Manager, ManagerConfig, Object, Runtime, StatementCache, Status};
use futures_util::future::BoxFuture;
use tokio::runtime::Handle;
use tokio::sync::OnceCell;
use tokio::task::JoinHandle;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Config, Error, Statement};

use super::habits::Habits;
use super::hosts::{HostKind, Hosts};
use super::{Failure, Permit, lock};

/// Filters and sorts combine into any number of statements, so each connection's cache needs a limit.
const MAX_STATEMENTS: usize = 200;

tokio::task_local! {
    /// The host that a new connection reached, or why it reached none. `Connect` can return neither,
    /// since its error is the driver's. It runs in the task that asks for a connection.
    static CONNECTED_HOST: Cell<Option<anyhow::Result<usize>>>;
}

struct Connector {
    hosts: Arc<Hosts>,
    kind: HostKind,
}

impl Connect for Connector {
    fn connect(&self, _: &Config) -> BoxFuture<'_, Result<(Client, JoinHandle<()>), Error>> {
        Box::pin(async {
            let (host, connection) = match self.hosts.connect(self.kind).await {
                Ok(link) => (Ok(link.host), Ok((link.client, link.task))),
                // The driver's error has no constructor. `Connections::get` replaces this one with the cause.
                Err(cause) => (Err(cause), Err("?".parse::<Config>().expect_err("it is no connection string"))),
            };
            CONNECTED_HOST.with(|slot| slot.set(Some(host)));
            connection
        })
    }
}

pub struct Connections {
    pool: deadpool_postgres::Pool,
    hosts: Arc<Hosts>,
    habits: Arc<Habits>,
    details: Mutex<HashMap<ObjectId, Arc<Details>>>,
}

struct Details {
    /// The index of its host in the URL's list of hosts.
    host: usize,
    habits: Arc<Habits>,
    identity_type: OnceCell<Type>,
    /// The keys in the statement cache. deadpool cannot look a statement up without preparing it.
    cached: Mutex<HashSet<String>>,
    /// A weak reference, which no longer upgrades once the connection has closed.
    cache: Weak<StatementCache>,
}

impl Connections {
    pub fn new(hosts: Hosts, kind: HostKind, size: usize, wait_timeout: Duration) -> anyhow::Result<Self> {
        let hosts = Arc::new(hosts);
        let connector = Connector { hosts: hosts.clone(), kind };
        let pool =
            deadpool_postgres::Pool::builder(Manager::from_connect(Config::new(), connector, ManagerConfig::default()))
                .max_size(size)
                .runtime(Runtime::Tokio1)
                .wait_timeout(Some(wait_timeout))
                .create_timeout(Some(hosts.search_timeout() + Duration::from_secs(1)))
                .build()?;
        Ok(Self { pool, hosts, habits: Arc::default(), details: Mutex::default() })
    }

    pub fn status(&self) -> Status {
        self.pool.status()
    }

    pub async fn get(&self) -> Result<Connection, Failure> {
        let get = async { (self.pool.get().await, CONNECTED_HOST.with(Cell::take)) };
        let (object, new_host) = CONNECTED_HOST.scope(Cell::new(None), get).await;
        let new_host = new_host.transpose().map_err(|cause| Failure::Pool(PoolError::Backend(cause)))?;
        let object = object.map_err(|error| match error {
            PoolError::Timeout(stage) => Failure::Pool(PoolError::Timeout(stage)),
            other => Failure::Pool(PoolError::Backend(other.into())),
        })?;

        let mut all = lock(&self.details);
        if new_host.is_some() {
            all.retain(|_, details| details.cache.strong_count() > 0);
        }
        let details = all.entry(Object::id(&object)).or_insert_with(|| {
            Arc::new(Details {
                host: new_host.unwrap_or_default(),
                habits: self.habits.clone(),
                identity_type: OnceCell::new(),
                cached: Mutex::default(),
                cache: Arc::downgrade(&object.statement_cache),
            })
        });
        Ok(Connection {
            details: details.clone(),
            hosts: self.hosts.clone(),
            object: Some(object),
            on_drop: OnDrop::Reuse,
            permit: None,
        })
    }
}

/// A borrowed connection. It goes back to the pool when dropped, unless `close_on_drop` was called.
pub struct Connection {
    object: Option<Object>,
    details: Arc<Details>,
    hosts: Arc<Hosts>,
    on_drop: OnDrop,
    permit: Option<Permit>,
}

enum OnDrop {
    Reuse,
    Close,
    /// Stop what is running, and then close.
    Abandon,
}

/// SQL as it is prepared, and the key of its statement in the cache.
pub struct CacheKey {
    sql: String,
    /// For a statement that sets its own caller, the number of parameters before the `fence.identity`.
    identity_after: Option<usize>,
}

impl Connection {
    /// The key includes the role, because Postgres replans a statement under row security whenever the role changes.
    pub fn key(&self, role: &str, sql: &str, identity_after: Option<usize>) -> CacheKey {
        let mut prefixed = String::with_capacity(role.len() + sql.len() + 32);
        prefixed.push_str(if identity_after.is_some() { "/* alone, " } else { "/* " });
        prefixed.extend(role.chars().filter(|letter| !matches!(letter, '*' | '/')));
        if let edition @ 1.. = self.habits().edition() {
            prefixed += &format!(", {edition:x}");
        }
        prefixed.extend([" */ ", sql]);
        CacheKey { sql: prefixed, identity_after }
    }

    pub fn habits(&self) -> &Habits {
        &self.details.habits
    }

    pub fn client(&self) -> &Object {
        self.object.as_ref().expect("the object leaves only on drop")
    }

    pub fn close_on_drop(&mut self) {
        self.on_drop = OnDrop::Close;
    }

    pub fn abandon_on_drop(&mut self) {
        self.on_drop = OnDrop::Abandon;
    }

    /// The permit is given back after the connection is.
    pub fn holding(mut self, permit: Option<Permit>) -> Self {
        self.permit = permit;
        self
    }

    pub fn is_cached(&self, key: &CacheKey) -> bool {
        lock(&self.details.cached).contains(&key.sql)
    }

    /// Unless the statement is cached, its role must be in force, since the login itself may use no schema.
    pub async fn prepare(&self, key: &CacheKey) -> Result<Statement, Error> {
        let client = self.client();
        let mut types = vec![Type::UNKNOWN; key.identity_after.unwrap_or(0)];
        if key.identity_after.is_some() {
            let find = async || Ok(Box::pin(client.prepare("select $1::fence.identity")).await?.params()[0].clone());
            types.push(self.details.identity_type.get_or_try_init(find).await?.clone());
        }
        if self.is_cached(key) {
            return client.prepare_typed_cached(&key.sql, &types).await;
        }

        if lock(&self.details.cached).len() >= MAX_STATEMENTS {
            self.clear_statements();
        }
        let statement = Box::pin(client.prepare_typed_cached(&key.sql, &types)).await;
        match statement {
            Ok(_) => _ = lock(&self.details.cached).insert(key.sql.clone()),
            // deadpool would keep an empty cache entry for the failed statement.
            Err(_) => _ = client.statement_cache.remove(&key.sql, &types),
        }
        statement
    }

    pub fn clear_statements(&self) {
        lock(&self.details.cached).clear();
        self.client().statement_cache.clear();
    }

    /// Whether a new connection to this connection's host times out.
    pub async fn is_host_frozen(&self) -> bool {
        self.hosts.is_frozen(self.details.host).await
    }

    /// Asks Postgres to cancel the running statement, without waiting for a reply.
    pub fn cancel(&self) {
        self.hosts.cancel(self.client(), self.details.host);
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let Some(object) = self.object.take() else { return };
        match (&self.on_drop, Handle::try_current()) {
            (OnDrop::Reuse, _) => drop(object),
            (OnDrop::Abandon, Ok(runtime)) => {
                runtime.spawn(wind_down(
                    Object::take(object),
                    self.hosts.clone(),
                    self.details.host,
                    self.permit.take(),
                ));
            }
            _ => drop(Object::take(object)),
        }
    }
}

/// A backend does not notice a closed connection while it works. So its statement is cancelled, and the permit is
/// kept until that has ended. Otherwise a client could fill Postgres with statements by hanging up on each.
async fn wind_down(client: ClientWrapper, hosts: Arc<Hosts>, host: usize, _permit: Option<Permit>) {
    let mut ended = pin!(client.batch_execute("rollback"));
    // A cancel does nothing if it arrives between two statements.
    for millis in [50, 200, 750, 2000, 2000] {
        if tokio::time::timeout(Duration::from_millis(millis), &mut ended).await.is_ok() {
            return;
        }
        hosts.cancel(&client, host);
    }
}
