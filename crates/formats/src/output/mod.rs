//! The writers of the output formats.

mod binary;
mod display;
mod json;
mod layout;
mod pretty;
mod rows;
mod vertical;

use hothouse_core::{Header, Result, bail};

pub use self::display::width as text_width;
use crate::format::{Family, Syntax};
use crate::{Format, FormatOptions, FormatWriter};

impl Format {
    pub fn writer(self, header: &Header, options: &FormatOptions) -> Result<Box<dyn FormatWriter>> {
        if !self.is_output() {
            bail!(FormatIsNotSuitableForOutput, "The format {} is not suitable for output", self.name());
        }
        let types = header.iter().map(|column| &column.data_type);
        options.settings.check_use_with(format_args!("out:{}", self.name()), types)?;
        let (header, options) = (header.clone(), options.clone());
        Ok(match self.family {
            Family::Text(Syntax::Json { document: true, compact, strings }) => {
                Box::new(json::Document::new(header, options, compact, strings))
            }
            Family::Text(_) | Family::PrettyJsonRows | Family::Markdown | Family::RawBlob => {
                Box::new(rows::Rows::new(self, header, options))
            }
            Family::Vertical => Box::new(vertical::Vertical::new(header, options)),
            Family::Pretty { grid, escapes } => Box::new(pretty::Pretty::new(header, options, grid, escapes)),
            Family::Native => Box::new(binary::Native::new(header, &options)),
            Family::RowBinary { .. } => {
                Box::new(binary::RowBinary::new(header, self.header_rows, options.clone()))
            }
            Family::Parquet => Box::new(binary::parquet(&header, &options)?),
            Family::Arrow { is_stream } => Box::new(binary::Arrow::new(header, options, is_stream)?),
            Family::Null => Box::new(binary::Null),
        })
    }
}
