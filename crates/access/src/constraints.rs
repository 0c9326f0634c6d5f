//! Which changes of settings a user may make.

use std::collections::BTreeMap;

use hothouse_core::{Result, Settings, Value, bail};
use hothouse_sql::SettingChange;
use serde::{Deserialize, Serialize};

/// What a profile, role or user says about one setting. Values are kept as text.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SettingRule {
    pub name: String,
    pub value: Option<String>,
    pub min: Option<String>,
    pub max: Option<String>,
    pub writability: Option<Writability>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Writability {
    Writable,
    Const,
    ChangeableInReadonly,
}

impl SettingRule {
    /// Fails for an unknown setting, or for a value that it cannot have.
    pub fn validate(&self) -> Result<()> {
        let mut settings = Settings::default();
        settings.reset(&self.name)?;
        let mut values = [&self.value, &self.min, &self.max].into_iter().flatten();
        values.try_for_each(|value| settings.set(&self.name, &value.as_str().into()))
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Constraint {
    pub min: Option<Value>,
    pub max: Option<Value>,
    pub writability: Option<Writability>,
}

#[derive(Clone, Debug, Default)]
pub struct Constraints(BTreeMap<String, Constraint>);

impl Constraints {
    /// A later rule overrides what an earlier one said, and keeps the rest.
    pub(crate) fn add(&mut self, rule: &SettingRule) {
        let typed = |text: &Option<String>| {
            let mut settings = Settings::default();
            settings.set(&rule.name, &text.as_deref()?.into()).ok()?;
            settings.get(&rule.name)
        };
        let constraint = self.0.entry(rule.name.clone()).or_default();
        constraint.min = typed(&rule.min).or(constraint.min.take());
        constraint.max = typed(&rule.max).or(constraint.max.take());
        constraint.writability = rule.writability.or(constraint.writability);
    }

    pub fn get(&self, name: &str) -> Option<&Constraint> {
        self.0.get(name)
    }

    /// The settings after all the changes. Each is judged by the settings as they were before any.
    pub fn apply<'a>(
        &self,
        before: &Settings,
        changes: impl IntoIterator<Item = &'a SettingChange>,
    ) -> Result<Settings> {
        let mut after = before.clone();
        for SettingChange { name, value } in changes {
            match value {
                Some(value) => after.set(name, value)?,
                None => after.reset(name)?,
            }
            match after.get(name) {
                Some(value) if before.get(name).as_ref() != Some(&value) => {
                    self.check_writable(before, name)?;
                    self.check_range(name, &value)?;
                }
                _ => {}
            }
        }
        Ok(after)
    }

    pub fn check_writable(&self, settings: &Settings, name: &str) -> Result<()> {
        let writability = self.get(name).and_then(|constraint| constraint.writability);
        if name == "allow_ddl" && !settings.allow_ddl {
            bail!(
                QueryIsProhibited,
                "Cannot modify 'allow_ddl' setting when DDL queries are prohibited for the user"
            );
        }
        let is_locked = match settings.readonly {
            0 => false,
            1 => writability != Some(Writability::ChangeableInReadonly),
            _ => name == "readonly",
        };
        if is_locked {
            bail!(Readonly, "Cannot modify '{name}' setting in readonly mode");
        }
        if writability == Some(Writability::Const) {
            bail!(SettingConstraintViolation, "Setting {name} should not be changed");
        }
        Ok(())
    }

    fn check_range(&self, name: &str, value: &Value) -> Result<()> {
        let Some(Constraint { min, max, .. }) = self.get(name) else { return Ok(()) };
        if let Some(min) = min.as_ref().filter(|min| is_less(value, min)) {
            bail!(SettingConstraintViolation, "Setting {name} shouldn't be less than {min}");
        }
        if let Some(max) = max.as_ref().filter(|max| is_less(max, value)) {
            bail!(SettingConstraintViolation, "Setting {name} shouldn't be greater than {max}");
        }
        Ok(())
    }
}

fn is_less(left: &Value, right: &Value) -> bool {
    match (left.as_i128(), right.as_i128()) {
        (Some(left), Some(right)) => left < right,
        _ => left.as_f64() < right.as_f64(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn code(constraints: &Constraints, settings: &Settings, name: &str, value: Option<u64>) -> Option<i32> {
        constraints
            .apply(settings, &[SettingChange { name: name.into(), value: value.map(Value::UInt) }])
            .err()
            .map(|error| error.code().number())
    }

    #[test]
    fn a_range_also_binds_the_default() {
        let mut constraints = Constraints::default();
        let (min, max) = (Some("5".into()), Some("10".into()));
        constraints.add(&SettingRule { name: "query_cache_ttl".into(), min, max, ..SettingRule::default() });
        let mut settings = Settings::default();
        settings.set("query_cache_ttl", &Value::UInt(7)).unwrap();
        let codes = [Some(4), Some(5), Some(10), Some(11), None]
            .map(|value| code(&constraints, &settings, "query_cache_ttl", value));
        assert_eq!(codes, [Some(452), None, None, Some(452), Some(452)]);
    }

    #[test]
    fn readonly_cannot_be_left() {
        let (constraints, mut settings) = (Constraints::default(), Settings::default());
        settings.readonly = 2;
        assert_eq!(code(&constraints, &settings, "readonly", Some(0)), Some(164));
        assert_eq!(code(&constraints, &settings, "max_threads", Some(1)), None);
        settings.readonly = 1;
        assert_eq!(code(&constraints, &settings, "max_threads", Some(1)), Some(164));
        assert_eq!(code(&constraints, &settings, "readonly", Some(1)), None);
    }
}
