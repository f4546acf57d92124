//! Connects to the right one of a URL's hosts, and detects a host that is lost.
//!
//! The driver can search a list of hosts itself, and that is not enough. Its `connect_timeout` covers only the
//! socket, so it waits for ever on a frozen host. It cannot ask for a primary that is set to read only, where
//! reads must go on. And it starts each search at the first host, however long that has been down.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Context, ensure};
use deadpool::managed::PoolError;
use tokio::task::JoinHandle;
use tokio::time::{error::Elapsed, timeout};
use tokio_postgres::config::Host;
use tokio_postgres::error::DbError;
use tokio_postgres::{AsyncMessage, Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::Failure;
use super::url::{Target, Url};

/// Extra time on top of `connect_timeout` when the URL has only one host, since that host may just be busy.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(5);

/// The hosts that may take a connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum HostKind {
    /// A writable host, or else a primary that is set to read only. Never a standby, which could lag behind a
    /// revocation.
    Primary,
    Any,
}

pub struct Hosts {
    configs: Vec<Config>,
    tls: MakeRustlsConnect,
    target: Option<Target>,
    /// The host that connected last, which is tried first.
    preferred: AtomicUsize,
    /// Gets the text of each notice and warning that Postgres sends.
    pub on_notice: Arc<dyn Fn(&str) + Send + Sync>,
}

pub struct Link {
    pub client: Client,
    /// The task that owns the socket.
    pub task: JoinHandle<()>,
    /// The index of the host in the URL's list.
    pub host: usize,
}

impl Hosts {
    pub fn of(url: &str) -> anyhow::Result<Self> {
        let Url { config, tls, target, .. } = Url::parse(url)?;
        let (hosts, ports) = (config.get_hosts().len(), config.get_ports().len());
        ensure!(ports <= 1 || ports == hosts || hosts == 0, "the URL has {hosts} hosts and {ports} ports");
        let configs =
            if hosts > 1 { (0..hosts).map(|index| with_one_host(&config, index)).collect() } else { vec![config] };
        Ok(Self { configs, tls: tls.connector()?, target, preferred: AtomicUsize::new(0), on_notice: Arc::new(|_| {}) })
    }

    pub fn are_several(&self) -> bool {
        self.configs.len() > 1
    }

    /// The total time allowed for trying every host.
    pub fn search_timeout(&self) -> Duration {
        (0..self.configs.len()).map(|host| self.connect_timeout(host)).sum()
    }

    pub async fn connect(&self, kind: HostKind) -> anyhow::Result<Link> {
        if !self.are_several() {
            let link = timeout(self.connect_timeout(0) + LOGIN_TIMEOUT, self.try_host(0, kind));
            return Ok(link.await.context("no answer")??.0);
        }
        let (first, mut fallback, mut errors) = (self.preferred.load(Ordering::Relaxed), None, Vec::new());
        for index in (first..self.configs.len()).chain(0..first) {
            match timeout(self.connect_timeout(index), self.try_host(index, kind)).await.context("no answer").flatten()
            {
                Ok((link, true)) => {
                    self.preferred.store(index, Ordering::Relaxed);
                    return Ok(link);
                }
                Ok((link, false)) => fallback = fallback.or(Some(link)),
                Err(error) => errors.push(error.context(format!("host {}", index + 1))),
            }
        }
        // A refused login is more informative than an outage, so it becomes the root cause.
        errors.sort_by_key(|error| !is_outage(error));
        let all = errors.into_iter().rev().reduce(|cause, other| cause.context(format!("{other:#}")));
        fallback.ok_or_else(|| all.expect("each host gave a link or a error"))
    }

    /// Asks Postgres to cancel a connection's statement, without waiting for a reply.
    pub fn cancel(&self, client: &Client, host: usize) {
        let request = super::cancel::cancel(client.cancel_token(), self.configs[host].clone(), self.tls.clone());
        tokio::spawn(timeout(self.connect_timeout(host) + LOGIN_TIMEOUT, request));
    }

    /// Whether a new connection to the host times out. A host that refuses the connection is not frozen.
    pub async fn is_frozen(&self, host: usize) -> bool {
        let Ok(link) = timeout(self.connect_timeout(host) + LOGIN_TIMEOUT, self.open(host)).await else { return true };
        let Ok(link) = link else { return false };
        // A pooler accepts a login without reaching Postgres, so only a query shows that Postgres responds.
        let is_silent = timeout(LOGIN_TIMEOUT, link.client.batch_execute("select")).await.is_err();
        link.task.abort();
        is_silent
    }

    fn connect_timeout(&self, host: usize) -> Duration {
        *self.configs[host].get_connect_timeout().expect("set_timeouts sets it")
    }

    /// Connects to one host. The flag is false if a later host may be better, as for a read-only primary when
    /// writes are wanted.
    async fn try_host(&self, host: usize, kind: HostKind) -> anyhow::Result<(Link, bool)> {
        let link = self.open(host).await?;
        if kind == HostKind::Any && self.target.is_none() {
            return Ok((link, true));
        }
        let state = "select not pg_is_in_recovery(), current_setting('transaction_read_only') = 'off'";
        let state = link.client.query_typed_one(state, &[]).await?;
        let (is_primary, is_writable): (bool, bool) = (state.get(0), state.get(1));
        ensure!(!is_primary || self.target != Some(Target::Standby), "it is no standby, as target_session_attrs asks");
        if kind == HostKind::Any && self.target != Some(Target::Primary) {
            return Ok((link, !is_primary));
        }
        ensure!(is_primary, "it is a standby");
        Ok((link, is_writable))
    }

