//! Arrays of numbers: as nested lists, in summary, and compared.

use std::cmp::Ordering;
use std::fmt;

use job::{Order, Type};
use serde::{Serialize, Serializer};
use serde_json::value::RawValue;

use super::layout::own_shape;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Number {
    Boolean(bool),
    Integer(i128),
    Single(f32),
    Double(f64),
}

impl Number {
    fn float(self) -> f64 {
        match self {
            Self::Boolean(boolean) => boolean.into(),
            Self::Integer(number) => number as f64,
            Self::Single(number) => number.into(),
            Self::Double(number) => number,
        }
    }

    /// NaN is the largest.
    fn order(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Integer(a), Self::Integer(b)) => a.cmp(b),
            _ if self.float().is_nan() => Ordering::Greater,
            _ => self.float().partial_cmp(&other.float()).unwrap_or(Ordering::Less),
        }
    }

    fn distance(self, other: Self) -> Self {
        match (self, other) {
            (Self::Integer(a), Self::Integer(b)) => Self::Integer((a - b).abs()),
            _ => Self::Double((self.float() - other.float()).abs()),
        }
    }

    fn json(self) -> String {
        match self {
            Self::Boolean(boolean) => boolean.to_string(),
            Self::Integer(number) => number.to_string(),
            Self::Single(number) => float_json(number),
            Self::Double(number) => float_json(number),
        }
    }
}

/// JSON has no number for NaN and the infinities, so they are strings.
pub(super) fn float_json<F: Into<f64> + Copy + fmt::Debug>(number: F) -> String {
    if number.into().is_finite() { format!("{number:?}") } else { format!("\"{number:?}\"") }
}

/// Floats to six digits.
impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Boolean(_) | Self::Integer(_) => f.write_str(&self.json()),
            _ => write!(f, "{:?}", format!("{:.5e}", self.float()).parse().unwrap_or(f64::NAN)),
        }
    }
}

impl Serialize for Number {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        RawValue::from_string(self.json()).expect("a JSON scalar").serialize(to)
    }
}

const BFLOAT: char = 'B';

pub struct Numbers<'a> {
    /// NumPy's letter, or [`BFLOAT`].
    kind: char,
    size: usize,
    big_endian: bool,
    /// Of these elements, which may be a piece of a larger array.
    shape: Vec<u64>,
    order: Order,
    bytes: &'a [u8],
}

impl<'a> Numbers<'a> {
    /// `None` unless the bytes are an array of booleans, integers or floats.
    pub fn of(value_type: &Type, bytes: &'a [u8]) -> Option<Self> {
        let array = value_type.as_array()?;
        let dtype = &array.dtype;
        let (kind, size) = match dtype.as_str() {
            "bfloat16" => (BFLOAT, 2),
            _ => (dtype.chars().nth(1)?, dtype.get(2..)?.parse::<usize>().ok()?),
        };
        let shape = own_shape(&array);
        let len =
            shape.iter().try_fold(size as u64, |len, &dimension| len.checked_mul(dimension))?;
        let known =
            matches!((kind, size), ('b', 1) | ('i' | 'u', 1..=8) | ('f', 2 | 4 | 8) | (BFLOAT, 2));
        let big_endian = dtype.starts_with('>');
        let numbers = Self { kind, size, big_endian, shape, order: array.order, bytes };
        (known && len == bytes.len() as u64).then_some(numbers)
    }

