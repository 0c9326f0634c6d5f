//! Points on the Earth, as a longitude and a latitude in degrees, and points in a plane.

use std::f64::consts::PI;

use arrow::array::AsArray;
use hothouse_core::{DataType, Result, bail, column};
use hothouse_functions::columns::{Lists, bits, converted, count_steps, numbers, stored_as, strings};
use hothouse_functions::{Call, Function, Kernel, TypedExpr};

const METERS_PER_DEGREE: f64 = 6_371_007.180_918_475 * PI / 180.0;
const GEOHASH_DIGITS: &[u8] = b"0123456789bcdefghjkmnpqrstuvwxyz";
const MAX_GEOHASH_LENGTH: usize = 12;
const LIMITS: [f64; 2] = [180.0, 90.0];

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new("greatCircleAngle", (4, 4), "The degrees between two points on a sphere.", |call| {
        distance(call, 1.0, |latitude| [latitude.cos(), 1.0])
    }),
    Function::new("greatCircleDistance", (4, 4), "The meters between two points, on a sphere.", |call| {
        distance(call, METERS_PER_DEGREE, |latitude| [METERS_PER_DEGREE * latitude.cos(), METERS_PER_DEGREE])
    }),
    Function::new("geoDistance", (4, 4), "The meters between two points, on the ellipsoid WGS 84.", |call| {
        distance(call, METERS_PER_DEGREE, |latitude| {
            let cos = |times: f64| (times * latitude).cos();
            [
                111_415.13 * cos(1.0) - 94.55 * cos(3.0) + 0.12 * cos(5.0),
                111_132.09 - 566.05 * cos(2.0) + 1.2 * cos(4.0),
            ]
        })
    }),
    Function::new("geohashEncode", (2, 3), "The geohash of a point, of up to 12 characters.", geohash_encode),
    Function::new("geohashDecode", (1, 1), "The middle of a geohash's cell.", geohash_decode),
    Function::new(
        "pointInPolygon",
        (2, Function::MANY),
        "Whether a point is in a ring, and in none of its holes.",
        in_polygon,
    ),
];

/// ClickHouse interpolates in tables with steps of this size, and its answers have that error.
fn tabulated(function: impl Fn(f64) -> f64, value: f64, step: f64) -> f64 {
    let (whole, fraction) = ((value / step).floor(), (value / step).rem_euclid(1.0));
    function(whole * step) * (1.0 - fraction) + function((whole + 1.0) * step) * fraction
}

/// Near points are taken to be in a plane, where `sides` gives the length of a degree along each axis.
fn distance(call: &Call, degree: f64, sides: fn(f64) -> [f64; 2]) -> Result<TypedExpr> {
    const NEAR_DEGREES: f64 = 13.0;
    (0..4).try_for_each(|index| call.expect_native_number(index).map(drop))?;
    let result =
        if call.types().contains(&DataType::Float64) { DataType::Float64 } else { DataType::Float32 };
    let between = move |[x1, y1, x2, y2]: [f64; 4]| {
        let apart: [f64; 2] =
            [x1 - x2, y1 - y2].map(|degrees: f64| degrees.abs().min((360.0 - degrees.abs()).abs()));
        if apart[0] < NEAR_DEGREES {
            let square = |axis: usize| {
                tabulated(|at| sides(at)[axis].powi(2), (y1 + y2).to_radians() / 2.0, PI / 1024.0)
            };
            return (square(0) * apart[0].powi(2) + square(1) * apart[1].powi(2)).sqrt();
        }
        let of_degrees =
            |function: fn(f64) -> f64, degrees: f64| tabulated(function, degrees.to_radians(), PI / 512.0);
        let [across, up] = apart.map(|degrees| of_degrees(f64::sin, degrees / 2.0).powi(2));
        let angle = |haversine: f64| haversine.min(1.0).sqrt().asin();
        let half = match up + of_degrees(f64::cos, y1) * of_degrees(f64::cos, y2) * across {
            small @ ..0.122 => {
                small.sqrt()
                    * (1.0 + small / 6.0 + 0.075 * small.powi(2) + 0.044_642_857_142_857 * small.powi(3))
            }
            middle @ ..0.948 => tabulated(angle, middle, 1.0 / 512.0),
            large => angle(large),
        };
        (2.0 * half).to_degrees() * degree
    };
    call.kernel(result.clone(), move |input| {
        let columns = (0..4).map(|index| input.numbers::<f64>(index)).collect::<Result<Vec<_>>>()?;
        let of_row = |row| between(std::array::from_fn(|index| columns[index].get(row)));
        stored_as((0..input.rows()).map(of_row).collect(), &result)
    })
}

