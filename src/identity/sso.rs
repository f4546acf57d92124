//! Single sign-on: the code flow for a browser, and the exchange of a token that a front end holds.

use std::sync::Arc;

use anyhow::Context;
use openidconnect::core::{CoreAuthenticationFlow, CoreClient};
use openidconnect::{ClientId, CsrfToken, Nonce, PkceCodeChallenge, PkceCodeVerifier, RedirectUrl, Scope};
use poem::http::StatusCode;
use poem_openapi::payload::Json;
use poem_openapi::{Object, OpenApi};
use serde::Deserialize;

use super::Credentials;
use super::provider::Provider;
use super::provider_token::{Claims, Person, refusal};
use super::second_factor::Attempt;
use super::sign_in::NewSession;
use crate::config::SsoSettings;
use crate::db::Query;
use crate::error::{Problem, Result};
use crate::secret;
use crate::web::Caller;
use crate::web::body::JsonBody;

pub const CALLBACK: &str = "/sign-in/callback";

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

    /// Where to send the browser.
    pub async fn begin(&self, seed: &str) -> Result<String> {
        let (state, nonce) = (CsrfToken::new(derive("state", seed)), Nonce::new(derive("nonce", seed)));
        let challenge = PkceCodeChallenge::from_code_verifier_sha256(&PkceCodeVerifier::new(derive("verifier", seed)));
        let (metadata, id) = ((*self.provider.metadata().await?).clone(), ClientId::new(self.client_id.clone()));
        let client = CoreClient::from_provider_metadata(metadata, id, None).set_redirect_uri(self.callback.clone());
        let request = client
            .authorize_url(CoreAuthenticationFlow::AuthorizationCode, || state, || nonce)
            .set_pkce_challenge(challenge);
        Ok(request.add_scopes(["email", "profile"].map(|scope| Scope::new(scope.to_owned()))).url().0.into())
    }

    /// `invite` is the token of the invite's page that the browser came from, if it came from one.
    pub async fn finish(
        &self,
        caller: &Caller,
        seed: &str,
        state: &str,
        code: &str,
        invite: Option<&str>,
    ) -> Result<NewSession> {
        if seed.is_empty() || state != derive("state", seed) {
            return Err(Problem::bad_request(
                "invalid_state",
                "This sign-in began in another browser, or too long ago. Start again.",
            ));
        }
        let verifier = derive("verifier", seed);
        let grant = [
            ("grant_type", "authorization_code"),
            ("code", code),
            ("code_verifier", &verifier),
            ("redirect_uri", &self.callback),
        ];
        let tokens = self.provider.redeem(&grant, &self.client_id, self.client_secret.as_deref()).await?;
        let claims: Claims = self.provider.read_signed(&tokens.id_token.ok_or_else(|| refusal("is missing"))?).await?;
        claims.check(&self.provider.issuer, std::slice::from_ref(&self.client_id), Some(&derive("nonce", seed)))?;
        let person = self.complete(claims.person, tokens.access_token.as_deref()).await;
        self.open_session(caller, &person, invite, None).await
    }

    /// Asks the userinfo endpoint for what a token leaves out. Okta says only there whether an email is verified.
    async fn complete(&self, person: Person, access_token: Option<&str>) -> Person {
        let is_complete = person.email.is_some() && person.is_email_verified().is_some();
        let Some(access_token) = access_token.filter(|_| !is_complete) else { return person };
        match self.provider.user_info(access_token, &person.sub).await {
            // The email and whether it is verified always come from one source.
            Ok(Some(mut more)) if more.email.is_some() => {
                more.name = more.name.or(person.name);
                more
            }
            // Someone who has signed in before needs no more than the token.
            _ => person,
        }
    }

    async fn open_session(
        &self,
        caller: &Caller,
        person: &Person,
        invite: Option<&str>,
        code: Option<String>,
    ) -> Result<NewSession> {
        // The configured issuer, so that both of Google's spellings are one.
        let begin = Query::new("select core.begin_provider_sign_in($1, $2, $3)")
            .with(self.provider.issuer.as_str())
            .with(&person.sub)
            .with_optional(person.email.as_ref());
        self.credentials.write_one(caller, begin.clone()).await?;

        let attempt = Attempt::new();
        let query = begin
            .with_sql("select to_json(core.sign_in_by_provider($1, $2, $3, $4, $5, $6, $7, $8, $9)) #>> '{}'".into())
            .with(person.is_email_verified() == Some(true))
            .with_optional(person.name.as_ref())
            .with(secret::proof(&attempt.token))
            .with(&self.credentials.session_lifetime)
            .with(secret::proof(&attempt.challenge))
            .with_optional(invite.map(secret::proof));
        self.credentials.open_session(caller, query, attempt, code).await
    }
}

pub struct SsoApi(pub Option<Arc<SingleSignOn>>);

#[derive(Object, Deserialize)]
#[oai(rename_all = "camelCase")]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct ProviderToken {
    /// A JWT that the configured provider signed.
    token: String,
    /// For the provider's userinfo endpoint, if the token does not say whether the email is verified.
    #[oai(nullable)]
    access_token: Option<String>,
    /// From an invite's link. It proves the email of a new account, where the provider does not.
    #[oai(nullable)]
    invite_token: Option<String>,
    /// For an account that has a second factor: its six digits, or a recovery code.
    #[oai(nullable)]
    code: Option<String>,
}

#[OpenApi]
impl SsoApi {
    /// Exchange an identity provider's token for a session token
    #[oai(path = "/auth/exchange", method = "post", operation_id = "exchangeToken")]
    async fn exchange(&self, caller: Caller, body: JsonBody<ProviderToken>) -> poem::Result<Json<NewSession>> {
        let sso = self.0.as_ref().ok_or_else(not_configured)?;
        let ProviderToken { token, access_token, invite_token, code } = body.0;
        let claims: Claims = sso.provider.read_signed(&token).await?;
        claims.check(&sso.provider.issuer, &sso.audiences, None)?;
        // The token may itself be an access token. If it is not, the userinfo endpoint refuses it.
        let person = sso.complete(claims.person, access_token.as_deref().or(Some(&token))).await;
        Ok(Json(sso.open_session(&caller, &person, invite_token.as_deref(), code).await?))
    }
}

pub fn not_configured() -> Problem {
    Problem::new(StatusCode::FORBIDDEN, "sso_off", "The operator has not set up single sign-on.")
}
