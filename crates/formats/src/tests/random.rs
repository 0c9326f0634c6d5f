//! Seeded random values of any type, biased towards edge cases.

use hothouse_core::{DataType, Value, Wide, column};
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use crate::FormatOptions;
use crate::binary::pack;
use crate::text::parse_json;

const PIECES: &[&[u8]] = &[
    b"a",
    b"word ",
    b" ",
    b"\t",
    b"\n",
    b"\r",
    b"\r\n",
    b"\\",
    b"\\N",
    b"'",
    b"\"",
    b",",
    b";",
    b"\0",
    b"=",
    b"/*",
    b"--",
    b")",
    b"]",
    b"NULL",
    b"\xef\xbb\xbf",
    b"\xe2\x80\xa8",
    "日本".as_bytes(),
    b"long enough to leave the view",
    b"\xff\xfe",
];

const MEMBERS: &[&str] = &[
    r#""n":-5"#,
    r#""a":{"b":7,"c":"it's\n"}"#,
    r#""a!":[1,null]"#,
    r#""day":"2024-02-29""#,
    r#""mixed":[1,"x",[2.5]]"#,
    r#""items":[{"k":true},{"deep":[{"z":1.5}]}]"#,
];

const IN_DYNAMIC: &[&str] = &[
    "Int64",
    "String",
    "Bool",
    "Int256",
    "Point",
    "Decimal(20, 2)",
    "DateTime64(3, 'UTC')",
    "Enum8('a' = -1)",
    "Array(Dynamic)",
    "Tuple(`a b` Nullable(Int8), c FixedString(2))",
    "Map(LowCardinality(String), Time64(1))",
    "JSON(n Int8, SKIP x, SKIP REGEXP 'y')",
    "Array(Variant(Date, String))",
];

pub struct Values {
    pub rng: StdRng,
    /// JSON has no NaN, and Arrow and JSON documents have no invalid UTF-8.
    pub is_tame: bool,
}

impl Values {
    fn integer(&mut self, min: i128, max: i128) -> i128 {
        let any = self.rng.random_range(min..=max);
        *[min, max, 0, any, any % 100].choose(&mut self.rng).unwrap()
    }

    fn self_describing(&mut self, base: &DataType) -> Value {
        let column = match base {
            DataType::Json(_) => {
                let members = MEMBERS.iter().filter(|_| self.rng.random()).copied().collect::<Vec<_>>();
                parse_json(base, format!("{{{}}}", members.join(",")).as_bytes(), &FormatOptions::default())
            }
            _ => {
                let own = match base {
                    DataType::Variant(members) => members.choose(&mut self.rng).unwrap().clone(),
                    _ => IN_DYNAMIC.choose(&mut self.rng).unwrap().parse().unwrap(),
                };
                pack(&column::from_values(&own, &[self.of(&own)]).unwrap(), &own, base)
            }
        };
        column::value_at(base, &column.unwrap(), 0)
    }

    pub fn of(&mut self, data_type: &DataType) -> Value {
        let bits = 8 * data_type.base().fixed_size().unwrap_or(1).min(8) as u32;
        match data_type.base() {
            _ if data_type.is_null() || (data_type.is_nullable() && self.rng.random_ratio(1, 4)) => {
                Value::Null
            }
            DataType::Bool => Value::Bool(self.rng.random()),
            DataType::Float32 | DataType::Float64 => {
                let any = f64::from(f32::from_bits(self.rng.random::<u32>() & !(1 << 23)));
                let special = if self.is_tame { [0.5, 1e9] } else { [f64::NAN, f64::NEG_INFINITY] };
                Value::Float(*[any, any, -0.0, special[0], special[1]].choose(&mut self.rng).unwrap())
            }
            DataType::BFloat16 => Value::Float(f32::from_bits(self.rng.random::<u32>() & 0xff7f_0000).into()),
            base if base.is_time_of_day() => {
                let max = 2_000_000 * 10i128.pow(base.scale().unwrap_or(0).into());
                Value::Int(self.integer(-max, max) as i64)
            }
            base if let Some(form) = base.wide_form() => {
                let number =
                    Wide::from(self.integer(i128::MIN, i128::MAX)) << self.rng.random_range(0..120u32);
                let mut stored = vec![0; form.bytes];
                form.write(number, &mut stored);
                Value::String(stored)
            }
            base if base.is_dynamic() || base.is_json() => self.self_describing(base),
            &DataType::Decimal { precision, scale } => {
                let max = 10i128.pow(precision.into()) - 1;
                Value::Decimal { units: self.integer(-max, max), scale }
            }
            DataType::String => {
                let pieces = &PIECES[..PIECES.len() - usize::from(self.is_tame)];
                let count = self.rng.random_range(0..4);
                Value::String(
                    (0..count).flat_map(|_| pieces.choose(&mut self.rng).unwrap().to_vec()).collect(),
                )
            }
            base @ (DataType::FixedString(_) | DataType::Uuid | DataType::IPv6) => {
                let byte = |_| if self.rng.random() { 0 } else { self.rng.random_range(0..128) };
                Value::String((0..base.fixed_size().unwrap()).map(byte).collect())
            }
            DataType::Date32 => Value::Int(self.integer(-25_567, 120_000) as i64),
            DataType::DateTime64 { scale, .. } => {
                let max = 2_000_000_000 * 10i128.pow((*scale).into());
                Value::Int(self.integer(-max, max) as i64)
            }
            DataType::Enum8(members) | DataType::Enum16(members) => {
                members.members().choose(&mut self.rng).unwrap().1.into()
            }
            DataType::Tuple(tuple) => {
                Value::Tuple(tuple.elements.iter().map(|element| self.of(element)).collect())
            }
            base => match base.element() {
                Some(element) => (0..self.rng.random_range(0..4)).map(|_| self.of(&element)).collect(),
                None if base.to_arrow().is_signed_integer() => {
                    Value::Int(self.integer(-(1 << (bits - 1)), (1 << (bits - 1)) - 1) as i64)
                }
                None => Value::UInt(self.integer(0, (1 << bits) - 1) as u64),
            },
        }
    }
}
