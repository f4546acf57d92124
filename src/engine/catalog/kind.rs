//! The column types that the engine serves, and how SQL spells a value of each.

use serde::Deserialize;

/// A type as `fence.describe_type` gives it.
#[derive(Debug, Clone, Deserialize)]
pub struct TypeDescription {
    pub name: String,
    pub cast: String,
    modifier: i32,
    is_ordered: bool,
    pub is_row_or_pseudo: bool,
    labels: Option<Vec<String>>,
    element: Option<Box<TypeDescription>>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Kind {
    Integer {
        bits: u32,
    },
    Float,
    Decimal {
        digits: Option<(usize, usize)>,
        /// Whether NaN and the infinities are refused.
        is_finite: bool,
    },
    Text {
        max_length: Option<usize>,
    },
    Choice(Vec<String>),
    Boolean,
    Uuid,
    Date,
    Time,
    Instant,
    LocalDateTime,
    Json,
    Bytes,
    /// Text whose form only Postgres knows.
    Opaque,
    /// Any other type, as its text. One with no order of its own is compared as text too.
    Other {
        is_ordered: bool,
    },
    Array(Box<Kind>),
}

/// How a `bigint` is written in JSON. JavaScript rounds a number of more than 53 bits.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Bigints {
    Numbers,
    Strings,
}

impl Kind {
    /// With `is_finite`, a decimal must be a number.
    pub fn of(described: &TypeDescription, is_finite: bool) -> Self {
        if let Some(labels) = &described.labels {
            return Self::Choice(labels.clone());
        }
        if let Some(element) = &described.element {
            return Self::Array(Box::new(Self::of(element, is_finite)));
        }
        let modifier = usize::try_from(described.modifier - 4).ok();
        match described.name.as_str() {
            "int2" => Self::Integer { bits: 16 },
            "int4" => Self::Integer { bits: 32 },
            "int8" => Self::Integer { bits: 64 },
            "float4" | "float8" => Self::Float,
            "numeric" => Self::Decimal {
                digits: modifier.map(|both| (both >> 16, both & 0xffff)).filter(|(all, scale)| scale <= all),
                is_finite,
            },
            "text" | "varchar" | "bpchar" | "citext" | "name" => Self::Text { max_length: modifier },
            "bool" => Self::Boolean,
            "uuid" => Self::Uuid,
            "date" => Self::Date,
            "time" => Self::Time,
            "timestamptz" => Self::Instant,
            "timestamp" => Self::LocalDateTime,
            "json" | "jsonb" => Self::Json,
            "interval" | "timetz" | "inet" | "cidr" => Self::Opaque,
            "bytea" => Self::Bytes,
            _ => Self::Other { is_ordered: described.is_ordered },
        }
    }

    pub fn is_bigint(&self) -> bool {
        match self {
            Self::Array(element) => element.is_bigint(),
            other => *other == Self::Integer { bits: 64 },
        }
    }

    pub fn is_number(&self) -> bool {
        matches!(self, Self::Integer { .. } | Self::Float | Self::Decimal { .. })
    }

    pub fn is_time(&self) -> bool {
        matches!(self, Self::Date | Self::Instant | Self::LocalDateTime)
    }

    pub fn is_comparable(&self) -> bool {
        !matches!(self, Self::Json | Self::Array(_))
    }

    /// The SQL that gives `expression` its JSON form. A decimal is a string, so no client rounds it.
    pub fn for_json(&self, expression: &str, bigints: Bigints) -> String {
        match self {
            Self::Decimal { .. } | Self::Other { .. } => format!("{expression}::text"),
            Self::Integer { bits: 64 } if bigints == Bigints::Strings => format!("{expression}::text"),
            Self::Bytes => format!("translate(encode({expression}, 'base64'), chr(10), '')"),
            Self::Array(element) if **element == Self::Bytes => format!(
                "case when {expression} is not null then array(select {} from unnest({expression}) as item) end",
                element.for_json("item", bigints)
            ),
            Self::Array(element) if !element.for_json("", bigints).is_empty() => format!("{expression}::text[]"),
            _ => expression.to_owned(),
        }
    }

    /// The SQL that gives `expression` as the text that JSON would show.
    pub fn for_text(&self, expression: &str) -> String {
        let shown = self.for_json(expression, Bigints::Numbers);
        match self {
            Self::Instant | Self::LocalDateTime | Self::Array(_) => format!("to_json({shown}) #>> '{{}}'"),
            _ => format!("{shown}::text"),
        }
    }

    /// The SQL that gives `expression` a type that can be compared.
    pub fn for_comparison(&self, expression: &str) -> String {
        match self {
            Self::Other { is_ordered: false } => format!("{expression}::text"),
            Self::Json => format!("{expression}::jsonb"),
            Self::Array(element) if !element.for_comparison("").is_empty() => {
                format!("{}[]", element.for_comparison(expression))
            }
            _ => expression.to_owned(),
        }
    }
}
