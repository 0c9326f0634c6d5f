//! The `values` table function.

use arrow::compute::concat;
use hothouse_core::{DataType, Header, NamedType, Result, bail, common_type};
use hothouse_functions::TypedExpr;
use hothouse_sql::Expr;

use super::Relation;
use super::scope::Scope;

impl Scope<'_> {
    /// `values('a UInt8, b String', (1, 'x'), ...)`, where the structure may be left out.
    pub(super) fn values(&mut self, arguments: &[Expr]) -> Result<Relation> {
        let mut rows = self.bind_all(arguments)?;
        if rows.is_empty() || !rows.iter().all(TypedExpr::is_constant) {
            bail!(BadArguments, "The table function values takes one or more constants");
        }
        let structure = rows[0].value().filter(|_| rows.len() > 1);
        let declared = structure.and_then(|structure| structure.as_str()?.parse::<Header>().ok());
        rows.drain(..usize::from(declared.is_some()));
        let is_one_column = declared.as_ref().is_some_and(|header| header.len() == 1);
        let rows = rows.into_iter().map(|row| self.cells(row, is_one_column)).collect::<Result<Vec<_>>>()?;
        let width = declared.as_ref().map_or(rows[0].len(), |header| header.len());
        if let Some(row) = rows.iter().find(|row| row.len() != width) {
            bail!(BadArguments, "A row of values has {} elements, but there are {width} columns", row.len());
        }
        let inferred = |index: usize| {
            let types: Vec<_> = rows.iter().map(|row| row[index].data_type.clone()).collect();
            Ok(NamedType::new(format!("c{}", index + 1), common_type(&types)?))
        };
        let header = declared.map_or_else(|| (0..width).map(inferred).collect::<Result<Header>>(), Ok)?;
        let mut columns = Vec::new();
        for (index, column) in header.iter().enumerate() {
            let cells = rows
                .iter()
                .map(|row| self.convert_cell(&row[index], &column.data_type))
                .collect::<Result<Vec<_>>>()?;
            let cells: Vec<_> = cells.iter().filter_map(TypedExpr::to_array).collect();
            columns.push(concat(&cells.iter().map(AsRef::as_ref).collect::<Vec<_>>())?);
        }
        self.binder.scan_batches(&self.environment, &header, vec![header.batch(columns, rows.len())?])
    }

    fn cells(&self, row: TypedExpr, is_one_column: bool) -> Result<Vec<TypedExpr>> {
        match &row.data_type {
            DataType::Tuple(tuple) if !is_one_column => (1..=tuple.elements.len())
                .map(|position| self.call("tupleElement", vec![row.clone(), TypedExpr::literal(position)?]))
                .collect(),
            _ => Ok(vec![row]),
        }
    }

    /// Unlike CAST, this refuses a number that does not fit.
    fn convert_cell(&self, cell: &TypedExpr, target: &DataType) -> Result<TypedExpr> {
        let converted = self.cast(cell.clone(), target)?;
        let number = |constant: &TypedExpr| constant.value().and_then(|value| value.as_f64());
        if target.base().is_integer()
            && cell.data_type.base().is_number()
            && number(cell) != number(&converted)
        {
            bail!(
                ArgumentOutOfBound,
                "The value {} cannot be represented as {target}",
                number(cell).unwrap_or_default()
            );
        }
        Ok(converted)
    }
}
