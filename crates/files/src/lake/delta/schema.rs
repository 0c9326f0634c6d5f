//! Delta Lake's types as ours.

use hothouse_core::{DataType, Error, Result, err};
use hothouse_scan::LakeField;
use serde::Deserialize;

use super::actions::Metadata;
use crate::lake::snapshot::Column;

#[derive(Deserialize)]
struct Field {
    name: String,
    r#type: Type,
    nullable: bool,
    #[serde(default)]
    metadata: serde_json::Value,
}

#[derive(Deserialize)]
#[serde(untagged, rename_all_fields = "camelCase")]
enum Type {
    Primitive(String),
    Struct { fields: Vec<Field> },
    Array { element_type: Box<Type>, contains_null: bool },
    Map { key_type: Box<Type>, value_type: Box<Type>, value_contains_null: bool },
}

/// The first name of each column's field is the one that files and the log know it by.
pub fn columns(metadata: &Metadata) -> Result<Vec<Column>> {
    let mapping = metadata.configuration.iter().find_map(|own| own.get("delta.columnMapping.mode")?.as_ref());
    let mapping = mapping.map(|mode| mode.to_ascii_lowercase());
    let mapping = mapping.as_deref();
    if let Some(mode) = mapping.filter(|mode| !["none", "name", "id"].contains(mode)) {
        return Err(Error::unsupported(format_args!("The column mapping mode {mode}")));
    }
    let Ok(Type::Struct { fields }) = serde_json::from_str(&metadata.schema_string) else {
        return Err(err!(DeltaKernelError, "The table's schema is malformed"));
    };
    let column = |own: Field| {
        let (data_type, field) = own
            .bind(mapping.unwrap_or("none"))
            .map_err(|error| error.context(format_args!("in column {}", own.name)))?;
        Ok(Column { name: own.name, data_type, field: field.into() })
    };
    fields.into_iter().map(column).collect()
}

impl Field {
    fn bind(&self, mapping: &str) -> Result<(DataType, LakeField)> {
        let (data_type, field) = self.r#type.bind(self.nullable, mapping)?;
        let name = self.metadata["delta.columnMapping.physicalName"].as_str().filter(|_| mapping != "none");
        let id =
            self.metadata["delta.columnMapping.id"].as_i64().filter(|_| mapping == "id").map(|id| id as i32);
        Ok((data_type, LakeField { id, names: vec![name.unwrap_or(&self.name).into()], ..field }))
    }
}

impl Type {
    fn bind(&self, is_nullable: bool, mapping: &str) -> Result<(DataType, LakeField)> {
        let (data_type, children) = match self {
            Self::Primitive(name) => (primitive(name)?.nullable_if(is_nullable), Vec::new()),
            Self::Struct { fields } => {
                let (types, children): (Vec<_>, _) =
                    fields.iter().map(|field| field.bind(mapping)).collect::<Result<_>>()?;
                (DataType::named_tuple(fields.iter().map(|field| field.name.clone()).zip(types)), children)
            }
            Self::Array { element_type, contains_null } => {
                let (element, child) = element_type.bind(*contains_null, mapping)?;
                (DataType::array(element), vec![child])
            }
            Self::Map { key_type, value_type, value_contains_null } => {
                let (key, value) =
                    (key_type.bind(false, mapping)?, value_type.bind(*value_contains_null, mapping)?);
                (DataType::map(key.0, value.0), vec![key.1, value.1])
            }
        };
        Ok((data_type, LakeField { children, ..LakeField::default() }))
    }
}

fn primitive(name: &str) -> Result<DataType> {
    Ok(match name {
        "boolean" => DataType::Bool,
        "byte" => DataType::Int8,
        "short" => DataType::Int16,
        "integer" => DataType::Int32,
        "long" => DataType::Int64,
        "float" => DataType::Float32,
        "double" => DataType::Float64,
        "date" => DataType::Date32,
        "timestamp" | "timestamp_ntz" => DataType::DateTime64 { scale: 6, zone: None },
        "string" | "binary" => DataType::String,
        _ if let Some(rest) = name.strip_prefix("decimal") => format!("Decimal{rest}").parse()?,
        _ => return Err(Error::unsupported(format_args!("The Delta Lake type {name}"))),
    })
}
