//! A type that parses prints as a name that parses to the same type, and has a default value.

#![no_main]

use hothouse_core::{DataType, Header, column};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let _ = text.parse::<Header>();
    let Ok(data_type) = text.parse::<DataType>() else { return };
    for name in [data_type.to_string(), data_type.shown_name(true)] {
        assert_eq!(name.parse(), Ok(data_type.clone()), "{name}");
    }
    if let Ok(defaults) = column::defaults(&data_type, 1) {
        assert_eq!(*defaults.data_type(), data_type.to_arrow());
    }
});
