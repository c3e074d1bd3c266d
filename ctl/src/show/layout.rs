//! An array's type in JSON.

use job::{ArrayType, Order, Part};
use serde::Serialize;

#[derive(Serialize)]
pub struct Layout {
    dtype: String,
    /// Of the value, which may be a piece.
    shape: Vec<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    order: Option<&'static str>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    tensor: bool,
    #[serde(flatten)]
    place: Option<Place>,
}

/// Where a piece lies.
#[derive(Serialize)]
#[serde(untagged)]
enum Place {
    Box { global_shape: Vec<u64>, offset: Vec<u64> },
    Flat { global_shape: Vec<u64>, start: u64 },
}

/// The shape of the elements that a value of this type holds.
pub fn own_shape(array: &ArrayType) -> Vec<u64> {
    match &array.part {
        Part::Box { shape, .. } => shape.clone(),
        Part::Flat { len, .. } => vec![*len],
        _ => array.shape.clone(),
    }
}

impl From<ArrayType> for Layout {
    fn from(array: ArrayType) -> Self {
        let shape = own_shape(&array);
        let global_shape = array.shape;
        let place = match array.part {
            Part::Box { offset, .. } => Some(Place::Box { global_shape, offset }),
            Part::Flat { start, .. } => Some(Place::Flat { global_shape, start }),
            _ => None,
        };
        let order = (array.order == Order::ColumnMajor).then_some("column-major");
        Self { dtype: array.dtype, shape, order, tensor: array.is_tensor, place }
    }
}