fn geohash_encode(call: &Call) -> Result<TypedExpr> {
    (0..2).try_for_each(|index| call.expect(index, DataType::is_float, "a float").map(drop))?;
    (2..call.count()).try_for_each(|index| call.expect_integer(index).map(drop))?;
    call.kernel(DataType::String, |input| {
        let point = [input.numbers::<f64>(0)?, input.numbers::<f64>(1)?];
        let lengths = (input.columns().len() > 2).then(|| input.numbers::<u64>(2)).transpose()?;
        strings(input.rows(), |row, out| {
            let length =
                lengths.as_ref().map(|lengths| lengths.get(row) as usize).filter(|length| *length > 0);
            let (mut middle, mut radius, mut axis) = ([0.0; 2], LIMITS, 0);
            let mut next_bit = || {
                let is_above = point[axis].get(row) >= middle[axis];
                radius[axis] /= 2.0;
                middle[axis] += if is_above { radius[axis] } else { -radius[axis] };
                axis ^= 1;
                usize::from(is_above)
            };
            let digits = 0..length.unwrap_or(MAX_GEOHASH_LENGTH).min(MAX_GEOHASH_LENGTH);
            out.extend(digits.map(|_| GEOHASH_DIGITS[(0..5).fold(0, |digit, _| digit << 1 | next_bit())]));
            Ok(())
        })
    })
}

fn geohash_decode(call: &Call) -> Result<TypedExpr> {
    call.expect_string(0)?;
    let result =
        DataType::named_tuple(["longitude", "latitude"].map(|name| (name.into(), DataType::Float64)));
    call.kernel(result, |input| {
        let (texts, mut points) = (input.strings(0)?, [Vec::new(), Vec::new()]);
        for row in 0..input.rows() {
            let (mut middle, mut radius, mut axis) = ([0.0; 2], LIMITS, 0);
            for byte in texts.get(row).iter().take(MAX_GEOHASH_LENGTH) {
                let Some(digit) = GEOHASH_DIGITS.iter().position(|own| own.eq_ignore_ascii_case(byte)) else {
                    bail!(BadArguments, "'{}' is no geohash", texts.get(row).escape_ascii());
                };
                for bit in (0..5).rev() {
                    radius[axis] /= 2.0;
                    middle[axis] += if digit >> bit & 1 == 1 { radius[axis] } else { -radius[axis] };
                    axis ^= 1;
                }
            }
            points.iter_mut().zip(middle).for_each(|(all, own)| all.push(own));
        }
        column::tuple(points.map(numbers).into(), None, input.rows())
    })
}

fn in_polygon(call: &Call) -> Result<TypedExpr> {
    let point = DataType::tuple(vec![DataType::Float64; 2]);
    let polygon = DataType::array(DataType::array(point.clone()));
    let is_ring = call.expect_array(1)?.element().is_none();
    let rings = if is_ring { call.call("array", call.arguments[1..].to_vec())? } else { call.argument(1) };
    let arguments = vec![call.cast(0, &point)?, hothouse_functions::cast(rings, &polygon, call.context)?];
    let kernel = Kernel::predicate(|input| {
        let axes = |points: &arrow::array::ArrayRef| {
            Result::<_>::Ok([
                converted::<f64>(points.as_struct().column(0))?,
                converted(points.as_struct().column(1))?,
            ])
        };
        let (polygons, [x, y]) = (input.lists(1)?, axes(&input.array(0)?)?);
        let rings = Lists::of(&polygons.elements)?;
        let [xs, ys] = axes(&rings.elements)?;
        // A ray from inside crosses the ring an odd number of times.
        let is_inside = |row: usize, ring: usize| {
            let corners = rings.range(ring);
            let edges = corners.clone().zip(corners.cycle().skip(1));
            let crosses = |&(a, b): &(usize, usize)| {
                (ys[a] > y[row]) != (ys[b] > y[row])
                    && x[row] < xs[a] + (xs[b] - xs[a]) * (y[row] - ys[a]) / (ys[b] - ys[a])
            };
            edges.filter(crosses).count() % 2 == 1
        };
        let mut outcome = Ok(());
        let found = bits(input.rows(), |row| {
            let mut own = polygons.range(row);
            outcome = outcome
                .clone()
                .and_then(|()| count_steps(own.clone().map(|ring| rings.range(ring).len() as u64).sum()));
            outcome.is_ok()
                && own.next().is_some_and(|outer| is_inside(row, outer))
                && !own.any(|hole| is_inside(row, hole))
        });
        outcome.map(|()| found)
    });
    call.apply(kernel, arguments)
}
