//! Lowers IN over a constant set, which is a list of literals or the result of a subquery.
//!
//! The members are brought to the type of the left side, and those that it cannot hold are dropped.

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow::compute::filter;
use arrow::datatypes::DataType as Arrow;
use foldhash::HashSet;
use hothouse_core::sharing::array_bytes;
use hothouse_core::{DataType, Result, Value, bail, column, err, memory};
use itertools::Itertools;
use xxhash_rust::xxh3::xxh3_128_with_seed as digest;

use crate::call::Call;
use crate::cast::{Conversion, Mode, cast_array};
use crate::clue::Clue;
use crate::columns::{RowKeys, Strings, bits, comparator, converted, reserve_result, with_nulls};
use crate::context::FunctionContext;
use crate::kernel::Kernel;
use crate::origin::Entry;
use crate::typed::{TypedExpr, from_condition};

/// A longer list becomes a hash set, because DataFusion's planning time grows with the length of an IN list.
const MAX_IN_LIST_LENGTH: usize = 64;

/// A skip index would rule out nothing for more members.
const MAX_CLUES: usize = 4096;

/// `left IN set`, for the rows of a subquery. Several columns come as one of tuples.
pub fn in_set(
    operator: &str,
    left: TypedExpr,
    set: &ArrayRef,
    set_type: &DataType,
    context: &FunctionContext,
) -> Result<TypedExpr> {
    let width =
        |side: &DataType| if let DataType::Tuple(tuple) = side.base() { tuple.elements.len() } else { 1 };
    if width(&left.data_type) != width(set_type) && !left.data_type.is_null() {
        bail!(
            NumberOfColumnsDoesntMatch,
            "Number of columns in section IN doesn't match: {} against {set_type}",
            left.data_type
        );
    }
    let context = context.with_origin(std::slice::from_ref(&left), || {
        Ok(Entry::InSet { operator: operator.into(), set: set.clone(), set_type: set_type.clone() })
    })?;
    let search = InOperator::new(operator, &context);
    let members = search.members(set, set_type, &left.data_type)?;
    search.lower(left, &members)
}

/// `in`, `notIn` or one of their variants.
pub struct InOperator<'a> {
    pub negated: bool,
    finds_null: bool,
    context: &'a FunctionContext,
}

impl<'a> InOperator<'a> {
    pub fn new(operator: &str, context: &'a FunctionContext) -> Self {
        let name = operator.to_ascii_lowercase();
        let finds_null = name.contains("null") || context.settings.transform_null_in;
        Self { negated: name.contains("not"), finds_null, context }
    }

    /// Converts `values` to the type of the left side, without those that can equal none of its values.
    pub fn members(&self, values: &ArrayRef, from: &DataType, to: &DataType) -> Result<ArrayRef> {
        if let Some(side) = [to, from].into_iter().find(|side| side.holds(DataType::is_dynamic)) {
            bail!(IllegalTypeOfArgument, "IN cannot take {side}: cast it to the type that is meant");
        }
        // Their conversion and its filtered copy, or else the set.
        memory::reserve((values.len() * 2 * size_of::<Box<[u8]>>()) as u64 + array_bytes(values) as u64)?;
        let (members, kept) = self.convert(values, from, to)?;
        Ok(filter(&members, &BooleanArray::new(kept.into_inner(), None))?)
    }

    /// The values as `to`, and which of them can equal a value of it.
    fn convert(&self, values: &ArrayRef, from: &DataType, to: &DataType) -> Result<(ArrayRef, NullBuffer)> {
        let rows = values.len();
        let validity =
            |array: &ArrayRef| array.logical_nulls().unwrap_or_else(|| NullBuffer::new_valid(rows));
        let (members, exact) = match (from.base(), to.base()) {
            (DataType::Nothing, _) | (_, DataType::Nothing) => {
                (column::defaults(&to.nullable(), rows)?, NullBuffer::new_null(rows))
            }
            (DataType::Tuple(from), DataType::Tuple(to)) => {
                if from.elements.len() != to.elements.len() {
                    bail!(
                        IncorrectElementOfSet,
                        "Incorrect size of tuple in set: {} instead of {}",
                        from.elements.len(),
                        to.elements.len()
                    );
                }
                let (mut fields, mut kept) = (Vec::new(), validity(values));
                for ((field, from), to) in
                    values.as_struct().columns().iter().zip(&from.elements).zip(&to.elements)
                {
                    // Only at the top of a tuple does a NULL match nothing.
                    let inner = Self {
                        finds_null: self.finds_null || matches!(to.base(), DataType::Tuple(_)),
                        ..*self
                    };
                    let (field, field_kept) = inner.convert(field, from, to)?;
                    fields.push(field);
                    kept = NullBuffer::new(kept.inner() & field_kept.inner());
                }
                (column::tuple(fields, values.nulls().cloned(), rows)?, kept)
            }
            (from, to) if from.is_composite() != to.is_composite() && !from.is_string() => {
                bail!(IllegalTypeOfArgument, "Unsupported types for IN: {to} and {from}")
            }
            (from, to) => {
                let members = self.convert_scalars(values, from, to)?;
                (members.clone(), validity(&members))
            }
        };
        let kept = if self.finds_null && to.is_nullable() {
            NullBuffer::new(exact.inner() | &!validity(values).inner())
        } else {
            exact
        };
        Ok((members, kept))
    }

