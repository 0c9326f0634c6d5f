//! Gives a store's errors ClickHouse's codes, and messages that hold no secret.
//!
//! An error keeps its variant, so callers can still match `NotFound` and `AlreadyExists`.

use std::fmt;
use std::sync::Arc;

use hothouse_core::{Error, ErrorCode, err};
use object_store::client::{HttpError, HttpErrorKind};

use super::region::WrongRegion;
use super::space::is_full;
use super::{Call, Interceptor, Operation, StoreKind, xml_element};

/// The error to report for a failed call to one of our stores.
pub fn store_error(error: object_store::Error) -> Error {
    Error::find_in(&error).unwrap_or_else(|| match error {
        object_store::Error::JoinError { .. } => err!(LogicalError, "{error}"),
        _ => err!(CannotReadAllData, "{error}"),
    })
}

pub(super) struct Explainer {
    pub kind: StoreKind,
    pub location: Arc<str>,
    pub secrets: Vec<String>,
}

impl fmt::Debug for Explainer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.location)
    }
}

impl Interceptor for Explainer {
    fn on_error(&self, call: &Call, error: object_store::Error) -> object_store::Error {
        use object_store::Error::{AlreadyExists, Generic, NotFound, NotModified, Precondition};
        let source = Box::new(self.explain(call, &error));
        match error {
            NotFound { path, .. } => NotFound { path, source },
            AlreadyExists { path, .. } => AlreadyExists { path, source },
            Precondition { path, .. } => Precondition { path, source },
            NotModified { path, .. } => NotModified { path, source },
            _ => Generic { store: "storage", source },
        }
    }
}

impl Explainer {
    fn explain(&self, call: &Call, error: &object_store::Error) -> Error {
        let place = format!("{}/{}", self.location, call.path);
        if let Some(full) = find_cause(error).filter(|cause| is_full(cause)) {
            return err!(
                NotEnoughSpace,
                "Cannot write {place}: the disk of {} is full ({full})",
                self.location
            );
        }
        let code = match (self.kind, error) {
            (_, object_store::Error::Precondition { .. }) if call.operation == Operation::Get => {
                return err!(S3ObjectChangedDuringRead, "{place} was overwritten while the query read it");
            }
            (StoreKind::Local, object_store::Error::NotFound { .. }) => ErrorCode::FileDoesntExist,
            (StoreKind::Local, _) => ErrorCode::CannotOpenFile,
            (StoreKind::S3, _) => ErrorCode::S3Error,
            (StoreKind::Azure, _) => ErrorCode::AzureBlobStorageError,
        };
        let verb = match call.operation {
            Operation::Get | Operation::Head => "read",
            Operation::List => "list",
            Operation::Delete => "delete from",
            _ => "write",
        };
        // Short secrets are not masked, since they would mostly match ordinary words.
        let secrets = self.secrets.iter().filter(|secret| secret.len() >= 6);
        let cause = secrets.fold(cause(error), |text, secret| text.replace(secret, "[HIDDEN]"));
        Error::new(code, format!("Cannot {verb} {place}: {cause}"))
    }
}

fn causes(error: &object_store::Error) -> impl Iterator<Item = &(dyn std::error::Error + 'static)> {
    std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source())
}

fn find_cause<T: std::error::Error + 'static>(error: &object_store::Error) -> Option<&T> {
    causes(error).find_map(|cause| cause.downcast_ref())
}

fn cause(error: &object_store::Error) -> String {
    let root = causes(error).last().map(ToString::to_string).unwrap_or_default();
    if let Some(http) = find_cause::<HttpError>(error) {
        return match http.kind() {
            _ if find_cause::<WrongRegion>(error).is_some() => root,
            HttpErrorKind::Timeout => "the request timed out".into(),
            _ => format!("the connection failed: {root}"),
        };
    }
    let reply = summarize_reply(&root);
    match error {
        object_store::Error::NotFound { .. } => format!("it does not exist ({reply})"),
        object_store::Error::PermissionDenied { .. } | object_store::Error::Unauthenticated { .. } => {
            format!("access is denied; check the credentials ({reply})")
        }
        _ => reply,
    }
}

/// Keeps the status, code and message of an error document. The rest can quote the signed request.
fn summarize_reply(text: &str) -> String {
    const MAX_LENGTH: usize = 300;
    let text = text.strip_prefix("Server returned non-2xx status code: ").unwrap_or(text);
    let element = |name| xml_element(text, name);
    let status = text.split('<').next().map(|status| status.trim_end_matches([':', ' ', '\n']));
    let parts: Vec<_> = [status, element("Code"), element("Message")].into_iter().flatten().collect();
    parts.join(": ").chars().filter(|next| !next.is_control()).take(MAX_LENGTH).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_the_cause_and_drops_the_signed_request() {
        let reply = "403 Forbidden: <Error><Code>SignatureDoesNotMatch</Code><Message>Not hunter22</Message>\
                     <CanonicalRequest>x-amz-security-token:abc</CanonicalRequest></Error>";
        let explainer = Explainer {
            kind: StoreKind::S3,
            location: "http://h/b".into(),
            secrets: vec!["hunter22".into()],
        };
        let call = Call { operation: Operation::Get, path: "k".into() };
        let denied = object_store::Error::PermissionDenied { path: "k".into(), source: reply.into() };
        assert_eq!(
            store_error(explainer.on_error(&call, denied)),
            err!(
                S3Error,
                "Cannot read http://h/b/k: access is denied; check the credentials \
                 (403 Forbidden: SignatureDoesNotMatch: Not [HIDDEN])"
            )
        );
    }
}
