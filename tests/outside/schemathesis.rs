use super::run;
use crate::support::*;

/// Each audience, and the routes that are meant for it.
const AUDIENCES: [(&str, &str); 6] = [
    ("", "^/api/v1/(auth|sites|previews|waitlist|guard)"),
    ("customer_a", "^/api/v1/customer-portal"),
    ("carrier_x", "^/api/v1/carrier-portal"),
    ("super_admin", "^/api/v1/(platform|me)\\b"),
    ("sync", "^/api/v1/(sync|mirror|lending/(reports|sync))"),
    ("admin", "^/api/v1/(?!auth|sites|previews|waitlist|guard|platform|me\\b|c\\w+-portal)"),
];

/// `ROWFENCE_TEST_EXAMPLES` sets how many requests each operation gets.
#[tokio::test]
#[ignore = "needs Schemathesis"]
async fn generated_requests_get_no_fault_and_no_answer_outside_the_schema() {
    let examples = std::env::var("ROWFENCE_TEST_EXAMPLES").unwrap_or("3".to_owned());
    for (name, paths) in AUDIENCES {
        let (world, manifest) = (World::with_flags(&["--guest-limit", "10000"]).await, &shared().manifest);
        let token = manifest.accounts.get(name).map_or(&manifest.sync_key, |account| &account.token);
        let header = if name.is_empty() { "X-Guest: 1".to_owned() } else { format!("Authorization: Bearer {token}") };
        let script = r#"cd "$0" && schemathesis run "$1/openapi.json" --header "$2" --include-path-regex "$3" --max-examples "$4" \
            --phases fuzzing --checks not_a_server_error,response_schema_conformance,content_type_conformance \
            --seed 7 --no-shrink --suppress-health-check all --generation-with-security-parameters false --warnings off"#;
        let folder = tempfile::tempdir().unwrap();
        run("sh", &["-c", script, folder.path().to_str().unwrap(), &world.base_url, &header, paths, &examples], &[])
            .await;
    }
}
