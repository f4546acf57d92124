//! The words of each mail. They are plain text, so nothing that a user wrote can be markup.

use lettre::Message;
use lettre::message::header::{ContentTransferEncoding, ContentType};
use lettre::message::{Body, Mailbox};

pub struct Email<'a> {
    pub kind: &'a str,
    pub recipient: &'a str,
    pub org_name: Option<&'a str>,
    pub inviter: Option<&'a str>,
}

impl Email<'_> {
    pub fn compose(&self, from: &Mailbox, public_url: &str, token: &str) -> anyhow::Result<Message> {
        let org = one_line(self.org_name.unwrap_or_default());
        let (subject, request, path, lifetime) = match self.kind {
            "invite" => {
                let who = self
                    .inviter
                    .map_or("You are invited".to_owned(), |name| format!("\"{}\" invites you", one_line(name)));
                (format!("Join {org}"), format!("{who} to join \"{org}\". To accept"), "/org/invites/", "7 days")
            }
            "verify" => (
                "Confirm your email".to_owned(),
                "To confirm this address".to_owned(),
                "/verify-email?token=",
                "7 days",
            ),
            "reset" => (
                "Reset your password".to_owned(),
                "To choose a new password".to_owned(),
                "/reset-password?token=",
                "1 hour",
            ),
            "approval" => ("You are off the waitlist".to_owned(), "To create your account".to_owned(), "/sign-up", ""),
            other => anyhow::bail!("this release has no mail of the kind {other}"),
        };
        let (token, terms) = match lifetime {
            "" => ("", "Sign up with this address.".to_owned()),
            _ => (token, format!("It works once, for {lifetime}.")),
        };
        let text = format!(
            "{request}, open this link:\r\n\r\n{public_url}{path}{token}\r\n\r\n{terms} If you did not expect this mail, ignore it.\r\n"
        );
        // Left to itself lettre would fold the link, which is then awkward to copy from a saved mail.
        let body = match text.is_ascii() {
            true => Body::dangerous_pre_encoded(text.into_bytes(), ContentTransferEncoding::SevenBit),
            false => Body::new(text),
        };
        let message = Message::builder().from(from.clone()).to(Mailbox::new(None, self.recipient.parse()?));
        Ok(message.subject(subject).message_id(None).header(ContentType::TEXT_PLAIN).body(body)?)
    }
}

/// Keeps a name on one line, so that it cannot inject a header or a line of the body. It also breaks up
/// `=?…?=`, which a mail reader would decode in a subject into arbitrary text.
fn one_line(name: &str) -> String {
    name.replace(|letter: char| letter.is_control() || letter.is_whitespace(), " ").replace("=?", "= ?")
}
