//! Iceberg's types and values as ours.

use std::collections::HashMap;
use std::sync::Arc;

use hothouse_core::{DataType, Error, Result, TimeZone, Value, err};
use hothouse_scan::LakeField;
use serde::Deserialize;

use crate::lake::snapshot::{Column, parse_value};

#[derive(Debug, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Schema {
    #[serde(default)]
    pub schema_id: i32,
    pub fields: Vec<Field>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Field {
    pub id: i32,
    name: String,
    required: bool,
    r#type: Type,
    initial_default: Option<serde_json::Value>,
}

#[derive(Debug, Deserialize)]
#[serde(untagged, rename_all_fields = "kebab-case")]
enum Type {
    Primitive(String),
    Struct { fields: Vec<Field> },
    List { element_id: i32, element_required: bool, element: Box<Type> },
    Map { key_id: i32, key: Box<Type>, value_id: i32, value_required: bool, value: Box<Type> },
}

/// The names that each field has in files without ids.
#[derive(Default)]
pub struct NameMapping(HashMap<i32, Vec<String>>);

impl NameMapping {
    pub fn parse(text: &str) -> Option<Self> {
        let (mut names, mut waiting) =
            (HashMap::new(), serde_json::from_str::<Vec<serde_json::Value>>(text).ok()?);
        while let Some(field) = waiting.pop() {
            if let Some(id) = field["field-id"].as_i64() {
                names.insert(id as i32, Vec::deserialize(&field["names"]).ok()?);
            }
            waiting.extend(field["fields"].as_array().into_iter().flatten().cloned());
        }
        Some(Self(names))
    }
}

impl Field {
    pub fn column(&self, mapping: &NameMapping) -> Result<Column> {
        let (data_type, field) =
            self.bind(mapping).map_err(|error| error.context(format_args!("in column {}", self.name)))?;
        Ok(Column { name: self.name.clone(), data_type, field: Arc::new(field) })
    }

    fn bind(&self, mapping: &NameMapping) -> Result<(DataType, LakeField)> {
        let (data_type, field) = self.r#type.bind(self.id, self.required, mapping)?;
        let names = mapping.0.get(&self.id).cloned().unwrap_or_else(|| vec![self.name.clone()]);
        Ok((data_type, LakeField { names, has_default: self.initial_default.is_some(), ..field }))
    }

    /// Its value in the files that were written before it was added.
    pub fn default(&self, data_type: &DataType) -> Result<Option<Value>> {
        let Some(default) = &self.initial_default else { return Ok(None) };
        match &self.r#type {
            Type::Primitive(name)
                if !["binary", "fixed", "time"].contains(&name.split('[').next().unwrap_or(name)) =>
            {
                let text = default.as_str().map_or_else(|| default.to_string(), Into::into);
                parse_value(text.as_bytes(), data_type).map(Some)
            }
            _ => Err(Error::unsupported(format_args!("The initial default of the column {}", self.name))),
        }
    }
}

impl Type {
    fn bind(&self, id: i32, is_required: bool, mapping: &NameMapping) -> Result<(DataType, LakeField)> {
        let (data_type, children) = match self {
            Self::Primitive(name) => (primitive(name)?.nullable_if(!is_required), Vec::new()),
            Self::Struct { fields } => {
                let (types, children): (Vec<_>, _) =
                    fields.iter().map(|field| field.bind(mapping)).collect::<Result<_>>()?;
                (DataType::named_tuple(fields.iter().map(|field| field.name.clone()).zip(types)), children)
            }
            Self::List { element_id, element_required, element } => {
                let (element, child) = element.bind(*element_id, *element_required, mapping)?;
                (DataType::array(element), vec![child])
            }
            Self::Map { key_id, key, value_id, value_required, value } => {
                let (key, value) =
                    (key.bind(*key_id, true, mapping)?, value.bind(*value_id, *value_required, mapping)?);
                (DataType::map(key.0, value.0), vec![key.1, value.1])
            }
        };
        Ok((data_type, LakeField { id: Some(id), children, ..LakeField::default() }))
    }
}

fn primitive(name: &str) -> Result<DataType> {
    let time = |scale, zone| DataType::DateTime64 { scale, zone };
    let malformed = |_| err!(IcebergSpecificationViolation, "The type {name} is malformed");
    Ok(match name {
        "boolean" => DataType::Bool,
        "int" => DataType::Int32,
        "long" | "time" => DataType::Int64,
        "float" => DataType::Float32,
        "double" => DataType::Float64,
        "date" => DataType::Date32,
        "timestamp" => time(6, None),
        "timestamptz" => time(6, Some(TimeZone::UTC)),
        "timestamp_ns" => time(9, None),
        "timestamptz_ns" => time(9, Some(TimeZone::UTC)),
        "string" | "binary" => DataType::String,
        "uuid" => DataType::Uuid,
        _ if let Some(rest) = name.strip_prefix("decimal") => {
            format!("Decimal{rest}").parse().map_err(malformed)?
        }
        _ if let Some(rest) = name.strip_prefix("fixed[") => {
            format!("FixedString({})", rest.trim_end_matches(']')).parse().map_err(malformed)?
        }
        _ => return Err(Error::unsupported(format_args!("The Iceberg type {name}"))),
    })
}

/// As [`decode`], also for the types whose bounds are not used.
pub fn partition_value(bytes: &[u8], data_type: &DataType) -> Option<Value> {
    match data_type.base() {
        DataType::Float32 | DataType::Float64 => Some(Value::Float(match bytes.try_into() {
            Ok(single) => f32::from_le_bytes(single).into(),
            Err(_) => f64::from_le_bytes(bytes.try_into().ok()?),
        })),
        DataType::Uuid => {
            parse_value(uuid::Uuid::from_slice(bytes).ok()?.to_string().as_bytes(), data_type).ok()
        }
        DataType::FixedString(_) => Some(bytes.into()),
        _ => decode(bytes, data_type),
    }
}

/// One value in the binary form of bounds. A column that was widened keeps the bytes of its old type. `None` for a type
/// whose bounds are not used.
pub fn decode(bytes: &[u8], data_type: &DataType) -> Option<Value> {
    match *data_type.base() {
        DataType::Bool => Some(Value::Bool(bytes != [0])),
        DataType::String => Some(bytes.into()),
        DataType::Int32 | DataType::Int64 | DataType::Date32 if bytes.len() == 4 => {
            Some(Value::Int(i32::from_le_bytes(bytes.try_into().ok()?).into()))
        }
        DataType::Int64 | DataType::DateTime64 { .. } => {
            Some(Value::Int(i64::from_le_bytes(bytes.try_into().ok()?)))
        }
        DataType::Decimal { scale, .. } if bytes.len() <= 16 => {
            let sign = i128::from(*bytes.first()? as i8 >> 7);
            Some(Value::Decimal {
                units: bytes.iter().fold(sign, |units, byte| units << 8 | i128::from(*byte)),
                scale,
            })
        }
        _ => None,
    }
}
