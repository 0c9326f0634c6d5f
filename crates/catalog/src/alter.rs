//! ALTER TABLE: passes each run of consecutive actions of one kind to the table's engine.

use std::sync::Arc;

use hothouse_core::{Error, Result, TableName, bail};
use hothouse_planner::{Moment, QueryContext, Table, table_function_arguments};
use hothouse_sql::{AlterAction, PartSelector, PartsCommand, TablePath, TransferCommand};
use hothouse_storage::catalog::{Location, TableEntry};
use hothouse_storage::table::Schema;
use hothouse_tables::alter::next_spec;
use hothouse_tables::definition::first_spec;
use hothouse_tables::memory::{Block, MemoryRows};
use hothouse_tables::merge_tree::Snapshot;
use hothouse_tables::mutation::bind_mutations;
use hothouse_tables::spec::{TableEngine, TableSpec};

use crate::databases::{DatabaseCatalog, ResolvedTable, TableData};
use crate::dictionaries::restrict_alter;
use crate::edits::Edits;
use crate::{moves, views};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Schema,
    Mutation,
    Parts(PartsCommand),
    Transfer,
    Restore,
}

fn kind(action: &AlterAction) -> Kind {
    match action {
        AlterAction::Delete { .. } | AlterAction::Update { .. } | AlterAction::ResetColumn { .. } => {
            Kind::Mutation
        }
        AlterAction::Transfer { .. } => Kind::Transfer,
        AlterAction::Restore(_) => Kind::Restore,
        AlterAction::Parts(command, _) => Kind::Parts(*command),
        _ => Kind::Schema,
    }
}

fn selector(action: &AlterAction) -> Option<&PartSelector> {
    if let AlterAction::Parts(_, parts) = action { Some(parts) } else { None }
}

pub async fn alter(context: &QueryContext, path: &TablePath, actions: &[AlterAction]) -> Result<()> {
    let mut actions = actions.to_vec();
    for action in &mut actions {
        if let AlterAction::AddColumn { column, .. } | AlterAction::ModifyColumn { column, .. } = action {
            column.settle_nullability(context.settings.data_type_default_nullable)?;
        }
    }
    for actions in actions.chunk_by(|first, second| kind(first) == kind(second)) {
        if let Some(rows) = MemoryRows::temporary(context, &path.table).filter(|_| path.database.is_none()) {
            alter_temporary(context, &path.table, rows, actions).await?;
            continue;
        }
        let tables = DatabaseCatalog::of(context);
        let mut found = match kind(&actions[0]) {
            Kind::Schema => tables.find_to_write(context, path).await?,
            _ => tables.find_rows(context, path).await?,
        };
        let are_settings = actions.iter().all(|action| matches!(action, AlterAction::ModifySettings(_)));
        if are_settings && found.entry.inner_table(&found.name).is_some() {
            found = tables.find_rows(context, path).await?;
        }
        if let Some(moved) = found.snapshot().filter(|own| own.state.moved_to.is_some()) {
            moves::successor(context, moved).await?;
            found = tables.find_rows(context, path).await?;
        }
        let actions = &restrict_alter(&found, actions)?[..];
        Box::pin(views::check_dropped_columns(context, &found.name, actions)).await?;
        match (&found.rows, kind(&actions[0])) {
            (TableData::MergeTree(snapshot), Kind::Schema) => {
                snapshot.table.settle().await?;
                match moved_spec(context, snapshot, actions).await? {
                    Some(spec) => Box::pin(moves::move_table(context, &found, snapshot, spec)).await?,
                    None => snapshot.table.alter(context, actions).await?,
                }
            }
            (TableData::MergeTree(snapshot), Kind::Restore) => {
                let [AlterAction::Restore(as_of)] = actions else {
                    bail!(BadArguments, "An ALTER restores one version")
                };
                let value = table_function_arguments(context, &[as_of.as_integer()]).await?;
                let moment = Moment::new(as_of, value.first())?;
                let newest = snapshot.table.snapshot(std::time::Duration::ZERO).await?;
                let earlier = newest.as_of(context, moment)?.0;
                let lost = newest
                    .columns()
                    .iter()
                    .filter(|own| earlier.columns().iter().all(|old| old.name != own.name));
                let drops: Vec<_> = lost
                    .map(|own| AlterAction::DropColumn { name: own.name.clone(), if_exists: false })
                    .collect();
                Box::pin(views::check_dropped_columns(context, &found.name, &drops)).await?;
                snapshot.table.restore_version(context, moment).await?
            }
            (TableData::Inline(_), Kind::Restore) => return Err(found.unsupported("RESTORE TO")),
            (TableData::MergeTree(_), Kind::Transfer) => transfer(context, path, actions).await?,
            (TableData::MergeTree(snapshot), Kind::Mutation) => {
                snapshot.table.mutate(context, &found.name, actions).await?
            }
            (TableData::MergeTree(snapshot), Kind::Parts(command)) => {
                let selectors: Vec<_> = actions.iter().filter_map(selector).collect();
                snapshot.change_parts(context, command, &selectors).await?;
                // The snapshot would keep the dropped parts.
                let table = snapshot.table.clone();
                drop(found);
                table.free_space().await;
            }
            (TableData::Inline(_), Kind::Schema) => alter_inline(context, &found, actions).await?,
            (TableData::Inline(table), _)
                if matches!(found.spec.engine, TableEngine::Memory | TableEngine::Null) =>
            {
                let change = change_of_blocks(context, &found.name, &found.spec, actions).await?;
                table.change(context, &found.spec, found.entry.id.as_u128(), change).await?;
            }
            // They have no rows of their own.
            (TableData::Inline(_), _)
                if actions == [AlterAction::TRUNCATE]
                    && (found.spec.engine == TableEngine::Proxy || found.entry.view.is_some()) => {}
            (TableData::Inline(_), _) => return Err(found.unsupported("Changing rows")),
        }
    }
    Ok(())
}

