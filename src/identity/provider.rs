//! An OpenID Connect provider: its discovery document, its keys and its endpoints.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use openidconnect::core::{CoreClientAuthMethod, CoreProviderMetadata};
use openidconnect::{HttpRequest, HttpResponse, IssuerUrl};
use poem::http::{StatusCode, header};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::Mutex;

use super::provider_token::{Person, Token, refusal};
use crate::error::{Problem, Result};
use crate::web::outbound;

/// A key that the provider withdrew stops working within this time.
const MAX_CACHE_AGE: Duration = Duration::from_secs(300);
/// Tokens with made-up keys cannot make us ask the provider more often than this.
const MIN_CACHE_AGE: Duration = Duration::from_secs(1);
const MAX_ANSWER_BYTES: usize = 1 << 20;

pub struct Provider {
    pub issuer: IssuerUrl,
    http: reqwest::Client,
    /// When the provider was last asked, and what it said.
    discovered: Mutex<Option<(Instant, Result<Arc<CoreProviderMetadata>>)>>,
}

#[derive(Deserialize)]
pub struct Tokens {
    pub id_token: Option<String>,
    pub access_token: Option<String>,
}

impl Provider {
    pub fn new(issuer: &str) -> anyhow::Result<Self> {
        let issuer = IssuerUrl::new(issuer.to_owned())?;
        let is_local = matches!(issuer.url().host_str(), Some("localhost" | "127.0.0.1" | "[::1]"));
        anyhow::ensure!(issuer.url().scheme() == "https" || is_local, "it must be an https URL");
        let client = outbound::client(Duration::from_secs(5));
        Ok(Self {
            issuer,
            http: if is_local { client.no_proxy() } else { client }.build()?,
            discovered: Mutex::default(),
        })
    }

    pub async fn metadata(&self) -> Result<Arc<CoreProviderMetadata>> {
        self.metadata_since(Instant::now().checked_sub(MAX_CACHE_AGE)).await
    }

    async fn metadata_since(&self, oldest: Option<Instant>) -> Result<Arc<CoreProviderMetadata>> {
        let mut discovered = self.discovered.lock().await;
        match &*discovered {
            Some((when, Ok(metadata))) if Some(*when) >= oldest => return Ok(metadata.clone()),
            Some((when, Err(problem))) if when.elapsed() < MIN_CACHE_AGE => return Err(problem.clone()),
            Some((when, _)) => tokio::time::sleep(MIN_CACHE_AGE.saturating_sub(when.elapsed())).await,
            None => {}
        }
        let outcome = CoreProviderMetadata::discover_async(self.issuer.clone(), &self.sender())
            .await
            .map(Arc::new)
            .map_err(unavailable);
        *discovered = Some((Instant::now(), outcome.clone()));
        outcome
    }

