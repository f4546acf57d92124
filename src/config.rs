//! The server's settings. Each is a flag and an environment variable.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use clap::{Args, Parser, value_parser};
use ipnet::IpNet;
use lettre::message::Mailbox;

#[derive(Clone, Parser)]
pub struct Settings {
    /// The address to serve on. Port 0 picks a free port.
    #[arg(long, env = "ROWFENCE_LISTEN", default_value = "127.0.0.1:8080", value_name = "ADDR")]
    pub listen: SocketAddr,

    /// Connections of the API login.
    #[arg(long, env = "ROWFENCE_POOL_SIZE", default_value_t = 16, value_parser = value_parser!(u16).range(1..))]
    pub pool_size: u16,

    /// The API login on a read replica, as a Postgres URL. Exports are read from there.
    #[arg(long, env = "ROWFENCE_REPLICA_URL", hide_env_values = true, value_name = "URL")]
    pub replica_url: Option<String>,

    /// The address to serve Prometheus metrics on, at /metrics.
    #[arg(long, env = "ROWFENCE_METRICS_LISTEN", value_name = "ADDR")]
    pub metrics_listen: Option<SocketAddr>,

    /// Seconds after which a statement is cancelled.
    #[arg(long, env = "ROWFENCE_STATEMENT_TIMEOUT", default_value_t = 30, value_parser = value_parser!(u16).range(1..))]
    pub statement_timeout: u16,

    /// Seconds after which a client is dropped, if it has sent no whole request or read none of an answer.
    #[arg(long, env = "ROWFENCE_CLIENT_TIMEOUT", default_value_t = 75, value_parser = value_parser!(u16).range(1..))]
    pub client_timeout: u16,

    /// Seconds for which a session lasts.
    #[arg(long, env = "ROWFENCE_SESSION_LIFETIME", default_value_t = 14 * 24 * 3600, value_parser = value_parser!(u32).range(1..))]
    pub session_lifetime: u32,

    /// Addresses or networks whose X-Forwarded-For is believed, with commas between them.
    #[arg(long, env = "ROWFENCE_TRUSTED_PROXIES", value_delimiter = ',', value_parser = network, value_name = "CIDR")]
    pub trusted_proxies: Vec<IpNet>,

    /// Where analysts reach Postgres, for a reporting login's URL. By default, where this server does.
    #[arg(long, env = "ROWFENCE_REPORTING_HOST", value_parser = database_host, value_name = "HOST:PORT")]
    pub reporting_host: Option<String>,

    /// Requests a minute that one address may make of the published sites without signing in.
    #[arg(long, env = "ROWFENCE_GUEST_LIMIT", default_value_t = 10, value_parser = value_parser!(u16).range(1..=10_000))]
    pub guest_limit: u16,

    /// Private networks that a data source or a webhook may reach, with commas between them.
    #[arg(long, env = "ROWFENCE_FETCH_ALLOW", value_delimiter = ',', value_parser = network, value_name = "CIDR")]
    pub fetch_allow: Vec<IpNet>,

    /// Where a visitor who is not signed in is sent.
    #[arg(long, env = "ROWFENCE_LANDING", default_value = "/waitlist", value_parser = ["/waitlist", "/sign-in"])]
    pub landing: String,

    /// The table of paths for /api/v1/guard. By default, that of the built-in portals.
    #[arg(long, env = "ROWFENCE_GUARD_FILE", value_name = "FILE")]
    pub guard_file: Option<PathBuf>,

    /// Front ends that may call the API from a browser, with commas between them.
    #[arg(long, env = "ROWFENCE_CORS_ORIGINS", value_delimiter = ',', value_parser = web_address, value_name = "ORIGIN")]
    pub cors_origins: Vec<String>,

    #[command(flatten)]
    pub mail: MailSettings,

    #[command(flatten)]
    pub sso: SsoSettings,
}

#[derive(Clone, Args)]
pub struct SsoSettings {
    /// The OpenID Connect provider, exactly as its tokens spell it.
    #[arg(long, env = "ROWFENCE_OIDC_ISSUER", requires = "oidc_client_id", value_name = "URL")]
    pub oidc_issuer: Option<String>,

    #[arg(long, env = "ROWFENCE_OIDC_CLIENT_ID", requires = "oidc_issuer", value_name = "ID")]
    pub oidc_client_id: Option<String>,

    #[arg(long, env = "ROWFENCE_OIDC_CLIENT_SECRET", hide_env_values = true, value_name = "SECRET")]
    pub oidc_client_secret: Option<String>,

    /// Audiences besides the client id whose tokens may be exchanged, with commas between them.
    #[arg(long, env = "ROWFENCE_OIDC_AUDIENCES", value_delimiter = ',', value_name = "NAMES")]
    pub oidc_audiences: Vec<String>,

    /// The provider's name on the sign-in page.
    #[arg(long, env = "ROWFENCE_OIDC_NAME", default_value = "single sign-on", value_name = "NAME")]
    pub oidc_name: String,
}

#[derive(Clone, Args)]
pub struct MailSettings {
    /// The mail server, such as smtps://user:password@host or smtp://user:password@host:587?tls=required.
    #[arg(long, env = "ROWFENCE_SMTP_URL", hide_env_values = true, value_name = "URL")]
    pub smtp_url: Option<String>,

    /// Without a mail server, write each mail to a file in this folder.
    #[arg(long, env = "ROWFENCE_MAIL_DIR", value_name = "DIR")]
    pub mail_dir: Option<PathBuf>,

    /// The sender of mail.
    #[arg(long, env = "ROWFENCE_MAIL_FROM", default_value = "Rowfence <rowfence@localhost>", value_name = "ADDRESS")]
    pub mail_from: Mailbox,

    /// Where people reach this server, for links in mail. By default, the address that it listens on.
    #[arg(long, env = "ROWFENCE_PUBLIC_URL", value_parser = web_address, value_name = "URL")]
    pub public_url: Option<String>,
}

/// The two logins that the server runs as.
#[derive(Clone, Args)]
pub struct Logins {
    /// The API login, as a Postgres URL.
    #[arg(long, env = "ROWFENCE_API_URL", hide_env_values = true)]
    pub api_url: String,

    /// The auth login, as a Postgres URL.
    #[arg(long, env = "ROWFENCE_AUTH_URL", hide_env_values = true)]
    pub auth_url: String,
}

fn network(text: &str) -> Result<IpNet, String> {
    let text = text.trim();
    text.parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| "expected an address or a network such as 10.0.0.0/8".to_owned())
}

pub(crate) fn database_host(text: &str) -> Result<String, &'static str> {
    let hosts = text.split('?').next().unwrap_or_default();
    let is_suffix = |suffix: &str| suffix.starts_with('.') && !suffix.contains([':', '/', '#']);
    let hosts = hosts.split_once('@').filter(|(suffix, _)| is_suffix(suffix)).map_or(hosts, |(_, hosts)| hosts);
    let is_host = |host: &str| !host.contains(['/', '@', '#']) && url::Url::parse(&format!("http://{host}")).is_ok();
    if hosts.split(',').all(is_host) && !text.contains(char::is_whitespace) {
        Ok(text.to_owned())
    } else {
        Err("expected a host such as db.example.com:5432, which ?sslmode=… may follow")
    }
}

fn web_address(text: &str) -> Result<String, String> {
    match url::Url::parse(text.trim()) {
        Ok(url) if matches!(url.scheme(), "http" | "https") && url.path() == "/" => {
            Ok(url.origin().ascii_serialization())
        }
        _ => Err("expected a URL with no path, such as https://portal.example.com".to_owned()),
    }
}
