//! Who a request says it is from. Nothing here is checked: Postgres does that.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ipnet::IpNet;
use poem::http::{HeaderMap, header};
use poem::{FromRequest, Request, RequestBody};
use poem_openapi::registry::{MetaSecurityScheme, Registry};
use poem_openapi::{ApiExtractor, ApiExtractorType, ExtractParamOptions};
use serde::Serialize;

use super::cookies;
use crate::db::{Identity, Tenant};
use crate::error::{Problem, Result};

/// Who a request says it is from. It is an extractor for handlers. Nothing in it has been checked: Postgres
/// does that, in each transaction that is given its [`Identity`].
#[derive(Clone)]
pub struct Caller {
    request_id: String,
    is_by_cookie: bool,
    /// Whether a refusal goes into the audit log.
    is_audited: bool,
    address: IpAddr,
    proof: Option<String>,
    org: String,
    /// The value of `fence.request`.
    details: String,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Details<'a> {
    id: &'a str,
    address: IpAddr,
    user_agent: Option<String>,
}

impl Caller {
    pub(crate) fn read(request: &Request, trusted_proxies: &[IpNet]) -> Self {
        let text = |name: &str| {
            let value = request.headers().get(name)?;
            Some(String::from_utf8_lossy(value.as_bytes()).trim().chars().take(400).collect::<String>())
        };
        let peer = request.remote_addr().as_socket_addr().map_or(Ipv4Addr::UNSPECIFIED.into(), SocketAddr::ip);
        let proof = text(header::AUTHORIZATION.as_str()).and_then(|value| {
            let (scheme, token) = value.split_once(' ')?;
            scheme.eq_ignore_ascii_case("bearer").then(|| crate::secret::proof(token.trim()))
        });
        let session = cookies::get(request, cookies::SESSION)
            .filter(|_| proof.is_none())
            .map(|token| crate::secret::proof(&token));
        let request_id = uuid::Uuid::now_v7().to_string();
        let address = client_address(peer, request.headers(), trusted_proxies);
        let details = Details { id: &request_id, address, user_agent: text(header::USER_AGENT.as_str()) };
        Self {
            details: serde_json::to_string(&details).expect("it has only strings"),
            is_audited: true,
            is_by_cookie: session.is_some(),
            request_id,
            address,
            proof: proof.or(session),
            org: text("rowfence-org").unwrap_or_default(),
        }
    }

    /// The id in the log, in the audit log and in `X-Request-Id`.
    pub fn request_id(&self) -> &str {
        &self.request_id
    }

    /// Whether the token came in the session cookie, and not in a header.
    pub fn is_by_cookie(&self) -> bool {
        self.is_by_cookie
    }

    /// Whether there is a token. It may still be invalid.
    pub fn has_token(&self) -> bool {
        self.proof.is_some()
    }

    /// The same caller, in the org with this slug or id.
    pub fn in_org(&self, org: &str) -> Self {
        Self { org: org.to_owned(), ..self.clone() }
    }

    /// The same client, as a guest.
    pub fn without_token(&self) -> Self {
        Self { proof: None, is_by_cookie: false, ..self.clone() }
    }

    /// The same caller with refusals left out of the audit log, for reads that a page makes on their behalf.
    pub(crate) fn unaudited(self) -> Self {
        Self { is_audited: false, ..self }
    }

    pub(crate) fn is_audited(&self) -> bool {
        self.is_audited
    }

    /// The CSRF token, which shows that a form came from a page of this session.
    pub fn form_token(&self) -> String {
        crate::secret::digest(format!("form {}", self.proof.as_deref().unwrap_or_default()).as_bytes())
    }

    /// The identity for a route that works without a token.
    pub fn identity(&self, role: &str) -> Identity {
        Identity {
            role: role.to_owned(),
            proof: self.proof.clone().unwrap_or_default(),
            org: self.org.clone(),
            request: self.details.clone(),
        }
    }

