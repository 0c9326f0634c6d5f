//! The columns of a lake's table, which are known in its files by ids or by names of their own.

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType as Arrow, Field, Fields};
use hothouse_core::{DataType, Error, Result};
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;

/// A column, or something nested in one.
#[derive(Clone, Debug, Default, Hash)]
pub struct LakeField {
    pub id: Option<i32>,
    /// For files that have no ids.
    pub names: Vec<String>,
    /// A tuple's fields, an array's element, or a map's key and value.
    pub children: Vec<Self>,
    pub has_default: bool,
}

/// A column in one file.
#[derive(Clone, Debug)]
pub struct FieldSource {
    pub field: std::sync::Arc<LakeField>,
    /// The one value of all rows, if the file lacks the column.
    pub otherwise: ArrayRef,
}

impl LakeField {
    pub(crate) fn position(&self, fields: &Fields) -> Option<usize> {
        let id = |field: &Field| field.metadata().get(PARQUET_FIELD_ID_META_KEY)?.parse::<i32>().ok();
        if self.id.is_some() && fields.iter().any(|field| id(field).is_some()) {
            return fields.iter().position(|field| id(field) == self.id);
        }
        let find = |is_same: fn(&str, &str) -> bool| {
            fields.iter().position(|field| self.names.iter().any(|name| is_same(name, field.name())))
        };
        find(str::eq).or_else(|| find(str::eq_ignore_ascii_case))
    }

    /// `wanted`, with the names that the fields of its tuples have in a file.
    pub(crate) fn as_stored(&self, wanted: &DataType, stored: &Arrow) -> Result<DataType> {
        Ok(match (wanted, stored, &self.children[..]) {
            (DataType::Array(element), Arrow::List(stored), [own]) => {
                DataType::array(own.as_stored(element, stored.data_type())?)
            }
            (DataType::Map(key, value), Arrow::Map(pairs, _), [own_key, own_value])
                if let Arrow::Struct(sides) = pairs.data_type()
                    && sides.len() == 2 =>
            {
                let key = own_key.as_stored(key, sides[0].data_type())?;
                DataType::map(key, own_value.as_stored(value, sides[1].data_type())?)
            }
            (DataType::Tuple(tuple), Arrow::Struct(fields), own) if own.len() == tuple.elements.len() => {
                if own.iter().all(|own| own.position(fields).is_none()) {
                    return Err(Error::unsupported("A file whose struct has none of the table's fields"));
                }
                let element =
                    |(number, (own, element)): (usize, (&Self, &DataType))| match own.position(fields) {
                        Some(at) => {
                            Ok((fields[at].name().clone(), own.as_stored(element, fields[at].data_type())?))
                        }
                        None if own.has_default => {
                            Err(Error::unsupported("The initial default of a nested field"))
                        }
                        None => Ok((format!("\0{number}"), element.clone())),
                    };
                let elements = own.iter().zip(&tuple.elements).enumerate().map(element);
                DataType::named_tuple(elements.collect::<Result<Vec<_>>>()?)
            }
            _ => wanted.clone(),
        })
    }
}
