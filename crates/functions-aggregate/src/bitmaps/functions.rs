//! Scalar functions on bitmaps.

use std::rc::Rc;

use arrow::array::ArrayRef;
use hothouse_core::{DataType, Result, bail, column};
use hothouse_functions::columns::{
    Input, Strings, converted, count_steps, reserve_result, stored_as, try_numbers,
};
use hothouse_functions::{Bind, Call, Function, TypedExpr};
use roaring::RoaringTreemap as Bitmap;

use super::bitmap::{SAVED, load, member_type, members, save};

pub const FUNCTIONS: &[Function] = &[
    Function::new("bitmapBuild", (1, 1), "A bitmap of the integers in an array.", build),
    Function::new("bitmapToArray", (1, 1), "The members of a bitmap, in order.", to_array),
    Function::new("bitmapCardinality", (1, 1), "The number of members.", |call| number(call, Bitmap::len)),
    Function::new(
        "bitmapMin",
        (1, 1),
        "The least member, or the greatest number of 32 or 64 bits.",
        |call| {
            let of_none =
                if expect_bitmap(call, 0)?.fixed_size() == Some(8) { u64::MAX } else { u32::MAX.into() };
            number(call, move |bitmap| bitmap.min().unwrap_or(of_none))
        },
    ),
    Function::new("bitmapMax", (1, 1), "The greatest member, or 0.", |call| {
        number(call, |bitmap| bitmap.max().unwrap_or(0))
    }),
    of_two("bitmapContains", "Whether a bitmap has a member.", contains),
    of_two("bitmapHasAny", "Whether two bitmaps share a member.", |call| {
        measure(call, DataType::UInt8, |a, b| (!a.is_disjoint(b)).into())
    }),
    of_two("bitmapHasAll", "Whether the first bitmap has all members of the second.", |call| {
        measure(call, DataType::UInt8, |a, b| a.is_superset(b).into())
    }),
    of_two("bitmapAnd", "The intersection.", |call| combine(call, |a, b| a & b)),
    of_two("bitmapOr", "The union.", |call| combine(call, |a, b| a | b)),
    of_two("bitmapXor", "The symmetric difference.", |call| combine(call, |a, b| a ^ b)),
    of_two("bitmapAndnot", "The difference.", |call| combine(call, |a, b| a - b)),
    of_two("bitmapAndCardinality", "The size of the intersection.", |call| {
        measure(call, DataType::UInt64, Bitmap::intersection_len)
    }),
    of_two("bitmapOrCardinality", "The size of the union.", |call| {
        measure(call, DataType::UInt64, Bitmap::union_len)
    }),
    of_two("bitmapXorCardinality", "The size of the symmetric difference.", |call| {
        measure(call, DataType::UInt64, Bitmap::symmetric_difference_len)
    }),
    of_two("bitmapAndnotCardinality", "The size of the difference.", |call| {
        measure(call, DataType::UInt64, Bitmap::difference_len)
    }),
    Function::new("bitmapSubsetInRange", (3, 3), "The members from a start to before an end.", |call| {
        subset(call, |_, start, end| (Some(start), Some(end)))
    }),
    Function::new("bitmapSubsetLimit", (3, 3), "At most so many members, from a start on.", |call| {
        subset(call, |bitmap, start, limit| {
            let below = start.checked_sub(1).map_or(0, |before| bitmap.rank(before));
            (Some(start), bitmap.select(below.saturating_add(limit)))
        })
    }),
    Function::new("subBitmap", (3, 3), "At most so many members, after the first so many.", |call| {
        subset(call, |bitmap, offset, limit| {
            (bitmap.select(offset), bitmap.select(offset.saturating_add(limit)))
        })
    }),
    Function::new(
        "bitmapTransform",
        (3, 3),
        "Replaces the members in one array by those in another.",
        transform,
    ),
];

const fn of_two(name: &'static str, description: &'static str, bind: Bind) -> Function {
    Function::new(name, (2, 2), description, bind)
}

/// Gives the type of the members.
fn expect_bitmap(call: &Call, index: usize) -> Result<DataType> {
    member_type(call.data_type(index)).cloned().ok_or_else(|| call.illegal_type(index, "a bitmap"))
}

fn expect_alike(call: &Call) -> Result<()> {
    if expect_bitmap(call, 0)? == expect_bitmap(call, 1)? { Ok(()) } else { Err(call.illegal_types()) }
}

fn expect_integers(call: &Call, index: usize) -> Result<DataType> {
    let element = call.expect_array(index).ok().filter(|element| element.is_integer());
    element.cloned().ok_or_else(|| call.illegal_type(index, "an array of integers"))
}

/// A bitmap argument. A constant is loaded once.
struct Bitmaps {
    saved: ArrayRef,
    constant: Option<Rc<Bitmap>>,
}

impl Bitmaps {
    fn new(input: &Input, index: usize) -> Result<Self> {
        let column = input.column(index);
        let mut bitmaps = Self { saved: SAVED.marked().decode(column.values())?, constant: None };
        bitmaps.constant = column.is_constant().then(|| bitmaps.get(0)).transpose()?;
        Ok(bitmaps)
    }

    fn get(&self, row: usize) -> Result<Rc<Bitmap>> {
        if let Some(constant) = &self.constant {
            return Ok(constant.clone());
        }
        let saved = Strings::of(&self.saved)?.get(row);
        count_steps(saved.len() as u64)?;
        load(saved).map(Rc::new)
    }
}

