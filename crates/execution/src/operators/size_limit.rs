//! The settings that bound one step of a query, such as `max_rows_to_sort`.

use std::fmt;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use hothouse_context::{Batches, estimated_bytes};
use hothouse_core::settings::{GroupByOverflowMode, OverflowMode};
use hothouse_core::{Error, ErrorCode, Result, Settings};

use super::{Operator, OperatorContext};

#[derive(Debug)]
pub struct SizeLimit {
    /// The settings' names, after `max_rows_` and `max_bytes_`.
    suffix: &'static str,
    /// Rows and bytes, where 0 is no limit.
    most: [u64; 2],
    /// Without one, the rows end after the batch that passes the limit.
    code: Option<ErrorCode>,
}

impl SizeLimit {
    fn new(suffix: &'static str, most: [u64; 2], mode: OverflowMode, code: ErrorCode) -> Self {
        Self { suffix, most, code: (mode == OverflowMode::Throw).then_some(code) }
    }

    pub fn of_groups(settings: &Settings) -> Self {
        let code =
            (settings.group_by_overflow_mode == GroupByOverflowMode::Throw).then_some(ErrorCode::TooManyRows);
        Self { suffix: "to_group_by", most: [settings.max_rows_to_group_by, 0], code }
    }

    pub fn of_sort(settings: &Settings) -> Self {
        let most = [settings.max_rows_to_sort, settings.max_bytes_to_sort];
        Self::new("to_sort", most, settings.sort_overflow_mode, ErrorCode::TooManyRowsOrBytes)
    }

    pub fn of_distinct(settings: &Settings) -> Self {
        let most = [settings.max_rows_in_distinct, settings.max_bytes_in_distinct];
        Self::new("in_distinct", most, settings.distinct_overflow_mode, ErrorCode::SetSizeLimitExceeded)
    }

    pub fn of_set(settings: &Settings) -> Self {
        let most = [settings.max_rows_in_set, settings.max_bytes_in_set];
        Self::new("in_set", most, settings.set_overflow_mode, ErrorCode::SetSizeLimitExceeded)
    }

    pub fn of_join(settings: &Settings) -> Self {
        let most = [settings.max_rows_in_join, settings.max_bytes_in_join];
        Self::new("in_join", most, settings.join_overflow_mode, ErrorCode::SetSizeLimitExceeded)
    }

    pub fn is_set(&self) -> bool {
        self.most != [0, 0]
    }

    /// Whether more may follow so many rows and bytes.
    fn allows(&self, sizes: [u64; 2]) -> Result<bool> {
        let passed = (0..2).find(|unit| (1..sizes[*unit]).contains(&self.most[*unit]));
        let (Some(unit), Some(code)) = (passed, self.code) else { return Ok(passed.is_none()) };
        let (name, suffix, most) = (["rows", "bytes"][unit], self.suffix, self.most[unit]);
        Err(Error::new(
            code,
            format!("Limit exceeded: {} {name}, and max_{name}_{suffix} is {most}", sizes[unit]),
        ))
    }
}

impl Operator for SizeLimit {
    fn start(self: Arc<Self>, input: Batches, run: OperatorContext) -> Result<Batches> {
        let batches = stream::try_unfold(Some((self, input, [0, 0])), |state| async {
            let Some((limit, mut input, [rows, bytes])) = state else { return Result::<_>::Ok(None) };
            let Some(batch) = input.try_next().await? else { return Ok(None) };
            let sizes = [rows + batch.num_rows() as u64, bytes + estimated_bytes(&batch) as u64];
            Ok(Some((batch, limit.allows(sizes)?.then_some((limit, input, sizes)))))
        });
        Ok(run.pass(batches.boxed()))
    }
}

impl fmt::Display for SizeLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SizeLimit: max_rows_{}", self.suffix)
    }
}
