//! The IN operator.
//!
//! The members are brought to the type of the left side, and those that it cannot hold are dropped.

use std::hash::{Hash, Hasher};

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray};
use arrow::buffer::NullBuffer;
use arrow::compute::filter;
use foldhash::HashSet;
use hothouse_core::room::{charge_to, check_room};
use hothouse_core::sharing::array_bytes;
use hothouse_core::{DataType, ErrorCode, Result, Value, bail, column, err};
use siphasher::sip128::{Hasher128, SipHasher13};

use super::cast::{Conversion, Mode};
use super::comparison::parse_constant;
use super::tuples;
use crate::columns::{Lists, RowKeys, Strings, bits, comparator, converted, joined, with_nulls};
use crate::{Call, Function, FunctionContext, Kernel, TypedExpr, cast_array, from_condition};

pub(super) const FUNCTIONS: &[Function] = &[
    operator("in", "Whether a value is among some constants."),
    operator("notIn", "Whether a value is not among some constants."),
    operator("globalIn", "The same as in."),
    operator("globalNotIn", "The same as notIn."),
    operator("nullIn", "in, where NULL equals NULL."),
    operator("notNullIn", "notIn, where NULL equals NULL."),
];

/// A longer list becomes a hash set, because DataFusion's planning time grows with the length of an IN list.
const MAX_IN_LIST_LENGTH: usize = 64;

const fn operator(name: &'static str, description: &'static str) -> Function {
    Function::new(name, (2, 2), description, bind).sees_nulls()
}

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
        Ok(crate::Entry::InSet { operator: operator.into(), set: set.clone(), set_type: set_type.clone() })
    })?;
    let search = InOperator::new(operator, &context);
    let members = search.members(set, set_type, &left.data_type)?;
    search.lower(left, &members)
}

fn bind(call: &Call) -> Result<TypedExpr> {
    let operator = InOperator::new(call.name, call.context);
    let (left, right) = (call.argument(0), call.argument(1));
    let to = &left.data_type;
    let Some(values) = right.to_array() else {
        let found = among_expressions(call)?;
        return if operator.negated { call.call("not", vec![found]) } else { Ok(found) };
    };
    let mut parts = vec![arrow::array::new_empty_array(&to.to_arrow())];
    match right.data_type.base() {
        _ if !is_list(to, &right.data_type) => parts.push(operator.constant(call, &right, to)?),
        DataType::Array(element) => {
            parts.push(operator.members(&Lists::of(&values)?.elements, element, to)?)
        }
        _ => {
            for member in tuples::elements(call, &right)? {
                parts.push(operator.constant(call, &member, to)?);
            }
        }
    }
    operator.lower(left, &joined(&parts)?.0)
}

/// Whether the right side is a list of members, rather than a single member.
fn is_list(left: &DataType, right: &DataType) -> bool {
    fn depth(data_type: &DataType) -> usize {
        match data_type.base() {
            DataType::Array(element) => 1 + depth(element),
            DataType::Tuple(tuple) => 1 + tuple.elements.iter().map(depth).max().unwrap_or(0),
            _ => 0,
        }
    }
    match (left.base(), right.base()) {
        (DataType::Array(_), DataType::Array(_)) | (DataType::Tuple(_), DataType::Tuple(_)) => {
            depth(right) > depth(left)
        }
        (_, right) => matches!(right, DataType::Array(_) | DataType::Tuple(_)),
    }
}

fn among_expressions(call: &Call) -> Result<TypedExpr> {
    let (left, right) = (call.argument(0), call.argument(1));
    let members = match right.data_type {
        _ if !is_list(&left.data_type, &right.data_type) => vec![right],
        DataType::Array(_) => return call.call("has", vec![right, left]),
        _ => tuples::elements(call, &right)?,
    };
    let mut tests = vec![TypedExpr::literal(0u8)?; 2];
    for member in members {
        let is_equal = call.call("equals", vec![left.clone(), member])?;
        tests.push(call.call("ifNull", vec![is_equal, TypedExpr::literal(0u8)?])?);
    }
    let found = call.call("or", tests)?;
    super::logic::check_node_count(&found.expr)?;
    let kernel =
        Kernel::new(DataType::UInt8.nullable_if(left.data_type.is_nullable()), |input| input.array(0));
    call.apply(kernel.cheap().propagating_nulls(true), vec![found, left])
}

struct InOperator<'a> {
    negated: bool,
    finds_null: bool,
    context: &'a FunctionContext,
}

impl<'a> InOperator<'a> {
    fn new(operator: &str, context: &'a FunctionContext) -> Self {
        let name = operator.to_ascii_lowercase();
        let finds_null = name.contains("null") || context.settings.transform_null_in;
        Self { negated: name.contains("not"), finds_null, context }
    }

