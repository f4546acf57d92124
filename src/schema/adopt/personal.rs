//! Guesses from their names which columns `erase-user` should clear.

use crate::db::quote_literal;
use crate::schema::existing::names::{array, words};
use crate::schema::existing::{Column, Family, Table};

const EMAILS: [&str; 3] = ["email", "emailaddress", "mail"];
/// A plain `name` is left out, since beside an email it is as often a company's.
const PERSONAL: [&str; 17] = [
    "firstname",
    "middlename",
    "lastname",
    "givenname",
    "familyname",
    "surname",
    "fullname",
    "displayname",
    "contactname",
    "nickname",
    "phone",
    "phonenumber",
    "telephone",
    "mobile",
    "birthdate",
    "birthday",
    "dateofbirth",
];

/// The arguments of `fence.declare_personal`, for a table whose rows have an email and more of its owner.
pub(super) fn declaration(table: &Table) -> Option<String> {
    let is_among = |column: &Column, names: &[&str]| names.contains(&words(&column.name).concat().as_str());
    let email = table.columns.iter().find(|column| column.family == Family::Text && is_among(column, &EMAILS))?;
    let can_clear = |column: &Column| !column.is_computed && (!column.not_null || column.family == Family::Text);
    let personal = table.columns.iter().filter(|column| is_among(column, &PERSONAL) && can_clear(column));
    let names: Vec<_> = personal.map(|column| column.name.clone()).collect();
    (!names.is_empty())
        .then(|| format!("{}, {}, {}", quote_literal(&table.sql), quote_literal(&email.name), array(&names)))
}
