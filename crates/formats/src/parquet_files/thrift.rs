//! Walks Thrift's compact protocol, in which Parquet keeps its metadata, without allocating.

use hothouse_core::{Result, bail};

use crate::wire::{read_array, read_varint, take};

const MAX_DEPTH: usize = 32;

/// The expected type of a value. The `parquet` crate reads a field by its number and ignores its declared
/// type, so a field of another type must be refused: the crate would parse it differently from this walk.
#[derive(Clone, Copy)]
pub enum Shape {
    /// For what the crate skips.
    Any,
    Bool,
    Byte,
    Integer,
    Double,
    Binary,
    /// With the memory that each element takes once it is parsed.
    List(&'static Shape, usize),
    /// Its fields, from number 1.
    Struct(&'static [Shape]),
}

/// The type of a value, as the data gives it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// A boolean field stores its value in its type tag.
    Bool(bool),
    Byte,
    Integer,
    Double,
    Binary,
    List,
    Struct,
}

impl Kind {
    fn from_code(code: u8) -> Result<Self> {
        Ok(match code {
            1 | 2 => Self::Bool(code == 1),
            3 => Self::Byte,
            4..=6 => Self::Integer,
            7 => Self::Double,
            8 => Self::Binary,
            9 | 10 => Self::List,
            12 => Self::Struct,
            _ => bail!(IncorrectData, "The Parquet metadata has a value of the unknown type {code}"),
        })
    }

    fn expect(self, wanted: Self) -> Result<()> {
        if self == wanted { Ok(()) } else { wrong_type() }
    }
}

fn wrong_type<T>() -> Result<T> {
    bail!(IncorrectData, "The Parquet metadata has a field of the wrong type")
}

pub struct Thrift<'a> {
    pub rest: &'a [u8],
    /// About how much memory the values that were walked take once they are parsed.
    pub parsed_bytes: u64,
    depth: usize,
}

impl<'a> Thrift<'a> {
    pub fn new(rest: &'a [u8]) -> Self {
        Self { rest, parsed_bytes: 0, depth: 0 }
    }

    pub fn integer(&mut self, kind: Kind) -> Result<i64> {
        kind.expect(Kind::Integer)?;
        read_signed(&mut self.rest)
    }

    /// An `i32` that must not be negative.
    pub fn count(&mut self, kind: Kind) -> Result<u32> {
        match self.integer(kind)? {
            count @ 0..=0x7fff_ffff => Ok(count as u32),
            count => bail!(IncorrectData, "The Parquet metadata declares a count of {count}"),
        }
    }

    pub fn binary(&mut self, kind: Kind) -> Result<&'a [u8]> {
        kind.expect(Kind::Binary)?;
        let length = read_varint(&mut self.rest)?;
        let bytes = take(&mut self.rest, length as usize)?;
        self.parsed_bytes += length;
        Ok(bytes)
    }

    /// The type and the number of a list's elements, which follow.
    pub fn list(&mut self, kind: Kind) -> Result<(Kind, u64)> {
        kind.expect(Kind::List)?;
        match read_array(&mut self.rest)? {
            // Some writers give an empty list no type.
            [0] => Ok((Kind::Byte, 0)),
            [head @ 0xf0..=0xff] => Ok((Kind::from_code(head & 0xf)?, read_varint(&mut self.rest)?)),
            [head] => Ok((Kind::from_code(head & 0xf)?, u64::from(head >> 4))),
        }
    }

    /// Walks a struct. `read` gets each field's number, and says whether it has read the field itself.
    pub fn fields(
        &mut self,
        kind: Kind,
        shapes: &[Shape],
        mut read: impl FnMut(&mut Self, i16, Kind) -> Result<bool>,
    ) -> Result<()> {
        kind.expect(Kind::Struct)?;
        let mut number = 0;
        loop {
            let [head] = read_array(&mut self.rest)?;
            if head & 0xf == 0 {
                return Ok(());
            }
            let next = match head >> 4 {
                0 => read_signed(&mut self.rest)?,
                step => i64::from(number) + i64::from(step),
            };
            let Ok(next) = i16::try_from(next) else {
                bail!(IncorrectData, "The Parquet metadata has a field with the number {next}");
            };
            number = next;
            let kind = Kind::from_code(head & 0xf)?;
            if !read(self, number, kind)? {
                let shape = shapes.get((number as usize).wrapping_sub(1));
                self.walk(kind, shape.copied().unwrap_or(Shape::Any))?;
            }
        }
    }

    pub fn walk(&mut self, kind: Kind, shape: Shape) -> Result<()> {
        match (kind, shape) {
            (Kind::Bool(_), Shape::Bool | Shape::Any) => Ok(()),
            (Kind::Byte, Shape::Byte | Shape::Any) => take(&mut self.rest, 1).map(drop),
            (Kind::Integer, Shape::Integer | Shape::Any) => self.integer(kind).map(drop),
            (Kind::Double, Shape::Double | Shape::Any) => take(&mut self.rest, size_of::<f64>()).map(drop),
            (Kind::Binary, Shape::Binary | Shape::Any) => self.binary(kind).map(drop),
            (Kind::List, Shape::Any) => self.walk(kind, Shape::List(&Shape::Any, 0)),
            (Kind::List, Shape::List(element, size)) => self.nested(|this| this.elements(*element, size)),
            (Kind::Struct, Shape::Any) => self.walk(kind, Shape::Struct(&[])),
            (Kind::Struct, Shape::Struct(shapes)) => {
                self.nested(|this| this.fields(kind, shapes, |_, _, _| Ok(false)))
            }
            _ => wrong_type(),
        }
    }

    fn elements(&mut self, shape: Shape, size: usize) -> Result<()> {
        let (kind, count) = self.list(Kind::List)?;
        match (kind, shape) {
            (Kind::Bool(_), Shape::Bool) => take(&mut self.rest, count as usize).map(drop)?,
            // The `parquet` crate would loop over such a list without consuming any bytes.
            (Kind::Bool(_), _) if count > 0 => return wrong_type(),
            _ => (0..count).try_for_each(|_| self.walk(kind, shape))?,
        }
        self.parsed_bytes += count * size as u64;
        Ok(())
    }

    fn nested(&mut self, walk: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        if self.depth == MAX_DEPTH {
            bail!(IncorrectData, "The Parquet metadata is nested more than {MAX_DEPTH} deep");
        }
        self.depth += 1;
        walk(self)?;
        self.depth -= 1;
        Ok(())
    }
}

/// A variable-length number in the zigzag form.
pub fn read_signed(input: &mut &[u8]) -> Result<i64> {
    read_varint(input).map(|number| (number >> 1) as i64 ^ -((number & 1) as i64))
}
