//! The routes that make a webhook's secret. The engine serves the others.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use ipnet::IpNet;
use poem_openapi::param::{Header, Path, Query as Parameter};
use poem_openapi::payload::Json;
use poem_openapi::{ApiResponse, Object, OpenApi};
use serde::Deserialize;
use url::Url;
use uuid::Uuid;

use crate::db::{AUTH_ROLE, Pool, Query, array_literal};
use crate::error::{Problem, Result};
use crate::feed::path_of;
use crate::identity::secret_key::SecretKey;
use crate::secret;
use crate::web::{BASE_PATH, Caller, JsonBody, SignedIn, addresses};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);

pub struct WebhooksApi {
    pub auth: Pool,
    pub secret_key: SecretKey,
    pub allowed: Vec<IpNet>,
}

#[derive(Object, Deserialize)]
#[serde(deny_unknown_fields)]
struct NewWebhook {
    /// Where each delivery is posted.
    url: String,
    description: Option<String>,
    /// The paths of the lists to follow. By default, all.
    resources: Option<Vec<String>>,
}

#[derive(Object, Deserialize)]
struct WebhookWithSecret {
    id: Uuid,
    url: String,
    #[oai(nullable)]
    description: Option<String>,
    #[oai(nullable)]
    resources: Option<Vec<String>>,
    status: String,
    /// Signs each delivery. It is shown only here.
    #[serde(skip)]
    secret: String,
}

#[derive(ApiResponse)]
enum Created {
    /// The webhook, which hears of every change from now on.
    #[oai(status = 201)]
    Webhook(Json<WebhookWithSecret>, #[oai(header = "Location")] String),
}

#[OpenApi]
impl WebhooksApi {
    /// Create a webhook, which is sent the caller's own changes
    ///
    /// It needs `webhooks.manage`.
    #[oai(path = "/webhooks", method = "post", operation_id = "createWebhook")]
    async fn create(
        &self,
        signed_in: SignedIn,
        /// The org's slug or id, if the caller has several.
        #[oai(name = "Rowfence-Org")]
        _header: Header<Option<String>>,
        body: JsonBody<NewWebhook>,
    ) -> poem::Result<Created> {
        let (SignedIn(caller), NewWebhook { url, description, resources }) = (signed_in, body.0);
        // First, so that nobody else can have the server look a name up.
        let admit = Query::new("select fence.admit('member', '{webhooks.manage}')");
        self.auth.read_one(&caller.identity(AUTH_ROLE), admit).await.map_err(Problem::from)?;
        let (id, url) = (Uuid::now_v7(), self.checked(&url).await?);
        let resources = resources.map(|names| array_literal(names.iter().map(|name| path_of(name))));
        let query = Query::new("select to_json(w) from core.create_webhook($1, $2, $3, $4, $5) w").with(id).with(url);
        let made = self.with_new_secret(&caller, id, query.with_optional(description).with_optional(resources)).await?;
        Ok(Created::Webhook(Json(made), format!("{BASE_PATH}/webhooks/{id}")))
    }

    /// Give a webhook a new secret
    ///
    /// For a day, each delivery is signed with the one before too.
    #[oai(path = "/webhooks/:id/rotate", method = "post", operation_id = "rotateWebhookSecret")]
    async fn rotate(
        &self,
        signed_in: SignedIn,
        id: Path<String>,
        /// False drops the old secret at once.
        #[oai(name = "keepOld")]
        keeps_old: Parameter<Option<bool>>,
        /// The org's slug or id, if the caller has several.
        #[oai(name = "Rowfence-Org")]
        _header: Header<Option<String>>,
    ) -> poem::Result<Json<WebhookWithSecret>> {
        let id = id.parse().unwrap_or_default();
        let query = Query::new("select to_json(w) from core.rotate_webhook_secret($1, $3, $2) w").with(id);
        Ok(Json(self.with_new_secret(&signed_in.0, id, query.with(keeps_old.unwrap_or(true))).await?))
    }
}

impl WebhooksApi {
    /// The encrypted secret is the query's last parameter.
    async fn with_new_secret(&self, caller: &Caller, id: Uuid, query: Query) -> Result<WebhookWithSecret> {
        let secret = secret::random_bytes::<32>();
        let query = query.with_bytes(self.secret_key.encrypt(id, &secret)?);
        let row = self.auth.write_one(&caller.identity(AUTH_ROLE), query).await?;
        let tokio_postgres::types::Json(webhook) = row.get(0);
        Ok(WebhookWithSecret { secret: format!("whsec_{}", BASE64_STANDARD.encode(secret)), ..webhook })
    }

    /// This only refuses early what could never be sent. Each delivery checks the addresses again.
    async fn checked(&self, text: &str) -> Result<Url> {
        let refusal = |fault: &str| Problem::invalid("invalid_value", "url", fault);
        let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or_else(|| refusal("must be a URL that starts with http:// or https://"))?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err(refusal("must have no user name or password. The signature shows who sent a delivery"));
        }
        if let Ok(Ok(found)) = tokio::time::timeout(LOOKUP_TIMEOUT, addresses::resolve(&url, addresses::look_up)).await
        {
            addresses::check(&found, &self.allowed).map_err(|fault| refusal(&format!("cannot be used: {fault}")))?;
        }
        Ok(url)
    }
}
