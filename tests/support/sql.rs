use tokio_postgres::SimpleQueryMessage;

/// A raw connection to Postgres.
pub struct Sql(pub tokio_postgres::Client);

impl Sql {
    pub async fn connect(url: &str) -> Self {
        Self(rowfence::db::connect(url).await.unwrap())
    }

    /// How many rows the last statement read or wrote.
    pub async fn run(&self, sql: &str) -> u64 {
        let counts = self.messages(sql).await.into_iter().filter_map(|message| match message {
            SimpleQueryMessage::CommandComplete(count) => Some(count),
            _ => None,
        });
        counts.last().unwrap()
    }

    /// The first column of each row, as text.
    pub async fn column(&self, sql: &str) -> Vec<String> {
        let rows = self.messages(sql).await.into_iter().filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => Some(row.get(0).unwrap_or("null").to_owned()),
            _ => None,
        });
        rows.collect()
    }

    pub async fn value(&self, sql: &str) -> String {
        self.column(sql).await.pop().unwrap_or_else(|| panic!("`{sql}` gave no row"))
    }

    /// Asserts a failure: with our own code, or else with that SQLSTATE.
    pub async fn refuses(&self, sql: &str, code: &str) {
        let error = self.0.simple_query(sql).await.err().unwrap_or_else(|| panic!("`{sql}` succeeded"));
        let error = error.as_db_error().unwrap();
        let state = error.code().code();
        assert_eq!(if state.starts_with("RF") { error.detail().unwrap() } else { state }, code, "`{sql}` gave {error}");
    }

    /// Asserts that a grant or a policy refuses it.
    pub async fn denies(&self, sql: &str) {
        self.refuses(sql, "42501").await;
    }

    async fn messages(&self, sql: &str) -> Vec<SimpleQueryMessage> {
        self.0.simple_query(sql).await.unwrap_or_else(|error| panic!("`{sql}` failed: {error:?}"))
    }
}
