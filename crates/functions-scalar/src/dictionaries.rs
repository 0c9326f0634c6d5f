//! Lookups in dictionaries and Join tables. The binder resolves the first argument, and puts what it names in the context.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray};
use arrow::buffer::NullBuffer;
use arrow::compute::kernels::zip::zip;
use hothouse_core::{DataType, Nondeterminism, Result, Value, bail, column, err, suggestion};
use hothouse_functions::cast::{Mode, convert};
use hothouse_functions::columns::{Input, bits, gather, numbers, reserve_result, with_nulls};
use hothouse_functions::dictionary::{Dictionary, Hierarchy, Layout};
use hothouse_functions::{Bind, Call, Function, Kernel, TypedExpr, is_cheap};

const fn lookup(
    name: &'static str,
    arguments: (usize, usize),
    description: &'static str,
    bind: Bind,
) -> Function {
    Function::new(name, arguments, description, bind).depends_on(Nondeterminism::Query).sees_nulls()
}

pub(super) const FUNCTIONS: &[Function] = &[
    lookup("dictGet", (3, 4), "A dictionary's attribute, or a tuple of them, for a key.", |call| {
        dict_get(call, Missing::DeclaredDefault)
    }),
    lookup("dictGetOrDefault", (4, 5), "As dictGet, with the last argument for a missing key.", |call| {
        dict_get(call, Missing::LastArgument)
    }),
    lookup("dictGetOrNull", (3, 4), "As dictGet, with NULL for a missing key.", |call| {
        dict_get(call, Missing::Null)
    }),
    lookup("dictHas", (2, 3), "Whether a dictionary has a key.", |call| {
        Search::in_dictionary(call, 1, 0)?.has(call)
    }),
    lookup("dictGetHierarchy", (2, 2), "A key and its ancestors, nearest first.", |call| {
        relatives(call, Hierarchy::ancestors)
    }),
    lookup("dictGetChildren", (2, 2), "The keys whose parent is a key.", |call| {
        relatives(call, |hierarchy, key, found| hierarchy.descendants(key, 1, found))
    }),
    lookup("dictGetDescendants", (2, 3), "The keys below a key, at all levels or at one.", |call| {
        let level = if call.count() > 2 { call.constant_integer(2)? } else { 0 };
        let level = u64::try_from(level).map_err(|_| err!(BadArguments, "A level cannot be negative"))?;
        relatives(call, move |hierarchy, key, found| hierarchy.descendants(key, level, found))
    }),
    lookup("dictGetRoot", (2, 2), "The topmost ancestor of a key.", |call| {
        let path = relatives(call, Hierarchy::ancestors)?;
        call.call("arrayElement", vec![path, TypedExpr::literal(-1)?])
    }),
    lookup("dictIsIn", (3, 3), "Whether a key is another one, or lies below it.", |call| {
        let ancestor = convert(call.argument(2), &DataType::UInt64, Mode::Accurate, call.context)?;
        call.call("has", vec![relatives(call, Hierarchy::ancestors)?, ancestor])
    }),
    lookup("joinGet", (3, Function::MANY), "A column of a Join table for a key.", |call| {
        join_get(call, Missing::DeclaredDefault)
    })
    .drops_low_cardinality(),
    lookup("joinGetOrNull", (3, Function::MANY), "As joinGet, with NULL for a missing key.", |call| {
        join_get(call, Missing::Null)
    })
    .drops_low_cardinality(),
];

macro_rules! typed {
    ($($type:literal)+) => {
        &[$(
            lookup(concat!("dictGet", $type), (3, 4), concat!("As dictGet, for the type ", $type, "."), |call| {
                typed_get(call, $type, Missing::DeclaredDefault)
            }),
            lookup(
                concat!("dictGet", $type, "OrDefault"),
                (4, 5),
                concat!("As dictGetOrDefault, for the type ", $type, "."),
                |call| typed_get(call, $type, Missing::LastArgument),
            ),
        )+]
    };
}

