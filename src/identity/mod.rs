//! Sign-up and sign-in: the routes that need a password hashed, which SQL cannot do.

pub mod me;
pub mod password;
pub mod sign_in;

/// The role of the auth login's transactions.
pub const AUTH_ROLE: &str = "rowfence_auth";

/// Marks an operation as needing a token in the OpenAPI document. `Caller` reads the token.
#[derive(poem_openapi::SecurityScheme)]
#[oai(rename = "bearer", ty = "bearer")]
pub struct Token(#[expect(dead_code)] poem_openapi::auth::Bearer);
