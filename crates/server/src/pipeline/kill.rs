//! KILL QUERY.

use futures::TryStreamExt;
use hothouse_access::Privilege;
use hothouse_core::{DataType, Result, column, err};
use hothouse_planner::Select;
use hothouse_sql::{Expr, KillMode};

use super::results::rows;
use super::{Scope, show};

/// Users may always stop their own statements.
pub(super) async fn execute(scope: &Scope, filter: &Expr, mode: KillMode) -> Result<Select> {
    let matches =
        show::select(scope, &format!("SELECT query_id FROM system.processes WHERE {filter}")).await?;
    let mut processes = Vec::new();
    for batch in matches.into_rows().try_collect::<Vec<_>>().await? {
        let ids = (0..batch.num_rows()).map(|row| column::value_at(&DataType::String, batch.column(0), row));
        processes.extend(ids.filter_map(|id| scope.session.shared.processes.get(id.as_str()?)));
    }
    processes.retain(|process| process.query_id != scope.query_id());
    if processes.iter().any(|process| process.user_id != scope.session.user) {
        scope.principal().check(Privilege::KillQuery, &[])?;
    }
    if mode != KillMode::Test {
        processes
            .iter()
            .for_each(|process| process.stop(err!(QueryWasCancelled, "Query was cancelled by KILL QUERY")));
    }
    let mut report = Vec::new();
    for process in &processes {
        let status = match mode {
            KillMode::Test => "unknown_status",
            KillMode::Async => "waiting",
            KillMode::Sync => {
                process.ended.cancelled().await;
                "finished"
            }
        };
        report.push([status, &process.query_id, &process.user, &process.text].map(Into::into).to_vec());
    }
    rows("kill_status String, query_id String, user String, query String".parse()?, &report)
}
