//! The nearest known name to one that is unknown.

/// A tail for an error message, such as `. Maybe you meant: ['count']`. Empty if nothing is near.
pub fn suggestion(unknown: &str, known: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    const MAX_NAME_BYTES: usize = 256;
    if unknown.len() > MAX_NAME_BYTES {
        return String::new();
    }
    let unknown = unknown.to_lowercase();
    let max_mistakes = unknown.len().div_ceil(3);
    known
        .into_iter()
        .filter(|name| name.as_ref().len().abs_diff(unknown.len()) <= max_mistakes)
        .map(|name| (strsim::osa_distance(&unknown, &name.as_ref().to_lowercase()), name.as_ref().to_owned()))
        .filter(|(mistakes, _)| *mistakes <= max_mistakes && *mistakes < unknown.len())
        .min()
        .map(|(_, name)| format!(". Maybe you meant: ['{name}']"))
        .unwrap_or_default()
}

/// Whether a name is among some that are one space apart.
pub fn is_listed(names: &str, name: &str) -> bool {
    names.split(' ').any(|own| own == name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn suggests_only_what_is_near() {
        assert_eq!(suggestion("cuont", ["concat", "count"]), ". Maybe you meant: ['count']");
        assert_eq!(suggestion("x", ["y", "count"]), "");
    }
}
