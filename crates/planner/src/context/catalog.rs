//! Where the binder finds what a FROM clause names.

use std::any::Any;

use async_trait::async_trait;
use hothouse_core::{Result, TableName};
use hothouse_sql::{SqlSecurity, TableFunctionCall};

use super::{QueryContext, Source};

/// With `in_order` false, the reader does not care about the order of the rows.
#[async_trait]
pub trait Catalog: Any + Send + Sync {
    async fn table(&self, context: &QueryContext, name: &TableName, in_order: bool) -> Result<Source>;

    async fn table_function(
        &self,
        context: &QueryContext,
        call: &TableFunctionCall,
        in_order: bool,
    ) -> Result<Source>;

    /// `context` with the rights that a view's query runs with.
    async fn with_security(
        &self,
        context: &QueryContext,
        security: Option<&SqlSecurity>,
    ) -> Result<QueryContext>;
}
