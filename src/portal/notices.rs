//! The notices that a redirect can show, by code. Only these are shown, so a link cannot put its own text on a page.

const NOTICES: &[(&str, &str)] = &[
    ("forbidden", "You do not have access to that page."),
    ("invalid-invite", "That invite is unknown, expired or used up. Ask for a new one."),
    ("saved", "Your change is saved."),
    ("manager-stays", "Saved, but a manager stays in the team. Take them off its managers first."),
    ("set-roles", "The member's roles are saved."),
    ("set-permissions", "The member's direct permissions are saved."),
    ("suspend", "The suspension was recorded."),
    ("restore", "Access is restored."),
    ("change-role", "The role's permissions are saved."),
    ("rename-role", "The role is renamed."),
    ("rename-team", "The team is renamed."),
    ("set-members", "The team's members are saved."),
    ("set-managers", "The team's managers are saved."),
    ("show", "The team's managers now see your records."),
    ("stop-showing", "The team's managers no longer see your records."),
    ("pause-webhook", "The webhook is paused."),
    ("resume-webhook", "The webhook is sending again."),
    ("test-webhook", "A test is queued."),
    ("replay", "The delivery is queued again."),
    ("delete-webhook", "The webhook is deleted."),
    ("unchanged", "You changed nothing, so nothing was saved."),
    ("remove", "The member is removed."),
    ("invite", "The invite is on its way."),
    ("resend", "The invite is on its way again."),
    ("revoke", "The invite is revoked."),
    ("create-role", "The role is created."),
    ("delete-role", "The role is deleted."),
    ("create-team", "The team is created."),
    ("delete-team", "The team is deleted."),
    ("revoke-login", "The login is revoked."),
    ("revoke-key", "The key is revoked."),
    ("end-session", "The session is ended."),
    (
        "repeated",
        "That form came twice, and took effect once. A key, a password or recovery codes are shown only the \
                  first time. If you missed them, replace them.",
    ),
    ("sign-in-again", "That worked. Sign in to go on."),
    ("signed-up", "If that email had no account, it has one now. Sign in to go on."),
    ("session-ended", "You are no longer signed in. Sign in to go on."),
    ("signed-out", "You are signed out."),
    ("mailed", "If that email needs a link, one is on its way."),
    ("password-changed", "Your password is changed."),
    ("confirmed", "Your email is confirmed."),
    ("waiting", "You are on the waitlist. A mail will tell you when it is your turn."),
    ("email-changing", "A mail is on its way to the new address. Your email changes when you open its link."),
    ("account-deleted", "Your account is deleted."),
    ("org-closed", "The org is closed."),
    ("joined", "Welcome. You are a member now."),
];

/// The notices that tell of a refusal.
pub const REFUSALS: [&str; 4] = ["forbidden", "invalid-invite", "session-ended", "manager-stays"];

pub fn text_of(code: &str) -> Option<&'static str> {
    NOTICES.iter().find(|(known, _)| *known == code).map(|(_, text)| *text)
}

/// Whether it says that something was done. An address alone must not, so its redirect sets a cookie too.
pub fn needs_proof(code: &str) -> bool {
    !REFUSALS.contains(&code) && !["repeated", "sign-in-again"].contains(&code)
}
