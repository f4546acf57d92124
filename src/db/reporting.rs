//! A reporting login's password, which reaches Postgres only as a verifier.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio_postgres::config::{Host, SslMode};

use super::hosts::port_of;
use super::tls::Tls;

/// The password in clear.
pub struct ReportingPassword(pub String);

impl ReportingPassword {
    /// 160 random bits.
    pub fn random() -> Self {
        Self(crate::secret::random()[..40].to_owned())
    }

    /// Its SCRAM verifier, with a new salt.
    pub fn verifier(&self) -> String {
        postgres_protocol::password::scram_sha_256(self.0.as_bytes())
    }

    /// The login's URL, at a [`public_address`].
    pub fn url(&self, username: &str, address: &str) -> String {
        format!("postgres://{username}:{}@{address}", self.0)
    }
}

/// A URL's hosts, database and `sslmode`. `chosen` replaces the hosts, and after a `?` the options too.
pub fn public_address(url: &str, chosen: Option<&str>) -> anyhow::Result<String> {
    let config = super::parse_url(url)?;
    let hosts = (0..config.get_hosts().len().max(1)).map(|index| {
        let name = match config.get_hosts().get(index) {
            Some(Host::Tcp(name)) if name.contains(':') => format!("[{name}]"),
            Some(Host::Tcp(name)) => name.clone(),
            _ => "localhost".to_owned(),
        };
        format!("{name}:{}", port_of(&config, index))
    });
    let own_hosts = hosts.collect::<Vec<_>>().join(",");
    let mode = Tls::take_from(url)?.0.mode().or((config.get_ssl_mode() == SslMode::Require).then_some("require"));
    let own_options = mode.map(|mode| format!("?sslmode={mode}")).unwrap_or_default();

    let chosen = chosen.unwrap_or(&own_hosts);
    let (hosts, options) = chosen.find('?').map_or((chosen, &*own_options), |mark| chosen.split_at(mark));
    let database = config.get_dbname().or(config.get_user()).unwrap_or_default();
    Ok(format!("{hosts}/{}{options}", utf8_percent_encode(database, NON_ALPHANUMERIC).to_string().replace("%5F", "_")))
}
