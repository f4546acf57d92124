//! Puts the core and the modules together.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Context as _;
use poem::EndpointExt;
use poem::listener::TcpAcceptor;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use super::metrics::Metrics;
use super::middleware::Layers;
use super::{Rowfence, Running, Server, jobs, pools, routes};
use crate::api::{Api, ExportApi, LimitsApi};
use crate::config::{Logins, Settings};
use crate::engine::Engine;
use crate::feed::webhooks::{self, Sender, WebhooksApi};
use crate::feed::{ChangesApi, Watcher};
use crate::identity::Credentials;
use crate::identity::account::AccountApi;
use crate::identity::guard::{Guard, GuardApi, Rules};
use crate::identity::invites::InviteApi;
use crate::identity::mail::Mailer;
use crate::identity::me::MeApi;
use crate::identity::second_factor::SecondFactorApi;
use crate::identity::secret_key::{SECOND_FACTOR, SecretKey};
use crate::identity::sign_in::SignInApi;
use crate::identity::sso::{SingleSignOn, SsoApi};
use crate::module::{Context, Module, Modules, Services};
use crate::portal::{Once, Portal};
use crate::schema::migrate::{self, version};
use crate::web::{BASE_PATH, Origins};

/// Chooses the modules of a [`Rowfence`], and starts it.
#[must_use]
pub struct Builder {
    pub(super) logins: Logins,
    pub(super) settings: Settings,
    pub(super) modules: Modules,
    pub(super) secret_key: Option<String>,
}

impl Builder {
    /// Adds a module.
    pub fn module(self, module: impl Module) -> Self {
        Self { modules: self.modules.with(module), ..self }
    }

    /// Adds several, such as [`modules::built_in()`](crate::modules::built_in).
    pub fn modules(mut self, modules: Modules) -> Self {
        self.modules.extend(modules);
        self
    }

    /// Sets the key that encrypts second factors and webhooks' secrets, in place of `ROWFENCE_SECRET_KEY`. It has 32
    /// characters or more.
    pub fn secret_key(self, key: impl Into<String>) -> Self {
        Self { secret_key: Some(key.into()), ..self }
    }

    /// Does what `rowfence migrate` and `rowfence setup` do: installs the core and these modules, and makes the two
    /// logins. That login can lift any fence, so call this from a deployment's own step, and not in a server.
    pub async fn migrate(&self, migrate_url: &str) -> anyhow::Result<()> {
        let built_in = self.modules.built_in()?;
        migrate::migrate(migrate_url, &built_in.modules, &built_in, migrate::log_progress).await?;
        migrate::setup::create_logins(migrate_url, &self.logins).await
    }

    /// Checks the logins and the schema, reads the catalog, and starts the background jobs.
    pub async fn build(self) -> anyhow::Result<Rowfence> {
        let address = self.settings.listen;
        self.build_at(address).await
    }

    /// As [`build`](Self::build), with Rowfence's own HTTP server on the address in the settings.
    pub async fn bind(self) -> anyhow::Result<Server> {
        let wanted = self.settings.listen;
        let listener = TcpListener::bind(wanted).await.with_context(|| format!("cannot listen on {wanted}"))?;
        let address = listener.local_addr()?;
        Ok(Server { rowfence: self.build_at(address).await?, listener, address })
    }

