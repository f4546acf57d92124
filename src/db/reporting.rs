//! A reporting login's password, which reaches Postgres only as a verifier.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio_postgres::config::Host;

pub struct ReportingPassword(pub String);

impl ReportingPassword {
    pub fn random() -> Self {
        Self(crate::secret::random()[..40].to_owned())
    }

    pub fn verifier(&self) -> String {
        postgres_protocol::password::scram_sha_256(self.0.as_bytes())
    }

    pub fn url(&self, username: &str, address: &str) -> String {
        format!("postgres://{username}:{}@{address}", self.0)
    }
}

/// `host:port/database` of a URL, with `host` in place of its own if that is given.
pub fn public_address(url: &str, host: Option<&str>) -> anyhow::Result<String> {
    let config = super::parse_url(url)?;
    let own_host = match config.get_hosts().first() {
        Some(Host::Tcp(name)) if name.contains(':') => format!("[{name}]"),
        Some(Host::Tcp(name)) => name.clone(),
        _ => "localhost".to_owned(),
    };
    let own = format!("{own_host}:{}", config.get_ports().first().unwrap_or(&5432));
    let database = config.get_dbname().or(config.get_user()).unwrap_or_default();
    Ok(format!(
        "{}/{}",
        host.unwrap_or(&own),
        utf8_percent_encode(database, NON_ALPHANUMERIC).to_string().replace("%5F", "_")
    ))
}
