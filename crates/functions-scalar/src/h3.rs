//! Uber's H3 grid of hexagons.

use h3o::{CellIndex, DirectedEdgeIndex, LatLng, Resolution};
use hothouse_core::{DataType, Error, Result, Value, err, memory};
use hothouse_functions::{Call, Function, TypedExpr};

use crate::by_row::by_row;

macro_rules! h3 {
    ($name:literal, [$($type:ident),*], $result:literal, $description:literal, |$row:pat_param| $value:expr) => {{
        const COUNT: usize = <[&str]>::len(&[$(stringify!($type)),*]);
        Function::new($name, (COUNT, COUNT), $description, |call| bind(call, &[$(DataType::$type),*], $result, |$row| Ok($value)))
    }};
}

#[rustfmt::skip]
pub(crate) const FUNCTIONS: &[Function] = &[
    h3!("geoToH3", [Float64, Float64, UInt8], "UInt64", "The H3 cell of a latitude and a longitude, at a resolution.", |row| index(point(row)?.to_cell(resolution(&row[2])?))),
    h3!("h3ToGeo", [UInt64], "Tuple(latitude Float64, longitude Float64)", "The latitude and longitude of a cell's centre.", |row| pair(cell(&row[0])?.into())),
    h3!("h3ToGeoBoundary", [UInt64], "Array(Tuple(Float64, Float64))", "The corners of a cell.", |row| cell(&row[0])?.boundary().iter().copied().map(pair).collect()),
    h3!("h3IsValid", [UInt64], "UInt8", "Whether a number is a cell.", |row| cell(&row[0]).is_ok().into()),
    h3!("h3GetResolution", [UInt64], "UInt8", "A cell's resolution.", |row| u8::from(cell(&row[0])?.resolution()).into()),
    h3!("h3GetBaseCell", [UInt64], "UInt8", "The number of the coarsest cell around a cell.", |row| u8::from(cell(&row[0])?.base_cell()).into()),
    h3!("h3IsPentagon", [UInt64], "UInt8", "Whether a cell has five sides.", |row| cell(&row[0])?.is_pentagon().into()),
    h3!("h3IsResClassIII", [UInt64], "UInt8", "Whether a cell's resolution is odd.", |row| cell(&row[0])?.resolution().is_class3().into()),
    h3!("h3ToString", [UInt64], "String", "A cell in hexadecimal.", |row| cell(&row[0])?.to_string().into()),
    h3!("stringToH3", [String], "UInt64", "The cell that hexadecimal digits name.", |row| from_hex(&row[0])?),
    h3!("h3ToParent", [UInt64, UInt8], "UInt64", "The cell around a cell, at a resolution.", |row| cell(&row[0])?.parent(resolution(&row[1])?).map_or(0u8.into(), index)),
    h3!("h3ToCenterChild", [UInt64, UInt8], "UInt64", "The middle cell in a cell, at a resolution.", |row| cell(&row[0])?.center_child(resolution(&row[1])?).map_or(0u8.into(), index)),
    h3!("h3ToChildren", [UInt64, UInt8], "Array(UInt64)", "The cells in a cell, at a resolution.", |row| cells(cell(&row[0])?.children_count(resolution(&row[1])?), cell(&row[0])?.children(resolution(&row[1])?))?),
    h3!("h3kRing", [UInt64, UInt16], "Array(UInt64)", "The cells within so many steps.", |row| disk(cell(&row[0])?, whole(&row[1]) as u32)?),
    h3!("h3IndexesAreNeighbors", [UInt64, UInt64], "UInt8", "Whether two cells share an edge.", |row| cell(&row[0])?.is_neighbor_with(cell(&row[1])?).unwrap_or(false).into()),
    h3!("h3Distance", [UInt64, UInt64], "Int64", "The steps from one cell to another.", |row| cell(&row[0])?.grid_distance(cell(&row[1])?).map_err(invalid)?.into()),
    h3!("h3Line", [UInt64, UInt64], "Array(UInt64)", "The cells on that way, both ends included.", |row| line(cell(&row[0])?, cell(&row[1])?)?),
    h3!("h3CellAreaM2", [UInt64], "Float64", "A cell's area in square meters.", |row| cell(&row[0])?.area_m2().into()),
    h3!("h3CellAreaRads2", [UInt64], "Float64", "A cell's area in square radians.", |row| cell(&row[0])?.area_rads2().into()),
    h3!("h3HexAreaM2", [UInt8], "Float64", "The mean area at a resolution, in square meters.", |row| resolution(&row[0])?.area_m2().into()),
    h3!("h3HexAreaKm2", [UInt8], "Float64", "The same in square kilometers.", |row| resolution(&row[0])?.area_km2().into()),
    h3!("h3EdgeLengthM", [UInt8], "Float64", "The mean length of an edge at a resolution, in meters.", |row| resolution(&row[0])?.edge_length_m().into()),
    h3!("h3EdgeLengthKm", [UInt8], "Float64", "The same in kilometers.", |row| resolution(&row[0])?.edge_length_km().into()),
    h3!("h3NumHexagons", [UInt8], "Int64", "The number of cells at a resolution.", |row| resolution(&row[0])?.cell_count().into()),
    h3!("h3GetRes0Indexes", [], "Array(UInt64)", "The coarsest cells.", |_| CellIndex::base_cells().map(index).collect()),
    h3!("h3GetPentagonIndexes", [UInt8], "Array(UInt64)", "The pentagons at a resolution.", |row| resolution(&row[0])?.pentagons().map(index).collect()),
    h3!("h3PointDistM", [Float64, Float64, Float64, Float64], "Float64", "The meters between two points, each a latitude and a longitude.", |row| point(row)?.distance_m(point(&row[2..])?).into()),
    h3!("h3PointDistKm", [Float64, Float64, Float64, Float64], "Float64", "The same in kilometers.", |row| point(row)?.distance_km(point(&row[2..])?).into()),
    h3!("h3PointDistRads", [Float64, Float64, Float64, Float64], "Float64", "The same in radians.", |row| point(row)?.distance_rads(point(&row[2..])?).into()),
    h3!("h3UnidirectionalEdgeIsValid", [UInt64], "UInt8", "Whether a number is an edge.", |row| edge(&row[0]).is_ok().into()),
    h3!("h3GetUnidirectionalEdge", [UInt64, UInt64], "UInt64", "The edge from a cell to its neighbour, or 0.", |row| cell(&row[0])?.edge(cell(&row[1])?).map_or(0, u64::from).into()),
    h3!("h3GetOriginIndexFromUnidirectionalEdge", [UInt64], "UInt64", "The cell that an edge leaves.", |row| index(edge(&row[0])?.origin())),
    h3!("h3GetDestinationIndexFromUnidirectionalEdge", [UInt64], "UInt64", "The cell that an edge enters.", |row| index(edge(&row[0])?.destination())),
    h3!("h3GetUnidirectionalEdgesFromHexagon", [UInt64], "Array(UInt64)", "The edges that leave a cell.", |row| cell(&row[0])?.edges().map(u64::from).collect()),
];

