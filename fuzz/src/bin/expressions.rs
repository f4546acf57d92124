#![no_main]

use rowfence::db::Query;
use rowfence_fuzz::DEMO;

const ATTRIBUTES: &str = r#"{"department": "IT", "level": 4, "remote": true, "tags": ["a"], "office": {"city": null}}"#;

// The parser is SQL, so the fuzzer sees none of its branches, and goes by the seeds and the dictionary.
libfuzzer_sys::fuzz_target!(|source: &str| {
    let query = Query::new("select pages.evaluate(pages.parse_expression($1, 'it'), $2)::text");
    match DEMO.ask_as_owner(query.with(source.replace('\0', "")).with(ATTRIBUTES)) {
        Ok(value) => assert!(value == "true" || value == "false"),
        Err(failure) => assert!(failure.details().is_some_and(|details| details.code().code() == "RF400"), "{failure}"),
    }
});
