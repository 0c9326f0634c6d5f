//! The SETTINGS of a Memory table.

use hothouse_core::{Result, bail};
use hothouse_sql::SettingChange;

/// How many rows and how many bytes it keeps. A maximum of 0 is none.
#[derive(Default)]
pub(crate) struct Retention {
    pub min: [u64; 2],
    pub max: [u64; 2],
}

impl Retention {
    pub fn of(changes: &[SettingChange]) -> Result<Self> {
        let mut own = Self::default();
        for SettingChange { name, value } in changes {
            let field = match name.as_str() {
                "min_rows_to_keep" => &mut own.min[0],
                "min_bytes_to_keep" => &mut own.min[1],
                "max_rows_to_keep" => &mut own.max[0],
                "max_bytes_to_keep" => &mut own.max[1],
                "compress" => continue,
                _ => bail!(UnknownSetting, "The engine Memory has no setting '{name}'"),
            };
            let Some(value) = value else { continue };
            match value.as_u64().or_else(|| hothouse_core::settings::parse_size(value.as_str()?)) {
                Some(number) => *field = number,
                None => {
                    bail!(CannotConvertType, "The table setting {name} must be a whole number, not {value}")
                }
            }
        }
        if own.min.iter().zip(&own.max).any(|(min, max)| min > max) {
            bail!(SettingConstraintViolation, "A Memory table's minimum to keep is above its maximum");
        }
        Ok(own)
    }
}
