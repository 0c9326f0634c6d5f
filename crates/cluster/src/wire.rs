//! The messages between nodes. Only servers of one version exchange them, so they may change freely.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion_proto::protobuf::{LogicalExprNode, Schema};
use hothouse_core::{Error, Result, Settings, Value, err};
use hothouse_storage::table::StoredValue;
use prost::{Message, Oneof};

pub const PING: &str = "/hothouse.Cluster/Ping";
/// Takes one [`Begin`], and streams [`Report`]s. The last is sent after the request stream ends.
pub const FOLLOW: &str = "/hothouse.Cluster/Follow";

#[derive(Clone, Message)]
pub struct Ping {
    /// The caller has just started, so the receiver should refresh its list of nodes.
    #[prost(bool)]
    pub is_first: bool,
}

#[derive(Clone, Message)]
pub struct Pong {
    /// Random for each start of a server.
    #[prost(string)]
    pub process: String,
    #[prost(string)]
    pub version: String,
}

#[derive(Clone, Message)]
pub struct Begin {
    #[prost(string)]
    pub query: String,
    #[prost(string)]
    pub query_id: String,
    #[prost(string)]
    pub user: String,
    #[prost(string)]
    pub database: String,
    #[prost(uint64)]
    pub started_at_nanoseconds: u64,
    #[prost(string)]
    pub settings: String,
    /// Each comes after those that its lambda calls.
    #[prost(message, repeated)]
    pub functions: Vec<Function>,
}

/// Each figure is what was added since the report before.
#[derive(Clone, Message)]
pub struct Report {
    #[prost(uint64)]
    pub read_rows: u64,
    #[prost(uint64)]
    pub read_bytes: u64,
    #[prost(uint64)]
    pub rows_to_read: u64,
    /// By the id of a [`NodeKind::CountRows`].
    #[prost(map = "uint64, uint64")]
    pub counts: HashMap<u64, u64>,
}

#[derive(Clone, Message)]
pub struct Function {
    #[prost(string)]
    pub name: String,
    /// `None` if the name alone identifies the function.
    #[prost(message, optional)]
    pub origin: Option<Origin>,
    /// Its value, if it stands for a huge constant.
    #[prost(message, optional)]
    pub constant: Option<LogicalExprNode>,
    /// If this is no function, but a dictionary that later ones name by its id.
    #[prost(message, optional)]
    pub dictionary: Option<Dictionary>,
}

#[derive(Clone, Message)]
pub struct Dictionary {
    #[prost(string, repeated)]
    pub names: Vec<String>,
    /// One array of tuples, of which the last holds the defaults.
    #[prost(message, required)]
    pub rows: Typed,
    #[prost(uint64)]
    pub key_count: u64,
    #[prost(uint64)]
    pub layout: u64,
    #[prost(uint64, optional)]
    pub parent: Option<u64>,
}

#[derive(Clone, Message)]
pub struct Origin {
    #[prost(oneof = "Entry", tags = "1, 2, 3, 4")]
    pub entry: Option<Entry>,
    #[prost(message, repeated, tag = "5")]
    pub arguments: Vec<Typed>,
    #[prost(string)]
    pub settings: String,
    #[prost(string)]
    pub time_zone: String,
    #[prost(string)]
    pub server_time_zone: String,
    #[prost(string, optional)]
    pub dictionary: Option<String>,
}

#[derive(Clone, Oneof)]
pub enum Entry {
    /// With the parameters of its lambda, and then the body.
    #[prost(message, tag = "1")]
    Call(Named),
    #[prost(string, tag = "2")]
    Cast(String),
    /// With the set as one array.
    #[prost(message, tag = "3")]
    InSet(Named),
    #[prost(message, tag = "4")]
    Aggregate(Parametric),
}

#[derive(Clone, Message)]
pub struct Named {
    #[prost(string)]
    pub name: String,
    #[prost(message, repeated)]
    pub operands: Vec<Typed>,
}

#[derive(Clone, Message)]
pub struct Parametric {
    #[prost(string)]
    pub name: String,
    #[prost(string)]
    pub parameters: String,
}

#[derive(Clone, Message)]
pub struct Typed {
    #[prost(message, required)]
    pub expr: LogicalExprNode,
    #[prost(string)]
    pub data_type: String,
}

/// One node of a plan, without its inputs.
#[derive(Clone, Message)]
pub struct Node {
    #[prost(oneof = "NodeKind", tags = "1, 2, 3, 4, 5, 6, 7")]
    pub step: Option<NodeKind>,
}

#[derive(Clone, Oneof)]
pub enum NodeKind {
    #[prost(message, tag = "1")]
    Parts(Parts),
    #[prost(message, tag = "2")]
    Aggregation(Box<Aggregation>),
    #[prost(message, tag = "3")]
    Filter(RowTransform),
    #[prost(message, tag = "4")]
    ArrayJoin(ArrayJoin),
    #[prost(uint64, tag = "5")]
    CountRows(u64),
    #[prost(bool, tag = "6")]
    Fence(bool),
    /// A plan of DataFusion's, over empty inputs.
    #[prost(bytes, tag = "7")]
    Enclosed(Vec<u8>),
}

