//! An OpenID Connect provider: its discovery document and keys, and the checks on its tokens.

use std::sync::Arc;
use std::time::{Duration, Instant};

use openidconnect::core::{
    CoreGenderClaim, CoreIdTokenVerifier, CoreJweContentEncryptionAlgorithm, CoreJwsSigningAlgorithm,
    CoreProviderMetadata,
};
use openidconnect::{
    AdditionalClaims, ClaimsVerificationError, ClientId, HttpRequest, HttpResponse, IdTokenClaims, IssuerUrl, Nonce,
};
use poem::http::StatusCode;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use crate::error::{Problem, Result};
use crate::web::outbound;

/// A key that the provider withdrew stops working within this time.
const MAX_CACHE_AGE: Duration = Duration::from_secs(300);
/// Tokens with made-up keys cannot make us ask the provider more often than this.
const MIN_CACHE_AGE: Duration = Duration::from_secs(1);
const CLOCK_SKEW_SECONDS: f64 = 60.0;

pub struct Provider {
    issuer: IssuerUrl,
    http: reqwest::Client,
    /// When the provider was last asked, and what it said.
    discovered: Mutex<Option<(Instant, Result<Arc<CoreProviderMetadata>>)>>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NotBefore {
    nbf: Option<f64>,
}

impl AdditionalClaims for NotBefore {}

pub type Claims = IdTokenClaims<NotBefore, CoreGenderClaim>;
type Token =
    openidconnect::IdToken<NotBefore, CoreGenderClaim, CoreJweContentEncryptionAlgorithm, CoreJwsSigningAlgorithm>;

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
    pub fn sender(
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
                    *answer.body_mut() = outbound::read_limited(response, 1 << 20).await?;
                    anyhow::Ok(answer)
                };
                send.await.map_err(|error| std::io::Error::other(format!("{error:#}")))
            })
        }
    }

    /// The claims of a token that this provider signed for one of `audiences`, and that is valid now.
    pub async fn verify(&self, token: &str, audiences: &[String], nonce: Option<&str>) -> Result<Claims> {
        let arrived = Instant::now();
        let token: Token = token.parse().map_err(|_| refusal("is not a JWT with iss, sub, aud, iat and exp"))?;
        let check = |metadata: &CoreProviderMetadata| {
            use CoreJwsSigningAlgorithm::*;
            // With no secret, the verifier takes no symmetric signature. The audience is checked below, against several.
            let verifier = CoreIdTokenVerifier::new_public_client(
                ClientId::new(String::new()),
                self.issuer.clone(),
                metadata.jwks().clone(),
            )
            .set_allowed_algs([
                RsaSsaPkcs1V15Sha256,
                RsaSsaPkcs1V15Sha384,
                RsaSsaPkcs1V15Sha512,
                RsaSsaPssSha256,
                EcdsaP256Sha256,
                EcdsaP384Sha384,
                EdDsa,
            ])
            .set_allowed_jose_types(
                ["JWT", "at+jwt"]
                    .into_iter()
                    .filter_map(|kind| openidconnect::JsonWebTokenType::new(kind.to_owned()).normalize().ok()),
            )
            .require_audience_match(false);
            let same_nonce = |found: Option<&Nonce>| match nonce
                .is_none_or(|wanted| found.is_some_and(|found| found.secret() == wanted))
            {
                true => Ok(()),
                false => Err(String::new()),
            };
            token.claims(&verifier, same_nonce).cloned()
        };
        let mut outcome = check(&*self.metadata().await?);
        if matches!(outcome, Err(ClaimsVerificationError::SignatureVerification(_))) {
            outcome = check(&*self.metadata_since(Some(arrived)).await?);
        }
        let claims = outcome.map_err(|error| match error {
            ClaimsVerificationError::Expired(_) => refusal("has expired"),
            ClaimsVerificationError::InvalidIssuer(_) => refusal("is from another issuer"),
            ClaimsVerificationError::InvalidNonce(_) => refusal("is for another sign-in"),
            _ => refusal("has no valid signature of the provider"),
        })?;

        let latest = jiff::Timestamp::now().as_duration().as_secs_f64() + CLOCK_SKEW_SECONDS;
        if !claims.audiences().iter().any(|audience| audiences.contains(audience))
            || nonce.is_some() && claims.authorized_party().is_some_and(|party| !audiences.contains(party))
        {
            Err(refusal("is for another audience"))
        } else if claims.issue_time().timestamp() as f64 > latest || claims.additional_claims().nbf > Some(latest) {
            Err(refusal("is not valid yet"))
        } else {
            Ok(claims)
        }
    }
}

pub fn refusal(fault: &str) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, "invalid_provider_token", format!("The provider's token {fault}."))
}

pub fn unavailable(cause: impl std::error::Error + Send + Sync + 'static) -> Problem {
    tracing::warn!("the identity provider failed: {:#}", anyhow::Error::new(cause));
    Problem::unavailable(
        "provider_unavailable",
        "The sign-in provider cannot be reached. Try again, or sign in with a password.",
    )
}
