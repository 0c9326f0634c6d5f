//! Values and types as JSON.

use hothouse_core::{DataType, Value};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// A value of a known type. An integer may come back as either of `Int` and `UInt`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "Json", try_from = "Json")]
pub struct StoredValue(pub Value);

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Json {
    Null,
    Bool(bool),
    UInt(u64),
    Int(i64),
    Text(String),
    Array(Vec<StoredValue>),
    Tagged(Tagged),
}

/// What JSON has no exact form for.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Tagged {
    Float(String),
    Decimal(String, u8),
    Hex(String),
    Tuple(Vec<StoredValue>),
}

impl From<StoredValue> for Json {
    fn from(value: StoredValue) -> Self {
        let all = |items: Vec<Value>| items.into_iter().map(StoredValue).collect();
        match value.0 {
            Value::Null => Self::Null,
            Value::Bool(value) => Self::Bool(value),
            Value::UInt(value) => Self::UInt(value),
            Value::Int(value) => Self::Int(value),
            Value::Float(value) => Self::Tagged(Tagged::Float(format!("{value:?}"))),
            Value::Decimal { units, scale } => Self::Tagged(Tagged::Decimal(units.to_string(), scale)),
            Value::String(bytes) => String::from_utf8(bytes)
                .map_or_else(|error| Self::Tagged(Tagged::Hex(hex::encode(error.as_bytes()))), Self::Text),
            Value::Array(items) => Self::Array(all(items)),
            Value::Tuple(items) => Self::Tagged(Tagged::Tuple(all(items))),
        }
    }
}

impl TryFrom<Json> for StoredValue {
    type Error = Box<dyn std::error::Error>;

    fn try_from(json: Json) -> Result<Self, Self::Error> {
        let all = |items: Vec<Self>| items.into_iter().map(|item| item.0).collect();
        Ok(Self(match json {
            Json::Null => Value::Null,
            Json::Bool(value) => value.into(),
            Json::UInt(value) => value.into(),
            Json::Int(value) => value.into(),
            Json::Text(text) => text.into(),
            Json::Array(items) => Value::Array(all(items)),
            Json::Tagged(Tagged::Float(text)) => Value::Float(text.parse()?),
            Json::Tagged(Tagged::Decimal(units, scale)) => Value::Decimal { units: units.parse()?, scale },
            Json::Tagged(Tagged::Hex(digits)) => Value::String(hex::decode(digits)?),
            Json::Tagged(Tagged::Tuple(items)) => Value::Tuple(all(items)),
        }))
    }
}

/// A type by its ClickHouse name, for `#[serde(with)]`.
pub(super) mod type_name {
    use super::*;

    pub fn serialize<S: Serializer>(data_type: &DataType, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(data_type)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<DataType, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

/// For an optional value that may itself be NULL, which a plain `Option` would read as absent.
pub(super) fn present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<StoredValue>, D::Error> {
    StoredValue::deserialize(deserializer).map(Some)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_value_has_one_exact_form() {
        let floats = [0.1, -0.0, f64::NAN, f64::NEG_INFINITY].into_iter().collect();
        let decimal = Value::Decimal { units: -(10i128.pow(37)), scale: 2 };
        let scalars =
            [Value::Null, true.into(), u64::MAX.into(), i64::MIN.into(), "é".into(), b"\xff"[..].into()];
        let value = StoredValue(Value::Tuple(scalars.into_iter().chain([floats, decimal]).collect()));
        let json = serde_json::to_string(&value).unwrap();
        assert_eq!(
            json,
            r#"{"tuple":[null,true,18446744073709551615,-9223372036854775808,"é",{"hex":"ff"},"#.to_owned()
                + r#"[{"float":"0.1"},{"float":"-0.0"},{"float":"NaN"},{"float":"-inf"}],"#
                + r#"{"decimal":["-10000000000000000000000000000000000000",2]}]}"#
        );
        assert_eq!(serde_json::from_str::<StoredValue>(&json).unwrap(), value);
    }
}
