//! The frequent paths of a JSON column, as Parquet columns of their own in a part.
//!
//! After the fields of the type comes a group for each such path, named by a dot and the path. Its first field is named
//! by the path's usual type, and has the values of that type; the second has all other values. The string of other
//! paths then lacks the path.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray, StructArray, new_null_array};
use arrow::compute::is_not_null;
use arrow::compute::kernels::zip::zip;
use arrow::datatypes::DataType as Arrow;
use hothouse_core::{DataType, JsonType, Result, bail, column};

use crate::binary::paths::{Gathered, entries, write_entry};
use crate::binary::{combine, pack, split, type_of};
use crate::text::string_column;

const ANY: DataType = DataType::Dynamic { max_types: DataType::DEFAULT_MAX_TYPES };

/// Fewer rows say too little, and would cost more in the footer than they save.
const MIN_SAMPLE: usize = 64;
const MAX_SAMPLE: usize = 4096;
const MAX_PATHS: usize = 128;

pub fn path_field(path: &str) -> String {
    format!(".{path}")
}

pub struct Shredding {
    /// Sorted, each with its usual type.
    paths: Vec<(String, DataType)>,
    pub stored_type: DataType,
}

impl Shredding {
    /// Takes the paths that a twentieth of the sampled rows have with one scalar type.
    pub fn choose(data_type: &DataType, sample: &ArrayRef) -> Result<Option<Self>> {
        let DataType::Json(json) = data_type else { return Ok(None) };
        let others = sample.as_struct().column(json.typed_paths.len()).as_binary_view();
        let rows = (0..others.len()).step_by(others.len().div_ceil(MAX_SAMPLE).max(1));
        let mut counts = BTreeMap::<_, (usize, &[u8])>::new();
        for (path, value) in rows.clone().flat_map(|row| entries(others.value(row))) {
            counts.entry((path, value.first())).or_insert((0, value)).0 += 1;
        }
        let mut frequent: Vec<_> =
            counts.into_iter().filter(|(_, (count, _))| count * 20 >= rows.len()).collect();
        frequent.sort_by_key(|(_, (count, _))| Reverse(*count));
        let mut paths = BTreeMap::new();
        for ((path, _), (_, example)) in frequent.into_iter().filter(|_| rows.len() >= MIN_SAMPLE) {
            let usual = type_of(&ANY, example)?
                .filter(|own| own.is_number() || own.is_temporal() || *own == DataType::String);
            if let (Ok(path), Some(usual), ..MAX_PATHS) = (str::from_utf8(path), usual, paths.len()) {
                paths.entry(path.to_owned()).or_insert(usual);
            }
        }
        // As a `Dynamic`, the string of other paths is not taken for text.
        let declared = json.typed().map(|(_, own)| own.clone()).chain([ANY]);
        let groups = paths.iter().map(|(path, usual)| {
            (
                path_field(path),
                DataType::named_tuple([
                    (usual.to_string(), usual.nullable()),
                    ("other".into(), ANY.nullable()),
                ]),
            )
        });
        let stored_type =
            DataType::named_tuple((1..).map(|number: usize| number.to_string()).zip(declared).chain(groups));
        Ok(Some(Self { paths: paths.into_iter().collect(), stored_type }))
    }

    /// A column of the stored type.
    pub fn apply(&self, documents: &ArrayRef) -> Result<ArrayRef> {
        let (mut fields, rows) = (documents.as_struct().columns().to_vec(), documents.len());
        let Some(others) = fields.pop_if(|_| !self.paths.is_empty()) else { return Ok(documents.clone()) };
        let (mut values, mut bytes, mut ends) =
            (vec![vec![None; rows]; self.paths.len()], Vec::new(), Vec::new());
        for (row, document) in others.as_binary_view().iter().enumerate() {
            let mut next = 0;
            for (path, value) in entries(document.unwrap_or_default()) {
                next += self.paths[next..].iter().take_while(|(own, _)| own.as_bytes() < path).count();
                match self.paths.get(next).filter(|(own, _)| own.as_bytes() == path) {
                    Some(_) => values[next][row] = Some(value),
                    None => write_entry(path, value, &mut bytes),
                }
            }
            ends.push(bytes.len());
        }
        fields.push(string_column(bytes, &ends, None)?);
        for ((_, usual), mut values) in self.paths.iter().zip(values) {
            let typed = split(&ANY, &BinaryViewArray::from(values.clone()), |own| own == usual)?;
            let typed: Vec<_> = typed.into_iter().map(|own| (own.rows, own.values)).collect();
            typed.iter().flat_map(|(rows, _)| rows).for_each(|row| values[*row as usize] = None);
            let typed = combine(&typed, &new_null_array(&usual.to_arrow(), 1), rows)?;
            fields.push(column::tuple(
                vec![typed, std::sync::Arc::new(BinaryViewArray::from(values))],
                None,
                rows,
            )?);
        }
        column::tuple(fields, None, rows)
    }
}

type Import<'a> = &'a dyn Fn(&ArrayRef, &DataType) -> Result<ArrayRef>;

/// The group of one path, as a `Dynamic`.
pub(super) fn join_path(group: &StructArray, import: Import) -> Result<ArrayRef> {
    let [typed, other] = group.columns() else {
        bail!(IncorrectData, "A JSON path is not stored in two fields")
    };
    let usual = group.fields()[0].name().parse::<DataType>()?.nullable();
    let typed = pack(&import(typed, &usual)?, &usual, &ANY)?;
    match other.null_count() == other.len() || *other.data_type() != Arrow::BinaryView {
        true => Ok(typed),
        false => Ok(zip(&is_not_null(other)?, other, &typed)?),
    }
}

/// Undoes [`Shredding::apply`].
pub(super) fn reassemble(stored: &StructArray, json: &JsonType, import: Import) -> Result<ArrayRef> {
    let Some((declared, groups)) = stored.columns().split_at_checked(json.fields.elements.len()) else {
        bail!(IncorrectData, "A column of type {json} is stored in too few fields");
    };

    let fields = declared.iter().zip(&json.fields.elements).map(|(field, wanted)| import(field, wanted));
    let mut fields = fields.collect::<Result<Vec<_>>>()?;
    if let Some(others) = fields.pop_if(|_| !groups.is_empty()) {
        let paths = stored.fields()[declared.len()..]
            .iter()
            .map(|field| field.name().as_bytes().get(1..).unwrap_or_default());
        let groups = groups.iter().map(|group| import(group, &ANY.nullable())).collect::<Result<Vec<_>>>()?;
        let groups: Vec<_> = paths.zip(groups.iter().map(|group| group.as_binary_view())).collect();
        let (mut gathered, mut bytes, mut ends) = (Gathered::default(), Vec::new(), Vec::new());
        for (row, document) in others.as_binary_view().iter().enumerate() {
            let own = groups
                .iter()
                .filter(|(_, values)| values.is_valid(row))
                .map(|(path, values)| (*path, values.value(row)));
            own.chain(entries(document.unwrap_or_default()))
                .try_for_each(|(path, value)| gathered.add_value(path, value))?;
            gathered.finish(false, &mut bytes)?;
            ends.push(bytes.len());
        }
        fields.push(string_column(bytes, &ends, None)?);
    }
    column::tuple(fields, stored.nulls().cloned(), stored.len())
}
