//! Opens the files that a table function names as a table.

use std::sync::Arc;

use hothouse_core::{Header, Result, bail};
use hothouse_planner::{QueryContext, Source};
use hothouse_sql::TableFunctionCall;

use crate::arguments;
use crate::format::FileFormat;
use crate::spec::{FileSpec, Location};
use crate::structure::{Declared, declared_structure};
use crate::table::FileTable;

impl FileSpec {
    /// `call` names one of [`crate::FILE_FUNCTIONS`].
    pub async fn from_call(context: &QueryContext, call: &TableFunctionCall) -> Result<Self> {
        arguments::parse(context, call).await
    }

    /// `engine` is `S3(...)` or `AzureBlobStorage(...)`.
    pub(crate) async fn from_engine(context: &QueryContext, engine: &TableFunctionCall) -> Result<Self> {
        let name = if engine.name == "S3" { "s3" } else { "azureBlobStorage" };
        let mut spec =
            Self::from_call(context, &TableFunctionCall { name: name.into(), ..engine.clone() }).await?;
        // The S3 engine has the compression where the function has the structure.
        match (spec.structure.take(), &spec.compression) {
            (None, _) => {}
            (compression, None) if name == "s3" => spec.compression = compression,
            _ => bail!(NumberOfArgumentsDoesntMatch, "The engine {} has too many arguments", engine.name),
        }
        Ok(Self { is_table: true, ..spec })
    }

    /// Validates the arguments, without contacting the store.
    pub(crate) fn check(&self, context: &QueryContext) -> Result<()> {
        if let Location::Remote(remote) = &self.location {
            context.engine.storage.bucket(remote.clone(), &context.settings, &context.events)?;
        }
        FileFormat::by_name(self, self.location.name()).map(drop)
    }

    pub async fn open(&self, context: &QueryContext) -> Result<Source> {
        let declared = match &self.structure {
            Some(structure) => Some(Box::pin(declared_structure(context, structure)).await?),
            None => None,
        };
        self.open_as(context, declared).await
    }

    pub(crate) async fn open_as(&self, context: &QueryContext, declared: Option<Declared>) -> Result<Source> {
        Ok(Source::Table(Arc::new(FileTable::open(context, self, declared).await?)))
    }

    /// The columns in the files.
    pub(crate) async fn infer_header(&self, context: &QueryContext) -> Result<Header> {
        let files = self.list(context).await?;
        FileFormat::for_reading(self, &files).await?.infer(context, &files).await
    }
}
