//! Whether the first line of a file names its columns, when no column has a type that would tell.

use super::fields::Field;

/// Words that often end the name of a column, and seldom a value.
const NAMING_WORDS: &str = "account action address author brand category city class code color comment company country \
    currency customer date department description domain email event firstname gender group host id key kind label language \
    lastname level link location message method name note notes owner path phone postcode product region role sku source \
    state status street subject surname tag team text title type url user username value version zip";
/// Those that are enough in a single column, or after any other word.
const SURE_WORDS: &str = "code date email id key name type";
const MAX_NAME_BYTES: usize = 64;
/// Fewer values share a look by chance.
const MIN_VALUES_ALIKE: usize = 2;

#[derive(Clone, Copy, PartialEq)]
pub enum FirstLine {
    Row,
    Header,
    Unclear,
}

pub fn judge(lines: &[&[Field]]) -> FirstLine {
    let Some((first, below)) = lines.split_first() else { return FirstLine::Row };
    let names = first.iter().map(|field| String::from_utf8_lossy(field.text)).collect::<Vec<_>>();
    let (mut worded, mut apart) = (0, 0);
    for (column, name) in names.iter().enumerate() {
        let fields = below.iter().filter_map(|row| row.get(column)).filter(|field| !field.is_blank());
        let values = fields.map(|field| String::from_utf8_lossy(field.text)).collect::<Vec<_>>();
        if !could_be_name(name) || values.contains(name) || names[..column].contains(name) {
            return FirstLine::Row;
        }
        let is_unlike = |value: &str| !could_be_name(value) || (is_lower(name) && !is_lower(value));
        if is_surely_name(name, names.len()) && !values.iter().any(|value| has_naming_word(value)) {
            worded += 1;
        } else if values.len() >= MIN_VALUES_ALIKE && values.iter().all(|value| is_unlike(value)) {
            apart += 1;
        }
    }
    match worded + apart {
        _ if below.iter().all(|row| row.iter().all(|field| field.is_blank())) => FirstLine::Row,
        signs if worded > 0 && signs == names.len() => FirstLine::Header,
        signs if names.len() > 1 && 2 * signs >= names.len() => FirstLine::Unclear,
        _ => FirstLine::Row,
    }
}

fn could_be_name(text: &str) -> bool {
    text.len() <= MAX_NAME_BYTES
        && text.starts_with(char::is_alphabetic)
        && text.chars().all(|next| next.is_alphanumeric() || " _-()".contains(next))
}

fn is_lower(text: &str) -> bool {
    text.starts_with(char::is_lowercase)
}

/// `Main Street` ends with a naming word too, and `user` alone may be one of some roles.
fn is_surely_name(text: &str, columns: usize) -> bool {
    let are_all_naming = || text.split(' ').all(has_naming_word);
    ends_with_any(text, SURE_WORDS) || (columns > 1 && are_all_naming())
}

fn has_naming_word(text: &str) -> bool {
    ends_with_any(text, NAMING_WORDS)
}

fn ends_with_any(text: &str, words: &str) -> bool {
    let last = text.rsplit([' ', '_', '-']).next().unwrap_or(text);
    let hump = last.rfind(char::is_uppercase).map_or(last, |start| &last[start..]);
    words.split(' ').any(|word| word.eq_ignore_ascii_case(last) || word.eq_ignore_ascii_case(hump))
}
