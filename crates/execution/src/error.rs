//! Carries our errors through DataFusion, and gives its own errors ClickHouse's codes.

use datafusion::error::DataFusionError;
use hothouse_core::{Error, err};

pub fn to_datafusion(error: impl Into<Error>) -> DataFusionError {
    DataFusionError::External(Box::new(error.into()))
}

pub fn from_datafusion(error: DataFusionError) -> Error {
    Error::find_in(&error).unwrap_or_else(|| match error.find_root() {
        DataFusionError::ResourcesExhausted(message) => {
            err!(MemoryLimitExceeded, "Memory limit exceeded: {message}")
        }
        DataFusionError::NotImplemented(message) => err!(NotImplemented, "{message}"),
        DataFusionError::IoError(cause) => err!(SystemError, "{cause}"),
        // An error from another node arrives as text.
        root => Error::find_in_text(&root.strip_backtrace()).unwrap_or_else(|| match root {
            DataFusionError::External(cause) if cause.is::<tonic::Status>() => {
                err!(NetworkError, "A call to another node failed: {cause}")
            }
            _ => err!(LogicalError, "{}", root.strip_backtrace()),
        }),
    })
}

/// `?` for DataFusion's results, which the orphan rule keeps `From` from covering.
pub(crate) trait Ours<T> {
    fn ours(self) -> hothouse_core::Result<T>;
}

impl<T> Ours<T> for datafusion::error::Result<T> {
    fn ours(self) -> hothouse_core::Result<T> {
        self.map_err(from_datafusion)
    }
}
