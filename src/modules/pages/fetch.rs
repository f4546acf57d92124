//! Fetches a data source's URL, which a tenant chose, without reaching into the server's own network.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Context, bail};
use ipnet::IpNet;
use serde_json::Value;
use url::Url;

use rowfence::db::{Permit, Shares, Tenant};
pub use rowfence::web::addresses::{Resolver, is_public};
use rowfence::web::{addresses, outbound, text};

const MAX_BYTES: usize = 1 << 20;
const MAX_REDIRECTS: usize = 3;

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

impl Fetcher {
    /// A fetcher that may also reach these networks.
    pub fn new(allowed: Vec<IpNet>) -> Self {
        Self { allowed, resolver: addresses::look_up, patience: Duration::from_secs(5), permits: Shares::new(32) }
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
            let client = addresses::client_for(&url, self.resolver, &self.allowed, self.patience).await?;
            let mut request = client.get(url.clone()).header("accept", "application/json");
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
