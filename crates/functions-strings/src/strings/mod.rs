//! Functions on strings, and the helpers that they share.

pub(crate) mod case;
pub(crate) mod distance;
pub(crate) mod join;
pub(crate) mod like;
pub(crate) mod logs;
pub(crate) mod markup;
pub(crate) mod normalize;
pub(crate) mod pad;
pub(crate) mod readable;
pub(crate) mod regexp;
pub(crate) mod replace;
pub(crate) mod search;
pub(crate) mod slice;
pub(crate) mod split;
pub(crate) mod tokens;
pub(crate) mod utf8;

use arrow::array::ArrayRef;
use hothouse_core::{DataType, Result, column};
use hothouse_functions::columns::{StringsBuilder, check_cancelled, strings};
use hothouse_functions::{Call, Kernel, TypedExpr};

/// The checks and lowerings that functions on strings share.
pub(crate) trait StringCall {
    /// Error 43 unless an argument is a String; a FixedString will not do.
    fn expect_plain_string(&self, index: usize) -> Result<&DataType>;

    /// As [`Self::expect_plain_string`], for the functions that give error 44 for a FixedString.
    fn expect_string_column(&self, index: usize) -> Result<()>;

    /// The arguments, with the names of an enum in the place of the first.
    fn with_text_first(&self) -> Result<Vec<TypedExpr>>;

    /// Lowers to a String that `write` makes from the first argument.
    fn rewrite(
        &self,
        write: impl Fn(&[u8], &mut Vec<u8>) -> Result<()> + Send + Sync + 'static,
    ) -> Result<TypedExpr>;

    /// Lowers to a part of the first argument.
    fn select(&self, part: impl Fn(&[u8]) -> &[u8] + Send + Sync + 'static) -> Result<TypedExpr>;
}

impl StringCall for Call<'_> {
    fn expect_plain_string(&self, index: usize) -> Result<&DataType> {
        self.expect(index, |found| *found == DataType::String, "a String")
    }

    fn expect_string_column(&self, index: usize) -> Result<()> {
        if let DataType::FixedString(_) = self.expect_string(index)? {
            hothouse_core::bail!(IllegalColumn, "Function {} takes a String, not a FixedString", self.name);
        }
        Ok(())
    }

    fn with_text_first(&self) -> Result<Vec<TypedExpr>> {
        let mut arguments = self.arguments.clone();
        if self.data_type(0).as_enum().is_some() {
            arguments[0] = self.cast(0, &DataType::String)?;
        } else {
            self.expect_string(0)?;
        }
        Ok(arguments)
    }

    fn rewrite(
        &self,
        write: impl Fn(&[u8], &mut Vec<u8>) -> Result<()> + Send + Sync + 'static,
    ) -> Result<TypedExpr> {
        let kernel = Kernel::new(DataType::String, move |input| {
            let texts = input.strings(0)?;
            strings(input.rows(), |row, out| write(texts.get(row), out))
        });
        self.apply(kernel, vec![self.argument(0)])
    }

    fn select(&self, part: impl Fn(&[u8]) -> &[u8] + Send + Sync + 'static) -> Result<TypedExpr> {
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
            None => (text, check_cancelled().and_then(|()| (self.compile)(text))?),
        };
        Ok(&last.insert(compiled).1)
    }
}