/// The table's next definition, if that puts it on another disk.
async fn moved_spec(
    context: &QueryContext,
    table: &Snapshot,
    actions: &[AlterAction],
) -> Result<Option<Arc<TableSpec>>> {
    let names_place = |action: &AlterAction| matches!(action, AlterAction::ModifySettings(changes) if changes.iter().any(|own| ["disk", "storage_policy"].contains(&&*own.name)));
    if !actions.iter().any(names_place) {
        return Ok(None);
    }
    let spec = next_spec(context, &table.spec, actions).await?;
    Ok((spec.settings.choose_disk(&context.engine.storage)?.name() != table.table.disk.name())
        .then_some(spec))
}

async fn transfer(context: &QueryContext, path: &TablePath, actions: &[AlterAction]) -> Result<()> {
    let tables = DatabaseCatalog::of(context);
    for action in actions {
        let AlterAction::Transfer { command, partition, other } = action else { continue };
        let (own, other) =
            tokio::try_join!(tables.find_rows(context, path), tables.find_rows(context, other))?;
        let (to, from) = if *command == TransferCommand::MoveTo { (&other, &own) } else { (&own, &other) };
        let (Some(to), Some(from)) = (to.snapshot(), from.snapshot()) else {
            return Err(other.unsupported("Exchanging partitions"));
        };
        if *command == TransferCommand::AttachFrom || to.table.id != from.table.id {
            Box::pin(to.take_partition(context, *command, partition, from.clone())).await?;
        }
    }
    Ok(())
}

