//! What must hold for any input. The targets that need Postgres use the demo that `scripts/fuzz` starts.

use std::sync::LazyLock;
use std::time::Duration;

use rowfence::db::{Access, Failure, Identity, Pool, Query};
use rowfence::error::Problem;
use rowfence::fuzzing::Lists;
use rowfence::lending::report::{self, Record, Spelling};
use serde_json::Value;
use tokio::runtime::{Builder, Runtime};

/// Between them they have each common type, and both hints for speed.
pub const PATHS: [&str; 3] = ["/freight/orders", "/members", "/lending/locks"];

pub static DEMO: LazyLock<Demo> = LazyLock::new(Demo::open);

pub struct Demo {
    pub lists: Lists,
    runtime: Runtime,
    api: Pool,
    owner: Pool,
    staff: Identity,
}

impl Demo {
    fn open() -> Self {
        let path = std::env::var("ROWFENCE_FUZZ_DEMO").expect("scripts/fuzz names the demo's manifest");
        let manifest: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
        let text = |pointer: &str| manifest.pointer(pointer).and_then(Value::as_str).unwrap();
        let pool = |pointer: &str| Pool::new(text(pointer), 1, Duration::from_secs(10)).unwrap();
        let (api, owner) = (pool("/database/apiUrl"), pool("/database/migrateUrl"));
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        let catalog = Query::new("select fence.catalog()::text");
        let catalog = runtime.block_on(api.write_one(&Identity::nobody("rowfence_guest"), catalog)).unwrap();
        let proof = rowfence::secret::proof(text("/accounts/admin/token"));
        let staff = Identity { proof, ..Identity::nobody("rowfence_staff") };
        Self { lists: Lists::of(catalog.get(0)).unwrap(), runtime, api, owner, staff }
    }

    /// A query string is refused, or else gives SQL that Postgres takes and that holds none of its text.
    pub fn check_list(&self, path: &str, query: &[u8]) {
        let page = match self.lists.page(path, query) {
            Ok(page) => page,
            Err(problem) => return assert_is_refusal(&problem),
        };
        assert!(page.sql.is_ascii() && !page.sql.contains([';', '\\', '%', '-', '\0']), "{}", page.sql);
        if let Err(failure) = self.runtime.block_on(self.api.transact(&self.staff, Access::Read, &[page])) {
            assert_is_refusal(&failure.into());
        }
    }

    pub fn ask_as_owner(&self, query: Query) -> Result<String, Failure> {
        Ok(self.runtime.block_on(self.owner.write_one(&Identity::nobody("rowfence_owner"), query))?.get(0))
    }
}

pub fn assert_is_refusal(problem: &Problem) {
    assert!(matches!(problem.status.as_u16(), 400 | 413), "{problem}");
}

/// A report is refused, or else each value is one that its column can hold.
pub fn check_report(bytes: &[u8], choices: u8) {
    let spelling = Spelling {
        day_first: [None, Some(true), Some(false)][usize::from(choices % 3)],
        decimal_mark: [None, Some('.'), Some(',')][usize::from(choices / 3 % 3)],
        by_lead: choices > 127,
    };
    let check = |record: Record| {
        assert!(!record.number.is_empty() && record.number.trim() == record.number, "{record:?}");
        for (number, below) in [(&record.amount, 1e12), (&record.rate, 100.0)] {
            assert!(number.iter().all(|text| text.parse().is_ok_and(|n: f64| (0.0..below).contains(&n))), "{record:?}");
        }
        assert!(record.closing_date.iter().all(|date| date.parse::<jiff::civil::Date>().is_ok()), "{record:?}");
    };
    if let Err(problem) = report::read(bytes, spelling, check) {
        assert_is_refusal(&problem);
    }
}