    /// NULL for a value that `to` cannot hold.
    fn convert_scalars(&self, values: &ArrayRef, from: &DataType, to: &DataType) -> Result<ArrayRef> {
        let target = match to {
            DataType::Bool if !from.is_string() => DataType::UInt8,
            DataType::Date if from.is_number() => DataType::UInt16,
            DataType::Enum8(_) | DataType::Enum16(_) if from.is_number() => {
                DataType::integer(true, to.fixed_size().unwrap_or(2))
            }
            _ => to.clone(),
        };
        if from.as_enum().is_some() && to.as_enum().is_some() && from != to {
            let names = cast_array(values, from, &DataType::String, self.context)?;
            return self.convert_scalars(&names, &DataType::String, to);
        }
        let mode = if to.is_composite() { Mode::Plain } else { Mode::AccurateOrNull };
        let conversion = Conversion::plan(from, &target.nullable(), mode, self.context)
            .map_err(|_| err!(TypeMismatch, "Type mismatch in IN: expected {to}, but got {from}"))?;
        let members = conversion.run(values)?;
        let is_number = |side: &DataType| side.is_number() || side.is_wide();
        let may_round = is_number(from) && is_number(&target) && from.scale().or(target.scale()).is_some();
        // A time among dates stands for its day. Any other moment must not wrap or be cut.
        let may_wrap = from.is_temporal() && to.is_temporal() && (from.is_date() || to.is_date_time());
        if !(may_round || may_wrap) || *from == target {
            return Ok(members);
        }
        let back = Conversion::plan(&target, &from.nullable(), mode, self.context)?.run(&members)?;
        let compare = comparator(from, values, &back, std::cmp::Ordering::Greater)?;
        with_nulls(&members, &(0..values.len()).map(|row| compare(row, row).is_eq()).collect())
    }

    /// `members` comes from [`InOperator::members`].
    pub fn lower(&self, left: TypedExpr, members: &ArrayRef) -> Result<TypedExpr> {
        let gives_null = left.data_type.is_nullable() && !self.finds_null;
        if left.data_type.is_null() && gives_null {
            return TypedExpr::default_of(DataType::null());
        }
        let base = left.data_type.base();
        let is_plain = !(base.is_float() || base.is_composite() || base.is_json() || left.is_constant());
        let sees_null = self.finds_null && left.data_type.is_nullable();
        if is_plain && !sees_null && (1..=MAX_IN_LIST_LENGTH).contains(&members.len()) {
            let member = |row| Ok(TypedExpr::from_array(&members.slice(row, 1), base.clone())?.expr);
            let mut list = (0..members.len()).map(member).collect::<Result<Vec<_>>>()?;
            let test = match list.pop_if(|_| members.len() == 1) {
                Some(only) if self.negated => left.expr.not_eq(only),
                Some(only) => left.expr.eq(only),
                None => left.expr.in_list(list, self.negated),
            };
            return Ok(from_condition(test, gives_null));
        }
        let (set, fingerprint) = Set::new(members)?;
        let points = (is_plain && !self.negated && !sees_null).then_some(members);
        self.lower_to_kernel(left, move |values| set.find(values), fingerprint, points)
    }

    /// `points` are the members, if only those values can pass.
    pub(crate) fn lower_to_kernel(
        &self,
        left: TypedExpr,
        find: impl Fn(&ArrayRef) -> Result<BooleanArray> + Send + Sync + 'static,
        fingerprint: u128,
        points: Option<&ArrayRef>,
    ) -> Result<TypedExpr> {
        let (negated, is_nullable) = (self.negated, left.data_type.is_nullable());
        let (gives_null, sees_null) = (is_nullable && !self.finds_null, is_nullable && self.finds_null);
        let kernel = Kernel::predicate(move |input| {
            let found = find(&input.array(0)?)?;
            Ok(if negated { BooleanArray::new(!found.values(), None) } else { found })
        });
        let kernel =
            kernel.true_only_within(points.map(|points| [points.clone(), points.clone()])).true_only_with(
                points.filter(|points| points.len() <= MAX_CLUES).and_then(Clue::values).map(Clue::Any),
            );
        let identity = TypedExpr::literal(Value::Tuple(vec![
            fingerprint.to_le_bytes().as_slice().into(),
            sees_null.into(),
        ]))?;
        let call =
            Call::internal(if negated { "notIn" } else { "in" }, vec![left.clone(), identity], self.context);
        let found = call.apply(kernel.propagating_nulls(!sees_null), vec![left])?;
        Ok(TypedExpr::new(found.expr, DataType::UInt8.nullable_if(gives_null)))
    }
}

