//! What the fuzz targets need of the engine.

use super::catalog::reader::Reader;
use super::catalog::{Catalog, Order};
use super::request::{List, cursor};
use super::sql::list::Select;
use crate::db::Query;
use crate::error::Result;

pub struct Lists(Catalog);

impl Lists {
    pub(crate) fn with_readers(catalog: &str, readers: &[Reader]) -> anyhow::Result<Self> {
        Catalog::parse(catalog, readers).map(Self)
    }

    pub fn page(&self, path: &str, query: &[u8]) -> Result<Query> {
        let pairs: Vec<_> = form_urlencoded::parse(query).into_owned().collect();
        Ok(Select::new(&List::parse(&self.0, self.0.resource(path).expect("a list's path"), pairs)?).page())
    }

    /// A cursor with the right check value, as anyone could make.
    pub fn cursor(&self, path: &str, sort: &str, position: &cursor::Position) -> Result<String> {
        let resource = self.0.resource(path).expect("a list's path");
        Ok(cursor::encode(position, &Order::parse(&self.0, resource, Some(sort))?.scope(resource)))
    }
}
