#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    rowfence_fuzz::check_report(bytes, bytes.len().to_le_bytes()[0]);
});
