//! Keeps a URL that a tenant chose from leading into the server's own network.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, ensure};
use futures_util::future::BoxFuture;
use ipnet::IpNet;
use url::{Host, Url};

use super::outbound;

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

/// The system's [`Resolver`].
pub fn look_up(name: String) -> BoxFuture<'static, std::io::Result<Vec<IpAddr>>> {
    Box::pin(async move { Ok(tokio::net::lookup_host((name, 0)).await?.map(|socket| socket.ip()).collect()) })
}

/// Whether an address is on the public internet.
pub fn is_public(address: IpAddr) -> bool {
    let address = address.to_canonical();
    let is_routed = !matches!(address, IpAddr::V6(address) if address.segments()[0] >> 13 != 1);
    is_routed
        && !RESERVED.iter().any(|network| network.parse::<IpNet>().is_ok_and(|network| network.contains(&address)))
}

/// The addresses of a URL's host.
pub async fn resolve(url: &Url, resolver: Resolver) -> anyhow::Result<Vec<IpAddr>> {
    ensure!(matches!(url.scheme(), "http" | "https"), "it leads to another scheme than http or https");
    Ok(match url.host().context("it has no host")? {
        Host::Domain(name) => resolver(name.to_owned()).await.context("its name does not resolve")?,
        Host::Ipv4(address) => vec![address.into()],
        Host::Ipv6(address) => vec![address.into()],
    })
}

/// Fails unless each address is public, or in one of the `allowed` networks.
pub fn check(addresses: &[IpAddr], allowed: &[IpNet]) -> anyhow::Result<()> {
    let may_reach = |address: &IpAddr| {
        is_public(*address) || allowed.iter().any(|network| network.contains(&address.to_canonical()))
    };
    ensure!(
        !addresses.is_empty() && addresses.iter().all(may_reach),
        "it leads to a private address, which ROWFENCE_FETCH_ALLOW does not list"
    );
    Ok(())
}

/// A client for this URL that can reach only the addresses that were checked, so a second lookup cannot change them.
pub async fn client_for(
    url: &Url,
    resolver: Resolver,
    allowed: &[IpNet],
    timeout: Duration,
) -> anyhow::Result<reqwest::Client> {
    let addresses = resolve(url, resolver).await?;
    check(&addresses, allowed)?;
    let sockets: Vec<_> = addresses.into_iter().map(|address| SocketAddr::new(address, 0)).collect();
    Ok(outbound::client(timeout).no_proxy().resolve_to_addrs(url.host_str().unwrap_or_default(), &sockets).build()?)
}
