//! Parquet files: how to open one so that it decodes straight into our forms, and how to write one.
//!
//! The `parquet` crate allocates whatever a file declares. So a footer is checked before the crate parses it,
//! and the crate's decoders get their pages from us.

mod checksums;
mod decoder;
mod expansion;
mod footer;
mod pages;
mod schema;
mod source;
mod thrift;
mod writer;

pub use checksums::{PageChecksums, TailChecksum, tail_start};
pub use decoder::{Decoder, Selection, passes_skipped_pages_by};
pub use footer::{add_page_index, decode_footer, footer_range, page_index_range};
use hothouse_core::{Error, err};
use parquet::errors::ParquetError;
pub use schema::reader_metadata;
pub use writer::ParquetWriter;

pub(crate) fn parquet_error(error: ParquetError) -> Error {
    Error::find_in(&error).unwrap_or_else(|| match error {
        ParquetError::NYI(feature) => Error::unsupported(feature),
        _ => err!(IncorrectData, "{error}"),
    })
}