/// A view takes another query, schedule or definer, and comments.
async fn next_view(
    context: &QueryContext,
    found: &ResolvedTable,
    actions: &[AlterAction],
) -> Result<Arc<TableSpec>> {
    let (mut spec, is_materialized) = (found.spec.clone(), found.entry.view.is_some());
    for action in actions {
        let (mut create, mut context) = (spec.create.clone(), context.clone());
        match action {
            AlterAction::ModifyQuery(query) if is_materialized => {
                views::modify_query(&context, found, &mut create, query).await?
            }
            AlterAction::ModifySqlSecurity(security) => create.view.security = Some(security.clone()),
            AlterAction::ModifyRefresh(new)
                if create.view.refresh.as_ref().is_some_and(|old| old.append == new.append) =>
            {
                create.view.refresh = Some(new.clone());
            }
            _ if action.only_comments() => {
                create = next_spec(&context, &spec, std::slice::from_ref(action)).await?.create.clone()
            }
            _ => return Err(found.unsupported(&action.to_string())),
        }
        views::complete(&context, &mut create)?;
        if !matches!(action, AlterAction::ModifyQuery(_)) {
            context.database.clone_from(&spec.schema.database);
        }
        let schema = Schema {
            version: spec.schema.version + 1,
            ..Schema::clone(&first_spec(&context, create)?.schema)
        };
        spec = Arc::new(TableSpec::parse(Arc::new(schema))?);
    }
    Ok(spec)
}

async fn alter_temporary(
    context: &QueryContext,
    name: &str,
    rows: MemoryRows,
    actions: &[AlterAction],
) -> Result<()> {
    let spec = rows.spec.clone();
    let altered = match kind(&actions[0]) {
        Kind::Schema => rows.converted(context, &next_spec(context, &spec, actions).await?).await?,
        _ => {
            rows.changed(&spec, change_of_blocks(context, &TableName::new("", name), &spec, actions).await?)?
        }
    };
    altered.into_temporary(context, name);
    Ok(())
}

/// What mutations or TRUNCATE do to a Memory table.
async fn change_of_blocks<'a>(
    context: &'a QueryContext,
    name: &TableName,
    spec: &TableSpec,
    actions: &[AlterAction],
) -> Result<impl FnOnce(&mut Vec<Block>) -> Result<()> + use<'a>> {
    let mutations = bind_mutations(context, name, spec, actions).await?;
    let truncates = actions == [AlterAction::TRUNCATE];
    if !truncates && (mutations.is_empty() || mutations.iter().any(|mutation| mutation.partition.is_some())) {
        return Err(Error::unsupported(format_args!(
            "A partition of a table with the engine {}",
            spec.engine_name()
        )));
    }
    Ok(move |blocks: &mut Vec<Block>| {
        let mutate = |block: &Block| {
            mutations.iter().try_fold(block.batch.clone(), |batch, mutation| mutation.apply(batch))
        };
        *blocks = blocks
            .iter()
            .filter(|_| !truncates)
            .map(|block| Block::new(context, mutate(block)?))
            .collect::<Result<_>>()?;
        blocks.retain(|block| block.batch.num_rows() > 0);
        Ok(())
    })
}

async fn alter_inline(context: &QueryContext, found: &ResolvedTable, actions: &[AlterAction]) -> Result<()> {
    let has_columns = matches!(
        found.spec.engine,
        TableEngine::Memory | TableEngine::Null | TableEngine::Proxy | TableEngine::Merge
    );
    let spec = match has_columns || actions.iter().all(AlterAction::only_comments) {
        _ if found.spec.engine.is_view() => next_view(context, found, actions).await?,
        true => next_spec(context, &found.spec, actions).await?,
        false => return Err(found.unsupported("ALTER")),
    };
    if let TableData::Inline(table) = &found.rows
        && let Some(rows) = table.current()
    {
        // Rows that cannot be converted must stop the ALTER, not the next query.
        rows.converted(context, &spec).await?;
    }
    let (name, old) = (found.name.clone(), found.entry.clone());
    let new = Arc::new(TableEntry {
        location: Location::Inline(spec.schema.clone()),
        view: views::links(&spec, found.is_populating()),
        ..TableEntry::clone(&old)
    });
    Edits::commit(context, move |edits| {
        if edits.catalog().table(&name) != Some(&old) {
            bail!(
                CannotAssignAlter,
                "Table {name} was changed while this statement ran; nothing was altered"
            );
        }
        edits.set(&name, Some(new.clone()));
        Ok(())
    })
    .await
}
