//! The one error type: a ClickHouse code and a message that names the cause.

use std::fmt;

use arrow::error::ArrowError;

use crate::ErrorCode;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Builds an [`Error`]: `err!(BadArguments, "no such unit: {unit}")`.
#[macro_export]
macro_rules! err {
    ($code:ident, $($message:tt)+) => {
        $crate::Error::new($crate::ErrorCode::$code, format!($($message)+))
    };
}

/// Returns early with [`err!`].
#[macro_export]
macro_rules! bail {
    ($($arguments:tt)+) => {
        return Err($crate::err!($($arguments)+).into())
    };
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    code: ErrorCode,
    message: String,
}

impl Error {
    #[cold]
    pub fn new(code: ErrorCode, message: impl Into<String>) -> Self {
        Self { code, message: message.into() }
    }

    /// Error 48, for something that ClickHouse has and Hothouse does not.
    pub fn unsupported(feature: impl fmt::Display) -> Self {
        err!(NotImplemented, "{feature} is not supported")
    }

    pub fn code(&self) -> ErrorCode {
        self.code
    }

    pub fn message(&self) -> &str {
        &self.message
    }

    /// Says where it happened, after the cause: `cause: while reading x`.
    #[must_use]
    pub fn context(self, place: impl fmt::Display) -> Self {
        Self::new(self.code, format!("{}: {place}", self.message))
    }

    /// Recovers an error that another server printed somewhere in `text`.
    pub fn find_in_text(text: &str) -> Option<Self> {
        let (number, rest) = text.split_once("Code: ")?.1.split_once(". DB::Exception: ")?;
        let code = ErrorCode::from_number(number.parse().ok()?)?;
        let message = rest.rsplit_once(&format!(" ({})", code.name()))?.0;
        Some(Self::new(code, message))
    }

    /// Recovers one of our errors that travelled inside a library's error.
    pub fn find_in(error: &(dyn std::error::Error + 'static)) -> Option<Self> {
        std::iter::successors(Some(error), |error| match error.downcast_ref::<std::io::Error>() {
            // `io::Error::source` skips the error that it wraps.
            Some(io) => io.get_ref().map(|inner| inner as _),
            None => error.source(),
        })
        .find_map(|error| error.downcast_ref::<Self>().cloned())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { code, message } = self;
        let stop = if message.ends_with(['.', '?']) { "" } else { "." };
        write!(f, "Code: {}. DB::Exception: {message}{stop} ({})", code.number(), code.name())
    }
}

impl std::error::Error for Error {}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        Self::find_in(&error).unwrap_or_else(|| {
            let code = match error {
                ArrowError::DivideByZero => ErrorCode::IllegalDivision,
                ArrowError::ArithmeticOverflow(_) => ErrorCode::DecimalOverflow,
                ArrowError::OffsetOverflowError(_) => ErrorCode::TooLargeArraySize,
                ArrowError::MemoryError(_) => ErrorCode::MemoryLimitExceeded,
                ArrowError::NotYetImplemented(_) => ErrorCode::NotImplemented,
                ArrowError::IpcError(_) | ArrowError::ParquetError(_) | ArrowError::ParseError(_) => {
                    ErrorCode::IncorrectData
                }
                _ => ErrorCode::LogicalError,
            };
            Self::new(code, error.to_string())
        })
    }
}

impl From<Error> for ArrowError {
    fn from(error: Error) -> Self {
        Self::ExternalError(Box::new(error))
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::find_in(&error).unwrap_or_else(|| match error.kind() {
            std::io::ErrorKind::UnexpectedEof => err!(CannotReadAllData, "The data ends too early"),
            std::io::ErrorKind::StorageFull | std::io::ErrorKind::QuotaExceeded => {
                err!(NotEnoughSpace, "{error}")
            }
            _ => err!(StdException, "{error}"),
        })
    }
}

impl From<Error> for std::io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prints_as_clickhouse_does() {
        let error = err!(UnknownTable, "Table t does not exist");
        assert_eq!(error.to_string(), "Code: 60. DB::Exception: Table t does not exist. (UNKNOWN_TABLE)");
    }

    #[test]
    fn survives_a_trip_as_text() {
        let error = err!(SyntaxError, "Code: 1. is (SYNTAX_ERROR) odd");
        let found = Error::find_in_text(&format!("External error: {error}")).unwrap();
        assert_eq!((found.code(), found.to_string()), (error.code(), error.to_string()));
        assert_eq!(Error::find_in_text("Code: 62 alone"), None);
    }

    #[test]
    fn survives_a_trip_through_library_errors() {
        let error = err!(SyntaxError, "oops");
        let wrapped = ArrowError::from(std::io::Error::from(error.clone()));
        assert_eq!(Error::from(wrapped), error);
    }
}
