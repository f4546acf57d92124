//! The words of each mail. They are plain text, so nothing that a user wrote can be markup.

use anyhow::Context;
use lettre::Message;
use lettre::message::header::{ContentTransferEncoding, ContentType};
use lettre::message::{Body, Mailbox};

pub struct Email<'a> {
    pub kind: &'a str,
    pub recipient: &'a str,
    pub org_name: Option<&'a str>,
    pub inviter: Option<&'a str>,
    /// In a mail about a change of email, the address that it does not go to.
    pub other_email: Option<&'a str>,
}

/// What a mail says before its link.
struct Words {
    subject: String,
    text: String,
    link: Link,
}

enum Link {
    /// A path that the token follows, and how long the token lasts.
    SingleUse(&'static str, &'static str),
    Plain(&'static str),
}

impl Email<'_> {
    fn words(&self) -> Option<Words> {
        use Link::{Plain, SingleUse};
        let (org, other) = (one_line(self.org_name.unwrap_or_default()), self.other_email.unwrap_or_default());
        let words = |subject: &str, text: &str, link| Some(Words { subject: subject.into(), text: text.into(), link });
        let warning = |subject, event: &str| {
            let text = format!("{event} If that was not you, choose a new password at once");
            words(subject, &text, Plain("/forgot-password"))
        };
        let news = |subject: &str, text: &str| words(subject, &format!("{text} To see your orgs"), Plain("/dashboard"));
        match self.kind {
            "invite" => {
                let who = self.inviter.map(|name| format!("\"{}\" invites you", one_line(name)));
                let text = format!("{} to join \"{org}\". To accept", who.as_deref().unwrap_or("You are invited"));
                words(&format!("Join {org}"), &text, SingleUse("/org/invites/", "7 days"))
            }
            "verify" => words(
                "Confirm your email",
                "If you made an account with this address, and only then",
                SingleUse("/verify-email?token=", "7 days"),
            ),
            "new_email" => words(
                "Confirm your new email",
                &format!("If the account {other} is yours, and is to have this address from now on"),
                SingleUse("/verify-email?token=", "1 day"),
            ),
            "reset" => {
                words("Reset your password", "To choose a new password", SingleUse("/reset-password?token=", "1 hour"))
            }
            "approval" => words("You are off the waitlist", "To sign up with this address", Plain("/sign-up")),
            "has_account" => words(
                "You have an account already",
                "Someone asked to use this address, which has an account. Nothing has changed. To sign in",
                Plain("/sign-in"),
            ),
            "email_changing" => warning(
                "Your email is about to change",
                &format!("Someone asked to change your account's email to {other}."),
            ),
            "email_changed" => words(
                "Your email has changed",
                &format!("Your account's email is now {other}. If that was not you, tell the operator. To sign in"),
                Plain("/sign-in"),
            ),
            "factor_added" => warning("Your second factor is on", "Signing in to your account now needs a code."),
            "factor_removed" => warning("Your second factor is off", "Signing in to your account needs no code now."),
            "factor_cleared" => words(
                "Your second factor was cleared",
                "An operator has cleared your second factor. If you did not ask for it, tell them. To set up a new one",
                Plain("/dashboard"),
            ),
            "account_suspended" => words(
                "Your account is suspended",
                "Your account is suspended, and its keys do not work. Ask its operator why. For the service",
                Plain("/"),
            ),
            "account_restored" => words("Your account is restored", "To sign in again", Plain("/sign-in")),
            "member_suspended" => news(
                &format!("Your membership of {org} is suspended"),
                &format!("You and your keys cannot reach \"{org}\" for now. Ask one of its administrators why."),
            ),
            "member_restored" => {
                news(&format!("Your membership of {org} is restored"), &format!("You can reach \"{org}\" again."))
            }
            "webhook_paused" => news(
                &format!("Your webhook in {org} is paused"),
                &format!(
                    "A webhook of yours in \"{org}\" has failed for a day, or its URL answered 410 Gone. \
                     GET /api/v1/webhooks?status=paused says which, and GET /api/v1/webhook-deliveries says why.\
                     \r\n\r\nMend the endpoint, and then \
                     POST /api/v1/webhooks/{{id}}/resume. What has waited is sent first."
                ),
            ),
            "org_suspended" => news(
                &format!("{org} is suspended"),
                &format!("The operator has suspended \"{org}\". Its data is kept, and nobody can reach it for now."),
            ),
            "org_closed" => news(
                &format!("{org} is closed"),
                &format!("An owner has closed \"{org}\". It will be erased, unless an owner restores it in 30 days."),
            ),
            "org_restored" => news(&format!("{org} is restored"), &format!("You can reach \"{org}\" again.")),
            _ => None,
        }
    }

    pub fn compose(&self, from: &Mailbox, public_url: &str, token: &str, id: String) -> anyhow::Result<Message> {
        let Words { subject, text, link } =
            self.words().with_context(|| format!("this release has no mail of the kind {}", self.kind))?;
        let ending = match link {
            Link::Plain(path) => path.to_owned(),
            Link::SingleUse(path, lifetime) => {
                format!(
                    "{path}{token}\r\n\r\nIt works once, for {lifetime}. If you did not expect this mail, ignore it."
                )
            }
        };
        let text = format!("{text}, open this link:\r\n\r\n{public_url}{ending}\r\n");
        // Left to itself lettre would fold the link, which is then awkward to copy from a saved mail.
        let body = match text.is_ascii() {
            true => Body::dangerous_pre_encoded(text.into_bytes(), ContentTransferEncoding::SevenBit),
            false => Body::new(text),
        };
        let message = Message::builder().from(from.clone()).to(Mailbox::new(None, self.recipient.parse()?));
        Ok(message.subject(subject).message_id(Some(id)).header(ContentType::TEXT_PLAIN).body(body)?)
    }
}

/// Keeps a name on one line, so that it cannot inject a header or a line of the body. It also breaks up
/// `=?…?=`, which a mail reader would decode in a subject into arbitrary text.
fn one_line(name: &str) -> String {
    name.replace(|letter: char| letter.is_control() || letter.is_whitespace(), " ").replace("=?", "= ?")
}
