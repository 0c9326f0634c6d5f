//! A config in XML or YAML is read or refused, and what each key then prints, it reads again.

#![no_main]

use hothouse_config::{Config, KEYS};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let Ok(config) = Config::from_text(text, "config") else { return };
    let mut copy = config.clone();
    for key in KEYS {
        key.copy(&config, &mut copy);
        assert_eq!(key.text(&copy), key.text(&config), "{}", key.name);
    }
});
