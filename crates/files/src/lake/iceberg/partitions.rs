//! What the value of a partition says of the column that it is made from.

use chrono::{Datelike, NaiveDate};
use hothouse_core::{DataType, Value};
use serde::Deserialize;

use super::manifest::Bound;
use super::schema::decode;

#[derive(Debug, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Spec {
    pub spec_id: i32,
    pub fields: Vec<PartitionField>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct PartitionField {
    pub source_id: Option<i32>,
    pub transform: String,
}

impl PartitionField {
    /// The least and the greatest value of the column in the partitions from `first` to `last`.
    pub fn ends(&self, first: &Bound, last: &Bound, data_type: &DataType) -> Option<[Value; 2]> {
        let (first, last) = (first.as_deref()?, last.as_deref()?);
        if self.transform == "identity" {
            return Some([decode(first, data_type)?, decode(last, data_type)?]);
        }
        let [first, last] = [first, last].map(|end| decode(end, &DataType::Int64)?.as_i64());
        let (first, last) = (first?, last?);
        if let Some(width) =
            self.transform.strip_prefix("truncate[").filter(|_| data_type.base().is_integer())
        {
            let width: i64 = width.trim_end_matches(']').parse().ok()?;
            return Some([first, last.checked_add(width - 1)?].map(Value::Int));
        }
        // Early writers rounded times before 1970 the wrong way.
        let (start, end) = (self.first_hour(first).filter(|_| first > 0)?, self.first_hour(last + 1)?);
        match *data_type.base() {
            DataType::Date32 => Some([start / 24, end / 24 - 1].map(Value::Int)),
            DataType::DateTime64 { scale, .. } => {
                let ticks = |hours: i64| hours.checked_mul(3600 * 10i64.pow(scale.into()));
                Some([ticks(start)?, ticks(end)? - 1].map(Value::Int))
            }
            _ => None,
        }
    }

    /// Since 1970.
    fn first_hour(&self, partition: i64) -> Option<i64> {
        const DAYS_BEFORE_1970: i64 = 719_163;
        let months = match self.transform.as_str() {
            "hour" => return Some(partition),
            "day" => return partition.checked_mul(24),
            "month" => partition,
            "year" => partition.checked_mul(12)?,
            _ => return None,
        };
        let first = NaiveDate::from_ymd_opt(
            (1970 + months / 12).try_into().ok()?,
            (months % 12 + 1).try_into().ok()?,
            1,
        )?;
        Some((i64::from(first.num_days_from_ce()) - DAYS_BEFORE_1970) * 24)
    }
}
