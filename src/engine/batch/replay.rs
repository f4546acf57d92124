//! A batch's Idempotency-Key. Records are not stored but read afresh, so a repeat shows nothing that the caller may no
//! longer see.

use poem::http::{Method, StatusCode};
use serde_json::value::RawValue;

use super::{Answered, Batch, MAX_ANSWER_BYTES, too_large};
use crate::error::{Problem, Result};

const MAX_STORED_BYTES: usize = 1 << 20;

/// Each answer's status, the path that gives its body or else that body, and its Location.
type Stored<'a> = (u16, Option<String>, Option<&'a RawValue>, Option<String>);

pub fn store(answers: &[Answered]) -> Result<String> {
    let stored = answers.iter().map(|Answered { status, body, headers, source }| -> Stored {
        (*status, source.clone(), body.as_deref().filter(|_| source.is_none()), headers.get("location").cloned())
    });
    let json = serde_json::to_string(&stored.collect::<Vec<_>>()).map_err(Problem::internal)?;
    let detail = "What a repeat would need is over the limit of 1 MiB. Send fewer requests, or no Idempotency-Key.";
    let too_large = || Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "answer_too_large", detail);
    Some(json).filter(|json| json.len() <= MAX_STORED_BYTES).ok_or_else(too_large)
}

pub async fn read_again(batch: &Batch<'_>, stored: &str) -> Result<Vec<Answered>> {
    let (caller, mut answers, mut bytes) = (batch.caller.clone().unaudited(), Vec::new(), 0);
    for (status, source, body, location) in serde_json::from_str::<Vec<Stored>>(stored).map_err(Problem::internal)? {
        let mut answer = Answered { status, body: body.map(ToOwned::to_owned), headers: [].into(), source: None };
        if let Some(source) = source {
            let (path, request) = (source.split('?').next().unwrap_or_default(), batch.request(Method::GET, &source)?);
            match Box::pin(batch.engine.serve(&caller, path, request)).await.map_err(|rejection| rejection.problem) {
                Ok(response) => answer = Answered { status, ..Answered::of(response, None).await? },
                Err(problem) if matches!(problem.status.as_u16(), 403..=405) => {
                    answer.status = StatusCode::NO_CONTENT.as_u16()
                }
                Err(problem) => return Err(problem),
            }
        }
        answer.headers.extend(location.map(|location| ("location".to_owned(), location)));
        bytes += answer.bytes();
        if bytes > MAX_ANSWER_BYTES {
            return Err(too_large());
        }
        answers.push(answer);
    }
    Ok(answers)
}
