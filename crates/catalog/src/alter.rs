//! ALTER TABLE: passes each run of consecutive actions of one kind to the table's engine.

use std::sync::Arc;

use hothouse_core::{Error, Result, TableName, bail};
use hothouse_planner::QueryContext;
use hothouse_sql::{AlterAction, PartSelector, PartsCommand, TablePath};
use hothouse_storage::catalog::{Location, TableEntry};
use hothouse_tables::alter::next_spec;
use hothouse_tables::memory::{Block, MemoryRows};
use hothouse_tables::mutation::bind_mutations;
use hothouse_tables::spec::{TableEngine, TableSpec};

use crate::databases::{DatabaseCatalog, ResolvedTable, TableData};
use crate::dictionaries::restrict_alter;
use crate::edits::Edits;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Schema,
    Mutation,
    Parts(PartsCommand),
}

fn kind(action: &AlterAction) -> Kind {
    match action {
        AlterAction::Delete { .. } | AlterAction::Update { .. } => Kind::Mutation,
        AlterAction::Parts(command, _) => Kind::Parts(*command),
        _ => Kind::Schema,
    }
}

fn selector(action: &AlterAction) -> Option<&PartSelector> {
    if let AlterAction::Parts(_, parts) = action { Some(parts) } else { None }
}

pub async fn alter(context: &QueryContext, path: &TablePath, actions: &[AlterAction]) -> Result<()> {
    for actions in actions.chunk_by(|first, second| kind(first) == kind(second)) {
        if let Some(rows) = MemoryRows::temporary(context, &path.table).filter(|_| path.database.is_none()) {
            alter_temporary(context, &path.table, rows, actions).await?;
            continue;
        }
        let found =
            DatabaseCatalog::of(context).find_newest(context, &path.resolve(&context.database)).await?;
        let actions = &restrict_alter(&found, actions)?[..];
        match (&found.rows, kind(&actions[0])) {
            (TableData::MergeTree(snapshot), Kind::Schema) => snapshot.table.alter(context, actions).await?,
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
            (TableData::Inline(_), _) => return Err(found.unsupported("Changing rows")),
        }
    }
    Ok(())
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
    let only_comments = actions.iter().all(|action| matches!(action, AlterAction::ModifyComment(_)));
    if !only_comments && !matches!(found.spec.engine, TableEngine::Memory | TableEngine::Null) {
        return Err(found.unsupported("ALTER"));
    }
    let spec = next_spec(context, &found.spec, actions).await?;
    if let TableData::Inline(table) = &found.rows
        && let Some(rows) = table.current()
    {
        // Rows that cannot be converted must stop the ALTER, not the next query.
        rows.converted(context, &spec).await?;
    }
    let (name, old) = (found.name.clone(), found.entry.clone());
    let new =
        Arc::new(TableEntry { location: Location::Inline(spec.schema.clone()), ..TableEntry::clone(&old) });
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
