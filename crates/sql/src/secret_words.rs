//! The words after which a secret may stand, for text that has not been parsed too.

use crate::lexer::is_word_byte;
use crate::{OutsideSource, Place};

pub const HIDDEN: &str = "[HIDDEN]";

/// Sources that Hothouse lacks, whose arguments are a URL, then maybe a key, a secret and a token.
const S3_LIKE: &[&str] = &["oss", "cosn", "s3queue", "hudi"];

/// Others that take credentials, each with how many of its first arguments are safe to show.
pub const WITH_CREDENTIALS: &[(&str, usize)] = &[
    ("aes_decrypt_mysql", 1),
    ("aes_encrypt_mysql", 1),
    ("decrypt", 1),
    ("encrypt", 1),
    ("trydecrypt", 1),
    ("azurequeue", 0),
    ("datalakecatalog", 2),
    ("mysql", 4),
    ("postgresql", 4),
    ("mongodb", 4),
    ("redis", 2),
    ("jdbc", 0),
    ("odbc", 0),
];

/// The first offset in unparsed text at which a secret could start.
pub fn may_start_at(text: &[u8]) -> Option<usize> {
    let mut end = 0;
    for word in text.split(|byte| !is_word_byte(*byte)) {
        end += word.len();
        let rest = &text[end..];
        let next = rest.trim_ascii_start().first();
        let word = String::from_utf8_lossy(word).to_ascii_lowercase();
        // Anything but a column's name in a list or a path may be a call, with a comment or a typo in it.
        let is_call = takes_credentials(&word) && !matches!(next, None | Some(b',' | b'.' | b')'));
        let quotes_password = word == "by" && matches!(next, Some(b'\'' | b'"' | b'$'));
        let names_secret = word == "identified" || (is_secret_name(&word) && next == Some(&b'='));
        let is_source = (word == "source" || word == "headers") && next == Some(&b'(');
        if is_call || is_source || quotes_password || names_secret || rest.starts_with(b"://") {
            return Some(end);
        }
        end += 1;
    }
    None
}

pub fn takes_credentials(name: &str) -> bool {
    S3_LIKE.contains(&name)
        || OutsideSource::named(name).is_some_and(|source| !matches!(source.place, Place::File | Place::Url))
        || WITH_CREDENTIALS.iter().any(|(known, _)| *known == name)
}

pub fn is_secret_name(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    [
        "password",
        "secret",
        "session_token",
        "account_key",
        "connection_string",
        "credential",
        "auth_header",
        "authorization",
        "api_key",
        "api-key",
    ]
    .iter()
    .any(|part| name.contains(part) && name != "use_environment_credentials")
}

/// A message without what follows the mode in each call of `encrypt` or its kin that it quotes.
pub fn without_keys(mut message: &str) -> String {
    let mut shown = String::new();
    while let Some(start) = ["crypt(", "crypt_mysql("].iter().filter_map(|name| message.find(name)).min()
        && let Some(mode_length) = message[start..].find(',')
    {
        let (before, rest) = message.split_at(start + mode_length);
        let (mut depth, mut is_quoted, mut is_escaped) = (1, false, false);
        let end = rest.find(|next| {
            match next {
                _ if std::mem::take(&mut is_escaped) => {}
                '\\' => is_escaped = true,
                '\'' => is_quoted = !is_quoted,
                '(' if !is_quoted => depth += 1,
                ')' if !is_quoted => depth -= 1,
                _ => {}
            }
            depth == 0
        });
        shown += &format!("{before}, '{HIDDEN}'");
        message = &rest[end.unwrap_or(rest.len())..];
    }
    shown + message
}
