//! The second stage: checks an HTTP request against its route, and gives an [`ApiRequest`]. It reads the body,
//! and asks Postgres nothing.

mod aggregate;
pub mod cursor;
mod datetime;
mod fields;
mod filter;
pub mod form;
mod headers;
mod import;
mod items;
pub mod key;
mod list;
mod parameters;
mod projection;
mod reader;
mod shares;
pub mod sheet;
mod upload;
mod value;

use poem::{Body, Request};

use super::catalog::{Catalog, Field, Function, Operation, Purpose, Resource};
use crate::db::{Permit, ReportingPassword, Tenant};
use crate::error::{Problem, Result};
use crate::web::body::{self, Fields};
pub use aggregate::{Aggregate, Group, MAX_GROUPS, Measure, PERIODS};
pub use fields::Values;
use fields::{read_body, read_pairs};
pub use filter::{Comparison, Condition, Selection, Test};
pub use headers::{Csv, EntityTags, Headers};
pub use import::{Column, IMPORT_OPTIONS, Import, Line, MAX_ERRORS, MAX_IMPORT_BYTES, RowError, Slot};
use key::Key;
pub use list::{List, MAX_PAGE_BYTES, MAX_ROWS, RESERVED_PARAMETERS};
use parameters::Parameters;
pub use projection::{Expansion, MAX_CHILDREN, MAX_CHILDREN_BYTES, MAX_EXPANSIONS, Projection};
pub use shares::FileShares;
pub use upload::{MAX_FILE_BYTES, UNKNOWN_TYPE, Upload};

/// What a method and a path mean.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub catalog: &'a Catalog,
    pub operation: Operation<'a>,
    /// What follows the API's base path.
    pub path: &'a str,
    /// The path's `{id}`, still percent-encoded.
    pub id: Option<&'a str>,
}

impl<'a> Target<'a> {
    pub fn find(catalog: &'a Catalog, method: &str, path: &'a str) -> Result<Self> {
        match catalog.find(method, path) {
            Ok((operation, id)) => Ok(Self { catalog, operation, path, id }),
            Err(methods) if methods.is_empty() => Err(Problem::no_route()),
            Err(methods) => Err(Problem::wrong_method(&methods)),
        }
    }

    /// The path's `{id}` as a key of this resource.
    pub fn key_of(&self, resource: &Resource) -> Key {
        Key::from_path(self.id, &resource.key())
    }
}

/// A request whose every value has been checked.
pub struct ApiRequest<'a> {
    pub target: Target<'a>,
    pub action: Action<'a>,
    pub headers: Headers<'a>,
    /// The JSON that a function's reader made of the file.
    pub parsed_file: Option<Upload>,
    /// Whether Postgres takes the password that the server made only in clear.
    pub sends_plain_password: bool,
    /// Held until a request with a file has been answered.
    _permit: Option<Permit>,
}

