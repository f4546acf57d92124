//! Reads a multipart form as a stream.
//!
//! The parser takes all that has arrived, and keeps it until it finds a boundary or the end of a part's headers. So
//! it is given a piece only when it has used up the last, and is stopped when it goes on finding nothing.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use multer::{Field, Multipart};

use crate::error::{Problem, Result};

const MAX_UNPARSED_BYTES: usize = 64 << 10;

pub struct Form<'a> {
    parser: Multipart<'a>,
    pace: Arc<Pace>,
}

#[derive(Default)]
struct Pace {
    /// Whether the parser has looked at all that it has, and wants more.
    is_starved: AtomicBool,
    /// What it was given since it last found something.
    unparsed: AtomicUsize,
}

impl Pace {
    /// Takes the outcome of each poll of the parser.
    fn note<T>(&self, outcome: Poll<T>, context: &Context) -> Poll<T> {
        let was_starved = self.is_starved.swap(outcome.is_pending(), Relaxed);
        if outcome.is_ready() {
            self.unparsed.store(0, Relaxed);
        } else if !was_starved {
            context.waker().wake_by_ref();
        }
        outcome
    }
}

impl<'a> Form<'a> {
    pub fn new(pieces: impl Stream<Item = Result<Bytes>> + Send + 'a, boundary: String) -> Self {
        let (mut pieces, pace) = (pieces.boxed(), Arc::<Pace>::default());
        let own = pace.clone();
        let paced = stream::poll_fn(move |context| {
            if !own.is_starved.load(Relaxed) {
                return Poll::Pending;
            } else if own.unparsed.load(Relaxed) > MAX_UNPARSED_BYTES {
                let detail = format!(
                    "The form has over {} KiB before a part, or in a part's headers.",
                    MAX_UNPARSED_BYTES >> 10
                );
                return Poll::Ready(Some(Err(Problem::bad_request("invalid_form", detail))));
            }
            let piece = ready!(pieces.poll_next_unpin(context));
            own.is_starved.store(false, Relaxed);
            own.unparsed.fetch_add(piece.iter().flatten().map(Bytes::len).sum(), Relaxed);
            Poll::Ready(piece)
        });
        Self { parser: Multipart::new(paced, boundary), pace }
    }

    pub async fn next_part(&mut self) -> Result<Option<Field<'a>>> {
        let mut next = pin!(self.parser.next_field());
        poll_fn(|context| self.pace.note(next.as_mut().poll(context), context)).await.map_err(problem)
    }

    pub fn bytes_of(&self, mut part: Field<'a>) -> impl Stream<Item = Result<Bytes>> + Unpin + use<'a> {
        let pace = self.pace.clone();
        stream::poll_fn(move |context| pace.note(part.poll_next_unpin(context), context)).map_err(problem)
    }
}

fn problem(error: multer::Error) -> Problem {
    match error {
        multer::Error::StreamReadFailed(cause) => cause.downcast().map_or_else(Problem::internal, |problem| *problem),
        other => Problem::bad_request("invalid_form", format!("The form is broken: {other}.")),
    }
}
