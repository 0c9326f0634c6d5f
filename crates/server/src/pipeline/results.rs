//! Small results that the server makes from values, without a plan.

use hothouse_core::{DataType, Header, NamedType, Result, Value, column};
use hothouse_planner::Select;

/// A result from rows of values.
pub(super) fn rows(header: Header, rows: &[Vec<Value>]) -> Result<Select> {
    let batch = column::batch_from_rows(&header, rows)?;
    Ok(Select::from_batch(header, batch))
}

/// A result with one String column.
pub(super) fn lines(name: &str, lines: impl IntoIterator<Item = impl Into<Value>>) -> Result<Select> {
    let header = vec![NamedType::new(name, DataType::String)].into();
    rows(header, &lines.into_iter().map(|line| vec![line.into()]).collect::<Vec<_>>())
}
