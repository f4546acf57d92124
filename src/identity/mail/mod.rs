//! Takes mail from the outbox and delivers it, at least once.

mod email;
mod smtp;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use lettre::Message;
use lettre::address::AddressError;
use lettre::message::Mailbox;
use uuid::Uuid;

use crate::config::MailSettings;
use crate::db::AUTH_ROLE;
use crate::db::{Access, Identity, Pool, Query};
use crate::secret;
use email::Email;
use smtp::Smtp;

/// Much shorter than the lease from `core.take_mail`, so that no other server takes a mail that is being sent.
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Mailer {
    auth: Pool,
    transport: Transport,
    from: Mailbox,
    public_url: String,
    own_name: String,
}

enum Transport {
    Smtp(Box<Smtp>),
    Folder(PathBuf),
}

struct Undelivered {
    cause: String,
    is_final: bool,
}

/// A fault may pass or be mended, unless it is known to be the recipient's.
impl<E: std::error::Error> From<E> for Undelivered {
    fn from(error: E) -> Self {
        Self { cause: error.to_string(), is_final: false }
    }
}

impl Mailer {
    /// None if no transport is set. Mail then waits in the outbox.
    pub fn new(auth: Pool, settings: &MailSettings, public_url: String) -> anyhow::Result<Option<Self>> {
        let own_name = own_name(&public_url, &settings.mail_from);
        let transport = match (&settings.smtp_url, &settings.mail_dir) {
            (Some(url), _) => Transport::Smtp(Box::new(Smtp::from_url(url, &own_name).context("ROWFENCE_SMTP_URL")?)),
            (None, Some(folder)) => {
                std::fs::create_dir_all(folder).context("ROWFENCE_MAIL_DIR")?;
                Transport::Folder(folder.clone())
            }
            (None, None) => return Ok(None),
        };
        Ok(Some(Self { auth, transport, from: settings.mail_from.clone(), public_url, own_name }))
    }

    pub async fn send_due(&self) -> anyhow::Result<()> {
        let identity = Identity::nobody(AUTH_ROLE);
        loop {
            let token = secret::random();
            let take = Query::new("select id, kind, recipient, org_name, inviter, other_email from core.take_mail($1)")
                .with(secret::proof(&token));
            let Some(row) = self.auth.transact(&identity, Access::Write, &[take]).await?.pop() else { return Ok(()) };
            let id: Uuid = row.get(0);
            let email = Email {
                kind: row.get(1),
                recipient: row.get(2),
                org_name: row.get(3),
                inviter: row.get(4),
                other_email: row.get(5),
            };

            let failure = match email.compose(
                &self.from,
                &self.public_url,
                &token,
                format!("<{}@{}>", Uuid::new_v4(), self.own_name),
            ) {
                Ok(message) => self.deliver(id, message).await.err(),
                // A kind that this release does not know waits for a newer server.
                Err(error) => Some(Undelivered { cause: error.to_string(), is_final: error.is::<AddressError>() }),
            };
            let try_again = failure.as_ref().is_some_and(|failure| !failure.is_final);
            let finish = Query::new("select core.finish_mail($1, $2)").with(id).with(try_again);
            let will_retry: bool = self.auth.write_one(&identity, finish).await?.get(0);
            if let Some(Undelivered { cause, .. }) = failure {
                tracing::warn!(mail = %id, cause, will_retry, "a mail was not delivered");
            }
        }
    }

    async fn deliver(&self, id: Uuid, message: Message) -> Result<(), Undelivered> {
        match &self.transport {
            Transport::Smtp(server) => tokio::time::timeout(DELIVERY_TIMEOUT, server.send(&message)).await?,
            Transport::Folder(folder) => {
                // A temporary file has mode 0600, and the rename means that no reader sees half of it.
                let mut file = tempfile::NamedTempFile::new_in(folder)?;
                std::io::Write::write_all(&mut file, &message.formatted())?;
                file.persist(folder.join(format!("{id}.eml")))?;
                Ok(())
            }
        }
    }
}

/// The name for the SMTP greeting and for Message-ID. Relays refuse an IP address and a name with no dot.
fn own_name(public_url: &str, from: &Mailbox) -> String {
    let public_host = url::Url::parse(public_url).ok().and_then(|url| url.domain().map(str::to_owned));
    let from_domain = url::Host::parse(from.email.domain()).ok().map(|host| host.to_string());
    let machine = nix::unistd::gethostname().ok().and_then(|name| name.into_string().ok());
    let is_qualified = |name: &String| name.contains('.') && name.parse::<std::net::IpAddr>().is_err();
    [public_host, from_domain, machine].into_iter().flatten().find(is_qualified).unwrap_or("rowfence.invalid".into())
}
