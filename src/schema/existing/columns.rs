//! Who gives each column its value once the table is served: the client, or the database.

use super::names::{self, is_named_after, words};
use super::{Column, Family, KeyKind, Schema, Table};
use crate::db::quote_literal;

const CREATED: [&str; 12] = [
    "createdat",
    "insertedat",
    "createdon",
    "created",
    "createdate",
    "createddate",
    "createtime",
    "createdtime",
    "creationdate",
    "creationtime",
    "datecreated",
    "ctime",
];
const UPDATED: [&str; 17] = [
    "updatedat",
    "modifiedat",
    "updatedon",
    "modifiedon",
    "updated",
    "modified",
    "lastupdate",
    "lastupdated",
    "lastupdatedat",
    "lastmodified",
    "lastmodifiedat",
    "updatedate",
    "updateddate",
    "modifieddate",
    "updatetime",
    "dateupdated",
    "datemodified",
];
/// A key such as `user_id` names something that is kept elsewhere, so the database cannot make it up.
const EXTERNAL_NOUNS: [&str; 6] = ["user", "account", "owner", "member", "external", "remote"];
const SECRET_WORDS: [&str; 22] = [
    "password",
    "passwd",
    "pwd",
    "passphrase",
    "passcode",
    "passhash",
    "secret",
    "secrets",
    "token",
    "salt",
    "apikey",
    "credential",
    "credentials",
    "encrypted",
    "ciphertext",
    "otp",
    "totp",
    "jwt",
    "ssn",
    "cvv",
    "cvc",
    "pin",
];
/// What makes a `key` or a `code` a secret.
const SECRET_KINDS: [&str; 21] = [
    "api",
    "access",
    "private",
    "signing",
    "encryption",
    "hmac",
    "auth",
    "session",
    "license",
    "recovery",
    "backup",
    "invite",
    "invitation",
    "reset",
    "verification",
    "confirmation",
    "activation",
    "security",
    "mfa",
    "webhook",
    "master",
];
/// A name with one of these endings describes a secret, and does not hold one.
const HARMLESS_ENDINGS: [&str; 9] = ["id", "type", "name", "count", "limit", "length", "scope", "status", "algo"];

#[derive(Debug, Default)]
pub struct Columns {
    /// What the migration runs so that the database fills in ids and required secrets.
    pub statements: Vec<String>,
    /// Those that a client may give in a new row.
    pub insertable: Vec<String>,
    pub updatable: Vec<String>,
    /// Those whose default is a new value each time, and that no client writes.
    pub generated: Vec<String>,
    pub created: Option<String>,
    pub updated: Option<String>,
    /// Required secrets that the database cannot make up, so that no row can be created.
    pub unfillable: Vec<String>,
}

/// What the caller knows of a table's columns.
pub struct KnownColumns<'a> {
    /// Those that hold the org, and that no client writes.
    pub reserved: &'a [String],
    /// Those that refer to another row.
    pub references: &'a [String],
    pub secrets: &'a [String],
}

impl Columns {
    pub fn decide(schema: &Schema, table: &Table, known: &KnownColumns) -> Self {
        let key: Vec<_> = table.key_columns().iter().filter(|name| !known.reserved.contains(name)).collect();
        let mut decided = Self {
            created: timestamp_column(table, &CREATED, |column| key != [&column.name]),
            updated: timestamp_column(table, &UPDATED, |column| {
                !key.contains(&&column.name) && !column.is_partition_key
            }),
            ..Self::default()
        };
        for column in &table.columns {
            let name = &column.name;
            let is_stamp = [&decided.created, &decided.updated]
                .into_iter()
                .flatten()
                .any(|timestamp_column| timestamp_column == name);
            if column.is_computed || is_stamp || known.reserved.contains(name) {
                continue;
            }
            let (is_key, is_reference) = (key.contains(&name), known.references.contains(name));
            let lacks_value = column.not_null && column.default.is_none() && !column.is_identity;
            let is_unique =
                table.keys.iter().any(|key| key.kind != KeyKind::Exclusion && key.columns == [name.clone()]);
            let is_id =
                !is_reference && (is_key && is_id(table, column, key.len()) || is_unique && is_own_uuid(column));

            if column.is_identity || column.is_fresh && (is_key || is_unique) && !is_reference {
                let sequence = column.sequence.and_then(|oid| schema.relations.get(&oid)).filter(|_| is_key);
                decided.statements.extend(sequence.map(|sequence| advance(&sequence.sql, table, column)));
                decided.generated.push(name.clone());
            } else if known.secrets.contains(name) {
                match random_secret(column).filter(|_| !is_reference) {
                    Some(value) if lacks_value => {
                        decided.statements.push(set_default(table, column, &value));
                        decided.generated.push(name.clone());
                    }
                    _ => decided.unfillable.extend(lacks_value.then(|| name.clone())),
                }
            } else if let Some(statements) = new_id(schema, table, column).filter(|_| is_id && lacks_value) {
                decided.statements.extend(statements);
                decided.generated.push(name.clone());
            } else {
                decided.insertable.push(name.clone());
                decided.updatable.extend((!is_key).then(|| name.clone()));
            }
        }
        decided
    }

