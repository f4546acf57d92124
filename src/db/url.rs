//! A URL as libpq reads it. The driver knows only some of libpq's parameters, so the others are taken out of the URL
//! or respelled before it sees that.

use anyhow::{Context, bail};
use percent_encoding::percent_decode_str;
use tokio_postgres::Config;

use super::tls::Tls;

pub struct Url {
    pub config: Config,
    pub tls: Tls,
    pub target: Option<Target>,
    /// `pgbouncer=true`: a pooler there keeps no prepared statements.
    pub is_pooled: bool,
}

/// The values of `target_session_attrs` that the driver lacks.
#[derive(Clone, Copy, PartialEq)]
pub enum Target {
    Primary,
    Standby,
    PreferStandby,
}

impl Url {
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let is_pooled = text.contains(super::POOLED);
        let text = text.replace(super::POOLED, "");
        // A password may contain a question mark, so the query string is looked for after the `@`.
        let host = text.find('@').unwrap_or(0);
        let mark = text[host..].find('?').filter(|_| text.contains("://"));
        let (start, query) = text.split_at(mark.map_or(text.len(), |mark| host + mark + 1));

        let (mut modes, mut root_file, mut target, mut kept) = (Vec::new(), None, None, Vec::new());
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            match pair.split_once('=').unwrap_or((pair, "")) {
                ("sslrootcert", file) => root_file = Some(percent_decode_str(file).decode_utf8()?.into_owned()),
                ("sslmode", value) => modes.push(value),
                ("ssl", "true") | ("requiressl", "1") => modes.push("require"),
                ("target_session_attrs", "primary") => target = Some(Target::Primary),
                ("target_session_attrs", "standby") => target = Some(Target::Standby),
                ("target_session_attrs", "prefer-standby") => target = Some(Target::PreferStandby),
                ("keepalives_count", count) => kept.push(format!("keepalives_retries={count}")),
                // It goes first, so that an application_name replaces it.
                ("fallback_application_name", name) => kept.insert(0, format!("application_name={name}")),
                (name, value) if changes_nothing(name, value) => {}
                (name, _) => match lacking(name) {
                    Some(want) => bail!("the URL's {name} needs {want}, which Rowfence lacks"),
                    None => kept.push(pair.to_owned()),
                },
            }
        }
        // The last mode counts, but none that follows turns the certificate's check off.
        let mode = modes.iter().rfind(|mode| mode.starts_with("verify-")).or(modes.last());
        let (tls, mode) = Tls::new(mode.copied(), root_file)?;
        kept.extend(mode.map(|mode| format!("sslmode={mode}")));

        // The URL holds a password, so the message leaves it out.
        let expected = "expected a URL such as postgres://user:password@host/database";
        let mut config: Config = format!("{start}{}", kept.join("&")).parse().context(expected)?;
        if config.get_application_name().is_none() {
            config.application_name("rowfence");
        }
        super::hosts::set_timeouts(&mut config);
        Ok(Self { config, tls, target, is_pooled })
    }
}

/// Whether the connection is as the parameter asks without it. The encoding is the client's own business, and
/// Rowfence's is UTF-8.
fn changes_nothing(name: &str, value: &str) -> bool {
    match name {
        "client_encoding" | "sslcompression" | "sslsni" | "krbsrvname" | "gsslib" | "gssdelegation" => true,
        "gssencmode" => matches!(value, "disable" | "prefer"),
        "sslcertmode" => matches!(value, "disable" | "allow"),
        "requiressl" => value == "0",
        "ssl_min_protocol_version" => matches!(value, "TLSv1" | "TLSv1.1" | "TLSv1.2"),
        "ssl_max_protocol_version" => value == "TLSv1.3",
        "min_protocol_version" => value == "3.0",
        "max_protocol_version" => true,
        _ => value.is_empty() && lacking(name).is_some(),
    }
}

/// What a parameter needs, if ignoring it would weaken the connection or lead elsewhere.
fn lacking(name: &str) -> Option<&'static str> {
    Some(match name {
        "gssencmode" => "GSSAPI",
        "sslcert" | "sslkey" | "sslpassword" | "sslcertmode" => "client certificates",
        "sslcrl" | "sslcrldir" => "revocation lists",
        "ssl_min_protocol_version" | "ssl_max_protocol_version" => "a choice between TLS 1.2 and 1.3",
        "passfile" | "service" => "libpq's own files",
        "require_auth" | "requirepeer" => "a check of how the login is made",
        _ => return None,
    })
}
