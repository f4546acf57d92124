use std::sync::Arc;

use poem::Body;
use poem_openapi::param::{Header, Query};
use poem_openapi::payload::Binary;
use poem_openapi::{ApiResponse, OpenApi};

use crate::engine::Engine;
use crate::web::SignedIn;

pub struct ExportApi(pub Arc<Engine>);

#[derive(ApiResponse)]
enum Archive {
    /// A CSV for each list, at its path, and each file under `files/`.
    #[oai(status = 200, content_type = "application/zip")]
    Zip(Binary<Body>, #[oai(header = "Content-Disposition")] String),
}

#[OpenApi]
impl ExportApi {
    /// A zip of everything that the caller may see, from one snapshot
    #[oai(path = "/export", method = "get", operation_id = "exportEverything")]
    async fn export(
        &self,
        signed_in: SignedIn,
        /// The org's slug or id, if the caller has several.
        #[oai(name = "Rowfence-Org")]
        _header: Header<Option<String>>,
        /// The same, for a link, which cannot send a header.
        org: Query<Option<String>>,
    ) -> poem::Result<Archive> {
        let SignedIn(caller) = signed_in;
        let caller = org.0.map_or(caller.clone(), |org| caller.in_org(&org.replace('\0', "?")));
        let body = Box::pin(self.0.archive(&caller)).await?;
        Ok(Archive::Zip(Binary(body), "attachment; filename=\"export.zip\"".to_owned()))
    }
}