    /// The HTTP client, as the openidconnect crate takes one.
    fn sender(
        &self,
    ) -> impl Fn(HttpRequest) -> futures_util::future::BoxFuture<'static, std::io::Result<HttpResponse>> + use<> {
        let http = self.http.clone();
        move |request| {
            let http = http.clone();
            Box::pin(async move {
                let send = async {
                    let response = http.execute(request.try_into()?).await?;
                    let mut answer = HttpResponse::default();
                    (*answer.status_mut(), *answer.headers_mut()) = (response.status(), response.headers().clone());
                    *answer.body_mut() = outbound::read_limited(response, MAX_ANSWER_BYTES).await?;
                    anyhow::Ok(answer)
                };
                send.await.map_err(|error| std::io::Error::other(format!("{error:#}")))
            })
        }
    }

    /// The payload of a token that this provider signed.
    pub async fn read_signed<T: DeserializeOwned>(&self, token: &str) -> Result<T> {
        let (arrived, token) = (Instant::now(), Token::parse(token)?);
        let is_signed =
            |metadata: &CoreProviderMetadata| metadata.jwks().keys().iter().any(|key| token.is_signed_by(key));
        // The provider may have a new key.
        match is_signed(&*self.metadata().await?) || is_signed(&*self.metadata_since(Some(arrived)).await?) {
            true => token.payload(),
            false => Err(refusal("has no valid signature of the provider")),
        }
    }

    /// Redeems a code. Discovery says how the provider can take a client's secret, but not which way this client is
    /// registered for. So if the provider does not know the client by one way, the other is tried.
    pub async fn redeem(&self, grant: &[(&str, &str)], client_id: &str, secret: Option<&str>) -> Result<Tokens> {
        let metadata = self.metadata().await?;
        let url = metadata.token_endpoint().context("it has no token endpoint").map_err(unavailable)?;
        let request = async |in_header: bool| {
            let (mut request, mut fields) = (self.http.post(url.as_str()), grant.to_vec());
            match secret {
                Some(secret) if in_header => request = request.basic_auth(encode(client_id), Some(encode(secret))),
                _ => fields
                    .extend([("client_id", client_id)].into_iter().chain(secret.map(|own| ("client_secret", own)))),
            }
            let body = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
            fetch(request.header(header::CONTENT_TYPE, "application/x-www-form-urlencoded").body(body)).await
        };
        let error_in = |body: &[u8]| Some(serde_json::from_slice::<Value>(body).ok()?["error"].as_str()?.to_owned());

        let methods = metadata.token_endpoint_auth_methods_supported();
        let in_header = methods.is_none_or(|methods| methods.contains(&CoreClientAuthMethod::ClientSecretBasic));
        let (mut status, mut body) = request(in_header).await?;
        let is_unknown = status == StatusCode::UNAUTHORIZED || error_in(&body).as_deref() == Some("invalid_client");
        if is_unknown && secret.is_some() {
            (status, body) = request(!in_header).await?;
        }
        match error_in(&body) {
            Some(error) if !status.is_server_error() => Err(refusal(&format!("was not issued: {error:.60}"))),
            _ if status.is_success() => serde_json::from_slice(&body).map_err(unavailable),
            _ => Err(unavailable(anyhow::anyhow!("the token endpoint answered {status}"))),
        }
    }

    /// What the userinfo endpoint says of this subject. None if the provider has no such endpoint.
    pub async fn user_info(&self, access_token: &str, subject: &str) -> Result<Option<Person>> {
        let Some(url) = self.metadata().await?.userinfo_endpoint().cloned() else { return Ok(None) };
        let (status, body) = fetch(self.http.get(url.as_str()).bearer_auth(access_token)).await?;
        if !status.is_success() {
            return Err(unavailable(anyhow::anyhow!("the userinfo endpoint answered {status}")));
        }
        let person: Person = match String::from_utf8_lossy(&body).trim() {
            json if json.starts_with('{') => serde_json::from_str(json).map_err(unavailable)?,
            signed => self.read_signed(signed).await?,
        };
        if person.sub == subject { Ok(Some(person)) } else { Err(refusal("is for another person than its userinfo")) }
    }
}

async fn fetch(request: reqwest::RequestBuilder) -> Result<(StatusCode, Vec<u8>)> {
    let response = request.header(header::ACCEPT, "application/json").send().await.map_err(unavailable)?;
    Ok((response.status(), outbound::read_limited(response, MAX_ANSWER_BYTES).await.map_err(unavailable)?))
}

/// RFC 6749 has a client's id and secret form-encoded before they go into the header.
fn encode(text: &str) -> String {
    form_urlencoded::byte_serialize(text.as_bytes()).collect()
}

fn unavailable(cause: impl Into<anyhow::Error>) -> Problem {
    tracing::warn!("the identity provider failed: {:#}", cause.into());
    Problem::unavailable(
        "provider_unavailable",
        "The sign-in provider cannot be reached. Try again, or sign in with a password.",
    )
}
