use super::{Client, Reply, World, json, text};

/// A second factor that has been turned on.
pub struct Factor {
    pub secret: String,
    pub otpauth_url: String,
    pub recovery_codes: Vec<String>,
    /// The code that turned it on, and the one after.
    pub used_code: String,
    pub next_code: String,
}

impl Factor {
    /// The code that an app would show this many seconds from now.
    pub fn code_of(otpauth_url: &str, seconds: u64) -> String {
        let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
        totp_rs::Totp::from_url(otpauth_url).unwrap().generate(now + seconds).to_string()
    }

    pub async fn enrol(client: &Client, password: &str) -> Self {
        let started = client.post("/auth/totp", json!({"password": password})).await.is(200);
        let [used_code, next_code] = [0, 30].map(|seconds| Self::code_of(&text(&started["otpauthUrl"]), seconds));
        let confirmed = client.post("/auth/totp/confirm", json!({"code": used_code})).await.is(200);
        let recovery_codes = confirmed["recoveryCodes"].as_array().unwrap().iter().map(text).collect();
        let otpauth_url = text(&started["otpauthUrl"]);
        Self { secret: text(&started["secret"]), otpauth_url, recovery_codes, used_code, next_code }
    }
}

impl World {
    pub async fn sign_up(&self, email: &str, password: &str) -> Reply {
        self.guest().post("/auth/sign-up", json!({"email": email, "password": password})).await
    }

    pub async fn session(&self, email: &str, password: &str) -> Client {
        self.bearer(&text(&self.sign_in(email, password).await.is(200)["token"]))
    }

    pub async fn sign_in_with_code(&self, email: &str, password: &str, code: &str) -> Reply {
        self.guest().post("/auth/sign-in", json!({"email": email, "password": password, "code": code})).await
    }

    pub async fn reset_password(&self, email: &str, password: &str) {
        self.guest().post("/auth/forgot-password", json!({"email": email})).await.is(202);
        let reset = json!({"token": self.mailed_token(email, "Reset").await, "password": password});
        self.guest().post("/auth/reset-password", reset).await.is(204);
    }

    /// A new API key of this caller's.
    pub async fn key_of(&self, client: &Client) -> Client {
        self.bearer(&text(&client.post("/api-keys", json!({"name": "k"})).await.is(201)["token"]))
    }

    /// Each table that has a row whose text matches the pattern, as a dump would show it.
    pub async fn tables_matching(&self, pattern: &str) -> Vec<String> {
        let queries = "select format('select %L from %s t where (t.*)::text ~* %L having count(*) > 0', oid::regclass, oid::regclass, $p$PATTERN$p$)
                       from pg_class where relkind = 'r' and relnamespace::regnamespace::text !~ '^(pg_|information_schema|demo)'";
        let queries = self.root.column(&queries.replace("PATTERN", pattern)).await;
        self.root.column(&format!("{} order by 1", queries.join(" union all "))).await
    }
}
