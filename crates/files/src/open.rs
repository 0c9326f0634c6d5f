//! Opens the files that a table function names as a table.

use std::sync::Arc;

use hothouse_core::{Header, Result, bail};
use hothouse_planner::{QueryContext, Source};
use hothouse_sql::{OutsideSource, Place, TableFunctionCall};

use crate::arguments;
use crate::format::FileFormat;
use crate::lake::LakeTable;
use crate::spec::{FileSpec, Location};
use crate::structure::{Declared, declared_structure};
use crate::table::FileTable;

impl FileSpec {
    /// `call` names an [`OutsideSource`] of files.
    pub async fn from_call(context: &QueryContext, call: &TableFunctionCall) -> Result<Self> {
        arguments::parse(context, call).await
    }

    pub(crate) async fn from_engine(context: &QueryContext, engine: &TableFunctionCall) -> Result<Self> {
        let mut spec = Self::from_call(context, engine).await?;
        let is_azure = OutsideSource::named(&engine.name).is_some_and(|source| source.place == Place::Azure);
        // The other engines have the compression where their functions have the structure.
        match (spec.structure.take(), &spec.compression) {
            (None, _) => {}
            (compression, None) if !is_azure => spec.compression = compression,
            _ => bail!(NumberOfArgumentsDoesntMatch, "The engine {} has too many arguments", engine.name),
        }
        Ok(Self { is_table: true, ..spec })
    }

    /// Validates the arguments, without contacting the store.
    pub(crate) fn check(&self, context: &QueryContext) -> Result<()> {
        if let Location::Remote(remote) = &self.location {
            context.engine.storage.bucket(remote.clone(), &context.settings, &context.events)?;
        }
        for request in self.location.requests(&context.settings)? {
            context.engine.storage.web_client(&context.settings)?.check(&request)?;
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
        Ok(Source::Table(match self.lake {
            Some(lake) => Arc::new(Box::pin(LakeTable::open(context, self, lake, declared)).await?),
            None => Arc::new(FileTable::open(context, self, declared).await?),
        }))
    }

    /// The columns in the files.
    pub(crate) async fn infer_header(&self, context: &QueryContext) -> Result<Header> {
        if let Some(lake) = self.lake {
            return Ok(Box::pin(LakeTable::open(context, self, lake, None)).await?.header());
        }
        let files = self.list(context).await?;
        FileFormat::for_reading(self, &files).await?.infer(context, &files).await
    }
}
