//! What functions know about the query that calls them.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use datafusion::common::Column;
use datafusion::logical_expr::Expr;
use hothouse_core::{DataType, Result, Settings, SuffixLists, TimeZone};
use tokio_util::sync::CancellationToken;

use crate::dictionary::Dictionary;
use crate::origin::{Entry, Origin};
use crate::typed::TypedExpr;

#[derive(Clone, Debug)]
pub struct FunctionContext {
    pub settings: Arc<Settings>,
    /// The zone of times that name none: the session's, or else the server's.
    pub time_zone: TimeZone,
    pub server_time_zone: TimeZone,
    pub user: String,
    pub database: String,
    pub query_id: String,
    pub host_name: String,
    pub display_name: String,
    pub tcp_port: u16,
    /// What `version()` gives.
    pub version: String,
    /// When the query started.
    pub now: SystemTime,
    pub uptime: Duration,
    pub macros: Arc<BTreeMap<String, String>>,
    pub top_level_domains: Arc<SuffixLists>,
    pub cancellation: CancellationToken,
    /// The origin of the call that is being bound. Callers from outside this crate give `None`.
    pub origin: Option<Arc<Origin>>,
    /// What the first argument of `dictGet` or one of its kin names. The binder sets it for that call alone.
    pub dictionary: Option<Arc<Dictionary>>,
}

impl FunctionContext {
    /// The zone in which values of a type are shown.
    pub fn zone_of(&self, data_type: &DataType) -> TimeZone {
        data_type.time_zone().unwrap_or(self.time_zone)
    }

    /// This context, with the [`Origin`] of the call that `entry` describes if the plan is distributed.
    pub(crate) fn with_origin(
        &self,
        arguments: &[TypedExpr],
        entry: impl FnOnce() -> Result<Entry>,
    ) -> Result<Cow<'_, Self>> {
        if !self.settings.make_distributed_plan {
            return Ok(Cow::Borrowed(self));
        }
        let stand_in = |(position, argument): (usize, &TypedExpr)| {
            let column = || Expr::Column(Column::new_unqualified(format!("argument{position}")));
            let expr = if argument.is_constant() { argument.expr.clone() } else { column() };
            TypedExpr::new(expr, argument.data_type.clone())
        };
        let origin = Origin {
            entry: entry()?,
            arguments: arguments.iter().enumerate().map(stand_in).collect(),
            settings: self.settings.clone(),
            time_zone: self.time_zone,
            server_time_zone: self.server_time_zone,
            dictionary: self.dictionary.clone(),
        };
        Ok(Cow::Owned(Self { origin: Some(Arc::new(origin)), ..self.clone() }))
    }
}

impl Default for FunctionContext {
    fn default() -> Self {
        Self {
            settings: Arc::default(),
            time_zone: TimeZone::UTC,
            server_time_zone: TimeZone::UTC,
            user: "default".into(),
            database: "default".into(),
            query_id: String::new(),
            host_name: "localhost".into(),
            display_name: "localhost".into(),
            tcp_port: 0,
            version: env!("CARGO_PKG_VERSION").into(),
            now: SystemTime::UNIX_EPOCH,
            uptime: Duration::ZERO,
            macros: Arc::default(),
            top_level_domains: Arc::default(),
            cancellation: CancellationToken::new(),
            origin: None,
            dictionary: None,
        }
    }
}
