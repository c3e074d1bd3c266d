//! Arrays as nested lists.

use super::value::float_json;

/// `None` for an element type that JSON has no form for.
pub fn to_json(dtype: &str, shape: &[u64], bytes: &[u8]) -> Option<String> {
    let (kind, size) = (dtype.chars().nth(1)?, dtype.get(2..)?.parse::<usize>().ok()?);
    let count = shape.iter().try_fold(1u64, |count, &dimension| count.checked_mul(dimension))?;
    if !matches!((kind, size), ('b', 1) | ('i' | 'u', 1..=8) | ('f', 4 | 8))
        || count.checked_mul(size as u64)? != bytes.len() as u64
    {
        return None;
    }
    let elements = bytes.chunks_exact(size).map(|element| {
        let push = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
        let bits = if dtype.starts_with('>') {
            element.iter().fold(0, push)
        } else {
            element.iter().rfold(0, push)
        };
        let unused = 64 - 8 * size;
        match (kind, size) {
            ('b', _) => (bits != 0).to_string(),
            ('u', _) => bits.to_string(),
            ('i', _) => ((bits << unused) as i64 >> unused).to_string(),
            (_, 4) => float_json(f32::from_bits(bits as u32)),
            _ => float_json(f64::from_bits(bits)),
        }
    });
    Some(if count == 0 { "[]".into() } else { nest(shape, &mut { elements }) })
}

fn nest(shape: &[u64], elements: &mut impl Iterator<Item = String>) -> String {
    match shape.split_first() {
        Some((&len, inner)) => {
            format!("[{}]", (0..len).map(|_| nest(inner, elements)).collect::<Vec<_>>().join(", "))
        }
        None => elements.next().expect("the shape matches the bytes"),
    }
}
