//! The names after a column's, as in `point.x`, `tags.size0` and `doc.user.id.:Int64`.

use hothouse_core::{DataType, JsonType, Result};
use hothouse_functions::{Lambda, TypedExpr, call_with_lambda};

use super::scope::Scope;

impl Scope<'_> {
    /// `None` if the value has no such part.
    pub(super) fn subcolumn(&self, value: TypedExpr, path: &[String]) -> Result<Option<TypedExpr>> {
        let Some((step, rest)) = path.split_first() else { return Ok(Some(value)) };
        let mut innermost = value.data_type.base().clone();
        while let DataType::Array(element) = innermost {
            innermost = element.base().clone();
        }
        let named =
            |function, name: &str| self.call(function, vec![value.clone(), TypedExpr::literal(name)?]);
        let inner = match (value.data_type.base(), step.as_str()) {
            (DataType::Json(json), _) => return self.json_path(&value, json, path),
            (DataType::Array(element), _) if innermost.is_json() => {
                let parameter = Lambda::parameter(element);
                let Some(body) = self.subcolumn(parameter.clone(), path)? else { return Ok(None) };
                let lambda = Lambda { parameters: vec![parameter], body };
                return call_with_lambda("arrayMap", lambda, vec![value.clone()], &self.functions).map(Some);
            }
            _ if matches!(&innermost, DataType::Tuple(tuple) if tuple.position(step).is_some()) => {
                named("tupleElement", step)
            }
            (base, _) if base.is_dynamic() => named("dynamicElement", type_step(step).unwrap_or(step)),
            _ => named("getSubcolumn", step),
        };
        let Ok(inner) = inner else { return Ok(None) };
        self.subcolumn(self.replace_group_key(inner), rest)
    }

    /// The path ends at one that has a declared type, or before a step that names a type.
    fn json_path(&self, value: &TypedExpr, json: &JsonType, steps: &[String]) -> Result<Option<TypedExpr>> {
        let plain = steps.iter().take_while(|step| type_step(step).is_none()).count();
        let is_typed = |length: &usize| json.position(steps[..*length].join(".").as_bytes()).is_some();
        let (path, rest) = steps.split_at((1..=plain).rfind(is_typed).unwrap_or(plain));
        let found = self.call("getSubcolumn", vec![value.clone(), TypedExpr::literal(path.join("."))?])?;
        let mut rest = rest.to_vec();
        match rest.first().and_then(|step| type_step(step)) {
            Some(name) if name == found.data_type.to_string() => drop(rest.remove(0)),
            Some(name) => rest[0] = name.replace("JSON)", &format!("{})", json.nested())),
            None => {}
        }
        self.subcolumn(self.replace_group_key(found), &rest)
    }
}

/// The type that a step such as ``:`Int64` `` names.
fn type_step(step: &str) -> Option<&str> {
    step.strip_prefix(":`")?.strip_suffix('`')
}
