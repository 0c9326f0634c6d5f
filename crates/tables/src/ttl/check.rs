//! Refuses the TTL rules that could not be applied.

use hothouse_core::{Error, Result, bail};
use hothouse_planner::QueryContext;
use hothouse_sql::TtlAction;

use super::expiry::Expiry;
use crate::spec::TableSpec;
use crate::spec::ttl::{TtlEffect, bind_time};

/// The name that `system.storage_policies` gives to the volume of a table's disk.
const VOLUME: &str = "main";

pub async fn check(context: &QueryContext, spec: &TableSpec) -> Result<()> {
    if spec.ttl.iter().filter(|rule| rule.deletes_every_row()).count() > 1 {
        bail!(BadTtlExpression, "A table can have only one TTL that deletes without a WHERE");
    }
    for rule in &spec.ttl {
        match &rule.effect {
            TtlEffect::Reset { column } if spec.key_columns().contains(column) => {
                bail!(IllegalColumn, "The key column {column} cannot have a TTL")
            }
            TtlEffect::Reset { column } if spec.header.position(column).is_none() => {
                bail!(IllegalColumn, "The ALIAS column {column} cannot have a TTL")
            }
            TtlEffect::GroupBy { keys, .. } if !spec.primary_key().starts_with(keys) => {
                bail!(BadTtlExpression, "The GROUP BY of a TTL must be a prefix of the primary key")
            }
            _ => {}
        }
    }
    for rule in &spec.create.storage.ttl {
        let disk = || spec.settings.choose_disk(&context.engine.storage);
        match &rule.action {
            TtlAction::Delete { .. } | TtlAction::GroupBy { .. } => continue,
            TtlAction::Recompress(_) => {}
            TtlAction::ToDisk(name) if name == disk()?.name() => {}
            TtlAction::ToVolume(name) if name == disk()?.name() || name == VOLUME => {}
            TtlAction::ToDisk(name) => {
                return Err(Error::unsupported(format_args!("TTL … TO DISK '{name}'")));
            }
            TtlAction::ToVolume(name) => {
                return Err(Error::unsupported(format_args!("TTL … TO VOLUME '{name}'")));
            }
        }
        bind_time(context, spec, &rule.expr).await?;
    }
    Expiry::bind(context, spec, 0).await.map(drop)
}