    fn elements(&self) -> std::slice::ChunksExact<'a, u8> {
        self.bytes.chunks_exact(self.size)
    }

    #[inline]
    fn decode(&self, element: &[u8]) -> Number {
        let unused = 64 - 8 * self.size;
        let push = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
        let bits = match element.try_into() {
            Ok(word) => u64::from_le_bytes(word),
            Err(_) => element.iter().rfold(0, push),
        };
        let bits = if self.big_endian { bits.swap_bytes() >> unused } else { bits };
        match (self.kind, self.size) {
            ('b', _) => Number::Boolean(bits != 0),
            ('u', _) => Number::Integer(bits.into()),
            ('i', _) => Number::Integer(((bits << unused) as i64 >> unused).into()),
            (BFLOAT, _) => Number::Single(f32::from_bits((bits as u32) << 16)),
            (_, 2) => Number::Single(from_half(bits as u16)),
            (_, 4) => Number::Single(f32::from_bits(bits as u32)),
            _ => Number::Double(f64::from_bits(bits)),
        }
    }

    pub fn to_json(&self) -> String {
        if self.bytes.is_empty() { "[]".into() } else { self.nest(0, 0) }
    }

    /// The dimensions from `axis` on as nested lists, starting at the element numbered `first`.
    fn nest(&self, axis: usize, first: u64) -> String {
        let Some(&len) = self.shape.get(axis) else {
            return self.decode(&self.bytes[first as usize * self.size..][..self.size]).json();
        };
        let stride: u64 = match self.order {
            Order::RowMajor => self.shape[axis + 1..].iter().product(),
            Order::ColumnMajor => self.shape[..axis].iter().product(),
        };
        let items: Vec<_> = (0..len).map(|at| self.nest(axis + 1, first + at * stride)).collect();
        format!("[{}]", items.join(", "))
    }

    pub fn statistics(&self) -> Statistics {
        let count = self.elements().len();
        let mut nan = 0;
        let mut range = None;
        let mut mean = 0.0;
        // Scaled by a power of two, which is exact, a sum of finite numbers stays finite.
        let scale = (count.next_power_of_two() as f64).recip();
        for number in self.elements().map(|element| self.decode(element)) {
            if number.float().is_nan() {
                nan += 1;
                continue;
            }
            mean += number.float() * scale;
            let (min, max) = range.get_or_insert((number, number));
            if number < *min {
                *min = number;
            } else if number > *max {
                *max = number;
            }
        }
        let mean = range.map(|_| Number::Double(mean / ((count - nan) as f64 * scale)));
        let (min, max) = range.unzip();
        Statistics { count, nan, min, max, mean }
    }

    /// Compares with an array of the same type, bit for bit.
    pub fn compare(&self, other: &Self) -> Difference {
        let mut found = Difference::between(self.bytes, other.bytes, self.size, "elements");
        let pairs = self.elements().zip(other.elements()).filter(|(a, b)| a != b);
        let distances = pairs.map(|(a, b)| self.decode(a).distance(self.decode(b)));
        found.largest = distances.max_by(Number::order);
        found
    }
}

fn from_half(bits: u16) -> f32 {
    let exponent = i32::from(bits >> 10 & 31);
    let fraction = f32::from(bits & 1023);
    let magnitude = match exponent {
        0 => fraction * 2f32.powi(-24),
        31 if fraction == 0.0 => f32::INFINITY,
        31 => f32::NAN,
        _ => (1024.0 + fraction) * 2f32.powi(exponent - 25),
    };
    if bits >> 15 == 1 { -magnitude } else { magnitude }
}

/// The least, the greatest and the mean leave NaNs out.
#[derive(Default, Serialize)]
pub struct Statistics {
    count: usize,
    nan: usize,
    min: Option<Number>,
    max: Option<Number>,
    mean: Option<Number>,
}

impl Statistics {
    /// Makes these the figures of both arrays together.
    pub fn include(&mut self, other: &Self) {
        let own_numbers = (self.count - self.nan) as f64;
        let other_numbers = (other.count - other.nan) as f64;
        let share = other_numbers / (own_numbers + other_numbers);
        self.mean = match (self.mean, other.mean) {
            (Some(a), Some(b)) => {
                Some(Number::Double(a.float() * (1.0 - share) + b.float() * share))
            }
            (a, b) => a.or(b),
        };
        self.count += other.count;
        self.nan += other.nan;
        self.min = self.min.into_iter().chain(other.min).min_by(Number::order);
        self.max = self.max.into_iter().chain(other.max).max_by(Number::order);
    }
}

impl fmt::Display for Statistics {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        // NaNs come first, where a narrow column does not hide them.
        let nan = (self.nan > 0).then(|| format!("{} NaN", self.nan));
        let figures = [("min", self.min), ("max", self.max), ("mean", self.mean)];
        let figures = figures.map(|(name, figure)| Some(format!("{name} {}", figure?)));
        f.write_str(&[nan].into_iter().chain(figures).flatten().collect::<Vec<_>>().join(", "))
    }
}

/// How two values of one type and size differ.
#[derive(Serialize)]
pub struct Difference {
    /// `elements` or `bytes`.
    unit: &'static str,
    differing: usize,
    of: usize,
    /// Counted in the order in which they are stored.
    first: Option<usize>,
    largest: Option<Number>,
}

impl Difference {
    pub fn between(a: &[u8], b: &[u8], size: usize, unit: &'static str) -> Self {
        let differs = || a.chunks_exact(size).zip(b.chunks_exact(size)).map(|(a, b)| a != b);
        let first = differs().position(|differs| differs);
        let differing = differs().filter(|&differs| differs).count();
        Self { unit, differing, of: a.len() / size, first, largest: None }
    }

    /// The largest change of an element in any of them.
    pub fn largest_of<'a>(differences: impl Iterator<Item = &'a Self>) -> Option<Number> {
        differences.filter_map(|difference| difference.largest).max_by(Number::order)
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} of {} {} changed", self.differing, self.of, self.unit)?;
        if let Some(first) = self.first {
            write!(f, ", first at {first}")?;
        }
        if let Some(largest) = self.largest {
            write!(f, ", by at most {largest}")?;
        }
        Ok(())
    }
}