enum Set {
    /// A bit for each integer from `first` on, wrapping around. The last word is zero, and stands for all others.
    Bits {
        first: u64,
        words: Vec<u64>,
    },
    Integers(HashSet<u64>),
    Strings(HashSet<Box<[u8]>>),
    RowKeys(HashSet<Box<[u8]>>),
}

fn among_bits<T: Copy + Into<i64>>(values: &[T], first: u64, words: &[u64]) -> BooleanArray {
    let last = words.len() - 1;
    let has = |value: &T| {
        let bit = ((*value).into() as u64).wrapping_sub(first);
        words[last.min((bit / 64) as usize)] >> (bit % 64) & 1
    };
    let packed = values.chunks(64).map(|chunk| chunk.iter().rfold(0, |found, value| found << 1 | has(value)));
    BooleanBuffer::new(Buffer::from_vec(packed.collect::<Vec<u64>>()), 0, values.len()).into()
}

impl Set {
    /// Also gives a fingerprint of the members, which does not depend on their order.
    fn new(members: &ArrayRef) -> Result<(Self, u128)> {
        fn of_bytes<'a>(members: impl Iterator<Item = &'a [u8]>, kind: u64) -> (HashSet<Box<[u8]>>, u128) {
            let set: HashSet<Box<[u8]>> = members.map(Box::from).collect();
            let fingerprint = set.iter().map(|member| digest(member, kind)).fold(0, u128::wrapping_add);
            (set, fingerprint)
        }
        let rows = 0..members.len();
        reserve_result(members.len() as u128, 2 * size_of::<Box<[u8]>>())?;
        Ok(match Strings::of(members) {
            Ok(strings) if members.null_count() == 0 => {
                let (set, fingerprint) = of_bytes(rows.map(|row| strings.get(row)), 1);
                (Self::Strings(set), fingerprint)
            }
            _ if members.null_count() == 0 && members.data_type().is_integer() => {
                Self::of_integers(&converted::<u64>(members)?)
            }
            _ => {
                let keys = RowKeys::of(members)?;
                let (set, fingerprint) = of_bytes(rows.map(|row| keys.get(row)), 2);
                (Self::RowKeys(set), fingerprint)
            }
        })
    }

    fn of_integers(members: &[u64]) -> (Self, u128) {
        const MIN_BITS: u64 = 1 << 23;
        let add = |all: u128, member: &u64| all.wrapping_add(digest(&member.to_le_bytes(), 0));
        let (least, greatest) =
            members.iter().map(|member| *member as i64).minmax().into_option().unwrap_or_default();
        if least.abs_diff(greatest) > MIN_BITS.max(128 * members.len() as u64) {
            let set: HashSet<_> = members.iter().copied().collect();
            let fingerprint = set.iter().fold(0, add);
            return (Self::Integers(set), fingerprint);
        }
        let (first, mut words) = (least as u64, vec![0u64; least.abs_diff(greatest) as usize / 64 + 2]);
        let is_new = |member: &&u64| {
            let bit = member.wrapping_sub(first);
            let word = &mut words[bit as usize / 64];
            std::mem::replace(word, *word | 1 << (bit % 64)) != *word
        };
        let fingerprint = members.iter().filter(is_new).fold(0, add);
        (Self::Bits { first, words }, fingerprint)
    }

    fn find(&self, values: &ArrayRef) -> Result<BooleanArray> {
        let found = match self {
            Self::Bits { first, words } => match values.data_type() {
                Arrow::Int32 => among_bits(&converted::<i32>(values)?, *first, words),
                Arrow::UInt32 => among_bits(&converted::<u32>(values)?, *first, words),
                _ => among_bits(&converted::<i64>(values)?, *first, words),
            },
            Self::Integers(members) => {
                let values = converted::<u64>(values)?;
                bits(values.len(), |row| members.contains(&values[row]))
            }
            Self::Strings(members) => {
                let strings = Strings::of(values)?;
                bits(values.len(), |row| members.contains(strings.get(row)))
            }
            Self::RowKeys(members) => {
                let keys = RowKeys::of(values)?;
                return Ok(bits(values.len(), |row| members.contains(keys.get(row))));
            }
        };
        Ok(values
            .nulls()
            .map_or(found.clone(), |nulls| BooleanArray::new(found.values() & nulls.inner(), None)))
    }
}
