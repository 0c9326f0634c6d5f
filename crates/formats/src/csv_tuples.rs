//! In CSV a tuple takes a field for each of its elements, named `tuple.element`.

use arrow::array::ArrayRef;
use hothouse_core::{DataType, NamedType, Result, column, err};

/// The columns that have one field each.
pub fn flatten(column: &NamedType) -> Vec<NamedType> {
    match column.data_type.values() {
        DataType::Tuple(tuple) if !tuple.elements.is_empty() => {
            let element = |(index, data_type): (usize, &DataType)| {
                let name = tuple.names.as_ref().map_or((index + 1).to_string(), |names| names[index].clone());
                flatten(&NamedType::new(format!("{}.{name}", column.name), data_type.clone()))
            };
            tuple.elements.iter().enumerate().flat_map(element).collect()
        }
        _ => vec![column.clone()],
    }
}

/// Undoes [`flatten`], taking as many arrays as it needs.
pub fn assemble(
    data_type: &DataType,
    fields: &mut dyn Iterator<Item = ArrayRef>,
    rows: usize,
) -> Result<ArrayRef> {
    match data_type.values() {
        DataType::Tuple(tuple) if !tuple.elements.is_empty() => {
            let elements = tuple.elements.iter().map(|element| assemble(element, fields, rows));
            column::tuple(elements.collect::<Result<_>>()?, None, rows)
        }
        _ => fields.next().ok_or_else(|| err!(LogicalError, "A tuple has too few fields")),
    }
}