    /// The arguments that tell `fence.protect` what it would not find by itself.
    pub fn protect_arguments(&self, table: &Table, secrets: &[String]) -> Vec<String> {
        let named = |argument: &str, column: &Option<String>, usual: &str| {
            let unusual = column.as_ref().filter(|column| *column != usual);
            unusual.map(|column| format!("{argument} => {}", quote_literal(column)))
        };
        // A read gives these, so a write ignores them. A write of a secret is refused instead.
        let is_ignored = |name: &&String| !table.key_columns().contains(name) && !secrets.contains(name);
        let others: Vec<_> = self.generated.iter().filter(is_ignored).cloned().collect();
        [
            named("created_column", &self.created, "created_at"),
            named("updated_column", &self.updated, "updated_at"),
            (!others.is_empty()).then(|| format!("server_columns => {}", names::array(&others))),
        ]
        .into_iter()
        .flatten()
        .collect()
    }
}

/// The timestamp column that has the first of these names, ignoring case and separators.
fn timestamp_column(table: &Table, names: &[&str], is_allowed: impl Fn(&Column) -> bool) -> Option<String> {
    let times = || table.columns.iter().filter(|column| column.family == Family::Time && !column.is_computed);
    let found = names.iter().find_map(|name| times().find(|column| words(&column.name).concat() == *name));
    found.filter(|column| is_allowed(column)).map(|column| column.name.clone())
}

/// Whether this part of the primary key is a meaningless id, unlike a code or a line number.
fn is_id(table: &Table, column: &Column, parts: usize) -> bool {
    let words = words(&column.name);
    let Some((last, noun)) = words.split_last() else { return false };
    let ends_in_id = ["id", "uid", "uuid", "guid", "cuid", "ulid", "pk"].contains(&last.as_str());
    let names_own_table = noun.is_empty() || is_named_after(&names::words(&table.name).concat(), &noun.concat());
    let names_external = noun.last().is_some_and(|word| EXTERNAL_NOUNS.contains(&word.as_str()));
    ends_in_id && (names_own_table || parts == 1 && !names_external) || parts == 1 && is_own_uuid(column)
}

/// Whether it is a uuid that names its own row. One such as `external_id` must come from the client.
fn is_own_uuid(column: &Column) -> bool {
    let words = words(&column.name);
    column.family == Family::Uuid
        && (words == ["public", "id"] || words.len() == 1 || words.last().is_some_and(|last| last == "key"))
}

/// The statements that give an id a default, unless its type has no room for one.
fn new_id(schema: &Schema, table: &Table, column: &Column) -> Option<Vec<String>> {
    let value = match (column.family, column.max_length) {
        // A uuid outside the primary key may be used in a secret link, so it must be fully random.
        (Family::Uuid, _) if !table.key_columns().contains(&column.name) => "gen_random_uuid()".to_owned(),
        (Family::Uuid, _) => "fence.new_id()".to_owned(),
        (Family::Text, None | Some(36..)) => "fence.new_id()::text".to_owned(),
        (Family::Text, Some(length @ 12..)) => format!("left(md5(gen_random_uuid()::text), {length})"),
        (Family::Integer | Family::Number, _) if column.family == Family::Integer || column.type_name == "numeric" => {
            let sequence = id_sequence(schema, table, column);
            return Some(vec![
                format!("create sequence {sequence}"),
                format!("alter sequence {sequence} owner to rowfence_owner"),
                advance(&sequence, table, column),
                set_default(table, column, &format!("nextval({})", quote_literal(&sequence))),
            ]);
        }
        _ => return None,
    };
    Some(vec![set_default(table, column, &value)])
}

