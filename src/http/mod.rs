//! The HTTP server: start-up, dispatch and background work.

mod app;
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
use crate::db::{Identity, Pool, Query};
use crate::identity::AUTH_ROLE;
use crate::mail::Mailer;
use crate::portal::Portal;
use crate::resource::Engine;
use crate::wire::Origins;
use app::App;

const AUTH_POOL_SIZE: usize = 4;
const LONGEST_DRAIN: Duration = Duration::from_secs(20);

/// A server that has checked its logins, read the catalog and bound its address.
pub struct Server {
    app: Arc<App>,
    auth: Pool,
    mailer: Option<Mailer>,
    listener: TcpListener,
    address: SocketAddr,
}

impl Server {
    pub async fn start(logins: &Logins, settings: &Settings) -> anyhow::Result<Self> {
        let timeout = Duration::from_secs(settings.statement_timeout.into());
        let api = Pool::new(&logins.api_url, settings.pool_size.into(), timeout).context("ROWFENCE_API_URL")?;
        let auth = Pool::new(&logins.auth_url, AUTH_POOL_SIZE, timeout).context("ROWFENCE_AUTH_URL")?;
        api.vet("api").await.context("ROWFENCE_API_URL")?;
        auth.vet("auth").await.context("ROWFENCE_AUTH_URL")?;

        let listener = TcpListener::bind(settings.listen)
            .await
            .with_context(|| format!("cannot listen on {}", settings.listen))?;
        // Accepted sockets inherit this. Without it the end of a streamed body waits on an ACK.
        nix::sys::socket::setsockopt(&listener, nix::sys::socket::sockopt::TcpNoDelay, &true)?;
        let reporting_address = crate::db::public_address(&logins.api_url, settings.reporting_host.as_deref())?;
        let engine = Engine::new(api.clone(), auth.clone(), settings.pool_size.into(), reporting_address);
        let address = listener.local_addr()?;
        let public_url = settings.mail.public_url.clone().unwrap_or_else(|| format!("http://{address}"));
        let api = Arc::new(Api::new(api, auth.clone(), engine, settings, &public_url).await?);
        let origins = Origins { own: public_url.clone(), trusted: settings.cors_origins.clone() };
        let portal = Portal::new(api.clone(), origins.clone(), settings)?;
        let app = Arc::new(App { api, portal, origins, trusted_proxies: settings.trusted_proxies.clone() });
        let mailer = Mailer::new(auth.clone(), &settings.mail, public_url)?;
        Ok(Self { app, auth, mailer, address, listener })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until `shutdown` completes, then lets the requests under way finish.
    pub async fn run(self, shutdown: impl Future<Output = ()>) -> anyhow::Result<()> {
        let Self { app, auth, mailer, listener, .. } = self;
        let mut chores = JoinSet::new();
        let watched = app.clone();
        chores.spawn(every(Duration::from_secs(1), "read the catalog", move || {
            let app = watched.clone();
            async move { app.api.refresh().await }
        }));
        for (seconds, name, statement) in
            [(600, "clean up", "select core.clean_up()"), (5, "sweep logins", "select core.sweep_logins()")]
        {
            let auth = auth.clone();
            chores.spawn(every(Duration::from_secs(seconds), name, move || {
                let auth = auth.clone();
                async move { Ok(auth.call(&Identity::nobody(AUTH_ROLE), Query::new(statement)).await.map(drop)?) }
            }));
        }
        match mailer.map(Arc::new) {
            Some(mailer) => drop(chores.spawn(every(Duration::from_millis(500), "send mail", move || {
                let mailer = mailer.clone();
                async move { mailer.send_due().await }
            }))),
            None => tracing::warn!("ROWFENCE_SMTP_URL is not set, so mail waits in the outbox"),
        }

        poem::Server::new_with_acceptor(TcpAcceptor::from_tokio(listener)?)
            .idle_timeout(Duration::from_secs(75))
            .run_with_graceful_shutdown(app, shutdown, Some(LONGEST_DRAIN))
            .await?;
        Ok(())
    }
}

async fn every<F: Future<Output = anyhow::Result<()>>>(period: Duration, name: &str, chore: impl Fn() -> F) {
    loop {
        tokio::time::sleep(period).await;
        if let Err(error) = chore().await {
            tracing::warn!("cannot {name}: {error:#}");
        }
    }
}
