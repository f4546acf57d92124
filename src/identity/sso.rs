//! Single sign-on: the code flow for a browser, and the exchange of a token that a front end holds.

use std::sync::Arc;

use anyhow::Context;
use openidconnect::core::{CoreAuthenticationFlow, CoreClient, CoreUserInfoClaims};
use openidconnect::{
    AuthorizationCode, ClientId, ClientSecret, CsrfToken, EndpointMaybeSet, EndpointNotSet, EndpointSet, Nonce,
    OAuth2TokenResponse, PkceCodeChallenge, PkceCodeVerifier, RedirectUrl, RequestTokenError, Scope, TokenResponse,
};
use poem::http::StatusCode;
use poem_openapi::payload::Json;
use poem_openapi::{Object, OpenApi};
use serde::Deserialize;

use super::Credentials;
use super::provider::{Claims, Provider, refusal, unavailable};
use super::sign_in::NewSession;
use crate::config::SsoSettings;
use crate::db::Query;
use crate::error::{Problem, Result};
use crate::secret;
use crate::web::Caller;
use crate::web::body::JsonBody;

pub const CALLBACK: &str = "/sign-in/callback";

type Client =
    CoreClient<EndpointSet, EndpointNotSet, EndpointNotSet, EndpointNotSet, EndpointMaybeSet, EndpointMaybeSet>;

pub struct SingleSignOn {
    pub name: String,
    provider: Provider,
    client_id: String,
    client_secret: Option<String>,
    audiences: Vec<String>,
    callback: RedirectUrl,
    credentials: Credentials,
}

/// The state, the nonce and the PKCE verifier all come from one secret in the browser's cookie, so
/// any server can finish a sign-in, and only in the browser that began it.
fn derive(purpose: &str, seed: &str) -> String {
    secret::digest(format!("{purpose} {seed}").as_bytes())
}

impl SingleSignOn {
    pub fn new(settings: &SsoSettings, credentials: Credentials, public_url: &str) -> anyhow::Result<Option<Self>> {
        let Some((issuer, client_id)) = settings.oidc_issuer.as_ref().zip(settings.oidc_client_id.clone()) else {
            return Ok(None);
        };
        Ok(Some(Self {
            name: settings.oidc_name.clone(),
            provider: Provider::new(issuer).context("ROWFENCE_OIDC_ISSUER")?,
            client_secret: settings.oidc_client_secret.clone(),
            audiences: settings.oidc_audiences.iter().chain([&client_id]).cloned().collect(),
            callback: RedirectUrl::new(format!("{public_url}{CALLBACK}")).context("ROWFENCE_PUBLIC_URL")?,
            client_id,
            credentials,
        }))
    }

    async fn client(&self) -> Result<Client> {
        let (metadata, id) = (self.provider.metadata().await?, ClientId::new(self.client_id.clone()));
        let client = CoreClient::from_provider_metadata(
            (*metadata).clone(),
            id,
            self.client_secret.clone().map(ClientSecret::new),
        );
        Ok(client.set_redirect_uri(self.callback.clone()))
    }

    /// Where to send the browser.
    pub async fn begin(&self, seed: &str) -> Result<String> {
        let (state, nonce) = (CsrfToken::new(derive("state", seed)), Nonce::new(derive("nonce", seed)));
        let challenge = PkceCodeChallenge::from_code_verifier_sha256(&PkceCodeVerifier::new(derive("verifier", seed)));
        let client = self.client().await?;
        let request = client
            .authorize_url(CoreAuthenticationFlow::AuthorizationCode, || state, || nonce)
            .set_pkce_challenge(challenge);
        Ok(request.add_scopes(["email", "profile"].map(|scope| Scope::new(scope.to_owned()))).url().0.into())
    }

    pub async fn finish(&self, caller: &Caller, seed: &str, state: &str, code: &str) -> Result<NewSession> {
        if seed.is_empty() || state != derive("state", seed) {
            return Err(Problem::bad_request(
                "invalid_state",
                "This sign-in began in another browser, or too long ago. Start again.",
            ));
        }
        let (client, sender) = (self.client().await?, self.provider.sender());
        let exchange = client.exchange_code(AuthorizationCode::new(code.to_owned())).map_err(unavailable)?;
        let tokens =
            exchange.set_pkce_verifier(PkceCodeVerifier::new(derive("verifier", seed))).request_async(&sender).await;
        let tokens = tokens.map_err(|error| match error {
            RequestTokenError::ServerResponse(answer) => refusal(&format!("was not issued: {}", answer.error())),
            other => unavailable(other),
        })?;
        let token = tokens.id_token().ok_or_else(|| refusal("is missing"))?.to_string();
        let mut claims =
            self.provider.verify(&token, std::slice::from_ref(&self.client_id), Some(&derive("nonce", seed))).await?;

        if let (None, Ok(request)) =
            (claims.email(), client.user_info(tokens.access_token().clone(), Some(claims.subject().clone())))
        {
            let more: CoreUserInfoClaims = request.request_async(&sender).await.map_err(unavailable)?;
            claims = claims
                .set_email(more.email().cloned())
                .set_email_verified(more.email_verified())
                .set_name(more.name().cloned());
        }
        self.open_session(caller, &claims).await
    }

    async fn open_session(&self, caller: &Caller, claims: &Claims) -> Result<NewSession> {
        let token = secret::session_token();
        let query = Query::new("select to_json(core.sign_in_by_provider($1, $2, $3, $4, $5, $6, $7)) #>> '{}'")
            .with(claims.issuer().as_str())
            .with(claims.subject().as_str())
            .with_optional(claims.email().map(|email| email.as_str()))
            .with(claims.email_verified() == Some(true))
            .with_optional(claims.name().and_then(|names| Some(names.get(None)?.as_str())))
            .with(secret::proof(&token))
            .with(&self.credentials.session_lifetime);
        Ok(NewSession { token, expires_at: self.credentials.write_one(caller, query).await?.get(0) })
    }
}

pub struct SsoApi(pub Option<Arc<SingleSignOn>>);

#[derive(Object, Deserialize)]
#[serde(deny_unknown_fields)]
struct ProviderToken {
    /// A JWT that the configured provider signed.
    token: String,
}

#[OpenApi]
impl SsoApi {
    /// Exchange an identity provider's token for a session token
    #[oai(path = "/auth/exchange", method = "post", operation_id = "exchangeToken")]
    async fn exchange(&self, caller: Caller, body: JsonBody<ProviderToken>) -> poem::Result<Json<NewSession>> {
        let sso = self.0.as_ref().ok_or_else(not_configured)?;
        let claims = sso.provider.verify(&body.0.token, &sso.audiences, None).await?;
        Ok(Json(sso.open_session(&caller, &claims).await?))
    }
}

pub fn not_configured() -> Problem {
    Problem::new(StatusCode::FORBIDDEN, "sso_off", "The operator has not set up single sign-on.")
}
