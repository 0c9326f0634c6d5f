//! Lists the families of functions. A program calls [`register`] before it starts a server.
//!
//! Only programs and tests depend on this crate, so a change to a function rebuilds little else.

/// Makes every function known to `hothouse_functions`. Any thread may call it, any number of times.
pub fn register() {
    hothouse_functions::register(&[
        hothouse_functions_scalar::FAMILY,
        hothouse_functions_dates::FAMILY,
        hothouse_functions_strings::FAMILY,
        hothouse_functions_aggregate::FAMILY,
    ]);
}

#[cfg(test)]
mod tests {
    use hothouse_functions::{all, find};

    use super::register;

    #[test]
    fn every_name_leads_to_its_own_declaration() {
        register();
        for info in all() {
            for name in info.aliases.iter().chain([&info.name]) {
                assert_eq!(find(name), Some(info), "{name} is declared twice");
            }
        }
    }

    #[test]
    fn registering_again_changes_nothing() {
        register();
        let functions = all();
        register();
        assert!(!functions.is_empty());
        assert_eq!(all(), functions);
    }
}