pub enum Action<'a> {
    List(List<'a>),
    Export(List<'a>, Csv),
    Aggregate(Aggregate<'a>),
    Read(Projection<'a>),
    Download(&'a Resource),
    Create(&'a Resource, Values<'a>, Option<Upload>),
    Import(Import<'a>),
    Update(&'a Resource, Values<'a>),
    Delete(&'a Resource),
    /// The password is one that the server made, for a function that takes its verifier.
    Call(&'a Function, Values<'a>, Option<ReportingPassword>),
}

/// What a write answers with.
#[derive(Clone, Copy)]
pub enum Answer<'a> {
    Nothing,
    /// The record that the path names.
    Subject(&'a Resource),
    /// The record that it inserts.
    Inserted(&'a Resource),
    /// The record whose key a function returns.
    Returned(&'a Resource),
    /// A function's result.
    Json,
    /// As `Json`, but never stored for an Idempotency-Key replay.
    Secret,
}

impl<'a> ApiRequest<'a> {
    pub fn answer(&self) -> Answer<'a> {
        match self.action {
            Action::Create(resource, ..) => Answer::Inserted(resource),
            Action::Update(resource, _) => Answer::Subject(resource),
            Action::Call(function, ..) => {
                match function.answers_with.as_deref().and_then(|path| self.target.catalog.resource(path)) {
                    Some(resource) if function.returns_nothing() => Answer::Subject(resource),
                    Some(resource) => Answer::Returned(resource),
                    None if function.returns_nothing() => Answer::Nothing,
                    None if function.issues_credential => Answer::Secret,
                    None => Answer::Json,
                }
            }
            _ => Answer::Nothing,
        }
    }
}

/// `may_send_file` is awaited before any file is read, so that a caller who may not send one cannot fill the disk.
/// It gives the tenant whose share the file uses.
pub async fn parse<'a>(
    target: Target<'a>,
    request: &'a Request,
    body: Body,
    shares: &FileShares,
    may_send_file: impl Future<Output = Result<Tenant>>,
) -> Result<ApiRequest<'a>> {
    let (mut permit, mut parsed_file) = (None, None);
    let action = match target.operation {
        Operation::List(resource) => {
            let list = List::parse(target.catalog, resource, query_pairs(request))?;
            match headers::wanted_csv(request) {
                Some(_) if !list.projection.is_flat() => {
                    let detail = "A CSV export has only a record's own fields: no relation or label in fields or expand, and no allowed.";
                    return Err(Problem::bad_request("invalid_parameter", detail));
                }
                Some(csv) => Action::Export(list, csv),
                None => Action::List(list),
            }
        }
        Operation::Aggregate(resource) => {
            Action::Aggregate(Aggregate::parse(target.catalog, resource, &query_pairs(request))?)
        }
        Operation::Read(resource) => {
            let pairs = query_pairs(request);
            let mut parameters = Parameters::new(resource, &pairs);
            let projection = Projection::parse(target.catalog, resource, &mut parameters)?;
            parameters.finish().map(|()| Action::Read(projection))?
        }
        Operation::Download(resource) => expect_no_query(request).map(|()| Action::Download(resource))?,
        Operation::Delete(resource) => expect_no_query(request).map(|()| Action::Delete(resource))?,
        Operation::Create(resource) if resource.chunks.is_some() => {
            let pieces = body::pieces(request, body, MAX_FILE_BYTES + body::MAX_BYTES);
            permit = Some(shares.upload(may_send_file.await?).await?);
            let (values, file) = Box::pin(upload::read(resource, request, pieces)).await?;
            Action::Create(resource, values, Some(file))
        }
        Operation::Create(resource) => {
            let fields = json_fields(request, body, &[]).await?;
            Action::Create(resource, read_body(&resource.columns, Purpose::Create, &fields)?, None)
        }
        Operation::Import(resource) => {
            let pieces = body::pieces(request, body, MAX_IMPORT_BYTES);
            let (import, held) =
                Box::pin(import::read(resource, request, pieces, shares, may_send_file.await?)).await?;
            permit = Some(held);
            Action::Import(import)
        }
        Operation::Update(resource) => {
            let values = read_body(&resource.columns, Purpose::Update, &json_fields(request, body, &[]).await?)?;
            Action::Update(resource, without_key(values, resource, &target.key_of(resource))?)
        }
        Operation::Call(function) => {
            let (_, arguments) = function.split_arguments();
            let values = if let Some(reader) = function.reader {
                let pieces = body::pieces(request, body, reader.max_bytes);
                let tenant = may_send_file.await?;
                let (values, json, held) =
                    Box::pin(reader::read_arguments(function, reader, request, pieces, shares, tenant)).await?;
                (permit, parsed_file) = (Some(held), Some(json));
                values
            } else if function.takes_body() {
                read_body(arguments, Purpose::Arguments, &json_fields(request, body, arguments).await?)?
            } else {
                read_pairs(arguments, Purpose::Arguments, &query_pairs(request))?
            };
            Action::Call(function, values, function.takes_verifier.then(ReportingPassword::random))
        }
    };
    let headers = Headers::parse(request)?;
    Ok(ApiRequest { target, action, headers, parsed_file, sends_plain_password: false, _permit: permit })
}

fn query_pairs(request: &Request) -> Vec<(String, String)> {
    form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes()).into_owned().collect()
}

/// For an operation with no parameters, where one that is sent would otherwise be ignored in silence.
pub fn expect_no_query(request: &Request) -> Result<()> {
    Parameters::without_filters(&query_pairs(request)).finish()
}

/// For a function with one argument, a bare array is that argument.
async fn json_fields(request: &Request, body: Body, arguments: &[Field]) -> Result<Fields> {
    expect_no_query(request)?;
    let bytes = body::read_bytes(request, body, body::MAX_BYTES).await?;
    match arguments {
        [only] if bytes.trim_ascii().starts_with(b"[") => {
            body::parse_fields(&[format!("{{{}:", serde_json::json!(only.name)).as_bytes(), &bytes, b"}"].concat())
        }
        _ => body::parse_fields(&bytes),
    }
}

/// A record may be sent back as it was read, but its key cannot change.
fn without_key<'a>(mut values: Values<'a>, resource: &Resource, key: &Key) -> Result<Values<'a>> {
    for (field, part) in resource.key().into_iter().zip(&key.0) {
        let sent = values.extract_if(.., |(sent, _)| sent.column == field.column).next();
        if part.is_some() && sent.is_some_and(|(_, value)| value.as_deref() != part.as_deref()) {
            return Err(Problem::invalid("unwritable_field", &field.name, "is part of the key, and cannot be changed"));
        }
    }
    Ok(values)
}
