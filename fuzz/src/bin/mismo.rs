#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    match rowfence::lending::mismo::read(bytes) {
        Ok(loan) => assert!(loan.is_object()),
        Err(problem) => rowfence_fuzz::assert_is_refusal(&problem),
    }
});
