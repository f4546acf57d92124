use reqwest::header::HeaderMap;

use super::{Value, text};

/// An HTTP client with fixed headers. A path that is not absolute is under `/api/v1`.
#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    base_url: String,
    prefix: &'static str,
    headers: Vec<(String, String)>,
}

#[derive(Debug)]
pub struct Reply {
    pub request: String,
    pub status: u16,
    pub headers: HeaderMap,
    pub bytes: Vec<u8>,
}

impl Client {
    pub fn new(base_url: &str) -> Self {
        rowfence::secret::choose_tls_provider();
        // Reading the system's root certificates takes longer than most requests.
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]);
        let http = http.redirect(reqwest::redirect::Policy::none()).build().unwrap();
        Self { http, base_url: base_url.to_owned(), prefix: "/api/v1", headers: Vec::new() }
    }

    pub fn header(&self, name: &str, value: &str) -> Self {
        let mut client = self.clone();
        client.headers.push((name.to_owned(), value.to_owned()));
        client
    }

    /// For pages, whose paths are not under the API's.
    pub fn at_root(&self) -> Self {
        Self { prefix: "", ..self.clone() }
    }

    pub fn in_org(&self, org: &str) -> Self {
        self.header("rowfence-org", org)
    }

    pub async fn send(&self, method: &str, path: &str, body: impl Into<reqwest::Body>) -> Reply {
        let response = self.open(method, path, body).await;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Reply { request: format!("{method} {path}"), status, headers, bytes: response.bytes().await.unwrap().into() }
    }

    /// The answer, before its body has come.
    pub async fn open(&self, method: &str, path: &str, body: impl Into<reqwest::Body>) -> reqwest::Response {
        let is_absolute =
            ["/api/v1", "/openapi.json", "/docs", "/healthz", "/readyz"].iter().any(|own| path.starts_with(own));
        let url = format!("{}{}{path}", self.base_url, if is_absolute { "" } else { self.prefix });
        let mut request = self.http.request(method.parse().unwrap(), url).body(body);
        for (name, value) in &self.headers {
            request = request.header(name, value);
        }
        request.send().await.unwrap()
    }

    pub async fn get(&self, path: &str) -> Reply {
        self.send("GET", path, "").await
    }

    pub async fn post(&self, path: &str, body: Value) -> Reply {
        self.send("POST", path, body.to_string()).await
    }

    /// An action with no arguments.
    pub async fn act(&self, path: &str) -> Reply {
        self.send("POST", path, "").await
    }

    pub async fn put(&self, path: &str, body: Value) -> Reply {
        self.send("PUT", path, body.to_string()).await
    }

    pub async fn patch(&self, path: &str, body: Value) -> Reply {
        self.send("PATCH", path, body.to_string()).await
    }

    pub async fn delete(&self, path: &str) -> Reply {
        self.send("DELETE", path, "").await
    }

    /// Posts a form, as a browser does from a page of the same site.
    pub async fn submit(&self, path: &str, fields: &[(&str, &str)]) -> Reply {
        let body = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
        self.header("origin", &self.base_url).send("POST", path, body).await
    }

    /// Posts a file as the whole body. `fields` is the query string.
    pub async fn upload(&self, path: &str, fields: &str, bytes: &[u8]) -> Reply {
        self.send("POST", &format!("{path}?fileName=paper.pdf&{fields}"), bytes.to_vec()).await
    }

    pub async fn batch(&self, requests: impl Into<Value>) -> Reply {
        self.post("/batch", serde_json::json!({"requests": requests.into()})).await
    }

    /// Creates a record, and gives its id.
    pub async fn create(&self, path: &str, body: Value) -> String {
        text(&self.post(path, body).await.is(201)["id"])
    }

    pub async fn list(&self, path: &str) -> Vec<Value> {
        self.get(path).await.is(200).as_array().unwrap().clone()
    }

    /// One field of each record in a list.
    pub async fn column(&self, path: &str, field: &str) -> Vec<String> {
        self.list(path).await.iter().map(|record| text(&record[field])).collect()
    }
}

impl Reply {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes).into_owned()
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).unwrap_or_else(|| panic!("{} gave no {name}", self.request)).to_str().unwrap()
    }

    /// Asserts the status, and gives the JSON.
    #[track_caller]
    pub fn is(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{} gave {}", self.request, self.text());
        serde_json::from_slice(&self.bytes).unwrap_or_default()
    }

    /// Asserts a problem, and gives it without its request id so that two can be compared.
    #[track_caller]
    pub fn refused(&self, status: u16, code: &str) -> Value {
        let mut problem = self.is(status);
        assert_eq!(self.header("content-type"), "application/problem+json");
        assert_eq!(problem["code"], code, "{} gave {problem}", self.request);
        assert_eq!(problem.as_object_mut().unwrap().remove("requestId").unwrap(), self.header("x-request-id"));
        problem
    }

    /// Asserts a problem whose message has these words.
    #[track_caller]
    pub fn refused_naming(&self, status: u16, code: &str, words: &str) {
        let detail = text(&self.refused(status, code)["detail"]);
        assert!(detail.contains(words), "{} said `{detail}`, without `{words}`", self.request);
    }
}
