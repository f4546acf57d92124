//! Hands a mail to an SMTP server. It sends the commands one by one, because the same reply code means a dead
//! address after RCPT and a fault of ours anywhere else.

use std::error::Error as _;

use anyhow::{Context, bail};
use lettre::Message;
use lettre::transport::smtp::authentication::{Credentials, DEFAULT_MECHANISMS};
use lettre::transport::smtp::client::{AsyncSmtpConnection, Tls, TlsParameters};
use lettre::transport::smtp::commands::{Data, Mail, Rcpt};
use lettre::transport::smtp::extension::{ClientId, MailParameter};
use lettre::transport::smtp::{Error, SMTP_PORT, SUBMISSION_PORT, SUBMISSIONS_PORT};
use percent_encoding::percent_decode_str;
use url::Url;

use super::Undelivered;

/// RFC 3463 and RFC 7505: no such mailbox, no such domain, bad syntax, moved, takes no mail, disabled.
const RECIPIENT_FAULTS: [&str; 6] = ["5.1.1", "5.1.2", "5.1.3", "5.1.6", "5.1.10", "5.2.1"];
/// Servers often wait until RCPT to refuse the sender or the client, and then say so only in words.
const OTHER_FAULTS: [&str; 9] = ["sender", "relay", "quota", "limit", "authentic", "block", "spam", "policy", "helo"];

pub struct Smtp {
    host: String,
    port: u16,
    tls: Tls,
    credentials: Option<Credentials>,
    greeting: ClientId,
}

impl Smtp {
    /// It greets by the URL's path if there is one, and else as `own_name`.
    pub fn from_url(url: &str, own_name: &str) -> anyhow::Result<Self> {
        let url = Url::parse(url)?;
        let host = url.host_str().context("it names no host")?.trim_matches(['[', ']']).to_owned();
        let tls = || TlsParameters::new(host.clone());
        let mode = url.query_pairs().find(|(name, _)| name == "tls").map(|(_, mode)| mode);
        let (port, tls) = match (url.scheme(), mode.as_deref()) {
            ("smtps", _) => (SUBMISSIONS_PORT, Tls::Wrapper(tls()?)),
            ("smtp", Some("required")) => (SUBMISSION_PORT, Tls::Required(tls()?)),
            ("smtp", Some("opportunistic")) => (SUBMISSION_PORT, Tls::Opportunistic(tls()?)),
            ("smtp", None) => (SMTP_PORT, Tls::None),
            _ => bail!("expected smtps://, or smtp:// with ?tls=required, ?tls=opportunistic or neither"),
        };
        let decode = |text: &str| percent_decode_str(text).decode_utf8().map(String::from);
        let credentials = match url.password() {
            Some(password) => Some(Credentials::new(decode(url.username())?, decode(password)?)),
            None => None,
        };
        let name = Some(url.path().trim_matches('/')).filter(|name| !name.is_empty()).unwrap_or(own_name);
        Ok(Self { port: url.port().unwrap_or(port), host, tls, credentials, greeting: ClientId::Domain(name.into()) })
    }

    pub async fn send(&self, message: &Message) -> Result<(), Undelivered> {
        let mut connection = self.connect().await?;
        let outcome = transfer(&mut connection, message).await;
        connection.abort().await;
        outcome
    }

    async fn connect(&self) -> Result<AsyncSmtpConnection, Error> {
        let wrapper = if let Tls::Wrapper(tls) = &self.tls { Some(tls.clone()) } else { None };
        let mut connection =
            AsyncSmtpConnection::connect_tokio1((&*self.host, self.port), None, &self.greeting, wrapper, None).await?;
        match &self.tls {
            Tls::Opportunistic(_) if !connection.can_starttls() => {}
            Tls::Opportunistic(tls) | Tls::Required(tls) => connection.starttls(tls.clone(), &self.greeting).await?,
            _ => {}
        }
        if let Some(credentials) = &self.credentials {
            connection.auth(DEFAULT_MECHANISMS, credentials).await?;
        }
        Ok(connection)
    }
}

async fn transfer(connection: &mut AsyncSmtpConnection, message: &Message) -> Result<(), Undelivered> {
    let (envelope, bytes) = (message.envelope(), message.formatted());
    // The body is always encoded, so only an address can be outside ASCII.
    let parameters = Vec::from_iter((!bytes.is_ascii()).then_some(MailParameter::SmtpUtfEight));
    connection.command(Mail::new(envelope.from().cloned(), parameters)).await?;
    for recipient in envelope.to() {
        if let Err(error) = connection.command(Rcpt::new(recipient.clone(), Vec::new())).await {
            return Err(Undelivered { is_final: is_recipients_fault(&error, recipient.as_ref()), ..error.into() });
        }
    }
    connection.command(Data).await?;
    connection.message(&bytes).await?;
    Ok(())
}

fn is_recipients_fault(reply: &Error, recipient: &str) -> bool {
    let code = reply.status().map(u16::from);
    let text = reply.source().map(ToString::to_string).unwrap_or_default().to_lowercase().replace(recipient, "");
    match text.split_whitespace().next().map(|word| word.trim_start_matches('#')) {
        Some(detail) if detail.starts_with("5.") => {
            reply.is_permanent() && RECIPIENT_FAULTS.contains(&detail) && !text.contains("sender")
        }
        _ => matches!(code, Some(550 | 551 | 553 | 556)) && !OTHER_FAULTS.iter().any(|word| text.contains(word)),
    }
}