    async fn open(&self, host: usize) -> anyhow::Result<Link> {
        let (client, mut socket) = self.configs[host].connect(self.tls.clone()).await.map_err(super::tls::explain)?;
        let on_notice = self.on_notice.clone();
        let task = tokio::spawn(async move {
            while let Some(message) = std::future::poll_fn(|context| socket.poll_message(context)).await {
                match message {
                    Ok(AsyncMessage::Notice(notice)) => on_notice(notice.message()),
                    Ok(_) => {}
                    Err(error) => {
                        return tracing::warn!(cause = %Failure::Postgres(error), "a connection to Postgres ended");
                    }
                }
            }
        });
        Ok(Link { client, task, host })
    }
}

/// Whether Postgres is unreachable or overloaded, as against refusing a login or showing a wrong certificate.
pub fn is_outage(error: &anyhow::Error) -> bool {
    error.chain().any(|cause| {
        let state = cause.downcast_ref::<DbError>().map(|refusal| &refusal.code().code()[..2]);
        let kind = cause.downcast_ref::<io::Error>().map(io::Error::kind);
        matches!(state, Some("08" | "53" | "57"))
            || kind.is_some_and(|kind| !matches!(kind, io::ErrorKind::InvalidData | io::ErrorKind::PermissionDenied))
            || cause.is::<Elapsed>()
            || cause.downcast_ref().is_some_and(tokio_postgres::Error::is_closed)
            || cause.downcast_ref().is_some_and(|failure| match failure {
                Failure::Pool(PoolError::Backend(error)) => is_outage(error),
                other => matches!(other, Failure::Pool(_) | Failure::Silence),
            })
    })
}

/// Sets the timeouts that the URL leaves out. With the system's defaults, a connection to a host that lost
/// power or its network would wait for up to two hours.
pub fn set_timeouts(config: &mut Config) {
    let seconds = Duration::from_secs;
    if config.get_connect_timeout().is_none() {
        // Split between the hosts, so that every host is tried before the pool's wait times out.
        config.connect_timeout(seconds(4).div_f64(config.get_hosts().len().max(1) as f64));
    }
    if config.get_tcp_user_timeout().is_none() {
        config.tcp_user_timeout(seconds(10));
    }
    if config.get_keepalives_idle() == Config::new().get_keepalives_idle() {
        config.keepalives_idle(seconds(5));
    }
    config.keepalives_interval(config.get_keepalives_interval().unwrap_or(seconds(1)));
    config.keepalives_retries(config.get_keepalives_retries().unwrap_or(5));
}

pub fn port_of(config: &Config, host: usize) -> u16 {
    config.get_ports().get(host).or(config.get_ports().first()).copied().unwrap_or(5432)
}

/// The same settings with one host. The driver has no way to take a host away.
fn with_one_host(all: &Config, index: usize) -> Config {
    let mut one = Config::new();
    match &all.get_hosts()[index] {
        Host::Tcp(name) => one.host(name),
        Host::Unix(path) => one.host_path(path),
    }
    .port(port_of(all, index))
    .ssl_mode(all.get_ssl_mode())
    .ssl_negotiation(all.get_ssl_negotiation())
    .channel_binding(all.get_channel_binding())
    .target_session_attrs(all.get_target_session_attrs())
    .keepalives(all.get_keepalives())
    .keepalives_idle(all.get_keepalives_idle());
    all.get_hostaddrs().get(index).map(|address| one.hostaddr(*address));
    all.get_user().map(|user| one.user(user));
    all.get_password().map(|password| one.password(password));
    all.get_dbname().map(|name| one.dbname(name));
    all.get_options().map(|options| one.options(options));
    all.get_application_name().map(|name| one.application_name(name));
    all.get_connect_timeout().map(|timeout| one.connect_timeout(*timeout));
    all.get_tcp_user_timeout().map(|timeout| one.tcp_user_timeout(*timeout));
    all.get_keepalives_interval().map(|interval| one.keepalives_interval(interval));
    all.get_keepalives_retries().map(|retries| one.keepalives_retries(retries));
    one
}

/// Whether Postgres refused a connection because it has `max_connections` already.
pub fn is_full(error: &anyhow::Error) -> bool {
    let mut refusals = error.chain().filter_map(|cause| cause.downcast_ref::<DbError>());
    // A role's or a database's own limit has the same SQLSTATE, and will not pass by itself.
    refusals.any(|refusal| {
        refusal.code().code() == "53300"
            && !matches!(refusal.routine(), Some("InitializeSessionUserId" | "CheckMyDatabase"))
    })
}

/// Tries to connect again and again, for up to `timeout`, while Postgres is full.
pub async fn while_full<T, E, F: Future<Output = Result<T, E>>>(
    timeout: Duration,
    connect: impl Fn() -> F,
    is_full: impl Fn(&E) -> bool,
) -> Result<T, E> {
    let (started, mut pause) = (std::time::Instant::now(), Duration::from_millis(10));
    loop {
        match connect().await {
            Err(error) if is_full(&error) && started.elapsed() < timeout => {}
            outcome => return outcome,
        }
        tokio::time::sleep(pause).await;
        pause = (2 * pause).min(Duration::from_millis(250));
    }
}
