//! How a function was bound, so that another server can bind the same one.
//!
//! A kernel is a closure, which cannot travel. But it follows from a call's name, types and constants, and
//! from the settings. Under `make_distributed_plan`, each keeps those as its [`Origin`].

use std::sync::Arc;

use arrow::array::ArrayRef;
use hothouse_core::{DataType, Settings, TimeZone, Value};

use crate::dictionary::Dictionary;
use crate::lambda::Lambda;
use crate::typed::TypedExpr;

#[derive(Debug)]
pub struct Origin {
    pub entry: Entry,
    /// Constants, and a made-up column for each other argument.
    pub arguments: Vec<TypedExpr>,
    pub settings: Arc<Settings>,
    pub time_zone: TimeZone,
    pub server_time_zone: TimeZone,
    pub dictionary: Option<Arc<Dictionary>>,
}

/// The entry point that bound a call, with its inputs other than the arguments.
#[derive(Debug)]
pub enum Entry {
    Call { name: String, lambda: Option<Lambda> },
    Cast(DataType),
    InSet { operator: String, set: ArrayRef, set_type: DataType },
    Aggregate { name: String, parameters: Vec<Value> },
}
