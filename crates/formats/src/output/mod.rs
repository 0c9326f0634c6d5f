//! The writers of the output formats.

mod binary;
mod display;
mod json;
mod layout;
mod pretty;
mod rows;
mod vertical;

use hothouse_core::{Header, Result};

use crate::format::{Family, Syntax};
use crate::{Format, FormatOptions, FormatWriter};

pub fn writer(format: Format, header: &Header, options: &FormatOptions) -> Result<Box<dyn FormatWriter>> {
    let (header, options) = (header.clone(), options.clone());
    Ok(match format.family {
        Family::Text(Syntax::Json { document: true, compact, strings }) => {
            Box::new(json::Document::new(header, options, compact, strings))
        }
        Family::Text(_) | Family::PrettyJsonRows | Family::Markdown | Family::RawBlob => {
            Box::new(rows::Rows::new(format, header, options))
        }
        Family::Vertical => Box::new(vertical::Vertical::new(header, options)),
        Family::Pretty { grid, escapes } => Box::new(pretty::Pretty::new(header, options, grid, escapes)),
        Family::Native => Box::new(binary::Native::new(header, &options)),
        Family::RowBinary { .. } => Box::new(binary::RowBinary::new(header, format.heading)),
        Family::Parquet => Box::new(binary::parquet(&header, &options)?),
        Family::Arrow { is_stream } => Box::new(binary::Arrow::new(header, options, is_stream)?),
        Family::Null => Box::new(binary::Null),
    })
}