#[derive(Clone, Message)]
pub struct Parts {
    #[prost(string)]
    pub disk: String,
    #[prost(string)]
    pub columns: String,
    #[prost(message, repeated)]
    pub files: Vec<File>,
    #[prost(message, repeated)]
    pub filters: Vec<LogicalExprNode>,
    #[prost(uint64, optional)]
    pub limit: Option<u64>,
    #[prost(uint64)]
    pub partitions: u64,
    /// The scan's settings, since a subquery may have its own.
    #[prost(string)]
    pub settings: String,
    /// Of the scan's origin.
    #[prost(string)]
    pub identity: String,
    #[prost(string, repeated)]
    pub time_columns: Vec<String>,
}

#[derive(Clone, Message)]
pub struct Object {
    #[prost(string)]
    pub path: String,
    #[prost(uint64)]
    pub size: u64,
    /// Zero if it has no checksum.
    #[prost(uint64)]
    pub tail_bytes: u64,
    #[prost(uint32)]
    pub tail_crc32: u32,
}

#[derive(Clone, Message)]
pub struct File {
    #[prost(message, required)]
    pub object: Object,
    #[prost(message, optional)]
    pub deleted_rows: Option<Object>,
    /// Empty if the whole file is to be read.
    #[prost(uint64, repeated)]
    pub slices: Vec<u64>,
    #[prost(message, repeated)]
    pub columns: Vec<FileColumn>,
}

#[derive(Clone, Message)]
pub struct FileColumn {
    #[prost(uint64)]
    pub position: u64,
    /// If set, the position is ignored.
    #[prost(message, optional)]
    pub constant: Option<LogicalExprNode>,
}

#[derive(Clone, Message)]
pub struct Aggregation {
    #[prost(bool)]
    pub is_final: bool,
    #[prost(message, repeated)]
    pub transforms: Vec<RowTransform>,
    #[prost(message, required)]
    pub input: Schema,
    #[prost(message, required)]
    pub output: Schema,
    #[prost(message, repeated)]
    pub keys: Vec<LogicalExprNode>,
    #[prost(message, repeated)]
    pub functions: Vec<AggregateCall>,
    #[prost(bool)]
    pub uses_cache: bool,
}

#[derive(Clone, Message)]
pub struct AggregateCall {
    #[prost(message, required)]
    pub origin: Origin,
    #[prost(message, repeated)]
    pub arguments: Vec<LogicalExprNode>,
    /// The number of an `AggregateStage`.
    #[prost(uint32)]
    pub stage: u32,
}

/// A projection if it has an output, and otherwise a filter by its one expression.
#[derive(Clone, Message)]
pub struct RowTransform {
    #[prost(message, required)]
    pub input: Schema,
    #[prost(message, repeated)]
    pub exprs: Vec<LogicalExprNode>,
    #[prost(message, optional)]
    pub output: Option<Schema>,
    /// How many columns a filter keeps.
    #[prost(uint64)]
    pub width: u64,
}

#[derive(Clone, Message)]
pub struct ArrayJoin {
    #[prost(string)]
    pub arrays: String,
    #[prost(bool)]
    pub keeps_empty: bool,
}

pub fn malformed(cause: impl std::fmt::Display) -> Error {
    err!(LogicalError, "A plan cannot pass between nodes: {cause}")
}

pub fn write_schema(schema: &arrow::datatypes::Schema) -> Result<Schema> {
    schema.try_into().map_err(malformed)
}

pub fn read_schema(schema: &Schema) -> Result<SchemaRef> {
    schema.try_into().map(Arc::new).map_err(malformed)
}

pub fn write_values(values: impl IntoIterator<Item = Value>) -> Result<String> {
    serde_json::to_string(&values.into_iter().map(StoredValue).collect::<Vec<_>>()).map_err(malformed)
}

pub fn read_values(text: &str) -> Result<Vec<Value>> {
    let values: Vec<StoredValue> = serde_json::from_str(text).map_err(malformed)?;
    Ok(values.into_iter().map(|value| value.0).collect())
}

fn write_pairs<'a>(pairs: impl Iterator<Item = (&'a str, Value)>) -> Result<String> {
    write_values(pairs.flat_map(|(name, value)| [name.into(), value]))
}

fn read_pairs(text: &str) -> Result<Vec<(String, Value)>> {
    let pair = |[name, value]: &[Value; 2]| (name.as_str().unwrap_or_default().to_owned(), value.clone());
    Ok(read_values(text)?.as_chunks().0.iter().map(pair).collect())
}

pub fn write_settings(settings: &Settings) -> Result<String> {
    write_pairs(settings.changed().map(|setting| (setting.name, setting.value(settings))))
}

pub fn read_settings(text: &str) -> Result<Arc<Settings>> {
    let mut settings = Settings::default();
    read_pairs(text)?.iter().try_for_each(|(name, value)| settings.set(name, value))?;
    Ok(Arc::new(settings))
}

pub fn write_columns(columns: &[hothouse_core::NamedType]) -> Result<String> {
    write_pairs(columns.iter().map(|column| (&*column.name, column.data_type.to_string().into())))
}

pub fn read_columns(text: &str) -> Result<Vec<hothouse_core::NamedType>> {
    let column = |(name, data_type): (String, Value)| {
        Ok(hothouse_core::NamedType::new(name, data_type.as_str().unwrap_or_default().parse()?))
    };
    read_pairs(text)?.into_iter().map(column).collect()
}
