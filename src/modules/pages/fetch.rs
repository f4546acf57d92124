//! Fetches a data source's URL, which a tenant chose, without reaching into the server's own network.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use futures_util::future::BoxFuture;
use ipnet::IpNet;
use serde_json::Value;
use url::{Host, Url};

use rowfence::db::{Permit, Shares, Tenant};
use rowfence::web::{outbound, text};

const MAX_BYTES: usize = 1 << 20;
const MAX_REDIRECTS: usize = 3;

/// What is not the public internet, among IPv4 and the one block of IPv6 that is routed.
const RESERVED: [&str; 18] = [
    "0.0.0.0/8",
    "10.0.0.0/8",
    "100.64.0.0/10",
    "127.0.0.0/8",
    "169.254.0.0/16",
    "172.16.0.0/12",
    "192.0.0.0/24",
    "192.0.2.0/24",
    "192.88.99.0/24",
    "192.168.0.0/16",
    "198.18.0.0/15",
    "198.51.100.0/24",
    "203.0.113.0/24",
    "224.0.0.0/3",
    "2001::/23",
    "2001:db8::/32",
    "2002::/16",
    "3fff::/20",
];

/// Looks a host name up.
pub type Resolver = fn(String) -> BoxFuture<'static, std::io::Result<Vec<IpAddr>>>;

/// Fetches JSON from public addresses.
pub struct Fetcher {
    /// Reserved networks that the operator allows.
    pub allowed: Vec<IpNet>,
    /// The system's, unless it is replaced.
    pub resolver: Resolver,
    /// The timeout of a fetch.
    pub patience: Duration,
    permits: Shares,
}

/// Whether an address is on the public internet.
pub fn is_public(address: IpAddr) -> bool {
    let address = address.to_canonical();
    let is_routed = !matches!(address, IpAddr::V6(address) if address.segments()[0] >> 13 != 1);
    is_routed
        && !RESERVED.iter().any(|network| network.parse::<IpNet>().is_ok_and(|network| network.contains(&address)))
}

impl Fetcher {
    /// A fetcher that may also reach these networks.
    pub fn new(allowed: Vec<IpNet>) -> Self {
        let resolver: Resolver = |name| {
            Box::pin(async move { Ok(tokio::net::lookup_host((name, 0)).await?.map(|socket| socket.ip()).collect()) })
        };
        Self { allowed, resolver, patience: Duration::from_secs(5), permits: Shares::new(32) }
    }

    /// A permit for one fetch. No tenant gets them all.
    pub(super) async fn acquire_permit(&self, tenant: Tenant) -> anyhow::Result<Permit> {
        tokio::time::timeout(self.patience, self.permits.acquire_for(tenant))
            .await
            .context("too many fetches are under way")
    }

    /// No error quotes the URL or a header.
    pub async fn json(&self, url: &str, headers: &BTreeMap<String, String>) -> anyhow::Result<Value> {
        parse(&self.bytes(url, headers).await?, headers)
    }

    pub(super) async fn bytes(&self, url: &str, headers: &BTreeMap<String, String>) -> anyhow::Result<Vec<u8>> {
        tokio::time::timeout(self.patience, self.follow(url.parse()?, headers)).await.context("it took too long")?
    }

    async fn follow(&self, mut url: Url, headers: &BTreeMap<String, String>) -> anyhow::Result<Vec<u8>> {
        let origin = url.origin();
        for _ in 0..=MAX_REDIRECTS {
            let mut request = self.client_for(&url).await?.get(url.clone()).header("accept", "application/json");
            for (name, value) in headers.iter().filter(|_| url.origin() == origin) {
                request = request.header(name, value);
            }
            let response = request.send().await.map_err(reqwest::Error::without_url)?;
            match response.headers().get("location").filter(|_| response.status().is_redirection()) {
                Some(next) => url = url.join(next.to_str()?)?,
                None if response.status().is_success() => return outbound::read_limited(response, MAX_BYTES).await,
                None => bail!("it answered {}", response.status()),
            }
        }
        bail!("it redirects more than {MAX_REDIRECTS} times")
    }

    /// A client that can reach only the addresses that were checked, so a second lookup cannot change them.
    async fn client_for(&self, url: &Url) -> anyhow::Result<reqwest::Client> {
        ensure!(matches!(url.scheme(), "http" | "https"), "it leads to another scheme than http or https");
        let addresses = match url.host().context("it has no host")? {
            Host::Domain(name) => (self.resolver)(name.to_owned()).await.context("its name does not resolve")?,
            Host::Ipv4(address) => vec![address.into()],
            Host::Ipv6(address) => vec![address.into()],
        };
        let may_reach = |address: &IpAddr| {
            is_public(*address) || self.allowed.iter().any(|network| network.contains(&address.to_canonical()))
        };
        ensure!(
            !addresses.is_empty() && addresses.iter().all(may_reach),
            "it leads to a private address, which ROWFENCE_FETCH_ALLOW does not list"
        );
        let sockets: Vec<_> = addresses.into_iter().map(|address| SocketAddr::new(address, 0)).collect();
        Ok(outbound::client(self.patience)
            .no_proxy()
            .resolve_to_addrs(url.host_str().unwrap_or_default(), &sockets)
            .build()?)
    }
}

/// `headers` are those that the answer was fetched with.
pub(super) fn parse(answer: &[u8], headers: &BTreeMap<String, String>) -> anyhow::Result<Value> {
    let text = text::decode(answer, text::UTF_8).context("its answer is not UTF-8")?;
    let mut json = serde_json::from_str(&text).context("its answer is not JSON")?;
    // A service that echoes its request must not hand a viewer the secret, with or without its scheme.
    let secrets = headers.values().filter_map(|value| value.split_whitespace().next_back());
    let secrets: BTreeSet<_> = secrets.filter(|secret| secret.len() >= 6).collect();
    redact(&mut json, &secrets);
    Ok(json)
}

fn redact(value: &mut Value, secrets: &BTreeSet<&str>) {
    match value {
        Value::String(text) => {
            for secret in secrets {
                if text.contains(secret) {
                    *text = text.replace(secret, "(hidden)");
                }
            }
        }
        Value::Array(items) => items.iter_mut().for_each(|item| redact(item, secrets)),
        Value::Object(fields) => fields.values_mut().for_each(|field| redact(field, secrets)),
        _ => {}
    }
}