/// The sequence that an id gets if it has none. The hash keeps two tables of one slug apart.
fn id_sequence(schema: &Schema, table: &Table, column: &Column) -> String {
    let hash = crate::secret::digest(format!("{}.{}", table.sql, column.sql).as_bytes());
    format!("{}.{}_{}_seq", schema.relations[&table.oid].schema_sql, names::slug(&table.name), &hash[..6])
}

/// The sequences that an insert draws from, once `Columns::statements` have run.
pub fn sequences(schema: &Schema, table: &Table, columns: &Columns) -> Vec<String> {
    let old = schema.relations[&table.oid].sequences.iter().filter_map(|oid| schema.relations.get(oid));
    let is_new = |column: &&Column| {
        matches!(column.family, Family::Integer | Family::Number)
            && !column.is_fresh
            && columns.generated.contains(&column.name)
    };
    let new = table.columns.iter().filter(is_new).map(|column| id_sequence(schema, table, column));
    old.map(|sequence| sequence.sql.clone()).chain(new).collect()
}

fn advance(sequence: &str, table: &Table, column: &Column) -> String {
    let arguments = [sequence, &table.sql, &column.name].map(quote_literal);
    format!("call fence_install.advance_sequence({})", arguments.join(", "))
}

fn set_default(table: &Table, column: &Column, value: &str) -> String {
    format!("alter table {} alter {} set default {value}", table.sql, column.sql)
}

/// SQL for a random value. Nobody knows it, so it gives nobody access.
fn random_secret(column: &Column) -> Option<String> {
    const RANDOM: &str = "md5(gen_random_uuid()::text)";
    match (column.family, column.max_length) {
        (Family::Uuid, _) => Some("gen_random_uuid()".to_owned()),
        (Family::Bytea, _) => Some(format!("decode({RANDOM}, 'hex')")),
        (Family::Text, None | Some(32..)) => Some(RANDOM.to_owned()),
        (Family::Text, Some(length)) => Some(format!("left({RANDOM}, {length})")),
        _ => None,
    }
}

fn ends_like_a_secret(words: &[String]) -> bool {
    const ENDINGS: [&str; 7] =
        ["securitystamp", "connectionstring", "databaseurl", "databaseuri", "dburl", "redisurl", "dsn"];
    const HASHED: [&str; 5] = ["remember", "reset", "activation", "confirmation", "session"];
    match words {
        [.., last] if last == "pw" => true,
        [.., owner, last] if last == "pass" => {
            ["smtp", "imap", "ftp", "db", "ldap", "proxy", "user"].contains(&&**owner)
        }
        [.., what, last] if last == "digest" || last == "hash" => HASHED.contains(&what.as_str()),
        _ => ENDINGS.iter().any(|ending| words.concat().ends_with(ending)),
    }
}

/// Judges by the name and the type alone.
pub fn looks_secret(table: &Table, column: &Column) -> bool {
    let own = words(&column.name);
    let has = |list: &[&str]| own.iter().any(|word| list.contains(&word.as_str()));
    if own.last().is_some_and(|last| HARMLESS_ENDINGS.contains(&last.as_str())) {
        return false;
    }
    match column.family {
        Family::Bool | Family::Time => false,
        Family::Integer | Family::Number => matches!(own.concat().as_str(), "pin" | "otp" | "ssn" | "cvv" | "cvc"),
        // The `value` of a row of `api_keys` is as secret as a column `api_key`.
        _ if matches!(own.concat().as_str(), "key" | "value" | "code" | "hash" | "digest") => {
            let of_table: Vec<_> =
                words(&table.name).iter().map(|word| word.trim_end_matches('s').to_owned()).collect();
            names_secret(&of_table) || of_table.last().is_some_and(|word| word == "apikey")
        }
        _ => {
            names_secret(&own)
                || has(&["card"]) && has(&["number"])
                || has(&["pass", "pw"]) && has(&["hash"])
                || ends_like_a_secret(&own)
        }
    }
}

fn names_secret(words: &[String]) -> bool {
    let is_secret_key = |pair: &[String]| {
        SECRET_KINDS.contains(&pair[0].as_str()) && matches!(pair[1].as_str(), "key" | "keys" | "code" | "codes")
    };
    words.iter().any(|word| SECRET_WORDS.contains(&word.as_str())) || words.windows(2).any(is_secret_key)
}
