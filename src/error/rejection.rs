//! A problem about one part of a request that has several.

use poem::http::StatusCode;
use serde_json::Value;

use super::Problem;

#[derive(Debug)]
pub struct Rejection {
    pub problem: Problem,
    /// A further member of the problem's JSON, which says where the fault is.
    pub place: Option<Box<(&'static str, Value)>>,
}

impl Problem {
    pub(crate) fn with(self, name: &'static str, value: impl Into<Value>) -> Rejection {
        Rejection { problem: self, place: Some(Box::new((name, value.into()))) }
    }
}

impl From<Problem> for Rejection {
    fn from(problem: Problem) -> Self {
        Self { problem, place: None }
    }
}

impl std::fmt::Display for Rejection {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.problem.fmt(formatter)
    }
}

impl std::error::Error for Rejection {}

impl poem::error::ResponseError for Rejection {
    fn status(&self) -> StatusCode {
        self.problem.status
    }
}
