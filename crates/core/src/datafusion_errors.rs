//! Carries our errors through DataFusion, and gives its own errors ClickHouse's codes.

use datafusion_common::DataFusionError;

use crate::{Error, err};

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        Self::find_in(&error).unwrap_or_else(|| match error.find_root() {
            DataFusionError::ResourcesExhausted(message) => {
                err!(MemoryLimitExceeded, "Memory limit exceeded: {message}")
            }
            DataFusionError::NotImplemented(message) => err!(NotImplemented, "{message}"),
            DataFusionError::IoError(cause) => err!(SystemError, "{cause}"),
            // An error from another node arrives as text.
            root => Self::find_in_text(&root.strip_backtrace()).unwrap_or_else(|| match root {
                DataFusionError::External(cause) if cause.is::<tonic::Status>() => {
                    err!(NetworkError, "A call to another node failed: {cause}")
                }
                _ => err!(LogicalError, "{}", root.strip_backtrace()),
            }),
        })
    }
}