    /// The identity for a route that needs a token. Without one there is no need to ask Postgres.
    pub fn signed_in(&self, role: &str) -> Result<Identity> {
        if self.proof.is_none() {
            return Err(Problem::missing_token());
        }
        Ok(self.identity(role))
    }

    /// Whose share the request uses, for work that comes before any token.
    pub(crate) fn client(&self) -> Tenant {
        Tenant::at(self.address)
    }

    /// The client's address, as a rate limit counts it. One IPv6 client has a whole /64.
    pub fn rate_limit_key(&self) -> String {
        match self.address {
            IpAddr::V4(address) => address.to_string(),
            address => IpNet::new_assert(address, 64).trunc().to_string(),
        }
    }
}

impl<'a> FromRequest<'a> for Caller {
    async fn from_request(request: &'a Request, _: &mut RequestBody) -> poem::Result<Self> {
        let missing = || Problem::internal("a handler that takes the caller must be inside Rowfence::wrap");
        Ok(request.data::<Self>().ok_or_else(missing)?.clone())
    }
}

/// A [`Caller`] who sent a token, for a poem-openapi handler. It marks the operation as needing one.
pub struct SignedIn(pub Caller);

impl<'a> ApiExtractor<'a> for SignedIn {
    const TYPES: &'static [ApiExtractorType] = &[ApiExtractorType::SecurityScheme];
    type ParamType = ();
    type ParamRawType = ();

    fn register(registry: &mut Registry) {
        let scheme = MetaSecurityScheme {
            ty: "http",
            description: Some("Paste the token that POST /api/v1/auth/sign-in gives, or an API key."),
            name: None,
            key_in: None,
            scheme: Some("bearer"),
            bearer_format: None,
            flows: None,
            openid_connect_url: None,
        };
        registry.create_security_scheme("bearer", scheme);
    }

    fn security_schemes() -> Vec<&'static str> {
        vec!["bearer"]
    }

    async fn from_request(
        request: &'a Request,
        body: &mut RequestBody,
        _: ExtractParamOptions<()>,
    ) -> poem::Result<Self> {
        let caller = <Caller as FromRequest>::from_request(request, body).await?;
        if caller.has_token() { Ok(Self(caller)) } else { Err(Problem::missing_token().into()) }
    }
}

/// A [`Caller`] for a poem-openapi handler that works with a token and without. It marks the token as optional.
pub struct MaybeSignedIn(pub Caller);

impl<'a> ApiExtractor<'a> for MaybeSignedIn {
    const TYPES: &'static [ApiExtractorType] = SignedIn::TYPES;
    type ParamType = ();
    type ParamRawType = ();

    fn register(registry: &mut Registry) {
        SignedIn::register(registry);
    }

    fn security_schemes() -> Vec<&'static str> {
        SignedIn::security_schemes()
    }

    fn has_security_fallback() -> bool {
        true
    }

    async fn from_request(
        request: &'a Request,
        body: &mut RequestBody,
        _: ExtractParamOptions<()>,
    ) -> poem::Result<Self> {
        <Caller as FromRequest>::from_request(request, body).await.map(Self)
    }
}

/// Walks X-Forwarded-For from the right for as long as each hop is trusted. The client could have forged
/// anything further left.
fn client_address(peer: IpAddr, headers: &HeaderMap, trusted: &[IpNet]) -> IpAddr {
    let lines = headers.get_all("x-forwarded-for").iter().rev();
    let hops = lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));
    let mut client = peer.to_canonical();
    for hop in hops {
        let hop = std::str::from_utf8(hop).unwrap_or_default().trim();
        match hop.parse().or_else(|_| hop.parse().map(|socket: SocketAddr| socket.ip())) {
            Ok(address) if trusted.iter().any(|network| network.contains(&client)) => {
                client = IpAddr::to_canonical(&address)
            }
            _ => break,
        }
    }
    client
}
