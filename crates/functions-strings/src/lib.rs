//! Functions on strings, regular expressions, URLs and JSON, with hashes and encodings.
//!
//! - A string is any bytes. Only the functions named `UTF8` read characters.
//! - Hashes are ClickHouse's, bit for bit.
//!
//! It exports only [`FAMILY`], and calls the functions of other families by name.

mod ciphers;
mod defined;
mod encodings;
mod encryption;
mod hashes;
mod json;
mod statements;
mod strings;
mod url;

use hothouse_functions::Family;

pub const FAMILY: Family = Family::of_scalars(&[
    defined::FUNCTIONS,
    encodings::FUNCTIONS,
    hashes::FUNCTIONS,
    hashes::shingles::FUNCTIONS,
    ciphers::FUNCTIONS,
    encryption::FUNCTIONS,
    statements::FUNCTIONS,
    json::FUNCTIONS,
    json::IN_ANY_CASE,
    json::rewrite::FUNCTIONS,
    json::path::FUNCTIONS,
    json::simple::FUNCTIONS,
    strings::case::FUNCTIONS,
    strings::distance::FUNCTIONS,
    strings::distance::NGRAMS,
    strings::join::FUNCTIONS,
    strings::like::FUNCTIONS,
    strings::logs::FUNCTIONS,
    strings::markup::FUNCTIONS,
    strings::normalize::FUNCTIONS,
    strings::pad::FUNCTIONS,
    strings::readable::FUNCTIONS,
    strings::regexp::FUNCTIONS,
    strings::replace::FUNCTIONS,
    strings::search::FUNCTIONS,
    strings::tokens::FUNCTIONS,
    strings::slice::FUNCTIONS,
    strings::split::FUNCTIONS,
    strings::utf8::FUNCTIONS,
    url::FUNCTIONS,
]);
