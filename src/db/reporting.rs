//! A reporting login's password and URL.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio_postgres::config::{Host, SslMode};

use super::hosts::port_of;
use super::url::Url;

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

    /// What Postgres is given: the verifier, unless the setting `plain_passwords` is on.
    pub(crate) fn for_postgres(&self, is_plain: bool) -> String {
        if is_plain { self.0.clone() } else { self.verifier() }
    }

    /// The login's URL, at a [`public_address`]. That may start with a suffix for the username, and an `@`.
    pub fn url(&self, username: &str, address: &str) -> String {
        let (suffix, address) =
            address.split_once('@').filter(|_| address.starts_with(['.', '%'])).unwrap_or(("", address));
        // SQLAlchemy refuses the shorter scheme.
        format!("postgresql://{username}{suffix}:{}@{address}", self.0)
    }
}

/// What the URL's user has after the name of its role. A pooler such as Supavisor routes by that.
pub(crate) fn login_suffix(url: &str, role: &str) -> anyhow::Result<String> {
    let config = super::parse_url(url)?;
    let suffix = config.get_user().and_then(|user| user.strip_prefix(role));
    Ok(suffix.filter(|suffix| suffix.starts_with(['.', '@'])).unwrap_or_default().to_owned())
}

/// The [`public_address`], with the suffix that the URL's own host needs. `role` is whom that URL signs in as.
pub(crate) fn analysts_address(url: &str, role: &str, chosen: Option<&str>) -> anyhow::Result<String> {
    let (address, suffix) = (public_address(url, chosen)?, login_suffix(url, role)?.replace('@', "%40"));
    Ok(if chosen.is_some() || suffix.is_empty() { address } else { format!("{suffix}@{address}") })
}

/// A URL's hosts, database and `sslmode`. `chosen` replaces the hosts, and after a `?` the options too.
pub fn public_address(url: &str, chosen: Option<&str>) -> anyhow::Result<String> {
    let Url { config, tls, .. } = Url::parse(url)?;
    let hosts = (0..config.get_hosts().len().max(1)).map(|index| {
        let name = match config.get_hosts().get(index) {
            Some(Host::Tcp(name)) if name.contains(':') => format!("[{name}]"),
            Some(Host::Tcp(name)) => name.clone(),
            _ => "localhost".to_owned(),
        };
        format!("{name}:{}", port_of(&config, index))
    });
    let own_hosts = hosts.collect::<Vec<_>>().join(",");
    let mode = tls.mode().or((config.get_ssl_mode() == SslMode::Require).then_some("require"));
    let own_options = mode.map(|mode| format!("?sslmode={mode}")).unwrap_or_default();

    let chosen = chosen.unwrap_or(&own_hosts);
    let (hosts, options) = chosen.find('?').map_or((chosen, &*own_options), |mark| chosen.split_at(mark));
    let database = config.get_dbname().or(config.get_user()).unwrap_or_default();
    Ok(format!("{hosts}/{}{options}", utf8_percent_encode(database, NON_ALPHANUMERIC).to_string().replace("%5F", "_")))
}
