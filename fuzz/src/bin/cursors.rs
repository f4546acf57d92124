#![no_main]

use rowfence_fuzz::{DEMO, PATHS};

// The input is a sort, and then the position's values with a bar before each. An empty one is null.
libfuzzer_sys::fuzz_target!(|text: &str| {
    let (sort, values) = text.split_once('|').unwrap_or((text, ""));
    let position = values.split('|').map(|value| (!value.is_empty()).then(|| value.to_owned())).collect();
    for path in PATHS {
        DEMO.check_list(path, format!("cursor={values}").as_bytes());
        if let Ok(cursor) = DEMO.lists.cursor(path, sort, &position) {
            DEMO.check_list(path, format!("sort={sort}&cursor={cursor}").as_bytes());
        }
    }
});
