//! What the binder needs from the server: access checks, SQL functions, system tables and the query cache.

use std::sync::Arc;

use async_trait::async_trait;
use hothouse_core::{Dependencies, Result, Settings, TableName, bail};
use hothouse_functions::{FunctionContext, TypedExpr};
use hothouse_sql::{Expr, Query, SettingChange};

use crate::{QueryContext, Select, Source};

/// Acts for one statement's user. The default methods allow everything and add nothing.
#[async_trait]
pub trait Host: Send + Sync {
    /// A table that the server provides, such as `system.events`. Asked before the catalog.
    async fn table(&self, _context: &QueryContext, _name: &TableName) -> Result<Option<Source>> {
        Ok(None)
    }

    /// The names of the tables in `system` that [`Self::table`] provides.
    fn system_tables(&self) -> Vec<&'static str> {
        Vec::new()
    }

    /// Whether the user may know of a database, or of a table in it.
    fn can_see(&self, _database: &str, _table: Option<&str>) -> bool {
        true
    }

    /// Fails unless the user may read all of `dependencies`. Called when a table or table function is named, before its
    /// columns are known, and again before any row is read.
    fn check_read(&self, _dependencies: &Dependencies) -> Result<()> {
        Ok(())
    }

    /// Fails unless the user may insert into a table that the statement does not name.
    fn check_insert(&self, _table: &TableName) -> Result<()> {
        Ok(())
    }

    /// The condition that the user's row policies put on a table.
    fn row_filter(&self, _table: &TableName) -> Result<Option<Expr>> {
        Ok(None)
    }

    /// The lambda of a function made by `CREATE FUNCTION`.
    async fn sql_function(&self, _name: &str) -> Result<Option<Expr>> {
        Ok(None)
    }

    fn external_function(&self, _name: &str) -> Option<Arc<dyn ExternalFunction>> {
        None
    }

    /// The host that acts for another user, and that user's settings.
    async fn for_user(&self, name: &str) -> Result<(Arc<dyn Host>, Arc<Settings>)> {
        bail!(BadArguments, "An expression in this place cannot read anything as user {name}")
    }

    /// Applies a subquery's `SETTINGS`, within the user's constraints.
    fn change_settings(&self, settings: &mut Settings, changes: &[SettingChange]) -> Result<()> {
        changes.iter().try_for_each(|change| match &change.value {
            Some(value) => settings.set(&change.name, value),
            None => settings.reset(&change.name),
        })
    }

    /// Lets the query cache answer a subquery that refers to nothing outside itself. `context` has
    /// the subquery's settings, and gets its dependencies. `None` means: run it as part of the query.
    async fn subquery(&self, _context: &QueryContext, _query: &Query) -> Result<Option<Select>> {
        Ok(None)
    }
}

/// A function that the server's config declares.
pub trait ExternalFunction: Send + Sync {
    /// Changes whenever its results may.
    fn id(&self) -> &str;

    fn is_deterministic(&self) -> bool;

    fn bind(
        self: Arc<Self>,
        parameters: Vec<TypedExpr>,
        arguments: Vec<TypedExpr>,
        context: &FunctionContext,
    ) -> Result<TypedExpr>;
}

/// The host for background work, such as a merge.
pub struct OpenHost;

impl Host for OpenHost {}
