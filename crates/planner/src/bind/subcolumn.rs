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
            _ if let DataType::Tuple(tuple) = &innermost
                && let Some(end) =
                    (2..=path.len()).find(|end| tuple.position(&path[..*end].join(".")).is_some()) =>
            {
                return self.subcolumn(named("tupleElement", &path[..end].join("."))?, &path[end..]);
            }
            // Unlike mapKeys and mapValues, these keep LowCardinality.
            (DataType::Map(side, _), "keys") | (DataType::Map(_, side), "values") => {
                named("getSubcolumn", step).map(|array| array.retyped(DataType::array(DataType::clone(side))))
            }
            (base, _) if base.is_dynamic() => named("dynamicElement", type_step(step).unwrap_or(step)),
            _ => named("getSubcolumn", step),
        };
        let Ok(inner) = inner else { return Ok(None) };
        self.subcolumn(self.replace_group_key(inner), rest)
    }

    /// The arrays `n.a` and `n.b` that a `Nested` column is flattened into, as one array of tuples by the name `n`.
    pub(super) fn nested(&self, parts: &[String]) -> Result<Option<TypedExpr>> {
        let qualified =
            (1..parts.len()).rev().find_map(|end| Some((self.sources.table(&parts[..end])?, end)));
        let name = parts[qualified.map_or(0, |(_, end)| end)..].join(".");
        let prefix = format!("{name}.");
        let all = self.sources.columns.iter().filter(|column| column.name.starts_with(&prefix));
        let Some(first) = all.clone().next() else { return Ok(None) };
        let table = qualified.map(|(table, _)| table).or(first.table);
        let is_joined = self.sources.joined_nested.contains(&name);
        let (mut fields, mut values) = (Vec::new(), Vec::new());
        for column in all.filter(|column| column.table == table) {
            let value = self.replace_group_key(self.read(column));
            let field = match &value.data_type {
                own if is_joined => own.clone(),
                DataType::Array(element) if !column.is_element => DataType::clone(element),
                _ => return Ok(None),
            };
            fields.push((column.name[prefix.len()..].to_owned(), field));
            values.push(value);
        }
        let tuple = DataType::named_tuple(fields);
        match is_joined {
            _ if values.is_empty() => Ok(None),
            true => Ok(Some(self.call("tuple", values)?.retyped(tuple))),
            false => Ok(Some(self.call("arrayZip", values)?.retyped(DataType::array(tuple)))),
        }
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