pub(super) const TYPED: &[Function] = typed!(
    "UInt8" "UInt16" "UInt32" "UInt64" "Int8" "Int16" "Int32" "Int64" "Float32" "Float64"
    "Date" "DateTime" "UUID" "IPv4" "IPv6" "String"
);

/// What a key that is not there gives.
#[derive(Clone, Copy, PartialEq)]
enum Missing {
    DeclaredDefault,
    LastArgument,
    Null,
}

fn dictionary_of(call: &Call) -> Result<Arc<Dictionary>> {
    call.context
        .dictionary
        .clone()
        .ok_or_else(|| err!(BadArguments, "Function {} has no dictionary", call.name))
}

fn dict_get(call: &Call, missing: Missing) -> Result<TypedExpr> {
    let search = Search::in_dictionary(call, 2, usize::from(missing == Missing::LastArgument))?;
    let names = match call.arguments[1].whole_value()? {
        Some(Value::Tuple(names)) => names,
        name => Vec::from_iter(name),
    };
    let names: Option<Vec<_>> = names.iter().map(Value::as_str).collect();
    let Some(names) = names.filter(|names| !names.is_empty()) else {
        return Err(call.illegal_type(1, "a constant string, or a tuple of them"));
    };
    let defaults = match missing {
        Missing::LastArgument if call.data_type(1).base().is_string() => {
            vec![call.argument(call.count() - 1)]
        }
        Missing::LastArgument => elements(call, call.argument(call.count() - 1), names.len())?,
        _ => Vec::new(),
    };
    if missing == Missing::LastArgument && defaults.len() != names.len() {
        bail!(
            TypeMismatch,
            "Function {} needs a default for each of its {} attributes",
            call.name,
            names.len()
        );
    }
    let (structure, mut values) = (&search.dictionary.structure, Vec::new());
    for (index, name) in names.iter().enumerate() {
        let Some(position) = structure.attribute(name) else {
            let hint = suggestion(name, structure.attributes().iter().map(|attribute| &attribute.name));
            bail!(BadArguments, "The dictionary has no attribute '{name}'{hint}");
        };
        let data_type = &structure.header[position].data_type;
        if (missing == Missing::Null || search.gives_nulls) && !data_type.nullable().is_nullable() {
            bail!(IllegalTypeOfArgument, "Nested type {data_type} cannot be inside Nullable type");
        }
        values.push(search.get(call, position, missing == Missing::Null, defaults.get(index))?);
    }
    if values.len() == 1 {
        return Ok(values.remove(0));
    }
    let types = names.iter().zip(&values).map(|(name, value)| ((*name).to_owned(), value.data_type.clone()));
    let data_type = DataType::named_tuple(types);
    Ok(call.call("tuple", values)?.retyped(data_type))
}

fn typed_get(call: &Call, expected: &str, missing: Missing) -> Result<TypedExpr> {
    let (value, dictionary) = (dict_get(call, missing)?, dictionary_of(call)?);
    let header = &dictionary.structure.header;
    let found = header.position(&call.constant_string(1)?).map(|position| &header[position].data_type);
    match found.map(DataType::without_low_cardinality) {
        Some(DataType::DateTime(_)) if expected == "DateTime" => Ok(value),
        Some(found) if found.to_string() != expected => {
            bail!(TypeMismatch, "Function {} needs an attribute of type {expected}, not {found}", call.name)
        }
        _ => Ok(value),
    }
}

fn join_get(call: &Call, missing: Missing) -> Result<TypedExpr> {
    let (table, name) = (dictionary_of(call)?, call.constant_string(1)?);
    let Some(position) = table.structure.attribute(&name) else {
        bail!(NoSuchColumnInTable, "The Join table has no column {name} besides its key");
    };
    if call.count() != 2 + table.structure.key_count {
        return Err(call.wrong_count(&(2 + table.structure.key_count).to_string()));
    }
    let search =
        Search { gives_nulls: false, ..Search::new(call, table, call.arguments[2..].to_vec(), None)? };
    let can_be_null = search.dictionary.structure.header[position].data_type.nullable().is_nullable();
    search.get(call, position, missing == Missing::Null && can_be_null, None)
}

