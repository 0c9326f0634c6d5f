//! The arguments and settings of the Join engine.

use hothouse_core::{Result, bail};
use hothouse_sql::{Expr, SettingChange};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JoinEngine {
    pub keys: Vec<String>,
    /// Whether a key has one row, however many were inserted.
    pub is_unique: bool,
    /// Whether `joinGet` may read it.
    pub is_any_left: bool,
    pub takes_last_row: bool,
    pub uses_nulls: bool,
}

impl JoinEngine {
    pub fn new(arguments: &[Expr], settings: &[SettingChange]) -> Result<Self> {
        if arguments.len() < 3 {
            bail!(NumberOfArgumentsDoesntMatch, "The engine Join takes a strictness, a kind and keys");
        }
        let Some(words) = arguments.iter().map(Expr::as_name).collect::<Option<Vec<_>>>() else {
            bail!(BadArguments, "The arguments of Join are words without quotes, as in Join(ANY, LEFT, id)");
        };
        let (strictness, kind) = (words[0].to_ascii_uppercase(), words[1].to_ascii_uppercase());
        let is_unique = match (strictness.as_str(), kind.as_str()) {
            ("ANY" | "SEMI" | "ANTI", "LEFT") | ("ANY", "INNER") => true,
            ("ANY" | "SEMI" | "ANTI", "RIGHT") | ("ALL", "LEFT" | "INNER" | "RIGHT" | "FULL") => false,
            _ => bail!(BadArguments, "There is no {strictness} {kind} JOIN for the engine Join"),
        };
        let is_on = |name: &str| -> Result<bool> {
            let value =
                settings.iter().rfind(|change| change.name == name).and_then(|change| change.value.as_ref());
            match value.map(|value| value.as_u64().or_else(|| value.as_str()?.parse().ok())) {
                None => Ok(false),
                Some(Some(number)) => Ok(number != 0),
                Some(None) => bail!(CannotConvertType, "The table setting {name} must be 0 or 1"),
            }
        };
        Ok(Self {
            keys: words[2..].iter().map(|key| (*key).to_owned()).collect(),
            is_unique,
            is_any_left: strictness == "ANY" && kind == "LEFT",
            takes_last_row: is_on("join_any_take_last_row")?,
            uses_nulls: is_on("join_use_nulls")?,
        })
    }
}
