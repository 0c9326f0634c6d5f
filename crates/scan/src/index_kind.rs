//! What a skip index holds.

use datafusion::logical_expr::Expr;
use hothouse_core::DataType;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IndexKind {
    MinMax,
    /// A Bloom filter of the values, or of the elements of arrays.
    Values,
    /// The same of their words, in lower ASCII case.
    Tokens,
    /// The same of their runs of from 1 to 8 bytes.
    Ngrams(usize),
}

#[derive(Clone, Debug)]
pub struct SkipIndex {
    /// Of its declaration, which may make several.
    pub name: String,
    pub description: String,
    /// Names it in a part. It stands for all that its content depends on.
    pub id: String,
    pub kind: IndexKind,
    /// Over the names of the table's columns.
    pub expr: Expr,
    pub data_type: DataType,
}

impl IndexKind {
    pub fn supports(self, data_type: &DataType) -> bool {
        let base = data_type.base();
        let element = if let DataType::Array(element) = base { element.base() } else { base };
        let is_plain = |own: &DataType| !own.is_composite() && own.has_order() && !own.is_null();
        match self {
            Self::MinMax => is_plain(base),
            Self::Values => is_plain(element) && !element.is_float(),
            Self::Tokens | Self::Ngrams(_) => element.is_string(),
        }
    }
}
