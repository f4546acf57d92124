//! The readers that SQL may name in `fence.expose_function`.

use crate::lending;
use crate::resource::Reader;

pub const ALL: &[Reader] = &[lending::report::READER, lending::mismo::READER];
