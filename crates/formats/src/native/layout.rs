//! What follows in a column, as its type and the prefix before its data tell.

use std::sync::Arc;

use hothouse_core::{DataType, Error, JsonType, Result, bail};

use super::bit_planes::BitPlanes;
use super::{
    DICTIONARY_VERSION, DYNAMIC_V1, DYNAMIC_V2, FLATTENED, JSON_AS_STRING, JSON_V1, JSON_V2, SHARED_VARIANT,
    index_width,
};
use crate::binary::{NO_MEMBER, check_depth};
use crate::wire::{read_array, read_string, read_varint, take};

pub(super) const MAX_NAME_BYTES: u64 = 1 << 20;

pub(super) enum Layout {
    /// Also `Nothing` and the empty tuple.
    Scalar(DataType),
    Sparse(DataType),
    /// With the type inside `LowCardinality`.
    Dictionary(DataType),
    Nullable(Arc<Layout>),
    List(Arc<Layout>),
    BitPlanes(BitPlanes),
    Tuple(Vec<Arc<Layout>>),
    Choice(Choice),
    /// The columns are those of the typed paths, those of `paths`, and perhaps a map of all the rest.
    Document {
        json: Arc<JsonType>,
        paths: Vec<Vec<u8>>,
        columns: Vec<Arc<Layout>>,
    },
    DocumentText(DataType),
}

/// A `Variant` or a `Dynamic`: the number of each row's member, and then a column for each member.
pub(super) struct Choice {
    pub base: DataType,
    /// One without a type is the shared variant.
    pub members: Vec<(Option<DataType>, Arc<Layout>)>,
    width: usize,
    null: usize,
}

impl Choice {
    /// The rows of each member.
    pub fn read_rows(&self, rows: usize, rest: &mut &[u8]) -> Result<Vec<Vec<u32>>> {
        let mut all = vec![Vec::new(); self.members.len()];
        for (row, bytes) in (0..).zip(take(rest, rows * self.width)?.chunks_exact(self.width)) {
            let number = bytes.iter().rfold(0, |number, byte| number << 8 | usize::from(*byte));
            match all.get_mut(number) {
                Some(own) => own.push(row),
                None if number == self.null => {}
                None => bail!(IncorrectData, "A column of type {} has no member number {number}", self.base),
            }
        }
        Ok(all)
    }
}

fn read_version(rest: &mut &[u8]) -> Result<u64> {
    read_array(rest).map(u64::from_le_bytes)
}

fn read_names(has_extra_count: bool, rest: &mut &[u8]) -> Result<Vec<Vec<u8>>> {
    if has_extra_count {
        read_varint(rest)?;
    }
    (0..read_varint(rest)?).map(|_| read_string(rest, MAX_NAME_BYTES)).collect()
}

impl Layout {
    /// Reads the prefix of a column. `depth` counts the `Dynamic` columns around it.
    pub fn read(data_type: &DataType, rest: &mut &[u8], depth: usize) -> Result<Arc<Self>> {
        let unknown =
            |version| Error::unsupported(format_args!("Version {version} of the layout of {data_type}"));
        Ok(Arc::new(match data_type.values() {
            _ if data_type.base().is_dynamic() => {
                Self::Choice(Self::read_choice(data_type.base(), rest, depth)?)
            }
            _ if let Some(planes) = BitPlanes::of(data_type) => Self::BitPlanes(planes),
            DataType::LowCardinality(inner) => match read_version(rest)? {
                DICTIONARY_VERSION => Self::Dictionary((**inner).clone()),
                _ => bail!(IncorrectData, "A LowCardinality column has an unknown version"),
            },
            DataType::Nullable(inner) => Self::Nullable(Self::read(inner, rest, depth)?),
            DataType::Tuple(tuple) if !tuple.elements.is_empty() => Self::Tuple(
                tuple
                    .elements
                    .iter()
                    .map(|element| Self::read(element, rest, depth))
                    .collect::<Result<_>>()?,
            ),
            DataType::Json(json) => match read_version(rest)? {
                JSON_AS_STRING => Self::DocumentText(data_type.clone()),
                version @ (JSON_V1 | JSON_V2 | FLATTENED) => {
                    let (paths, dynamic) =
                        (read_names(version == JSON_V1, rest)?, DataType::dynamic(json.max_types));
                    let shared =
                        (version != FLATTENED).then(|| DataType::map(DataType::String, DataType::String));
                    let types =
                        json.typed().map(|(_, own)| own).chain(paths.iter().map(|_| &dynamic)).chain(&shared);
                    let columns = types.map(|own| Self::read(own, rest, depth)).collect::<Result<_>>()?;
                    Self::Document { json: json.clone(), paths, columns }
                }
                version => return Err(unknown(version)),
            },
            other => match other.element() {
                Some(element) => Self::List(Self::read(&element, rest, depth)?),
                None => Self::Scalar(other.clone()),
            },
        }))
    }

    fn read_choice(base: &DataType, rest: &mut &[u8], depth: usize) -> Result<Choice> {
        check_depth(depth)?;
        let (types, is_flattened): (Vec<_>, _) = match base {
            DataType::Variant(members) => (members.iter().cloned().map(Some).collect(), false),
            _ => {
                let version = read_version(rest)?;
                if !matches!(version, DYNAMIC_V1 | DYNAMIC_V2 | FLATTENED) {
                    return Err(Error::unsupported(format_args!(
                        "Version {version} of the layout of {base}"
                    )));
                }
                let parse = |name: Vec<u8>| match String::from_utf8_lossy(&name).parse::<DataType>()? {
                    own if own.is_nullable() => bail!(IncorrectData, "A Dynamic cannot hold the type {own}"),
                    own => Ok(Some(own)),
                };
                let names = read_names(version == DYNAMIC_V1, rest)?;
                let mut types = names.into_iter().map(parse).collect::<Result<Vec<_>>>()?;
                if version != FLATTENED {
                    types.push(None);
                    types.sort_by_cached_key(|own| {
                        own.as_ref().map_or(SHARED_VARIANT.into(), DataType::to_string)
                    });
                }
                (types, version == FLATTENED)
            }
        };
        if !is_flattened && (read_version(rest)? != 0 || types.len() > NO_MEMBER.into()) {
            bail!(IncorrectData, "A column of type {base} has an unknown mode, or too many members");
        }
        let null = if is_flattened { types.len() } else { NO_MEMBER.into() };
        let member = |own: Option<DataType>| {
            Self::read(own.as_ref().unwrap_or(&DataType::String), rest, depth + 1).map(|layout| (own, layout))
        };
        let members = types.into_iter().map(member).collect::<Result<_>>()?;
        Ok(Choice { base: base.clone(), members, width: index_width(null), null })
    }
}
