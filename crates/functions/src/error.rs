//! Carries our errors through DataFusion, and gives its own errors ClickHouse's codes.

use datafusion::error::DataFusionError;
use hothouse_core::{Error, err};

/// Wraps an error so that [`from_datafusion`] recovers it unchanged.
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
        root => {
            let text = root.strip_backtrace();
            Error::find_in_text(&text).unwrap_or_else(|| err!(LogicalError, "{text}"))
        }
    })
}
