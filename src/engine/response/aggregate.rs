//! Writes an aggregate's groups as JSON.

use super::binary;
use super::json::{write_fields, write_key};
use crate::db::Row;
use crate::engine::catalog::{Bigints, Shape};
use crate::engine::request::{Aggregate, MAX_GROUPS, MAX_PAGE_BYTES};
use crate::error::{Problem, Result};

pub fn json(aggregate: &Aggregate, rows: &[Row], bigints: Bigints) -> Result<String> {
    let resource = aggregate.selection.resource;
    if rows.len() > MAX_GROUPS || rows.iter().map(Row::raw_size_bytes).sum::<usize>() > MAX_PAGE_BYTES {
        let most = MAX_PAGE_BYTES >> 20;
        let fault = format!("gives more than {MAX_GROUPS} groups, or {most} MiB. Add a filter, or a sort and a limit");
        return Err(Problem::invalid("too_many_groups", &resource.free_name("groupBy"), fault));
    }
    let shape = Shape::of(aggregate.outputs().iter());
    let mut json = String::from("[");
    for row in rows {
        json.push_str(if json.len() > 1 { ",{" } else { "{" });
        let (mut values, (own, mut rest)) =
            (binary::columns(row, 0), shape.fields.split_at(aggregate.groups.len() + 1));
        write_fields(own, &mut values, bigints, &mut json);
        for alike in aggregate.measures.chunk_by(|a, b| a.0 == b.0) {
            write_key(&resource.free_name(alike[0].0.name()), &mut json);
            json.push('{');
            write_fields(rest.split_off(..alike.len()).unwrap_or_default(), &mut values, bigints, &mut json);
            json.push('}');
        }
        json.push('}');
    }
    Ok(json + "]")
}
