//! Who a request says it is from. Nothing here is checked: Postgres does that.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ipnet::IpNet;
use poem::Request;
use poem::http::{HeaderMap, header};

use crate::db::Identity;
use crate::error::{Problem, Result};

pub const SESSION_COOKIE: &str = "rowfence_session";

#[derive(Clone)]
pub struct Caller {
    pub request_id: String,
    /// Whether the token came in the session cookie, and not in a header.
    pub is_by_cookie: bool,
    /// False for a read that a page makes in their name, whose refusal is no doing of theirs.
    pub has_asked: bool,
    address: IpAddr,
    proof: Option<String>,
    org: String,
    user_agent: Option<String>,
}

impl Caller {
    pub fn read(request: &Request, trusted_proxies: &[IpNet]) -> Self {
        let text = |name: &str| {
            let value = request.headers().get(name)?;
            Some(String::from_utf8_lossy(value.as_bytes()).trim().chars().take(400).collect::<String>())
        };
        let peer = request.remote_addr().as_socket_addr().map_or(Ipv4Addr::UNSPECIFIED.into(), SocketAddr::ip);
        let proof = text(header::AUTHORIZATION.as_str()).and_then(|value| {
            let (scheme, token) = value.split_once(' ')?;
            scheme.eq_ignore_ascii_case("bearer").then(|| crate::secret::proof(token.trim()))
        });
        let session = cookie(request, SESSION_COOKIE).filter(|_| proof.is_none()).map(crate::secret::proof);
        Self {
            has_asked: true,
            is_by_cookie: session.is_some(),
            request_id: uuid::Uuid::now_v7().to_string(),
            address: client_address(peer, request.headers(), trusted_proxies),
            proof: proof.or(session),
            org: text("rowfence-org").unwrap_or_default(),
            user_agent: text(header::USER_AGENT.as_str()),
        }
    }

    pub fn has_token(&self) -> bool {
        self.proof.is_some()
    }

    pub fn in_org(&self, org: &str) -> Self {
        Self { org: org.to_owned(), ..self.clone() }
    }

    pub fn unasked(self) -> Self {
        Self { has_asked: false, ..self }
    }

    /// What a form carries to show that it came from a page of this session.
    pub fn form_token(&self) -> String {
        crate::secret::digest(format!("form {}", self.proof.as_deref().unwrap_or_default()).as_bytes())
    }

    /// The identity for a route that works without a token.
    pub fn identity(&self, role: &str) -> Identity {
        let request = serde_json::json!({"id": self.request_id, "address": self.address, "userAgent": self.user_agent});
        Identity {
            role: role.to_owned(),
            proof: self.proof.clone().unwrap_or_default(),
            org: self.org.clone(),
            request: request.to_string(),
        }
    }

    /// The identity for a route that needs a token. Without one there is no need to ask Postgres.
    pub fn signed_in(&self, role: &str) -> Result<Identity> {
        if self.proof.is_none() {
            return Err(Problem::missing_token());
        }
        Ok(self.identity(role))
    }

    /// What a rate limit counts by. One IPv6 client has a whole /64.
    pub fn client(&self) -> String {
        match self.address {
            IpAddr::V4(address) => address.to_string(),
            address => IpNet::new_assert(address, 64).trunc().to_string(),
        }
    }
}

pub fn cookie<'a>(request: &'a Request, name: &str) -> Option<&'a str> {
    let pairs =
        request.headers().get_all(header::COOKIE).iter().flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    pairs
        .filter_map(|pair| str::from_utf8(pair).ok()?.trim().strip_prefix(name)?.strip_prefix('='))
        .find(|value| !value.is_empty())
}

/// Walks X-Forwarded-For from the right for as long as each hop is trusted. Whatever lies further
/// left is the client's own word.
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
