//! Paths of earlier releases whose items have moved. They keep their meaning, which includes the built-in modules.

use crate::modules;
use crate::schema::BuiltIn;

fn built_in() -> anyhow::Result<BuiltIn> {
    modules::built_in().built_in()
}

pub mod http {
    use crate::config::{Logins, Settings};
    use crate::server::Rowfence;
    pub use crate::server::Server;

    #[doc(hidden)]
    impl Server {
        pub async fn start(logins: &Logins, settings: &Settings) -> anyhow::Result<Self> {
            Rowfence::builder(logins.clone(), settings.clone()).modules(crate::modules::built_in()).bind().await
        }
    }
}

pub mod migrate {
    use std::path::{Path, PathBuf};
    use std::sync::LazyLock;

    use super::built_in;
    use crate::schema::migrate as current;
    pub use crate::schema::migrate::{installed, setup};
    pub use crate::schema::{SqlFile, SqlModule as Module};

    #[derive(Debug, Default, PartialEq, Eq)]
    pub struct Report {
        pub migrations: Vec<String>,
        pub reapplied: bool,
    }

    pub async fn migrate(url: &str, modules: &[Module]) -> anyhow::Result<Report> {
        let changes = current::migrate(url, modules, &built_in()?, current::log_progress).await?;
        Ok(Report { migrations: changes.migrations, reapplied: !changes.reapplied.is_empty() })
    }

    #[doc(hidden)]
    impl Module {
        pub fn optional_names() -> Vec<&'static str> {
            static ALL: LazyLock<Vec<Module>> = LazyLock::new(|| Module::all_built_in().unwrap_or_default());
            ALL.iter().skip(1).map(|module| module.name.as_str()).collect()
        }

        pub fn all_built_in() -> anyhow::Result<Vec<Self>> {
            Ok(built_in()?.modules)
        }

        pub fn built_in_and(folders: &[PathBuf]) -> anyhow::Result<Vec<Self>> {
            built_in()?.with_folders(folders)
        }

        pub fn built_in(name: &str) -> anyhow::Result<Self> {
            built_in()?.module(name).cloned()
        }

        pub fn from_folder(folder: &Path) -> anyhow::Result<Self> {
            built_in()?.read_folder(folder)
        }
    }
}

pub mod scaffold {
    use std::path::PathBuf;

    use crate::schema::scaffold as current;

    #[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
    pub enum Shape {
        /// Staff see the whole org's rows
        Org,
        /// Staff see all, and a party sees its own
        Party,
        /// Each member of staff sees their own
        Member,
        /// Each member of staff sees those shared with them
        Grants,
    }

    #[derive(Debug, Clone, clap::Args)]
    pub struct Request {
        /// Such as clinic.visits.
        pub table: String,

        #[arg(long, default_value = "org")]
        pub shape: Shape,

        /// For the party shape: its audience. A new one gets a table of its parties, and a role.
        #[arg(long, default_value = "customer")]
        pub audience: String,

        /// A column of a new table, as SQL writes it: "starts_at timestamptz not null". Repeat it for each.
        #[arg(long = "column", value_name = "SQL")]
        pub columns: Vec<String>,

        /// The column that holds the tenant.
        #[arg(long, default_value = "org_id", value_name = "NAME")]
        pub tenant_column: String,

        /// For a tenant column that is no uuid: each value is the slug of an org that exists already.
        #[arg(long)]
        pub match_slugs: bool,

        /// For the party and member shapes: the uuid column that holds the party or the member.
        #[arg(long, value_name = "NAME")]
        pub owner_column: Option<String>,

        /// The module's folder, which may have other tables already. By default, the schema's name.
        #[arg(long, value_name = "DIR")]
        pub out: Option<PathBuf>,
    }

    pub async fn scaffold(request: &Request, url: Option<&str>) -> anyhow::Result<Vec<PathBuf>> {
        let Request { table, shape, audience, columns, tenant_column, match_slugs, owner_column, out } =
            request.clone();
        let shape = match shape {
            Shape::Org => current::Shape::Org,
            Shape::Party => current::Shape::Party,
            Shape::Member => current::Shape::Member,
            Shape::Grants => current::Shape::Grants,
        };
        let request = current::Request {
            table,
            shape,
            audience,
            parent: None,
            columns,
            tenant_column,
            match_slugs,
            owner_column,
            out,
        };
        Ok(current::scaffold(&request, url, &super::built_in()?).await?.files)
    }
}

pub mod lending {
    pub mod mismo {
        use crate::{Result, UploadedFile};

        pub fn read(bytes: &[u8]) -> Result<serde_json::Value> {
            crate::modules::lending::mismo::read(&UploadedFile::new(bytes))
        }
    }

    pub mod report {
        pub use crate::modules::lending::report::{Record, Spelling};
        use crate::{Result, UploadedFile};

        pub fn read(bytes: &[u8], spelling: Spelling, mut take: impl FnMut(Record)) -> Result<&'static str> {
            crate::modules::lending::report::read(&UploadedFile::new(bytes), spelling, |record| {
                take(record);
                Ok(())
            })
        }
    }
}

pub mod pages {
    pub use crate::modules::pages::fetch;
}

#[cfg(feature = "fuzzing")]
impl crate::engine::fuzzing::Lists {
    pub fn of(catalog: &str) -> anyhow::Result<Self> {
        Self::with_readers(catalog, &built_in()?.readers)
    }
}
