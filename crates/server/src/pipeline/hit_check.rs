//! Validates a stored result against the reader's current privileges and policies, and the current tables.

use async_trait::async_trait;
use hothouse_catalog::{Change, DatabaseCatalog, find_change};
use hothouse_core::Dependencies;
use hothouse_planner::QueryContext;
use hothouse_query_cache::{Reason, Validator};
use hothouse_sql::Expr;

use crate::reader::Reader;

pub(super) struct HitCheck<'a> {
    pub reader: &'a Reader,
    pub context: &'a QueryContext,
}

#[async_trait]
impl Validator for HitCheck<'_> {
    async fn validate(&self, read: &Dependencies) -> Result<(), Reason> {
        // Privileges come first, so that no request reaches a store on behalf of a user who may not read it.
        self.check_access(read)?;
        let settings = &self.context.settings;
        if settings.query_cache_use_only_when_data_was_not_changed {
            match tokio::try_join!(self.reader.refresh(settings), find_change(self.context, read)) {
                Ok(((), None)) => {}
                Ok(((), Some(Change::Table(name)))) => return Err(Reason::TableChanged(name)),
                Ok(((), Some(Change::Files))) => return Err(Reason::FilesChanged),
                Err(_) => return Err(Reason::StoreAway),
            }
        } else if self.reader.access.sql.row_policies.is_empty() && read.sql_functions.is_empty() {
            // Where SQL has made no policy and no function, a hit makes no request to the store.
            return self.check_identities(read);
        } else {
            self.reader.refresh(settings).await.map_err(|_| Reason::StoreAway)?;
        }
        self.check_access(read)?;
        self.check_identities(read)
    }
}

impl HitCheck<'_> {
    fn check_access(&self, read: &Dependencies) -> Result<(), Reason> {
        let Reader { access, principal, .. } = self.reader.current().map_err(|_| Reason::NoPrivilege)?;
        principal.check_read(read).map_err(|_| Reason::NoPrivilege)?;
        for (name, definition) in &read.sql_functions {
            let executable =
                self.reader.shared.executables.read().get(name).map(|function| function.id.clone());
            if executable.as_ref().or(access.sql.functions.get(name)) != Some(definition) {
                return Err(Reason::FunctionChanged(name.clone()));
            }
        }
        for (name, table) in &read.tables {
            let filter = principal.row_filter(name).map(|filter| filter.as_ref().map(Expr::to_string));
            if filter.ok().as_ref() != Some(&table.row_filter) {
                return Err(Reason::OtherRowPolicy(name.clone()));
            }
        }
        Ok(())
    }

    /// Each name must still stand for the same table, and no temporary table may hide it.
    fn check_identities(&self, read: &Dependencies) -> Result<(), Reason> {
        for (name, table) in &read.tables {
            if self.context.temporary_tables.lock().contains_key(&name.table) {
                return Err(Reason::SessionData);
            }
            if !name.is_system() && DatabaseCatalog::of(self.context).known_id(name) != Some(table.version.id)
            {
                return Err(Reason::TableChanged(name.clone()));
            }
        }
        Ok(())
    }
}
