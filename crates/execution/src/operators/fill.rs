//! ORDER BY ... WITH FILL: inserts rows into the gaps of a sorted result.

use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::compute::interleave;
use futures::{StreamExt, TryStreamExt, stream};
use hothouse_core::{Header, Result, Value, column};

use super::fill_grid::{Axis, Point, Position, Walk};
use super::{Operator, Run, columns_named};
use crate::{Batches, RowExpression};

#[derive(Debug)]
pub struct Fill {
    /// Every column of the input. An inserted row has default values where nothing else is said.
    pub columns: Header,
    /// Positions of the sort keys before the first filled one. Each run of equal values is filled apart.
    pub prefix: Vec<usize>,
    pub axes: Vec<Axis>,
    pub interpolations: Vec<Interpolation>,
}

/// Computes a column of an inserted row from the row before it.
#[derive(Debug)]
pub struct Interpolation {
    pub column: usize,
    pub value: RowExpression,
}

impl Operator for Fill {
    fn reads(&self) -> Vec<String> {
        self.columns.iter().map(|column| column.name.clone()).collect()
    }

    fn start(self: Arc<Self>, input: Batches, run: Run) -> Result<Batches> {
        let defaults = self.columns.iter().map(|column| column.data_type.default_value()).collect();
        let filler = Filler {
            walk: Walk::new(&self.axes),
            axis_columns: self
                .axes
                .iter()
                .filter_map(|axis| self.columns.position(&axis.column.name))
                .collect(),
            batch: RecordBatch::new_empty(self.columns.arrow_schema()),
            row: 0,
            has_ended: false,
            prefix: None,
            previous: defaults,
            operator: self,
            run,
        };
        let batches = stream::try_unfold((input, filler), |(mut input, mut filler)| async {
            while filler.row == filler.batch.num_rows() && !filler.has_ended {
                match input.try_next().await? {
                    Some(batch) => filler.accept(&batch)?,
                    None => filler.has_ended = true,
                }
            }
            // Filling can go on without end, and must give way to a cancellation.
            tokio::task::consume_budget().await;
            let batch = filler.next_batch()?;
            Ok((batch.num_rows() > 0).then_some((batch, (input, filler))))
        });
        Ok(batches.boxed())
    }
}

struct Filler {
    operator: Arc<Fill>,
    run: Run,
    axis_columns: Vec<usize>,
    walk: Walk,
    batch: RecordBatch,
    /// The next row of `batch`.
    row: usize,
    has_ended: bool,
    /// The prefix of the run that is being filled.
    prefix: Option<Vec<Value>>,
    /// The last row put out; kept up only for interpolation.
    previous: Vec<Value>,
}

impl Filler {
    fn accept(&mut self, batch: &RecordBatch) -> Result<()> {
        self.batch =
            self.operator.columns.batch(columns_named(batch, &self.operator.reads())?, batch.num_rows())?;
        self.row = 0;
        Ok(())
    }

    fn next_batch(&mut self) -> Result<RecordBatch> {
        const REAL: usize = 0;
        const INSERTED: usize = 1;
        let (mut order, mut inserted) = (Vec::new(), Vec::new());
        while order.len() < self.run.batch_size() {
            if let Some(row) = self.next_inserted()? {
                order.push((INSERTED, inserted.len()));
                inserted.push(row);
            } else if self.row < self.batch.num_rows() {
                order.push((REAL, self.row));
                self.pass_row()?;
            } else {
                break;
            }
        }
        let inserted = column::batch_from_rows(&self.operator.columns, &inserted)?;
        let merge = |name: &String| {
            let index = inserted.schema_ref().index_of(name)?;
            let sources: [&dyn Array; 2] = [self.batch.column(index), inserted.column(index)];
            Ok(interleave(&sources, &order)?)
        };
        let columns = self.run.input_schema.fields().iter().map(|field| merge(field.name()));
        self.run.batch(columns.collect::<Result<Vec<ArrayRef>>>()?, order.len())
    }

    /// The row to insert before the next real one, if any is left.
    fn next_inserted(&mut self) -> Result<Option<Vec<Value>>> {
        let fill = self.operator.clone();
        let has_row = self.row < self.batch.num_rows();
        let next_prefix = has_row.then(|| self.values(&fill.prefix));
        let is_run_open = self.prefix.is_some() || fill.prefix.is_empty();
        let run_ends =
            if has_row { self.prefix.is_some() && self.prefix != next_prefix } else { self.has_ended };
        if run_ends && is_run_open {
            if let Some(position) = self.walk.next_before(&fill.axes, &vec![None; fill.axes.len()])?.cloned()
            {
                return self.row_at(&position).map(Some);
            }
            if has_row {
                self.walk = Walk::new(&fill.axes);
            }
        }
        if !has_row {
            return Ok(None);
        }
        self.prefix = next_prefix;
        let row = self.position();
        self.walk.next_before(&fill.axes, &row)?.cloned().map(|position| self.row_at(&position)).transpose()
    }

    fn pass_row(&mut self) -> Result<()> {
        let row = self.position();
        self.walk.pass(&self.operator.axes, &row)?;
        if !self.operator.interpolations.is_empty() {
            self.previous = self.values(&(0..self.previous.len()).collect::<Vec<_>>());
        }
        self.row += 1;
        Ok(())
    }

    fn row_at(&mut self, position: &Position) -> Result<Vec<Value>> {
        let Fill { columns, prefix, axes, interpolations } = &*self.operator;
        let mut row: Vec<_> = columns.iter().map(|column| column.data_type.default_value()).collect();
        if !interpolations.is_empty() {
            let previous = column::batch_from_rows(columns, std::slice::from_ref(&self.previous))?;
            for Interpolation { column, value } in interpolations {
                row[*column] = column::value_at(&value.data_type, &value.evaluate(&previous)?, 0);
            }
        }
        for (&index, value) in prefix.iter().zip(self.prefix.iter().flatten()) {
            row[index] = value.clone();
        }
        for ((&index, axis), point) in self.axis_columns.iter().zip(axes).zip(position) {
            if let Some(point) = point {
                row[index] = point.to_value(&axis.column.data_type);
            }
        }
        self.previous.clone_from(&row);
        Ok(row)
    }

    fn position(&self) -> Position {
        self.values(&self.axis_columns).iter().map(Point::from_value).collect()
    }

    fn values(&self, positions: &[usize]) -> Vec<Value> {
        let value = |&index: &usize| {
            column::value_at(&self.operator.columns[index].data_type, self.batch.column(index), self.row)
        };
        positions.iter().map(value).collect()
    }
}

impl fmt::Display for Fill {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "Fill: {}",
            self.axes.iter().map(|axis| axis.column.name.as_str()).collect::<Vec<_>>().join(", ")
        )
    }
}