    /// Unlike a string from a subquery, one in the query's text must parse.
    fn constant(&self, call: &Call, member: &TypedExpr, to: &DataType) -> Result<ArrayRef> {
        let is_text = member.data_type.base().is_string() && !member.is_null_constant();
        let member = match is_text && !to.base().is_string() && !to.is_null() {
            true => match parse_constant(call, member, to.base()) {
                Err(error) if error.code() == ErrorCode::UnknownElementOfEnum => {
                    return column::defaults(to, 0);
                }
                parsed => parsed?,
            },
            false => member.clone(),
        };
        let values = member.to_array().map_or_else(|| column::defaults(&member.data_type, 0), Ok)?;
        self.members(&values, &member.data_type, to)
    }

    fn members(&self, values: &ArrayRef, from: &DataType, to: &DataType) -> Result<ArrayRef> {
        let _account = charge_to(self.context.memory.as_ref());
        // Their conversion and its filtered copy, or else the set.
        check_room((values.len() * 2 * size_of::<Box<[u8]>>()) as u64 + array_bytes(values) as u64)?;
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
                    let (field, field_kept) = self.convert(field, from, to)?;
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
        let may_round = from.is_number() && target.is_number() && (from.is_decimal() || target.is_decimal());
        if !may_round || *from == target {
            return Ok(members);
        }
        let back = Conversion::plan(&target, &from.nullable(), mode, self.context)?.run(&members)?;
        let compare = comparator(from, values, &back, std::cmp::Ordering::Greater)?;
        with_nulls(&members, &(0..values.len()).map(|row| compare(row, row).is_eq()).collect())
    }

    fn lower(&self, left: TypedExpr, members: &ArrayRef) -> Result<TypedExpr> {
        let gives_null = left.data_type.is_nullable() && !self.finds_null;
        if left.data_type.is_null() && gives_null {
            return TypedExpr::default_of(DataType::null());
        }
        let base = left.data_type.base();
        let is_plain = !(base.is_float() || base.is_composite() || left.is_constant());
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
        let negated = self.negated;
        let kernel = Kernel::predicate(move |input| {
            let found = set.find(&input.array(0)?)?;
            Ok(if negated { BooleanArray::new(!found.values(), None) } else { found })
        });
        let kernel = kernel.true_only_within(
            (is_plain && !negated && !sees_null).then(|| [members.clone(), members.clone()]),
        );
        let identity =
            TypedExpr::literal(Value::Tuple(vec![fingerprint.as_slice().into(), sees_null.into()]))?;
        let call =
            Call::internal(if negated { "notIn" } else { "in" }, vec![left.clone(), identity], self.context);
        let found = call.apply(kernel.propagating_nulls(!sees_null), vec![left])?;
        Ok(TypedExpr::new(found.expr, DataType::UInt8.nullable_if(gives_null)))
    }
}

enum Set {
    Integers(HashSet<u64>),
    Strings(HashSet<Box<[u8]>>),
    RowKeys(HashSet<Box<[u8]>>),
}

impl Set {
    /// Also gives a fingerprint of the members, which does not depend on their order.
    fn new(members: &ArrayRef) -> Result<(Self, [u8; 16])> {
        fn fingerprint<T: Hash>(members: &HashSet<T>, kind: u64) -> [u8; 16] {
            let hash = |member: &T| {
                let mut hasher = SipHasher13::new();
                hasher.write_u64(kind);
                member.hash(&mut hasher);
                hasher.finish128().as_u128()
            };
            members.iter().map(hash).fold(0, u128::wrapping_add).to_le_bytes()
        }
        let rows = 0..members.len();
        crate::columns::check_size(members.len() as u128, 2 * size_of::<Box<[u8]>>())?;
        let set = match Strings::of(members) {
            Ok(strings) if members.null_count() == 0 => {
                Self::Strings(rows.map(|row| strings.get(row).into()).collect())
            }
            _ if members.null_count() == 0 && members.data_type().is_integer() => {
                Self::Integers(converted::<u64>(members)?.iter().copied().collect())
            }
            _ => {
                let keys = RowKeys::of(members)?;
                Self::RowKeys(rows.map(|row| keys.get(row).into()).collect())
            }
        };
        let fingerprint = match &set {
            Self::Integers(members) => fingerprint(members, 0),
            Self::Strings(members) => fingerprint(members, 1),
            Self::RowKeys(members) => fingerprint(members, 2),
        };
        Ok((set, fingerprint))
    }

    fn find(&self, values: &ArrayRef) -> Result<BooleanArray> {
        let found = match self {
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
