//! The HTTP server: start-up, dispatch and background work.

mod app;
mod connections;
mod metrics;
mod outcome;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use poem::listener::TcpAcceptor;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::api::Api;
use crate::config::{Logins, Settings};
use crate::db::{Access, Identity, Pool, Query};
use crate::identity::AUTH_ROLE;
use crate::mail::Mailer;
use crate::portal::Portal;
use crate::resource::Engine;
use crate::wire::Origins;
use app::App;
use metrics::Metrics;

const AUTH_POOL_SIZE: usize = 4;

/// A server that has checked its logins, read the catalog and bound its address.
pub struct Server {
    app: Arc<App>,
    auth: Pool,
    mailer: Option<Mailer>,
    listener: TcpListener,
    metrics_listener: Option<TcpListener>,
    pools: Vec<(&'static str, Pool)>,
    address: SocketAddr,
    client_timeout: Duration,
}

impl Server {
    pub async fn start(logins: &Logins, settings: &Settings) -> anyhow::Result<Self> {
        let timeout = Duration::from_secs(settings.statement_timeout.into());
        let api = Pool::new(&logins.api_url, settings.pool_size.into(), timeout).context("ROWFENCE_API_URL")?;
        let auth = Pool::new(&logins.auth_url, AUTH_POOL_SIZE, timeout).context("ROWFENCE_AUTH_URL")?;
        api.check_login("api").await.context("ROWFENCE_API_URL")?;
        auth.check_login("auth").await.context("ROWFENCE_AUTH_URL")?;
        crate::migrate::version::require_current(&api).await?;
        let api = api.shared_between_orgs();
        let mut pools = vec![("api", api.clone()), ("auth", auth.clone())];
        let replica =
            settings.replica_url.as_ref().map(|url| Pool::on_replica(url, settings.pool_size.into(), timeout));
        let replica = replica.transpose().context("ROWFENCE_REPLICA_URL")?;
        if let Some(replica) = &replica {
            match replica.check_login("api").await {
                // A replica has its primary's roles, so this login has been vetted there.
                Err(error) if crate::db::is_outage(&error) && shares_a_login(logins, settings) => {
                    tracing::warn!("ROWFENCE_REPLICA_URL: {error:#}. Exports use the primary until it answers");
                }
                outcome => outcome.context("ROWFENCE_REPLICA_URL")?,
            }
            pools.push(("replica", replica.clone()));
        }
        let metrics_listener = match settings.metrics_listen {
            Some(address) => Some(TcpListener::bind(address).await.context("ROWFENCE_METRICS_LISTEN")?),
            None => None,
        };

        let listener = TcpListener::bind(settings.listen)
            .await
            .with_context(|| format!("cannot listen on {}", settings.listen))?;
        let reporting_address = crate::db::public_address(&logins.api_url, settings.reporting_host.as_deref())?;
        let engine = Engine::new(api.clone(), auth.clone(), replica, settings.pool_size.into(), reporting_address);
        let address = listener.local_addr()?;
        let public_url = settings.mail.public_url.clone().unwrap_or_else(|| format!("http://{address}"));
        let api = Arc::new(Api::new(api, auth.clone(), engine, settings, &public_url).await?);
        let origins = Origins { own: public_url.clone(), trusted: settings.cors_origins.clone() };
        let portal = Portal::new(api.clone(), origins.clone(), settings)?;
        let app = Arc::new(App {
            api,
            portal,
            origins,
            trusted_proxies: settings.trusted_proxies.clone(),
            metrics: Metrics::default(),
        });
        let mailer = Mailer::new(auth.clone(), &settings.mail, public_url)?;
        let client_timeout = Duration::from_secs(settings.client_timeout.into());
        Ok(Self { app, auth, mailer, address, listener, metrics_listener, pools, client_timeout })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until `shutdown` completes, then lets the requests under way finish.
    pub async fn run(self, shutdown: impl Future<Output = ()>) -> anyhow::Result<()> {
        let Self { app, auth, mailer, listener, metrics_listener, pools, client_timeout, .. } = self;
        let mut chores = JoinSet::new();
        let watched = app.clone();
        chores.spawn(every(Duration::from_secs(1), "follow the schema", move || {
            let app = watched.clone();
            async move { app.api.refresh().await }
        }));
        chores.spawn(every(Duration::from_secs(2), "do chores", move || do_chores(auth.clone())));
        if let Some(listener) = metrics_listener {
            let app = app.clone();
            let page = poem::endpoint::make_sync(move |_| app.metrics.render(&pools));
            let server = poem::Server::new_with_acceptor(TcpAcceptor::from_tokio(listener)?);
            chores.spawn(async { drop(server.run(poem::Route::new().at("/metrics", page)).await) });
        }
        match mailer.map(Arc::new) {
            Some(mailer) => drop(chores.spawn(every(Duration::from_millis(500), "send mail", move || {
                let mailer = mailer.clone();
                async move { mailer.send_due().await }
            }))),
            None => tracing::warn!("ROWFENCE_SMTP_URL is not set, so mail waits in the outbox"),
        }

        connections::serve(listener, app, client_timeout, shutdown).await;
        Ok(())
    }
}

fn shares_a_login(logins: &Logins, settings: &Settings) -> bool {
    let login = |url: &str| Some(crate::db::parse_url(url).ok()?.get_user()?.to_owned());
    settings.replica_url.as_deref().and_then(login) == login(&logins.api_url)
}

async fn every<F: Future<Output = anyhow::Result<()>>>(period: Duration, name: &str, chore: impl Fn() -> F) {
    loop {
        tokio::time::sleep(period).await;
        if let Err(error) = chore().await {
            tracing::warn!("cannot {name}: {error:#}");
        }
    }
}

async fn do_chores(auth: Pool) -> anyhow::Result<()> {
    let next = [Query::new("select chore, failure from core.do_chore()")];
    while let Some(done) = auth.transact(&Identity::nobody(AUTH_ROLE), Access::Write, &next).await?.pop() {
        if let Some(failure) = done.get::<_, Option<&str>>(1) {
            tracing::warn!(chore = done.get::<_, &str>(0), failure, "a chore failed");
        }
    }
    Ok(())
}
