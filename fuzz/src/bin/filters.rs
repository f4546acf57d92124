#![no_main]

use rowfence_fuzz::{DEMO, PATHS};

libfuzzer_sys::fuzz_target!(|query: &[u8]| {
    for path in PATHS {
        DEMO.check_list(path, query);
    }
});