/// The elements of a tuple that stands for `count` values. One value may stand alone.
fn elements(call: &Call, value: TypedExpr, count: usize) -> Result<Vec<TypedExpr>> {
    match value.data_type.base() {
        DataType::Tuple(tuple) if count > 1 || tuple.elements.len() == 1 => (1..=tuple.elements.len())
            .map(|position| call.call("tupleElement", vec![value.clone(), TypedExpr::literal(position)?]))
            .collect(),
        _ => Ok(vec![value]),
    }
}

/// Keys, in the form that [`Dictionary::find`] takes.
struct Search {
    dictionary: Arc<Dictionary>,
    keys: Vec<TypedExpr>,
    /// Whether a key can be NULL, and then gives NULL.
    gives_nulls: bool,
}

impl Search {
    /// The key is the argument at `position`. The point in a range follows it, and then `more` arguments.
    fn in_dictionary(call: &Call, position: usize, more: usize) -> Result<Self> {
        let dictionary = dictionary_of(call)?;
        let (count, has_range) = (dictionary.structure.key_count, !dictionary.structure.range().is_empty());
        let expected = position + 1 + usize::from(has_range) + more;
        if call.count() != expected {
            return Err(call.wrong_count(&expected.to_string()));
        } else if count > 1 {
            call.expect(position, |found| matches!(found.base(), DataType::Tuple(_)), "a tuple")?;
        }
        let keys = elements(call, call.argument(position), count)?;
        if keys.len() != count {
            bail!(TypeMismatch, "The dictionary's key has {count} columns, not {}", keys.len());
        }
        Self::new(call, dictionary, keys, has_range.then(|| call.argument(position + 1)))
    }

    fn new(
        call: &Call,
        dictionary: Arc<Dictionary>,
        mut keys: Vec<TypedExpr>,
        point: Option<TypedExpr>,
    ) -> Result<Self> {
        let structure = &dictionary.structure;
        let converted = |value: &TypedExpr, to: &DataType, mode| {
            convert(value.clone(), &to.base().nullable_if(value.data_type.is_nullable()), mode, call.context)
        };
        if structure.layout == Layout::IpTrie {
            use DataType::{FixedString, IPv4, IPv6, UInt32};
            if !matches!(keys[0].data_type.base(), IPv4 | UInt32 | IPv6 | FixedString(16)) {
                bail!(TypeMismatch, "The key of an IP_TRIE must be IPv4, UInt32, IPv6 or FixedString(16)");
            }
        } else {
            for (key, declared) in keys.iter_mut().zip(structure.keys()) {
                *key = converted(key, &declared.data_type, Mode::Accurate)?;
            }
        }
        if let Some(point) = point {
            if point.data_type.base().is_string() || point.data_type.base().is_composite() {
                bail!(
                    IllegalColumn,
                    "The point in a range must be a number or a time, not {}",
                    point.data_type
                );
            }
            let bound = &structure.range()[0].data_type;
            // A number that wrapped around would be found in a range that does not hold it.
            let mode = if bound.base().is_integer() && point.data_type.base().is_integer() {
                Mode::Accurate
            } else {
                Mode::Plain
            };
            keys.push(converted(&point, bound, mode)?);
        }
        Ok(Self { gives_nulls: keys.iter().any(|key| key.data_type.is_nullable()), dictionary, keys })
    }

    fn has(&self, call: &Call) -> Result<TypedExpr> {
        let (dictionary, count) = (self.dictionary.clone(), self.keys.len());
        let kernel = Kernel::predicate(move |input| {
            let rows = find(&dictionary, input, count)?;
            Ok(bits(rows.len(), |at| rows[at] as usize != dictionary.row_count()))
        });
        let found = call.apply(kernel.propagating_nulls(true), self.keys.clone())?;
        Ok(found.retyped(DataType::UInt8.nullable_if(self.gives_nulls)))
    }