fn bind(
    call: &Call,
    types: &[DataType],
    result: &str,
    compute: fn(&[Value]) -> Result<Value>,
) -> Result<TypedExpr> {
    for (index, wanted) in types.iter().enumerate() {
        let given = call.data_type(index);
        let fits =
            hothouse_core::common_type(&[given.clone(), wanted.clone()]).is_ok_and(|both| both == *wanted);
        if !fits || (*wanted == DataType::UInt64 && given != wanted) {
            return Err(call.illegal_type(index, &wanted.to_string()));
        }
    }
    by_row(call, types, result.parse()?, compute)
}

fn invalid(cause: impl std::fmt::Display) -> Error {
    err!(IncorrectData, "Invalid H3 argument: {cause}")
}

fn whole(value: &Value) -> u64 {
    value.as_u64().unwrap_or(0)
}

fn cell(value: &Value) -> Result<CellIndex> {
    whole(value).try_into().map_err(invalid)
}

fn edge(value: &Value) -> Result<DirectedEdgeIndex> {
    whole(value).try_into().map_err(invalid)
}

fn resolution(value: &Value) -> Result<Resolution> {
    (whole(value) as u8)
        .try_into()
        .map_err(|_| err!(ArgumentOutOfBound, "An H3 resolution is at most 15, not {value}"))
}

fn point(row: &[Value]) -> Result<LatLng> {
    let [latitude, longitude] = [0, 1].map(|axis| row[axis].as_f64().unwrap_or(f64::NAN));
    LatLng::new(latitude, longitude).map_err(invalid)
}

fn from_hex(text: &Value) -> Result<Value> {
    let digits = text.as_str().unwrap_or_default().trim_start_matches("0x").trim_end_matches(['\0', 'L']);
    u64::from_str_radix(digits, 16)
        .map(Into::into)
        .map_err(|_| err!(IllegalTypeOfArgument, "{text} is no H3 index"))
}

fn index(cell: CellIndex) -> Value {
    u64::from(cell).into()
}

fn pair(point: LatLng) -> Value {
    Value::Tuple(vec![point.lat().into(), point.lng().into()])
}

fn cells(count: u64, all: impl Iterator<Item = CellIndex>) -> Result<Value> {
    const MAX_CELLS: u64 = 10_000_000;
    if count > MAX_CELLS {
        return Err(err!(
            TooLargeArraySize,
            "{count} H3 cells are more than the {MAX_CELLS} that an array may have"
        ));
    }
    memory::reserve(count * size_of::<Value>() as u64).map(|()| all.map(index).collect())
}

fn disk(centre: CellIndex, steps: u32) -> Result<Value> {
    let all = std::iter::once_with(|| centre.grid_disk::<Vec<_>>(steps)).flatten();
    cells(h3o::max_grid_disk_size(steps), all)
}

fn line(from: CellIndex, to: CellIndex) -> Result<Value> {
    let count = from.grid_path_cells_size(to).map_err(invalid)?;
    cells(count as u64, from.grid_path_cells(to).map_err(invalid)?.flatten())
}
