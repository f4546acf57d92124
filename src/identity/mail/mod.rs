//! Takes mail from the outbox and delivers it, at least once.

mod email;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use lettre::message::Mailbox;
use lettre::{AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor};
use uuid::Uuid;

use crate::config::MailSettings;
use crate::db::AUTH_ROLE;
use crate::db::{Access, Identity, Pool, Query};
use crate::secret;
use email::Email;

/// Much shorter than the lease from `core.take_mail`, so that no other server takes a mail that is being sent.
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Mailer {
    auth: Pool,
    transport: Transport,
    from: Mailbox,
    public_url: String,
}

enum Transport {
    Smtp(AsyncSmtpTransport<Tokio1Executor>),
    Folder(PathBuf),
}

struct Undelivered {
    cause: String,
    is_final: bool,
}

impl Mailer {
    /// None if no transport is set. Mail then waits in the outbox.
    pub fn new(auth: Pool, settings: &MailSettings, public_url: String) -> anyhow::Result<Option<Self>> {
        let transport = match (&settings.smtp_url, &settings.mail_dir) {
            (Some(url), _) => Transport::Smtp(
                AsyncSmtpTransport::<Tokio1Executor>::from_url(url).context("ROWFENCE_SMTP_URL")?.build(),
            ),
            (None, Some(folder)) => {
                std::fs::create_dir_all(folder).context("ROWFENCE_MAIL_DIR")?;
                Transport::Folder(folder.clone())
            }
            (None, None) => return Ok(None),
        };
        Ok(Some(Self { auth, transport, from: settings.mail_from.clone(), public_url }))
    }

    pub async fn send_due(&self) -> anyhow::Result<()> {
        let identity = Identity::nobody(AUTH_ROLE);
        loop {
            let token = secret::random();
            let take = Query::new("select id, kind, recipient, org_name, inviter from core.take_mail($1)")
                .with(secret::proof(&token));
            let Some(row) = self.auth.transact(&identity, Access::Write, &[take]).await?.pop() else { return Ok(()) };
            let id: Uuid = row.get(0);
            let email = Email { kind: row.get(1), recipient: row.get(2), org_name: row.get(3), inviter: row.get(4) };

            let failure = match email.compose(&self.from, &self.public_url, &token) {
                Ok(message) => self.deliver(id, message).await.err(),
                Err(error) => Some(Undelivered { cause: error.to_string(), is_final: true }),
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
        let temporary = |cause: &dyn ToString| Undelivered { cause: cause.to_string(), is_final: false };
        match &self.transport {
            Transport::Smtp(server) => match tokio::time::timeout(DELIVERY_TIMEOUT, server.send(message)).await {
                Ok(Ok(_)) => Ok(()),
                // A 55x reply rejects this mail for good. Any other error, such as a wrong password, may be
                // fixed, so it is retried.
                Ok(Err(error)) => Err(Undelivered {
                    is_final: error.status().is_some_and(|code| code.to_string().starts_with("55")),
                    ..temporary(&error)
                }),
                Err(timeout) => Err(temporary(&timeout)),
            },
            Transport::Folder(folder) => {
                // A temporary file has mode 0600, and the rename means that no reader sees half of it.
                let written = tempfile::NamedTempFile::new_in(folder).and_then(|mut file| {
                    std::io::Write::write_all(&mut file, &message.formatted())?;
                    Ok(file.persist(folder.join(format!("{id}.eml")))?)
                });
                written.map(drop).map_err(|error| temporary(&error))
            }
        }
    }
}
