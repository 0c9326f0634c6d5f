//! Functions on strings. A string is any bytes; only the functions named `UTF8` read characters.

mod case;
mod join;
mod like;
mod normalize;
mod pad;
mod readable;
mod regexp;
mod replace;
mod search;
mod slice;
mod split;
mod utf8;

use arrow::array::ArrayRef;
use hothouse_core::{DataType, Result, column};

use crate::columns::{StringsBuilder, strings};
use crate::{Call, Function, Kernel, TypedExpr};

pub(crate) const FAMILIES: &[&[Function]] = &[
    case::FUNCTIONS,
    join::FUNCTIONS,
    like::FUNCTIONS,
    normalize::FUNCTIONS,
    pad::FUNCTIONS,
    readable::FUNCTIONS,
    regexp::FUNCTIONS,
    replace::FUNCTIONS,
    search::FUNCTIONS,
    slice::FUNCTIONS,
    split::FUNCTIONS,
    utf8::FUNCTIONS,
];

impl Call<'_> {
    /// Error 43 unless an argument is a String; a FixedString will not do.
    pub(crate) fn expect_plain_string(&self, index: usize) -> Result<&DataType> {
        self.expect(index, |found| *found == DataType::String, "a String")
    }

    /// As [`Call::expect_plain_string`], for the functions that give error 44 for a FixedString.
    pub(crate) fn expect_string_column(&self, index: usize) -> Result<()> {
        if let DataType::FixedString(_) = self.expect_string(index)? {
            hothouse_core::bail!(IllegalColumn, "Function {} takes a String, not a FixedString", self.name);
        }
        Ok(())
    }

    /// The arguments, with the names of an enum in the place of the first.
    fn with_text_first(&self) -> Result<Vec<TypedExpr>> {
        let mut arguments = self.arguments.clone();
        if self.data_type(0).as_enum().is_some() {
            arguments[0] = self.cast(0, &DataType::String)?;
        } else {
            self.expect_string(0)?;
        }
        Ok(arguments)
    }

    /// Lowers to a String that `write` makes from the first argument.
    pub(crate) fn rewrite(
        &self,
        write: impl Fn(&[u8], &mut Vec<u8>) -> Result<()> + Send + Sync + 'static,
    ) -> Result<TypedExpr> {
        let kernel = Kernel::new(DataType::String, move |input| {
            let texts = input.strings(0)?;
            strings(input.rows(), |row, out| write(texts.get(row), out))
        });
        self.apply(kernel, vec![self.argument(0)])
    }

    /// Lowers to a part of the first argument.
    pub(crate) fn select(&self, part: impl Fn(&[u8]) -> &[u8] + Send + Sync + 'static) -> Result<TypedExpr> {
        let kernel = Kernel::new(DataType::String, move |input| {
            let texts = input.strings(0)?;
            parts(input.rows(), |row| part(texts.get(row)))
        });
        self.apply(kernel, vec![self.argument(0)])
    }
}

/// A String column of bytes that exist already.
fn parts<'a>(rows: usize, mut part: impl FnMut(usize) -> &'a [u8]) -> Result<ArrayRef> {
    try_parts(rows, |row| Ok(part(row)))
}

fn try_parts<'a>(rows: usize, mut part: impl FnMut(usize) -> Result<&'a [u8]>) -> Result<ArrayRef> {
    let mut builder = StringsBuilder::with_capacity(rows);
    (0..rows).try_for_each(|row| builder.push(part(row)?))?;
    Ok(builder.finish())
}

/// Takes the elements of one row's array.
pub(crate) type Push<'a> = dyn FnMut(&[u8]) -> Result<()> + 'a;

/// An `Array(String)` column.
pub(crate) fn string_arrays(
    rows: usize,
    mut fill: impl FnMut(usize, &mut Push) -> Result<()>,
) -> Result<ArrayRef> {
    let (mut elements, mut lengths) = (StringsBuilder::with_capacity(rows), vec![0; rows]);
    for (row, length) in lengths.iter_mut().enumerate() {
        fill(row, &mut |element| {
            *length += 1;
            elements.push(element)
        })?;
    }
    column::list(column::offsets(lengths)?, elements.finish())
}

type Compile<T> = dyn Fn(&[u8]) -> Result<T> + Send + Sync;

/// A pattern that is compiled once if it is a constant, and otherwise once for each run of equal rows.
struct PatternCache<T> {
    constant: Option<T>,
    compile: Box<Compile<T>>,
}

impl<T> PatternCache<T> {
    fn new(
        argument: &TypedExpr,
        compile: impl Fn(&[u8]) -> Result<T> + Send + Sync + 'static,
    ) -> Result<Self> {
        let constant =
            argument.value().as_ref().and_then(|value| value.as_bytes()).map(&compile).transpose()?;
        Ok(Self { constant, compile: Box::new(compile) })
    }

    /// `last` holds the latest pattern of this batch.
    fn get<'a, 't>(&'a self, text: &'t [u8], last: &'a mut Option<(&'t [u8], T)>) -> Result<&'a T> {
        if let Some(constant) = &self.constant {
            return Ok(constant);
        }
        let compiled = match last.take().filter(|(source, _)| *source == text) {
            Some(same) => same,
            None => (text, crate::columns::check_cancelled().and_then(|()| (self.compile)(text))?),
        };
        Ok(&last.insert(compiled).1)
    }
}