    async fn build_at(self, address: SocketAddr) -> anyhow::Result<Rowfence> {
        let Self { logins, settings, modules, secret_key } = self;
        let webhook_key = SecretKey::new(secret_key.as_deref(), &webhooks::SECRET)?;
        let secret_key = SecretKey::new(secret_key.as_deref(), &SECOND_FACTOR)?;
        let built_in = modules.built_in()?;
        let pools = pools::open(&logins, &settings).await?;
        version::require_current(&pools.api, &built_in.modules).await?;
        let (login, chosen) = (pools.api.login_name().await?, settings.reporting_host.as_deref());
        let reporting_address = crate::db::analysts_address(&logins.api_url, &login, chosen)?;
        let engine = Arc::new(Engine::start(pools, built_in.readers, reporting_address).await?);

        let public_url = settings.mail.public_url.clone().unwrap_or_else(|| format!("http://{address}"));
        let origins = Origins { own: public_url.clone(), trusted: settings.cors_origins.clone() };
        let context = Context::new(settings.clone(), engine.clone(), origins.clone());
        let added = (modules.iter())
            .try_fold(Services::default(), |all, module| module.services(&context).map(|own| all.merge(own)))?;

        let credentials = Credentials::new(context.auth_pool().clone(), settings.session_lifetime, secret_key);
        let sso = SingleSignOn::new(&settings.sso, credentials.clone(), &public_url)?.map(Arc::new);
        let guard = Guard { api: context.api_pool().clone(), auth: context.auth_pool().clone() };
        let guard_rules = added.guard_rules.join("\n");
        let rules = settings.guard_file.as_deref().map_or_else(|| Rules::built_in(&guard_rules), Rules::from_file)?;
        let (api_pool, auth_pool, allowed) = (context.api_pool(), context.auth_pool(), &settings.fetch_allow);
        let watcher = Watcher::new(api_pool.clone(), auth_pool.clone()).await?;
        let sender = Sender::new(api_pool.clone(), auth_pool.clone(), webhook_key.clone(), allowed.clone());
        let core = Services::default().secret_path("/org/invites/").api((
            SignInApi(credentials.clone()),
            AccountApi(credentials.clone()),
            SecondFactorApi::new(credentials.clone(), &public_url),
            ExportApi(engine.clone()),
            LimitsApi(context.api_pool().clone()),
            ChangesApi::new(api_pool.clone(), watcher.clone()),
            WebhooksApi { auth: auth_pool.clone(), secret_key: webhook_key, allowed: allowed.clone() },
            InviteApi(credentials),
            SsoApi(sso.clone()),
            MeApi { api: context.api_pool().clone() },
            GuardApi { guard: guard.clone(), rules },
        ));
        let Services { apis, pages, secret_paths, jobs: module_jobs, portal: additions, .. } = core.merge(added);

        let api = Arc::new(Api::new(engine.clone(), apis)?);
        let portal = Portal {
            api: api.clone(),
            guard,
            sso,
            rules: Rules::built_in(&format!("{guard_rules}\n{}", additions.guard_rules()))?,
            origins,
            additions,
            landing: settings.landing.clone(),
            session_seconds: settings.session_lifetime,
        };
        let portal = Once::new(portal, auth_pool.clone());
        let layers = Arc::new(Layers { context: context.clone(), metrics: Metrics::new()?, secret_paths });
        let endpoint = layers.apply(routes::all(api.clone(), portal, pages)?, BASE_PATH).boxed();

        let mailer = Mailer::new(context.auth_pool().clone(), &settings.mail, public_url)?;
        let all_jobs = jobs::core_jobs(&context, api, built_in.modules, mailer).into_iter();
        let all_jobs = all_jobs.chain(jobs::feed_jobs(watcher.clone(), sender)).chain(module_jobs);
        let mut tasks: JoinSet<()> = all_jobs.map(jobs::run_for_ever).collect();
        if let Some(address) = settings.metrics_listen {
            tasks.spawn(serve_metrics(address, layers.clone(), engine).await.context("ROWFENCE_METRICS_LISTEN")?);
        }
        crate::memory::return_free_pages();
        Ok(Rowfence(Arc::new(Running { endpoint, layers, watcher, _tasks: tasks })))
    }
}

/// Binds the address now, and gives the work of serving it.
async fn serve_metrics(
    address: SocketAddr,
    layers: Arc<Layers>,
    engine: Arc<Engine>,
) -> anyhow::Result<impl Future<Output = ()>> {
    let server = poem::Server::new_with_acceptor(TcpAcceptor::from_tokio(TcpListener::bind(address).await?)?);
    let page = poem::endpoint::make_sync(move |_| layers.metrics.render(&engine.pools));
    Ok(async { drop(server.run(poem::Route::new().at("/metrics", page)).await) })
}
