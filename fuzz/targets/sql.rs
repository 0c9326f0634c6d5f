//! Whatever parses prints as SQL that parses to the same tree.

#![no_main]

use hothouse_core::Settings;
use hothouse_sql::{Parameters, parse, parse_stored, placeholders, statement_length, text_for_log};

libfuzzer_sys::fuzz_target!(|text: &[u8]| {
    let settings = Settings::default();
    let parsed = parse(text, &settings);
    text_for_log(text, parsed.as_ref().ok());
    placeholders(text);
    assert!(statement_length(text, &settings, &Parameters::new()).is_none_or(|length| length <= text.len()));
    let Ok(parsed) = parsed else { return };
    for printed in [format!("{}", parsed.statement), format!("{:#}", parsed.statement)] {
        let again = parse_stored(&printed).unwrap_or_else(|error| panic!("{printed}\n{error}"));
        assert!(again == parsed.statement, "{printed}\n{again}");
    }
});
