//! What guards a user's account: their password, email and second factor. Also the end of the account.

use poem::http::Method;
use qrcode::QrCode;
use qrcode::render::svg;
use serde_json::Value;

use super::form::{Field, Form};
use super::page::{Link, Outcome, Page, Section, display_text};
use super::request::{PageRequest, notify};
use crate::error::{Problem, Result};
use crate::web::cookies;

fn password() -> Field {
    Field::password("password", "Your password", false)
}

/// Sends one of this file's forms, if that is what was posted. None if it was another, or was refused.
pub async fn change(request: &mut PageRequest<'_>) -> Option<Outcome> {
    let (route, fields, notice): (_, &[&str], _) = match request.field("action") {
        "change-password" => ("/auth/change-password", &["currentPassword", "newPassword"], "saved"),
        "change-email" => ("/auth/change-email", &["newEmail", "password"], "email-changing"),
        "disable-factor" => ("/auth/totp/disable", &["password"], "saved"),
        "delete-account" => ("/auth/delete-account", &["password"], "account-deleted"),
        _ => return None,
    };
    request.send(Method::POST, route, request.fields(fields)).await?;
    if notice == "account-deleted" {
        request.set_cookie(cookies::SESSION, "", 0);
        return Some(notify("/sign-in", notice));
    }
    Some(notify("/dashboard", notice))
}

pub fn profile(me: &Value) -> Section {
    let name = Field { value: display_text(&me["name"]), ..Field::text("name", "Your name") };
    let email = Field::email("newEmail", "New email");
    let passwords = vec![
        Field::password("currentPassword", "Current password", false),
        Field::password("newPassword", "New password", true),
    ];
    let forms = vec![
        Form::new("rename", "Save", vec![name]).collapsed("Change name"),
        Form::new("change-email", "Send a link", vec![email, password()]).collapsed("Change email"),
        Form::new("change-password", "Save", passwords).collapsed("Change password"),
    ];
    let facts = [("Name", display_text(&me["name"])), ("Email", display_text(&me["email"]))];
    with_password(me, Section::new("Profile", None, forms).facts(facts))
}

/// An account that a provider made has no password. It gets the way to one, in place of the forms that ask for it.
pub fn with_password(me: &Value, mut section: Section) -> Section {
    if me["hasPassword"] == false {
        section.forms.retain(|form| form.fields.iter().all(|field| field.kind != "password"));
        section.links = vec![Link::new("Some of this needs a password. Set one by mail", "/forgot-password")];
    }
    section
}

pub fn factor_status(me: &Value) -> Section {
    let (text, link, forms) = match me["hasSecondFactor"] == true {
        true => (
            "It is on. Signing in takes a code from your authenticator app.",
            "Move it to another device, and get new recovery codes",
            vec![Form::new("disable-factor", "Turn it off", vec![password()]).confirmed("Turn off")],
        ),
        false => ("It is off. With one, a stolen password is not enough to sign in.", "Set one up", Vec::new()),
    };
    let links = vec![Link::new(link, "/dashboard/second-factor")];
    with_password(me, Section { links, ..Section::new("Second factor", None, forms).text(text) })
}

pub fn leaving(me: &Value) -> Section {
    let delete = Form::new("delete-account", "Delete my account", vec![password()]).confirmed("Delete account");
    let text = "This takes you out of every org. The orgs keep the records of your work.".to_owned();
    with_password(me, Section::new("Leaving", None, vec![delete]).text(text))
}

/// Three steps: the password, a first code, and the recovery codes.
pub async fn second_factor(request: &mut PageRequest<'_>) -> Result<Outcome> {
    let back = |label| vec![Link::new(label, "/dashboard")];
    let (secret, url) = match request.field("action") {
        "start" => match request.send(Method::POST, "/auth/totp", request.fields(&["password"])).await {
            Some(new) => (display_text(&new["secret"]), display_text(&new["otpauthUrl"])),
            None => Default::default(),
        },
        "confirm" => match request.send(Method::POST, "/auth/totp/confirm", request.fields(&["code"])).await {
            Some(answer) => {
                let lead = "Keep these recovery codes somewhere safe. Each signs you in once if you lose the device. \
                            They are not shown again.";
                let mut page = Page::card("Your second factor is on", lead, None, back("I have saved them"));
                page.sections[0].codes =
                    answer["recoveryCodes"].as_array().into_iter().flatten().map(display_text).collect();
                return Ok(Outcome::from(page));
            }
            None => (request.field("secret").to_owned(), request.field("url").to_owned()),
        },
        _ => Default::default(),
    };
    if url.is_empty() {
        let (lead, form) =
            ("You need an authenticator app.", Form::new("start", "Go on", vec![password()]).issuing_secret());
        return Ok(Outcome::from(Page::card("Set up a second factor", lead, Some(form), back("Cancel"))));
    }
    let lead = "Scan this with your app, or type the key into it. Then enter the code that it shows.";
    let fields = vec![Field::hidden("secret", &secret), Field::hidden("url", &url), Field::code()];
    let form = Form::new("confirm", "Turn it on", fields).issuing_secret();
    let mut page = Page::card("Set up a second factor", lead, Some(form), back("Cancel"));
    (page.sections[0].html, page.sections[0].codes) = (qr_code(&url)?, vec![secret]);
    Ok(Outcome::from(page))
}

/// The SVG has only shapes, and none of the text.
fn qr_code(text: &str) -> Result<String> {
    let code = QrCode::new(text).map_err(|_| Problem::invalid("invalid_value", "url", "is too long"))?;
    let image = code.render::<svg::Color>().min_dimensions(220, 220).build();
    let svg = &image[image.find("<svg").unwrap_or_default()..];
    Ok(format!(r#"<div class="qr" role="img" aria-label="QR code">{svg}</div>"#))
}