    /// The values of the column at `position`. A missing key gives NULL, `default`, or else the declared default.
    fn get(
        &self,
        call: &Call,
        position: usize,
        or_null: bool,
        default: Option<&TypedExpr>,
    ) -> Result<TypedExpr> {
        let (dictionary, count, gives_nulls) = (self.dictionary.clone(), self.keys.len(), self.gives_nulls);
        let declared = dictionary.structure.header[position].data_type.without_low_cardinality();
        let mut arguments = self.keys.clone();
        if let Some(default) = default {
            let mut default = convert(default.clone(), &declared, Mode::Accurate, call.context)?;
            if !is_cheap(&default.expr) {
                let unused = TypedExpr::default_of(declared.clone())?;
                let key = call.arguments[2..call.count() - 1].iter().cloned();
                let has = call.call("dictHas", [call.argument(0)].into_iter().chain(key).collect())?;
                default = call.call("if", vec![has, unused, default])?;
            }
            arguments.push(default);
        }
        let kernel = Kernel::new(declared.nullable_if(or_null || gives_nulls), move |input| {
            let rows = find(&dictionary, input, count)?;
            let has_default = input.columns().len() > count;
            let tested = if or_null || has_default { rows.len() } else { 0 };
            let found: BooleanArray = bits(tested, |at| rows[at] as usize != dictionary.row_count());
            let mut values = gather(dictionary.column(position), rows)?;
            if has_default && found.false_count() > 0 {
                values = zip(&found, &values, &input.array(count)?)?;
            }
            let of_keys = (0..count).filter(|_| gives_nulls).filter_map(|key| input.nulls(key));
            let mut nulls = of_keys.chain(or_null.then(|| NullBuffer::new(found.values().clone())));
            nulls.try_fold(values, |values, nulls| with_nulls(&values, &nulls))
        });
        call.apply(kernel, arguments)
    }
}

fn find(dictionary: &Dictionary, input: &Input, key_count: usize) -> Result<Vec<u32>> {
    dictionary.find(&(0..key_count).map(|key| input.array(key)).collect::<Result<Vec<ArrayRef>>>()?)
}

/// An array of the keys that `walk` finds from the second argument. A NULL has none.
fn relatives(
    call: &Call,
    walk: impl Fn(&Hierarchy, u64, &mut Vec<u64>) -> Result<()> + Send + Sync + 'static,
) -> Result<TypedExpr> {
    let no_hierarchy = || err!(UnsupportedMethod, "The dictionary has no HIERARCHICAL attribute");
    let dictionary = dictionary_of(call)?;
    dictionary.hierarchy().ok_or_else(no_hierarchy)?;
    let keys = Search::new(call, dictionary.clone(), vec![call.argument(1)], None)?.keys;
    let kernel = Kernel::new(DataType::array(DataType::UInt64), move |input| {
        let hierarchy = dictionary.hierarchy().ok_or_else(no_hierarchy)?;
        let (keys, nulls) = (input.numbers::<u64>(0)?, input.nulls(0));
        let (mut all, mut lengths, mut found) = (Vec::new(), Vec::new(), Vec::new());
        for row in 0..input.rows() {
            match &nulls {
                Some(nulls) if nulls.is_null(row) => found.clear(),
                _ => walk(hierarchy, keys.get(row), &mut found)?,
            }
            if all.len() + found.len() > all.capacity() {
                reserve_result(2 * (all.len() + found.len()) as u128, size_of::<u64>())?;
            }
            all.extend(&found);
            lengths.push(found.len());
        }
        column::list(column::offsets(lengths)?, numbers::<u64>(all))
    });
    call.apply(kernel, keys)
}