fn bitmap_column(rows: usize, mut bitmap: impl FnMut(usize) -> Result<Bitmap>) -> Result<ArrayRef> {
    SAVED.marked().encode(&save(rows, |row| bitmap(row).map(Some))?)
}

fn build(call: &Call) -> Result<TypedExpr> {
    let member = expect_integers(call, 0)?;
    call.kernel(format!("AggregateFunction(groupBitmap, {member})").parse()?, move |input| {
        let lists = input.lists(0)?;
        let values = members(&lists.elements, &member)?;
        bitmap_column(input.rows(), |row| Ok(values[lists.range(row)].iter().collect()))
    })
}

fn to_array(call: &Call) -> Result<TypedExpr> {
    let member = expect_bitmap(call, 0)?;
    call.kernel(DataType::array(member.clone()), move |input| {
        let (bitmaps, mut values, mut lengths) = (Bitmaps::new(input, 0)?, Vec::new(), Vec::new());
        for row in 0..input.rows() {
            let bitmap = bitmaps.get(row)?;
            reserve_result(values.len() as u128 + u128::from(bitmap.len()), size_of::<u64>())?;
            values.extend(bitmap.iter());
            lengths.push(bitmap.len() as usize);
        }
        column::list(column::offsets(lengths)?, stored_as(values, &member)?)
    })
}

fn number(call: &Call, compute: impl Fn(&Bitmap) -> u64 + Send + Sync + 'static) -> Result<TypedExpr> {
    expect_bitmap(call, 0)?;
    call.kernel(DataType::UInt64, move |input| {
        let bitmaps = Bitmaps::new(input, 0)?;
        try_numbers(input.rows(), |row| Ok(compute(&*bitmaps.get(row)?)))
    })
}

fn contains(call: &Call) -> Result<TypedExpr> {
    expect_bitmap(call, 0)?;
    let member = call.expect_integer(1)?.clone();
    call.kernel(DataType::UInt8, move |input| {
        let (bitmaps, values) = (Bitmaps::new(input, 0)?, members(&input.array(1)?, &member)?);
        try_numbers(input.rows(), |row| Ok(u8::from(bitmaps.get(row)?.contains(values[row]))))
    })
}

fn measure(call: &Call, result: DataType, compute: fn(&Bitmap, &Bitmap) -> u64) -> Result<TypedExpr> {
    expect_alike(call)?;
    call.kernel(result.clone(), move |input| {
        let (left, right) = (Bitmaps::new(input, 0)?, Bitmaps::new(input, 1)?);
        let numbers = (0..input.rows()).map(|row| Ok(compute(&*left.get(row)?, &*right.get(row)?)));
        stored_as(numbers.collect::<Result<_>>()?, &result)
    })
}

fn combine(call: &Call, compute: fn(&Bitmap, &Bitmap) -> Bitmap) -> Result<TypedExpr> {
    expect_alike(call)?;
    call.kernel(call.data_type(0).clone(), move |input| {
        let (left, right) = (Bitmaps::new(input, 0)?, Bitmaps::new(input, 1)?);
        bitmap_column(input.rows(), |row| Ok(compute(&*left.get(row)?, &*right.get(row)?)))
    })
}

/// The least member to keep and the least to drop after it. `None` is past all members.
type Ends = fn(&Bitmap, u64, u64) -> (Option<u64>, Option<u64>);

fn subset(call: &Call, ends: Ends) -> Result<TypedExpr> {
    expect_bitmap(call, 0)?;
    for index in [1, 2] {
        call.expect(index, DataType::is_unsigned_integer, "an unsigned integer")?;
    }
    call.kernel(call.data_type(0).clone(), move |input| {
        let (bitmaps, first, second) = (Bitmaps::new(input, 0)?, input.numbers(1)?, input.numbers(2)?);
        bitmap_column(input.rows(), |row| {
            let mut bitmap = Rc::unwrap_or_clone(bitmaps.get(row)?);
            let (Some(start), end) = ends(&bitmap, first.get(row), second.get(row)) else {
                return Ok(Bitmap::new());
            };
            bitmap.remove_range(..start);
            if let Some(end) = end {
                bitmap.remove_range(end..);
            }
            Ok(bitmap)
        })
    })
}

fn transform(call: &Call) -> Result<TypedExpr> {
    let member = expect_bitmap(call, 0)?;
    expect_integers(call, 1)?;
    expect_integers(call, 2)?;
    call.kernel(call.data_type(0).clone(), move |input| {
        let (bitmaps, from, to) = (Bitmaps::new(input, 0)?, input.lists(1)?, input.lists(2)?);
        let old = if member.is_signed_integer() {
            members(&from.elements, &member)?.into()
        } else {
            converted(&from.elements)?
        };
        let new = members(&to.elements, &member)?;
        bitmap_column(input.rows(), |row| {
            let (old, new) = (&old[from.range(row)], &new[to.range(row)]);
            if old.len() != new.len() {
                bail!(BadArguments, "The arrays of function bitmapTransform have different sizes");
            }
            let mut bitmap = Rc::unwrap_or_clone(bitmaps.get(row)?);
            for (&old, &new) in old.iter().zip(new) {
                if bitmap.remove(old) {
                    bitmap.insert(new);
                }
            }
            Ok(bitmap)
        })
    })
}
